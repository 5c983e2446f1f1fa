"""Weather from a service that a plugin offers, for a study that names one in place of a file."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from hplug_core.conditions.intake import HEADERS
from hplug_core.conditions.places import coordinate_columns, coordinates_of, is_on_earth
from hplug_core.errors import InputError, counted, listing, suggestion
from hplug_core.files.formats.offered import current_registry
from hplug_core.files.weather_names import QUANTITIES
from hplug_core.plugins.discovery import is_weather_source
from hplug_core.protocols import WeatherSource
from hplug_core.runtime.notices import notify
from hplug_core.time.grid import Grid
from hplug_core.time.schedule import Issues
from hplug_core.time.timeline import Timeline

_NAME = re.compile(r"[a-z][a-z0-9-]*")
_INSTALL = "Open-Meteo comes with hplug-operations."


def names_service(weather: Any, folder: Path = Path()) -> bool:
    """Whether ``[data] weather`` is a bare name, such as "open-meteo", that no file there has."""
    is_bare = isinstance(weather, str) and _NAME.fullmatch(weather)
    return bool(is_bare) and not os.path.lexists(folder / weather)


def place_of(at: str | Sequence[float]) -> tuple[float, float]:
    """``[data] at`` as a latitude and a longitude."""
    try:
        latitude, longitude = map(float, at.split(",") if isinstance(at, str) else at)
    except ValueError:
        latitude = longitude = np.nan
    if not is_on_earth(np.array([[latitude, longitude]]))[0]:
        raise InputError(
            f'at = "{at}" must be a latitude and then a longitude, in degrees north and east, as '
            'in "51.51,-0.13".'
        )
    return latitude, longitude


@attrs.frozen
class WeatherService:
    """A weather source, by its name, and the places that it is asked about."""

    name: str
    places: tuple[tuple[float, float], ...]
    keys: tuple[str, ...] = ()
    """The meters' columns of latitude and longitude. They tell several places apart."""

    @classmethod
    def choose(cls, name: str | None, at: Any, attributes: pd.DataFrame) -> Self:
        """For the place `at`, or else for the meters'. With no name, the one that is installed."""
        name = _installed(name)
        if at is not None:
            return cls(name, (place_of(at),))
        if not (keys := coordinate_columns(attributes.columns)):
            raise InputError(
                f'[data] weather = "{name}" needs a place. Pass --at LAT,LON, set [data] at, or '
                'give the meters the columns "latitude" and "longitude".'
            )
        cells = attributes[list(keys)].to_numpy(dtype=str)
        coordinates, is_blank = coordinates_of(cells), (cells == "").all(axis=1)
        is_placed = is_on_earth(coordinates)
        if (is_wrong := ~is_placed & (~is_blank | is_blank.all())).any():
            raise InputError(
                f"The {keys[0]} and {keys[1]} of {counted(is_wrong.sum(), 'meter')} are not in "
                f"degrees north and east: {listing(attributes.index[is_wrong])}. Mend them, or "
                "pass --at LAT,LON."
            )
        with _source(name) as source:
            places = tuple(map(tuple, source.places(coordinates[is_placed]).tolist()))
        if len(places) == 1:
            return cls(name, places)
        notify(f"Each meter takes the weather of the nearest of {len(places)} places.")
        return cls(name, places, keys)

    def observed(self, start: pd.Timestamp, end: pd.Timestamp) -> pd.DataFrame:
        """The weather from `start` to `end`, both included, as `read_weather` gives a file's."""
        if start.tz is None:
            raise InputError(
                f"The load's times have no zone, so the weather from {self.name} cannot be matched "
                "to them. Set timezone to the place's, as Europe/London."
            )
        span = start.tz_convert("UTC"), end.tz_convert("UTC")
        return self._table(lambda source, place: source.weather(*place, *span), start.tz)

    def runs(self, issues: Issues, grid: Grid, *, is_current: bool) -> pd.DataFrame:
        """What each issue could expect, as `read_weather_forecasts` gives a file's."""
        times = {
            "issued": grid.clock(issues.issued),
            "start": grid.times_at(issues.cutoffs + 1),
            "end": grid.times_at(issues.stops),
        }
        table = pd.DataFrame({name: index.tz_convert("UTC") for name, index in times.items()})
        return self._table(
            lambda source, place: source.forecasts(*place, table.copy(), is_current), grid.timezone
        )

    def _table(
        self, fetch: Callable[[WeatherSource, tuple[float, float]], pd.DataFrame], zone: Any
    ) -> pd.DataFrame:
        parts = []
        with _source(self.name) as source:
            for place in self.places:
                labels = dict(zip(self.keys, map(str, place), strict=False))
                parts.append(fetch(source, place).assign(**labels))
            frame = pd.concat(parts).sort_index(kind="stable").tz_convert(zone)
        frame.index = pd.DatetimeIndex(frame.index, name="timestamp").as_unit("us")
        if "issued" in frame:
            frame["issued"] = frame["issued"].dt.tz_convert(zone).dt.as_unit("us")
        frame = frame.astype(dict.fromkeys(self.keys, "str"))
        frame.attrs[HEADERS] = {
            quantity.name: (quantity.name, quantity.unit)
            for quantity in QUANTITIES
            if quantity.name in frame
        }
        return frame


def issues_served(timeline: Timeline, first: int, stop: int) -> Issues:
    """The issues whose cutoffs lie from just before step `first` up to step ``stop - 1``."""
    issues = timeline.issues(first, stop + timeline.delay)
    return issues[np.flatnonzero((issues.cutoffs >= first - 1) & (issues.cutoffs < stop))]


def _installed(name: str | None) -> str:
    names = sorted(
        {
            entry.name
            for entry in current_registry().entries
            if entry.kind == "source" and is_weather_source(entry.factory)
        }
    )
    if name is None and len(names) == 1:
        return names[0]
    cure = suggestion(name or "", names) if names else _INSTALL
    if name is None:
        raise InputError(f"[data] at needs weather to name an installed weather service. {cure}")
    if name not in names:
        raise InputError(f"{name}: there is no such file, and no such weather service. {cure}")
    return name


@contextmanager
def _source(name: str) -> Iterator[WeatherSource]:
    with current_registry().build("source", _installed(name)).blamed() as source:
        yield source
