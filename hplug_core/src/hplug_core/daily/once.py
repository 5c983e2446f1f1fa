"""One forecast straight from the load, with no study and no state to keep."""

import datetime as dt
from collections.abc import Mapping
from typing import Any

import pandas as pd

from hplug_core.conditions.stations import HOLD
from hplug_core.daily.forecaster import Forecaster
from hplug_core.daily.issue import Issue
from hplug_core.drafting.draft import Draft, draft_study
from hplug_core.drafting.reach import check_reach
from hplug_core.errors import InputError
from hplug_core.files import Source
from hplug_core.plugins.registry import Registry
from hplug_core.runtime.notices import collect_notices


def forecast(
    load: Source,
    *,
    issued: dt.datetime | str | None = None,
    overrides: Mapping[str, Any] | None = None,
    registry: Registry | None = None,
    workers: int | None = None,
    progress: bool = False,
    **data: Any,
) -> pd.DataFrame:
    """Learn from all of the load, and forecast to the end of the next day.

    The study is the one that `draft_study` chooses from `data` and `overrides`. Any weather must
    go on past the load, with what is expected.
    """
    with collect_notices():
        draft = draft_study(load, overrides=issuing_at(issued) | dict(overrides or {}), **data)
        return issue_once(draft, issued, registry, workers, progress).forecasts


def issuing_at(issued: dt.datetime | str | None) -> dict[str, Any]:
    """The override that makes a study issue at this time of day.

    It is empty for no time, and for a faulty one, which `Forecaster.issue` refuses by name.
    """
    try:
        return {"schedule.issue": f"{dt.datetime.fromisoformat(str(issued)):%H:%M}"}
    except ValueError:
        return {}


def issue_once(
    draft: Draft,
    issued: dt.datetime | str | None,
    registry: Registry | None,
    workers: int | None,
    progress: bool,
    **options: Any,
) -> Issue:
    """Fit the draft's study, and forecast from its own files. `options` go to the issue."""
    with collect_notices():
        _check_weather(draft)
        check_reach(draft, issued)
        forecaster = Forecaster.fit(draft, registry=registry, workers=workers, progress=progress)
        files = draft.study.data
        return forecaster.issue(
            files.weather if files.weather_forecasts is None else None,
            files.forecasts,
            issued=issued,
            weather_forecasts=files.weather_forecasts,
            covariates=files.covariates,
            workers=workers,
            **options,
        )


def _check_weather(draft: Draft) -> None:
    """Refuse weather that ends with the load, before the fit spends any time."""
    tables, end = draft._sources.tables, draft._sources.end
    if tables.weather is None or tables.weather_forecasts is not None:
        return
    if draft.study.schedule and draft.study.schedule.beyond_weather == "past-years":
        return
    held = 0 if draft._sources.readings.grid.follows_calendar else HOLD
    if (last := tables.weather.index.max()) < end + pd.Timedelta(seconds=held):
        raise InputError(
            f"The weather ends at {last}, and the forecast starts at {end}. Add the weather that "
            "is expected to that file, pass --weather-forecasts, or leave out --weather."
        )
