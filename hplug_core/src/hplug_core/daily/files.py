"""Reading the tables that come with a day's load."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd

from hplug_core.conditions.intake import Tables
from hplug_core.conditions.stations import COVARIATES, WEATHER
from hplug_core.errors import InputError
from hplug_core.files import (
    ReadOptions,
    Source,
    read_covariates,
    read_forecasts,
    read_weather,
    read_weather_forecasts,
)
from hplug_core.runtime.notices import notify
from hplug_core.state.file import Saved

_READERS = {
    "weather": (WEATHER, read_weather),
    "weather_forecasts": (WEATHER, read_weather_forecasts),
    "covariates": (COVARIATES, read_covariates),
}


def read_tables(
    saved: Saved, files: tuple[Source | None, ...], keys: Mapping[str, Any] | None
) -> Tables:
    """`files` are in the order of the fields of `Tables`."""
    intake, zone, (*series, forecasts) = saved.intake, saved.engine.timeline.grid.timezone, files

    def read(reader: Any, source: Source, role: str, how: ReadOptions) -> pd.DataFrame:
        table: pd.DataFrame = reader(source, how, intake.stations[role].keys, zone)
        return table

    tables = {}
    for (name, (role, reader)), source in zip(_READERS.items(), series, strict=True):
        if source is not None and role in intake.stations:
            tables[name] = saved.feed.read(partial(read, reader, source, role), keys)
        elif source is not None:
            notify(f"Ignored the {role}: none of this state's models uses it.")
    if forecasts is not None:
        if not intake.models:
            raise InputError("This state was fitted without [data] forecasts, so it takes none.")
        tables["forecasts"] = saved.feed.read(
            lambda how: read_forecasts(forecasts, how, zone), keys
        )
    return Tables(**tables)
