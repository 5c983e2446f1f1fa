"""Scores of quantiles, paths and days, for each set of nodes (Gneiting and Raftery, 2007)."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from hplug_core.errors import InputError
from hplug_core.forecasts.days import MEASURES, Curves, Days
from hplug_core.hierarchy import Hierarchy
from hplug_core.protocols import Array, Indices
from hplug_core.scores.strategies import node_sets
from hplug_core.time.grid import Grid
from hplug_core.time.timeline import Timeline

MOST_PAIRED = 500
"""The energy score measures the distances among at most this many paths."""


def score_quantiles(
    y: Array, values: Array, quantiles: Sequence[float], hierarchy: Hierarchy
) -> pd.DataFrame:
    """`values` is (rows, quantiles, nodes). The CRPS is twice the pinball loss's integral over the
    levels, where each quantile stands for the levels that are nearest to it."""
    if not quantiles:
        raise InputError(
            "There are no quantiles, since the study asks for none. Set [intervals] quantiles = "
            "[0.1, 0.5, 0.9], say."
        )
    shares, rows = np.array(quantiles), []
    weights = np.diff(np.r_[0, (shares[1:] + shares[:-1]) / 2, 1])
    hits, losses = np.empty((2, len(shares), hierarchy.size))
    for i, share in enumerate(shares):
        error = y - values[:, i]
        hits[i] = (error <= 0).sum(axis=0)
        losses[i] = np.nansum(np.maximum(share * error, (share - 1) * error), axis=0)
    counts = (~np.isnan(y)).sum(axis=0)
    for level, nodes in node_sets(hierarchy).items():
        hit_rate, pinball = _means(hits, counts, nodes), _means(losses, counts, nodes)
        crps = 2 * weights @ pinball
        rows += [(q, level, *own, crps) for q, *own in zip(shares, hit_rate, pinball, strict=True)]
    return pd.DataFrame(rows, columns=["quantile", "level", "hit_rate", "pinball", "crps"])


def score_paths(
    draws: Iterable[tuple[Curves, Array]], hierarchy: Hierarchy, timeline: Timeline, first: int
) -> pd.DataFrame:
    """Of the steps from `first` on. An energy score is of one issue's steps in one local day."""
    sets, records = node_sets(hierarchy), []
    for issue, paths in draws:
        ahead = issue.rows.days_ahead(timeline.grid) * bool(timeline.schedule)
        for days in np.unique(ahead[issue.rows.targets >= first]).tolist():
            own = (ahead == days) & (issue.rows.targets >= first)
            errors = np.moveaxis(paths[own] - issue.y[own, None], 1, 0)
            seen = ~np.isnan(issue.y[own])
            errors[:, ~seen] = 0
            sums, counts = crps(errors).sum(axis=0), seen.sum(axis=0)
            for level, nodes in sets.items():
                count = counts[nodes].sum()
                energy = energy_score(errors[:, :, nodes]) if count else np.nan
                records.append((days, level, sums[nodes].sum(), count, energy))
    table = pd.DataFrame(records, columns=["days_ahead", "level", "sum", "count", "energy"])
    groups = table.sort_values("days_ahead", kind="stable").groupby(
        ["days_ahead", "level"], sort=False
    )
    scores = {"crps": groups["sum"].sum() / groups["count"].sum()}
    table = pd.DataFrame(scores | {"energy_score": groups["energy"].mean()}).reset_index()
    return table[["level", "crps", "energy_score", "days_ahead"][: 4 if timeline.schedule else 3]]


def crps(errors: Array) -> Array:
    """From samples less the observation, along the first axis. More samples do not lower it."""
    count = len(errors)
    ranks = (2 * np.arange(count) - count + 1) / max(count * (count - 1), 1)
    return np.asarray(np.abs(errors).mean(axis=0) - np.tensordot(ranks, np.sort(errors, axis=0), 1))


def energy_score(errors: Array) -> float:
    """The same, with all the other axes as one vector."""
    errors = errors.reshape(len(errors), -1)
    paired = errors[:MOST_PAIRED] - errors[0]
    gram, count = paired @ paired.T, len(paired)
    between = np.sqrt((gram.diagonal() + gram.diagonal()[:, None] - 2 * gram).clip(0)).sum()
    return float(np.linalg.norm(errors, axis=1).mean() - between / max(2 * count * (count - 1), 1))


def score_days(
    days: Days, levels: Sequence[float], hierarchy: Hierarchy, grid: Grid
) -> pd.DataFrame:
    """The forecast's mean error and mean absolute error, and each interval's coverage and width."""
    ahead, rows, sets = days.rows.days_ahead(grid), [], node_sets(hierarchy)
    for number in np.unique(ahead).tolist():
        own = days[ahead == number]
        for m, measure in enumerate(MEASURES):
            y, error = own.y[:, m], own.forecast[:, m] - own.y[:, m]
            seen = ~np.isnan(y)
            for i, percent in enumerate(levels or [np.nan]):
                inside = width = np.full(y.shape, np.nan)
                if levels:
                    lower, upper = own.bounds[:, m, 2 * i], own.bounds[:, m, 2 * i + 1]
                    inside, width = (lower <= y) & (y <= upper), upper - lower
                sums = np.where(seen, [error, np.abs(error), inside, width], 0).sum(axis=1)
                for level, nodes in sets.items():
                    means = _means(sums, seen.sum(axis=0), nodes)
                    rows.append((measure, percent, level, *means, number))
    columns = ["measure", "interval", "level", "bias", "mae", "coverage", "width", "days_ahead"]
    return pd.DataFrame(rows, columns=columns)


def _means(sums: Array, counts: Indices, nodes: Indices) -> Array:
    return np.asarray(sums[:, nodes].sum(axis=1) / (counts[nodes].sum() or np.nan))
