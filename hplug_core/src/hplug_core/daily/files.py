"""Reading the tables that come with a day's load."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from hplug_core.conditions.intake import Tables
from hplug_core.conditions.stations import COVARIATES, WEATHER
from hplug_core.errors import InputError
from hplug_core.files import (
    Source,
    read_covariates,
    read_forecasts,
    read_weather,
    read_weather_forecasts,
)
from hplug_core.runtime.notices import notify
from hplug_core.state.file import Saved


def read_tables(
    saved: Saved,
    read_as: Mapping[str, Any] | None,
    *,
    weather: Source | None,
    weather_forecasts: Source | None,
    covariates: Source | None,
    forecasts: Source | None,
) -> Tables:
    """Read each file that is given as the study's were read, but for the keys in `read_as`."""
    zone = saved.engine.timeline.grid.timezone

    def read_series(
        reader: Callable[..., pd.DataFrame], source: Source | None, role: str
    ) -> pd.DataFrame | None:
        if source is None:
            return None
        if role not in saved.intake.stations:
            notify(f"Ignored the {role}: none of this state's models uses it.")
            return None
        keys = saved.intake.stations[role].keys
        return saved.feed.read(lambda options: reader(source, options, keys, zone), read_as)

    def read_outside(source: Source) -> pd.DataFrame:
        if not saved.intake.models:
            raise InputError("This state was fitted without [data] forecasts, so it takes none.")
        return saved.feed.read(lambda options: read_forecasts(source, options, zone), read_as)

    return Tables(
        weather=read_series(read_weather, weather, WEATHER),
        weather_forecasts=read_series(read_weather_forecasts, weather_forecasts, WEATHER),
        covariates=read_series(read_covariates, covariates, COVARIATES),
        forecasts=None if forecasts is None else read_outside(forecasts),
    )
