"""The latitudes and longitudes of meters and of weather stations."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hplug_core.protocols import Array, Indices, Mask

_SPELLINGS = (("latitude", "lat"), ("longitude", "lon", "long", "lng"))


def coordinate_columns(columns: Iterable[str]) -> tuple[str, ...]:
    """The column of latitudes and that of longitudes, or nothing unless both are there."""
    names = {column.lower(): column for column in columns}
    found = [[names[name] for name in spellings if name in names] for spellings in _SPELLINGS]
    return tuple(each[0] for each in found) if all(found) else ()


def coordinates_of(cells: NDArray[np.str_]) -> Array:
    """Text, perhaps with decimal commas, as degrees. NaN where it is no number."""
    degrees = pd.to_numeric(np.char.replace(cells.ravel(), ",", "."), errors="coerce")
    return np.asarray(degrees, dtype=np.float64).reshape(cells.shape)


def is_on_earth(coordinates: Array) -> Mask:
    """For each row of (places, 2)."""
    return np.asarray((np.abs(coordinates) <= (90, 180)).all(axis=1))


def nearest(homes: Array, stations: Array) -> Indices:
    """For each of the homes, the position of the nearest station. Both are (places, 2)."""
    return np.asarray((_directions(homes) @ _directions(stations).T).argmax(axis=1))


def _directions(coordinates: Array) -> Array:
    north, east = np.radians(coordinates).T
    return np.column_stack(
        [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    )
