"""Errors as a forecaster quotes them: relative, beside the naive forecast's, and at the peak."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from hplug_core.forecasts.outputs import Issued
from hplug_core.protocols import Array, Indices
from hplug_core.scores.error_sums import TERMS, error_sums, figures, nears_zero, ratio
from hplug_core.time.duration import DAY, Duration
from hplug_core.time.grid import Grid


@attrs.frozen(eq=False)
class Errors:
    """Sums over some steps, with a column for each node."""

    own: Array  # (terms, nodes)
    naive: Array
    covered: Array  # (intervals, nodes)
    peaks: Array  # (2, nodes): the daily peaks' absolute errors, and their sizes

    @classmethod
    def of(cls, issued: Issued, grid: Grid) -> Self:
        outputs = issued.outputs
        own, naive = (error_sums(outputs.y, x) for x in (outputs.forecast, outputs.naive))
        return cls(own, naive, outputs.covered.sum(axis=0), _peaks(issued, grid))

    @classmethod
    def recorded(cls, sums: Array) -> Self:
        """From those of a `NodeRecord`, which keeps no peaks."""
        own, naive, covered = np.split(sums, [len(TERMS), 2 * len(TERMS)])
        return cls(own, naive, covered, np.zeros((2, sums.shape[1])))

    @classmethod
    def added(cls, parts: Sequence["Errors"]) -> Self:
        fields = zip(*(attrs.astuple(part, recurse=False) for part in parts), strict=True)
        return cls(*(np.sum(own, axis=0) for own in fields))

    def summed(self, nodes: slice) -> "Errors":
        """With one column, for all these nodes."""
        fields = attrs.astuple(self, recurse=False)
        return Errors(*(sums[:, nodes].sum(axis=1, keepdims=True) for sums in fields))

    def by_node(self, levels: Sequence[float], scaled: Any = None) -> pd.DataFrame:
        """`scaled` says which are quoted as a WAPE: by default, those whose load nears zero."""
        scaled = nears_zero(self.own) if scaled is None else scaled
        own, naive = figures(self.own), figures(self.naive)
        shares = ratio(self.covered, self.own[0])
        return pd.DataFrame(
            {
                "observations": self.own[0].astype(int),
                "measure": np.where(scaled, "WAPE", "MAPE"),
                "relative_error": np.where(scaled, own["wape"], own["mape"]),
                "naive_error": np.where(scaled, naive["wape"], naive["mape"]),
                "skill": 1 - ratio(own["mse"], naive["mse"]),
                **{key: own[key] for key in ("mape", "wape", "mae", "bias", "relative_bias")},
                "load": own["load"],
                "peak_error": ratio(*self.peaks),
                **{f"coverage-{level:g}": shares[i] for i, level in enumerate(levels)},
            }
        )

    def by_level(self, sets: Mapping[str, Indices], levels: Sequence[float]) -> pd.DataFrame:
        """A level is quoted as a WAPE if any of its nodes is."""
        scaled = pooled(nears_zero(self.own)[None], sets)[0] > 0
        parts = (pooled(sums, sets) for sums in attrs.astuple(self, recurse=False))
        names = pd.DataFrame({"level": list(sets), "nodes": list(map(len, sets.values()))})
        return pd.concat([names, Errors(*parts).by_node(levels, scaled)], axis=1)


def score_outside(
    issued: Issued, models: Sequence[str], sets: Mapping[str, Indices]
) -> pd.DataFrame:
    """Each outside forecast and the final one, on just the observations that the first covers."""
    outputs, rows = issued.outputs, []
    observed = pooled((~np.isnan(outputs.y)).sum(axis=0)[None], sets)[0]
    for position, model in enumerate(models):
        other = outputs.rivals[:, :, 1 + position]
        y = np.where(np.isnan(other), np.nan, outputs.y)
        none = np.zeros((2, y.shape[1]))
        errors = Errors(error_sums(y, outputs.forecast), error_sums(y, other), none[:0], none)
        table = errors.by_level(sets, ()).rename(columns={"naive_error": "outside_error"})
        table = table.assign(model=model, share=ratio(table["observations"].to_numpy(), observed))
        rows += table[table["observations"] > 0].to_dict("records")
    columns = ["model", "level", "share", "measure", "relative_error", "outside_error", "skill"]
    return pd.DataFrame(rows, columns=columns)


def naive_name(step: Duration) -> str:
    return "last week" if step.mean_seconds <= DAY else "last year"


def pooled(sums: Array, sets: Mapping[str, Indices]) -> Array:
    """From a column for each node to one for each set."""
    return np.column_stack([sums[:, nodes].sum(axis=1) for nodes in sets.values()])


def _peaks(issued: Issued, grid: Grid) -> Array:
    """The highest forecast of each issue and local day, against the highest load of those steps."""
    rows, outputs = issued.rows, issued.outputs
    if grid.step.mean_seconds >= DAY or not len(rows):
        return np.zeros((2, outputs.y.shape[1]))
    days = grid.days_of(grid.seconds_at(rows.targets))
    starts = np.flatnonzero(np.r_[True, (np.diff(days) != 0) | (np.diff(rows.targets) <= 0)])
    y, forecast = (np.maximum.reduceat(x, starts) for x in (outputs.y, outputs.forecast))
    return np.asarray(np.nansum(np.abs([forecast - y, y]), axis=1))
