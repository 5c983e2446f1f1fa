"""Reading the tables that come with a day's load."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import pandas as pd

from hplug_core.conditions.intake import HEADERS, Intake, Tables
from hplug_core.conditions.stations import COVARIATES, WEATHER
from hplug_core.conditions.weather_runs import PROVIDER
from hplug_core.daily.fetching import weather_file
from hplug_core.errors import REFIT, InputError, listing
from hplug_core.files import (
    Source,
    read_covariates,
    read_forecasts,
    read_weather,
    read_weather_forecasts,
)
from hplug_core.files.weather_units import compare_headers
from hplug_core.runtime.notices import notify
from hplug_core.state.file import Saved


def read_tables(
    saved: Saved,
    weather: Source | None,
    forecasts: Source | None,
    weather_forecasts: Source | None,
    covariates: Source | None,
    read_as: Mapping[str, Any] | None,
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
        if role == WEATHER:
            reader = partial(reader, moves_radiation=saved.intake.headers is not None)
        frame = saved.feed.read(lambda options: reader(source, options, keys, zone), read_as)
        _check_columns(frame, saved.intake, role)
        return frame

    def read_outside(source: Source) -> pd.DataFrame:
        if not saved.intake.models:
            raise InputError(
                "This state was fitted without [data] forecasts, so it takes none. "
                f"{REFIT} adds them with --set data.forecasts=FILE."
            )
        return saved.feed.read(lambda options: read_forecasts(source, options, zone), read_as)

    tables = Tables(
        weather=read_series(read_weather, weather_file(saved, weather), WEATHER),
        weather_forecasts=read_series(read_weather_forecasts, weather_forecasts, WEATHER),
        covariates=read_series(read_covariates, covariates, COVARIATES),
        forecasts=None if forecasts is None else read_outside(forecasts),
    )
    _report_new_providers(tables, saved.intake)
    return tables


def _check_columns(frame: pd.DataFrame, intake: Intake, role: str) -> None:
    """Refuse a unit that may not be the training's, and tell of columns that training lacked."""
    headers = frame.attrs[HEADERS]
    compare_headers(intake.headers or {}, headers, "the training weather", f"the new {role}")
    known = {*intake.offered, *intake.columns(role)}
    known |= {column.lower() for name, (column, _) in headers.items() if name in known}
    if new := [name for name in frame.select_dtypes("float") if name not in known]:
        notify(
            f"Ignored {listing(new)} in the {role}, which this state was not fitted with. "
            f"{REFIT} can use them once it has their past: --set data.{role}=FILE."
        )


def _report_new_providers(tables: Tables, intake: Intake) -> None:
    runs = tables.weather_forecasts
    if runs is None or PROVIDER not in runs:
        return
    known = set(intake.providers) - {""}
    new = sorted(set(runs[PROVIDER].unique()) - known - {""})
    if new and len(new) + len(known) > 1:
        notify(
            f"The weather forecasts of {listing(new)} count in the providers' mean, but have no "
            f"experts of their own, since this state was fitted without them. {REFIT} gives them "
            "some, with --set data.weather_forecasts=FILE."
        )
