"""How good a backtest's chances of passing a limit were (Brier, 1950)."""

import numpy as np
import pandas as pd

from hplug_core import Backtest
from hplug_operations.decisions.limits import SIDES, Limits
from hplug_operations.decisions.scoring import as_scored
from hplug_operations.tables import PATHS, days_ahead

KEYS = ["unique_id", "side", "period", "days_ahead"]
BINS = [0, 0.01, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 1]


def score_limits(
    result: Backtest, limits: Limits, risk: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The scores by node, side, period and days ahead; and the reliability, over all nodes.

    A chance of `risk` or more is a warning. ``skill`` is over always giving the observed frequency.
    """
    parts = (
        part[part["unique_id"].isin(limits.table.index)] for part in result.forecasts_in_parts()
    )
    forecasts = as_scored(pd.concat(parts, ignore_index=True), result)
    steps = limits.by_step(forecasts)
    cases = [_cases(steps, limits, column, "step") for column in SIDES]
    if result.has_daily:
        daily = result.daily[result.daily["ds"] >= result.scored_times[0]]
        days = limits.by_day(daily, forecasts, result.with_paths(PATHS).paths_in_parts())
        days = days.assign(days_ahead=days_ahead(days))
        for column, measure in (("p-below", "minimum"), ("p-above", "peak")):
            cases.append(_cases(days[days["measure"] == measure], limits, column, "day"))
    table = pd.concat(cases, ignore_index=True)

    warned, passed = table["chance"] >= risk, table["passed"]
    table = table.assign(
        brier=(table["chance"] - passed) ** 2,
        hits=warned & passed,
        misses=~warned & passed,
        false_alarms=warned & ~passed,
    )
    groups = table.groupby([key for key in KEYS if key in table])
    counts = groups[["passed", "hits", "misses", "false_alarms"]].sum()
    brier, frequency = groups["brier"].mean(), groups["passed"].mean()
    skill = 1 - brier / (frequency * (1 - frequency)).replace(0, np.nan)
    scores = pd.DataFrame({"cases": groups.size(), "brier": brier, "skill": skill}).join(counts)

    upper = pd.cut(table["chance"], BINS, labels=BINS[1:], include_lowest=True).astype(float)
    reliability = table.groupby(["side", "period", upper.rename("up_to")]).agg(
        cases=("chance", "size"), chance=("chance", "mean"), observed=("passed", "mean")
    )
    return scores.reset_index(), reliability.reset_index()


def _cases(rows: pd.DataFrame, limits: Limits, column: str, period: str) -> pd.DataFrame:
    rows, side = rows.dropna(subset=[column, "y"]), SIDES[column]
    limit = limits.of_rows(rows)[side]
    passed = rows["y"] < limit if side == "lower" else rows["y"] > limit
    cases = rows.filter(KEYS)
    return cases.assign(side=side, period=period, chance=rows[column], passed=passed)
