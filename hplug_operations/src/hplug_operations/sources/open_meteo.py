"""Open-Meteo's history, forecasts and past runs, put together as each issue could know them."""

import datetime as dt
import os
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from hplug_core import Array, InputError, listing, notify
from hplug_operations.sources import meteo_client
from hplug_operations.sources.meteo_client import (
    ARCHIVE,
    FORECAST,
    KEY,
    PAST_RUNS,
    VARIABLES,
    MeteoAnswer,
    MeteoClient,
)

HOUR, DAY = pd.Timedelta(hours=1), pd.Timedelta(days=1)
MOST_PLACES = 12
"""Three years of weather and runs for this many stay within the free limit of an hour."""
_FINEST_CELL = 0.25
_ARCHIVE_LAG = 6 * DAY
"""The reanalysis comes five days late."""
_RECENT, _AHEAD = 90 * DAY, 15 * DAY
"""How far the forecast service reaches back and ahead."""
_FRESH, _SETTLED = HOUR, 30 * DAY
"""An answer is used again for an hour, or for good if it is about days as old as this."""
_CYCLE, _PUBLISHING = 6 * HOUR, 8 * HOUR
"""Global models start every six hours, and a run is taken to be out eight hours later."""
_OLDEST_RUN = 7
_FIRST_RUNS, _ALL_RUNS = pd.Timestamp("2021-03-01T00:00Z"), pd.Timestamp("2024-02-01T00:00Z")
"""Past runs start with one model's temperature, and most others in January 2024."""
_RESERVE = 6 * DAY
"""How far the last run reaches at least, so that it can serve while the service is down."""
_LIVE = "run-"
_NAMES = [name for name, _ in VARIABLES.values()]


@attrs.frozen
class OpenMeteo:
    """The weather from Open-Meteo, for [data] weather = "open-meteo"."""

    def places(self, meters: Array) -> Array:
        """The middle of the meters in each cell of the finest grid that has few enough."""
        size = _FINEST_CELL
        while len(np.unique(meters // size, axis=0)) > MOST_PLACES:
            size *= 1.5
        middles = pd.DataFrame(meters).groupby(list((meters // size).T)).mean()
        return np.unique(middles.to_numpy().round(2), axis=0)

    def weather(
        self, latitude: float, longitude: float, start: pd.Timestamp, end: pd.Timestamp
    ) -> pd.DataFrame:
        _name_the_terms()
        return _observed(MeteoClient(latitude, longitude), start, end)

    def forecasts(
        self, latitude: float, longitude: float, issues: pd.DataFrame, is_current: bool
    ) -> pd.DataFrame:
        """An issue gets the run that was fetched for it at the time, or else one from past runs."""
        _name_the_terms()
        client, last = MeteoClient(latitude, longitude), issues.index[-1]
        issues.loc[last, "end"] = max(issues["end"].max(), issues["issued"].max() + _RESERVE)
        names = _LIVE + issues["issued"].dt.strftime("%Y%m%dT%H%M%SZ")
        answers = {
            row: client.kept(name) for row, name in names[names.isin(client.names(_LIVE))].items()
        }
        if is_current and meteo_client.now() - issues["issued"].max() < DAY:
            answers[last] = _live(client, names[last], issues["start"][last], issues["end"][last])
        runs = {
            row: _in_own_terms(answer.hourly)[issues["start"][row] - HOUR : issues["end"][row]]
            for row, answer in answers.items()
            if answer is not None
        }
        parts = [run.assign(issued=issues["issued"][row]) for row, run in runs.items()]
        if len(rest := issues.drop(index=list(runs))):
            parts.append(_from_past_runs(client, rest))
        return pd.concat(parts).dropna(how="all", subset=_NAMES)


def _name_the_terms() -> None:
    use = (
        "your subscription's terms apply"
        if os.environ.get(KEY)
        else f"its free service is for non-commercial use only; with a subscription, set {KEY}"
    )
    notify(
        f"Weather data by Open-Meteo.com, under CC BY 4.0: {use}. "
        "See https://open-meteo.com/en/terms"
    )


def _in_own_terms(hourly: pd.DataFrame) -> pd.DataFrame:
    """Open-Meteo stamps the mean radiation of an hour by that hour's end."""
    table = hourly[list(VARIABLES)].set_axis(_NAMES, axis=1)
    return table.assign(radiation=table["radiation"].shift(-1, freq="h"))


def _observed(client: MeteoClient, start: pd.Timestamp, end: pd.Timestamp) -> pd.DataFrame:
    """From the archive, and from the forecast service for the days that it still lacks."""
    today = meteo_client.now().floor("D")
    hours = pd.date_range(start.ceil("h"), end.floor("h") + HOUR, freq="h")
    variables = list(VARIABLES)
    archived = _by_month(client, ARCHIVE, variables, start, min(hours[-1], today - _ARCHIVE_LAG))
    hourly = archived.reindex(hours)
    lacking = hours[hourly.isna().any(axis=1) & (hours >= today - _RECENT)]
    if len(lacking) and lacking[0] <= today + _AHEAD:
        first, last = lacking[0].date(), min(lacking[-1], today + _AHEAD).date()
        hourly = hourly.fillna(_answer(client, FORECAST, variables, first, last, "recent").hourly)
    weather = _in_own_terms(hourly)[:-1].dropna(how="all")
    if weather.empty or weather.index[-1] < end - 3 * HOUR:
        after = start if weather.empty else weather.index[-1]
        raise InputError(f"Open-Meteo has no weather for this place after {after}.")
    return weather


def _by_month(
    client: MeteoClient,
    service: str,
    variables: list[str],
    start: pd.Timestamp,
    end: pd.Timestamp,
) -> pd.DataFrame:
    """Asked for a month at a time, so that what was fetched before a limit struck is kept."""
    latest = meteo_client.now() + (-_ARCHIVE_LAG if service == ARCHIVE else _AHEAD)
    if start.date() > end.date():
        return pd.DataFrame(np.nan, pd.DatetimeIndex([], tz="UTC"), variables)
    parts: list[pd.DataFrame] = []
    for month in pd.period_range(start.date(), end.date(), freq="M"):
        first, last = month.start_time.date(), min(month.end_time.date(), latest.date())
        name = f"{service}-{month}-{len(variables)}"
        parts.append(_answer(client, service, variables, first, last, name).hourly[variables])
    return pd.concat(parts)


def _answer(
    client: MeteoClient,
    service: str,
    variables: Sequence[str],
    first: dt.date,
    last: dt.date,
    name: str,
) -> MeteoAnswer:
    kept = client.kept(name)
    if kept is not None and kept.reaches(first, last):
        is_settled = kept.fetched.date() - last >= _SETTLED
        if is_settled or meteo_client.now() - kept.fetched < _FRESH:
            return kept
    return client.ask(service, variables, first, last, name)


def _live(client: MeteoClient, name: str, start: pd.Timestamp, end: pd.Timestamp) -> MeteoAnswer:
    """The forecast as it now stands. If the service is down, the last one that was fetched."""
    now = meteo_client.now()
    first = max(start - HOUR, now - _RECENT).date()
    last = min(end + HOUR, now + _AHEAD).date()
    try:
        answer = _answer(client, FORECAST, list(VARIABLES), first, last, name)
    except InputError as error:
        earlier = [each for each in client.names(_LIVE) if each <= name]
        kept = client.kept(earlier[-1]) if earlier else None
        if kept is None or not kept.reaches(start.date(), start.date()):
            raise
        notify(f"{error} The last run, fetched at {kept.fetched:%Y-%m-%d %H:%M} UTC, is used.")
        return kept
    for old in client.names(_LIVE):
        if old < f"{_LIVE}{now - _SETTLED:%Y%m%d}":
            client.forget(old)
    return answer


def _from_past_runs(client: MeteoClient, issues: pd.DataFrame) -> pd.DataFrame:
    """For each issue and hour, the value of the newest run that was surely out by then.

    The variable ``_previous_dayN`` is from a run that started at least N days before its hour.
    """
    # Issues that follow one another with the same runs out share one run.
    cycle = (issues["issued"] - _PUBLISHING).dt.floor(_CYCLE)
    is_new = cycle.ne(cycle.shift()) | issues.index.to_series().diff().ne(1)
    groups = issues.groupby(is_new.cumsum()).agg({"issued": "min", "start": "min", "end": "max"})
    groups["start"] = groups["start"].dt.floor("h")
    reach = np.minimum(groups["end"], groups["issued"] + _OLDEST_RUN * DAY)
    counts = (reach - groups["start"]) // HOUR + 1
    rows = groups.loc[groups.index.repeat(counts)]
    hours = pd.DatetimeIndex(rows["start"] + rows.groupby(level=0).cumcount() * HOUR)
    issued = pd.DatetimeIndex(rows["issued"])

    # Only the last run reaches far, and each further day of runs counts against the limits.
    is_last = issued == issued[-1]
    parts = [
        _newest(client, hours[part], issued[part]) for part in (~is_last, is_last) if part.any()
    ]
    runs = pd.concat(parts)
    is_absent = runs.isna().to_numpy() & (issued < _ALL_RUNS)[:, None]
    if is_absent.any():
        early = hours[is_absent.any(axis=1)]
        observed = _observed(client, early.min(), early.max()).reindex(hours)
        runs = pd.DataFrame(np.where(is_absent, observed, runs), hours, runs.columns)
        notify(
            f"Open-Meteo has few past runs from before {_ALL_RUNS:%B %Y}, so there the "
            f"{listing(runs.columns[is_absent.any(axis=0)])} that came stand in for their "
            "forecasts. Scores of that time are better than live ones would have been."
        )
    return runs.assign(issued=issued)


def _newest(client: MeteoClient, hours: pd.DatetimeIndex, issued: pd.DatetimeIndex) -> pd.DataFrame:
    def age_needed(times: pd.DatetimeIndex) -> Any:
        return np.ceil(np.asarray((times.floor(_CYCLE) + _PUBLISHING - issued) / DAY))

    # One day more than is needed stands in where a run is missing.
    ages = range(min(int(max(age_needed(hours + HOUR).max(), 0)) + 1, _OLDEST_RUN) + 1)
    suffixes = [f"_previous_day{age}" if age else "" for age in ages]
    variables = [variable + suffix for suffix in suffixes for variable in VARIABLES]
    end = min(hours.max() + HOUR, meteo_client.now() + _AHEAD)
    hourly = _by_month(client, PAST_RUNS, variables, max(hours.min(), _FIRST_RUNS), end)
    runs = {}
    for variable, (name, _) in VARIABLES.items():
        times = hours + HOUR if name == "radiation" else hours
        values = hourly[[variable + suffix for suffix in suffixes]].reindex(times).to_numpy()
        known = np.where(np.array(ages) >= age_needed(times)[:, None], values, np.nan)
        runs[name] = known[np.arange(len(times)), np.isnan(known).argmin(axis=1)]
    return pd.DataFrame(runs, hours)
