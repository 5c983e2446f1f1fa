"""What a running forecaster is given, and what that changed, as extensions see them."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, Self

import attrs
import pandas as pd

from hplug_core.conditions.intake import Tables
from hplug_core.conditions.stations import Stations
from hplug_core.files import Readings
from hplug_core.protocols import Array, Indices


@attrs.frozen(eq=False)
class MeterLoad:
    """Readings at the study's step. There may be many, so ask for some meters at a time."""

    meters: tuple[str, ...]
    """The ids, sorted."""
    times: pd.DatetimeIndex
    """The starts of consecutive steps."""
    read: Callable[[Indices], Array]
    """From positions among `meters` to a new array of (positions, steps), with NaN in gaps."""

    @classmethod
    def of(cls, readings: Readings, stop: int | None = None) -> Self:
        steps = readings.steps if stop is None else min(stop, readings.steps)
        times = readings.grid.times(0, steps)
        return cls(readings.meters, times, lambda rows: readings.read(rows, 0, steps))


@attrs.frozen(eq=False, kw_only=True)
class Inputs:
    """Files once they are read: on the study's clock, and with weather in its usual units."""

    load: MeterLoad | None = None
    meters: pd.DataFrame | None = None
    """Their attributes, indexed by id."""
    weather: pd.DataFrame | None = None
    """Indexed by time. Text columns name the station, and the others are floats."""
    weather_forecasts: pd.DataFrame | None = None
    """The same, with a column ``issued``."""
    covariates: pd.DataFrame | None = None
    forecasts: pd.DataFrame | None = None
    """``unique_id, ds``, perhaps ``issued`` or ``cutoff``, and a column for each model."""
    holidays: pd.DataFrame | None = None
    summing: pd.DataFrame | None = None
    constraints: pd.DataFrame | None = None


@attrs.frozen(eq=False, kw_only=True)
class Change:
    """A fit, a refit or an update that is about to be saved."""

    kind: Literal["fit", "refit", "update"]
    inputs: Inputs
    """As they were delivered, before any extension amended them. See `Extension.keeps_inputs`."""
    start: pd.Timestamp
    end: pd.Timestamp
    """The newly learned steps lie between these two."""
    revised_from: pd.Timestamp
    """The first step at which a node's load is new or corrected."""
    notices: list[str]
    flagged: pd.DataFrame
    """The values that were set aside: ``series, ds, value, reason``."""
    details: Mapping[str, Any]
    """Plain data: a fit's ``study``, or an update's counts and flags."""


def tables_of(inputs: Inputs) -> Tables:
    return Tables(**{name: getattr(inputs, name) for name in attrs.fields_dict(Tables)})


def inputs_of(tables: Tables, **others: Any) -> Inputs:
    return Inputs(**attrs.asdict(tables, recurse=False), **others)


def by_station(
    stations: Stations, series: dict[str, Array], times: pd.DatetimeIndex
) -> pd.DataFrame:
    """As a table of weather is once it has been read: a row for each time and station."""
    labels = {
        key: [label[position] for label in stations.labels] * len(times)
        for position, key in enumerate(stations.keys)
    }
    values = {column: series[column].ravel() for column in stations.anchors if column in series}
    return pd.DataFrame(labels | values, times.repeat(len(stations.labels)))
