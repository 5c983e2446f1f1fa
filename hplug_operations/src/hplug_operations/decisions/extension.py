"""Limits and bids in the core's jobs: forecasts, `status --check` and backtests."""

from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from hplug_core import (
    Backtest,
    Extension,
    Forecaster,
    InputError,
    Inputs,
    Issue,
    Section,
    Status,
)
from hplug_operations.decisions.bids import Costs, score_bids, with_bids
from hplug_operations.decisions.limit_scores import score_limits
from hplug_operations.decisions.limits import RISK, Limits, at_risk
from hplug_operations.tables import PATHS


class LimitChances(Extension):
    """Adds ``p-below`` and ``p-above``. A chance of `risk` or more is an alarm."""

    order = 30

    def __init__(self, limits: Any = None, risk: float | None = None) -> None:
        if risk is not None and limits is None:
            raise InputError("--risk goes with --limits.")
        if risk is not None and not 0 < risk <= 1:
            raise InputError(f"--risk is a chance over 0 and up to 1, such as 0.2, not {risk:g}.")
        self._source, self._risk = limits, risk or RISK

    def issue(
        self, forecaster: Forecaster, inputs: Inputs, make: Callable[[Inputs], Issue]
    ) -> Issue:
        if self._source is None:
            return make(inputs)
        limits, issue = Limits.read(self._source, forecaster.hierarchy), make(inputs)

        def by_day(daily: pd.DataFrame) -> pd.DataFrame:
            return limits.by_day(daily, issue.forecasts, issue.with_paths(PATHS).paths_in_parts())

        return issue.edited(forecasts=limits.by_step, daily=by_day)

    def alarms(self, forecaster: Forecaster, status: Status) -> Sequence[str]:
        """Of the steps to come in the latest recorded issue."""
        if self._source is None:
            return ()
        from hplug_operations.adjustments.extension import unissued
        from hplug_operations.ledger.store import latest_issue

        limits = Limits.read(self._source, forecaster.hierarchy)
        latest = latest_issue(forecaster)
        if latest is None or latest.forecasts["ds"].max() <= forecaster.last_observation:
            return [
                "No forecast on record reaches past the last reading, so no alarm can watch the "
                "limits. Run `hplug forecast`."
            ]
        alarms = []
        if unissued(forecaster):
            alarms.append(
                "The limits are watched in an issue that was made before the adjustments changed. "
                "Run `hplug forecast`."
            )
        ahead = latest.forecasts[latest.forecasts["ds"] > forecaster.last_observation]
        risks = at_risk(limits.by_step(ahead), self._risk)
        return alarms + [
            f'"{node}" has a chance of {chance:.0%} to pass its {side} limit of '
            f"{float(limits.table[side][node]):,.6g} at {time}."
            for node, time, side, chance in risks.itertuples(index=False)
        ]

    def backtest_sections(self, result: Backtest) -> Sequence[Section]:
        if self._source is None:
            return [Section(title="", tables={"limits": None, "limit_reliability": None})]
        limits = Limits.read(self._source, result.hierarchy)
        scores, reliability = score_limits(result, limits, self._risk)
        shown = _at_headline(scores, result)
        steps = shown[shown["period"] == "step"].sum(numeric_only=True)
        summary = (
            f"Limits were passed in {steps['passed']:,.0f} steps. A warning at a chance "
            f"of {self._risk:.0%} caught {steps['hits']:,.0f}, with {steps['false_alarms']:,.0f} "
            "false alarms."
        )
        tables = {"limits": scores, "limit_reliability": reliability}
        return [_section("Limits", summary, tables)]


class Bidding(Extension):
    """Adds ``bid``, which has the least expected cost at one level."""

    order = 35

    def __init__(self, costs: Any = None, bid_level: str | None = None) -> None:
        if bid_level is not None and costs is None:
            raise InputError("--bid-level goes with --costs.")
        self._costs, self._level = costs, bid_level

    def issue(
        self, forecaster: Forecaster, inputs: Inputs, make: Callable[[Inputs], Issue]
    ) -> Issue:
        if self._costs is None:
            return make(inputs)
        costs, hierarchy = _costs(self._costs, forecaster.last_observation), forecaster.hierarchy
        return make(inputs).edited(
            forecasts=lambda table: with_bids(table, hierarchy, forecaster.step, costs, self._level)
        )

    def backtest_sections(self, result: Backtest) -> Sequence[Section]:
        if self._costs is None:
            return [Section(title="", tables={"bids": None})]
        scores = score_bids(result, _costs(self._costs, result.times[0]), self._level)
        shown = _at_headline(scores, result)
        before, after = shown["cost_of_forecast"].sum(), shown["cost_of_bid"].sum()
        summary = (
            f"The bids cost {after:,.6g}, and bidding the forecast {before:,.6g}. "
            f"That saves {before - after:,.6g}, or {(before - after) / (before or 1):.1%}."
        )
        return [_section("Bids", summary, {"bids": scores})]


def _at_headline(scores: pd.DataFrame, result: Backtest) -> pd.DataFrame:
    """Each step counts once: as forecast at the days ahead that the backtest's summary shows."""
    return scores[scores["days_ahead"] == result.days_ahead] if result.schedule else scores


def _costs(given: Any, time: pd.Timestamp) -> Costs:
    """Read on the clock of this time."""
    return Costs.read(given, str(time.tz) if time.tz else None)


def _section(title: str, summary: str, tables: dict[str, pd.DataFrame]) -> Section:
    html = f"<p>{summary}</p>"
    for table in tables.values():
        cells = table.rename(columns=lambda name: name.replace("_", " ")).head(40)
        body = cells.to_html(index=False, border=0, na_rep="", float_format="{:,.4g}".format)
        html += f'<div class="scroll">{body}</div>'
    return Section(title=title, lines=[summary], html=html, tables=tables)
