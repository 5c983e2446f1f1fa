"""The chance that a node passes a limit, at each step and at any time of each day."""

from collections.abc import Iterable
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from hplug_core import Hierarchy, InputError, read_by_id
from hplug_operations.decisions.uncertainty import Uncertainty
from hplug_operations.tables import local_days, node_ids, shares_of

SIDES = {"p-below": "lower", "p-above": "upper"}
RISK = 0.2
"""A chance this high is a warning, unless the user says otherwise."""
DAY = ["unique_id", "issued", "day"]


@attrs.frozen(eq=False)
class Limits:
    """Each node's ``lower`` and ``upper`` limit, of which either may be NaN."""

    table: pd.DataFrame

    @classmethod
    def read(cls, source: Any, hierarchy: Hierarchy) -> Self:
        table = read_by_id(source, ("lower", "upper")).reindex(columns=["lower", "upper"])
        table.index = pd.Index(node_ids(table.index, hierarchy), name=table.index.name)
        if len(twice := table.index[table.index.duplicated()]):
            raise InputError(f'The limits have two rows for "{twice[0]}". Keep one.')
        if len(crossed := table.index[table["lower"] > table["upper"]]):
            raise InputError(f'The lower limit of "{crossed[0]}" is above its upper one.')
        if (table := table.dropna(how="all")).empty:
            raise InputError("The table of limits has no number in lower or upper.")
        return cls(table)

    def of_rows(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The limits of each row's node."""
        return self.table.reindex(rows["unique_id"]).set_axis(rows.index)

    def by_step(self, forecasts: pd.DataFrame) -> pd.DataFrame:
        """The forecasts with ``p-below`` and ``p-above``, which are NaN with no such limit."""
        uncertainty, limits = Uncertainty.of(forecasts), self.of_rows(forecasts)
        below = uncertainty.chance_below(limits["lower"].to_numpy())
        above = uncertainty.chance_above(limits["upper"].to_numpy())
        return forecasts.assign(**{"p-below": below, "p-above": above})

    def by_day(
        self, daily: pd.DataFrame, forecasts: pd.DataFrame, paths: Iterable[pd.DataFrame]
    ) -> pd.DataFrame:
        """`daily` with each limited node's ``minimum``, and the chances there and at its peak.

        A day's chance is the share of the paths that pass the limit, or its likeliest step's.
        """
        steps = _dated(self.by_step(self._limited(forecasts))).groupby(DAY)
        parts = (_dated(self._limited(part)).groupby([*DAY, "path"]) for part in paths)
        extremes = pd.concat([part["forecast"].agg(["min", "max"]) for part in parts]).reset_index()
        limits = self.of_rows(extremes)
        extremes["p-below"] = extremes["min"] < limits["lower"]
        extremes["p-above"] = extremes["max"] > limits["upper"]
        days = extremes.groupby(DAY)
        likeliest = steps[list(SIDES)].max()
        chances = days[list(SIDES)].mean().clip(lower=likeliest).where(likeliest.notna())

        daily = _dated(daily)
        minima = self._limited(daily[daily["measure"] == "peak"]).set_index(DAY)
        minima = minima[["ds", "cutoff"]].assign(measure="minimum", forecast=days["min"].mean())
        for column, share in shares_of(daily).items():
            minima[column] = days["min"].quantile(share)
        if "y" in daily:
            minima["y"] = steps["y"].min().where(steps["y"].count() == steps.size())
        if "scenario" in daily:
            minima["scenario"] = daily["scenario"].iloc[0]
        table = pd.concat([daily, minima.reset_index()], ignore_index=True).join(chances, on=DAY)
        table.loc[table["measure"] == "sum", list(SIDES)] = np.nan
        order = np.argsort(table.groupby(DAY, sort=False).ngroup(), kind="stable")
        return table.iloc[order].drop(columns="day").reset_index(drop=True)

    def _limited(self, rows: pd.DataFrame) -> pd.DataFrame:
        return rows[rows["unique_id"].isin(self.table.index)]


def at_risk(chances: pd.DataFrame, risk: float) -> pd.DataFrame:
    """``unique_id, ds, side, chance``: each limit's likeliest step, if it reaches the `risk`."""
    long = chances.melt(["unique_id", "ds"], list(SIDES), "side", "chance")
    long = long[long["chance"] >= risk].sort_values("chance", ascending=False, kind="stable")
    worst = long.drop_duplicates(["unique_id", "side"])
    return worst.assign(side=worst["side"].map(SIDES))


def _dated(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.assign(day=local_days(rows["ds"]))
