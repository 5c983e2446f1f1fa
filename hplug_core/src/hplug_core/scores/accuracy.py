"""Errors as a forecaster quotes them: relative, beside the naive forecast's, and at the peak."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from hplug_core.forecasts.outputs import Issued
from hplug_core.protocols import Array, Indices, Mask
from hplug_core.scores.error_sums import TERMS, error_sums, figures, gain, nears_zero, ratio
from hplug_core.time.duration import DAY, Duration
from hplug_core.time.grid import Grid


@attrs.frozen(eq=False)
class Errors:
    """Sums over some steps, with a column for each node."""

    forecast: Array  # (terms, nodes)
    naive: Array
    covered: Array  # (intervals, nodes)
    peaks: Array  # (2, nodes): the daily peaks' absolute errors, and their sizes

    @classmethod
    def of(cls, issued: Issued, grid: Grid) -> Self:
        outputs = issued.outputs
        return cls(
            forecast=error_sums(outputs.y, outputs.forecast),
            naive=error_sums(outputs.y, outputs.naive),
            covered=outputs.covered.sum(axis=0),
            peaks=_peaks(issued, grid),
        )

    @classmethod
    def recorded(cls, sums: Array) -> Self:
        """From those of a `NodeRecord`, which keeps no peaks."""
        forecast, naive, covered = np.split(sums, [len(TERMS), 2 * len(TERMS)])
        return cls(forecast, naive, covered, np.zeros((2, sums.shape[1])))

    @classmethod
    def added(cls, parts: Sequence["Errors"]) -> Self:
        fields = zip(*(attrs.astuple(part, recurse=False) for part in parts), strict=True)
        return cls(*(np.sum(sums, axis=0) for sums in fields))

    def summed(self, nodes: slice) -> "Errors":
        """With one column, for all these nodes."""
        fields = attrs.astuple(self, recurse=False)
        return Errors(*(sums[:, nodes].sum(axis=1, keepdims=True) for sums in fields))

    def by_node(self, levels: Sequence[float], scaled: Any = None) -> pd.DataFrame:
        """`scaled` says which are quoted as a WAPE: by default, those whose load nears zero."""
        scaled = nears_zero(self.forecast) if scaled is None else scaled
        scores, naive = figures(self.forecast), figures(self.naive)
        shares = ratio(self.covered, self.forecast[0])
        return pd.DataFrame(
            {
                "observations": self.forecast[0].astype(int),
                "measure": np.where(scaled, "WAPE", "MAPE"),
                "relative_error": np.where(scaled, scores["wape"], scores["mape"]),
                "naive_error": np.where(scaled, naive["wape"], naive["mape"]),
                "skill": gain(scores["mse"], naive["mse"]),
                **{key: scores[key] for key in ("mape", "wape", "mae", "bias", "relative_bias")},
                "load": scores["load"],
                "peak_error": ratio(*self.peaks),
                **{f"coverage-{level:g}": shares[i] for i, level in enumerate(levels)},
            }
        )

    def by_level(
        self, sets: Mapping[str, Indices], levels: Sequence[float], scaled: Any = None
    ) -> pd.DataFrame:
        """A level is quoted as a WAPE if any of its nodes is `scaled`, as in `by_node`."""
        scaled = pooled(nears_zero(self.forecast) if scaled is None else scaled, sets) > 0
        parts = (pooled(sums, sets) for sums in attrs.astuple(self, recurse=False))
        names = pd.DataFrame({"level": list(sets), "nodes": list(map(len, sets.values()))})
        return pd.concat([names, Errors(*parts).by_node(levels, scaled)], axis=1)


def score_outside(
    issued: Issued, models: Sequence[str], sets: Mapping[str, Indices]
) -> pd.DataFrame:
    """Each outside forecast and the final one, on just the observations that the first covers."""
    outputs = issued.outputs
    observed = pooled((~np.isnan(outputs.y)).sum(axis=0), sets)
    rows = []
    for position, model in enumerate(models):
        other = outputs.rivals[:, :, 1 + position]
        y = np.where(np.isnan(other), np.nan, outputs.y)
        # The outside forecast takes the naive one's place.
        errors = Errors.recorded(np.vstack([error_sums(y, outputs.forecast), error_sums(y, other)]))
        table = errors.by_level(sets, ()).rename(columns={"naive_error": "outside_error"})
        table = table.assign(model=model, share=ratio(table["observations"].to_numpy(), observed))
        rows += table[table["observations"] > 0].to_dict("records")
    columns = ["model", "level", "share", "measure", "relative_error", "outside_error", "skill"]
    return pd.DataFrame(rows, columns=columns)


def naive_name(step: Duration) -> str:
    return "last week" if step.mean_seconds <= DAY else "last year"


def pooled(sums: np.ndarray, sets: Mapping[str, Indices]) -> Array:
    """From (..., nodes) to (..., sets)."""
    return np.stack([sums[..., nodes].sum(axis=-1) for nodes in sets.values()], axis=-1)


def mean_by_level(values: np.ndarray, seen: Mask, sets: Mapping[str, Indices]) -> Array:
    """From (rows, nodes) to (sets,): the mean of the values that were seen, or NaN if none was."""
    return ratio(pooled(values.sum(axis=0, where=seen), sets), pooled(seen.sum(axis=0), sets))


def _peaks(issued: Issued, grid: Grid) -> Array:
    """The highest forecast of each issue and local day, against the highest load of those steps."""
    rows, outputs = issued.rows, issued.outputs
    if grid.step.mean_seconds >= DAY or not len(rows):
        return np.zeros((2, outputs.y.shape[1]))
    days = grid.days_of(grid.seconds_at(rows.targets))
    starts = np.flatnonzero(np.r_[True, (np.diff(days) != 0) | (np.diff(rows.targets) <= 0)])
    y, forecast = (np.maximum.reduceat(x, starts) for x in (outputs.y, outputs.forecast))
    return np.asarray(np.nansum(np.abs([forecast - y, y]), axis=1))
