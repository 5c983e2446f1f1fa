"""Scores of quantiles, paths and days, for each set of nodes (Gneiting and Raftery, 2007)."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from hplug_core.errors import InputError
from hplug_core.forecasts.days import MEASURES, Curves, Days
from hplug_core.forecasts.outputs import Outputs
from hplug_core.protocols import Array, Indices
from hplug_core.scores.accuracy import mean_by_level
from hplug_core.time.grid import Grid
from hplug_core.time.timeline import Timeline

MOST_PAIRED = 500
"""The energy score measures the distances among at most this many paths."""


def score_quantiles(
    outputs: Outputs, quantiles: Sequence[float], sets: Mapping[str, Indices]
) -> pd.DataFrame:
    """The CRPS is twice the pinball loss's integral over the levels, where each quantile stands
    for the levels that are nearest to it."""
    if not quantiles:
        raise InputError(
            "There are no quantiles, since the study asks for none. Set [intervals] quantiles = "
            "[0.1, 0.5, 0.9], say."
        )
    shares = np.array(quantiles)
    weights = np.diff(np.r_[0, (shares[1:] + shares[:-1]) / 2, 1])
    seen = ~np.isnan(outputs.y)
    hit_rate, pinball = np.empty((2, len(sets), len(shares)))
    for i, share in enumerate(shares):
        error = outputs.y - outputs.quantiles[:, i]
        hit_rate[:, i] = mean_by_level(error <= 0, seen, sets)
        pinball[:, i] = mean_by_level(np.maximum(share * error, (share - 1) * error), seen, sets)
    return pd.DataFrame(
        {
            "quantile": np.tile(shares, len(sets)),
            "level": np.repeat(list(sets), len(shares)),
            "hit_rate": hit_rate.ravel(),
            "pinball": pinball.ravel(),
            "crps": np.repeat(2 * pinball @ weights, len(shares)),
        }
    )


def score_paths(
    draws: Iterable[tuple[Curves, Array]],
    sets: Mapping[str, Indices],
    timeline: Timeline,
    first: int,
) -> pd.DataFrame:
    """Of the steps from `first` on. An energy score is of one issue's steps in one local day."""
    records = []
    for issue, paths in draws:
        ahead = np.where(bool(timeline.schedule), issue.rows.days_ahead(timeline.grid), 0)
        for days in np.unique(ahead[issue.rows.targets >= first]).tolist():
            rows = (ahead == days) & (issue.rows.targets >= first)
            errors = np.moveaxis(paths[rows] - issue.y[rows, None], 1, 0)
            seen = ~np.isnan(issue.y[rows])
            errors[:, ~seen] = 0
            sums = crps(errors).sum(axis=0)
            for level, nodes in sets.items():
                count = seen[:, nodes].sum()
                energy = energy_score(errors[:, :, nodes]) if count else np.nan
                records.append((days, level, sums[nodes].sum(), count, energy))
    table = pd.DataFrame(records, columns=["days_ahead", "level", "sum", "count", "energy"])
    groups = table.sort_values("days_ahead", kind="stable").groupby(
        ["days_ahead", "level"], sort=False
    )
    scores = {"crps": groups["sum"].sum() / groups["count"].sum()}
    table = pd.DataFrame(scores | {"energy_score": groups["energy"].mean()}).reset_index()
    table = table[["level", "crps", "energy_score", "days_ahead"]]
    return table if timeline.schedule else table.drop(columns="days_ahead")


def crps(errors: Array) -> Array:
    """From samples less the observation, along the first axis. More samples do not lower it."""
    count = len(errors)
    ranks = (2 * np.arange(count) - count + 1) / max(count * (count - 1), 1)
    return np.asarray(np.abs(errors).mean(axis=0) - np.tensordot(ranks, np.sort(errors, axis=0), 1))


def energy_score(errors: Array) -> float:
    """The same, with all the other axes as one vector."""
    errors = errors.reshape(len(errors), -1)
    paired = errors[:MOST_PAIRED] - errors[0]
    gram = paired @ paired.T
    between = np.sqrt((gram.diagonal() + gram.diagonal()[:, None] - 2 * gram).clip(0)).sum()
    pairs = max(len(paired) * (len(paired) - 1), 1)
    return float(np.linalg.norm(errors, axis=1).mean() - between / (2 * pairs))


def score_days(
    days: Days, levels: Sequence[float], sets: Mapping[str, Indices], grid: Grid
) -> pd.DataFrame:
    """The forecast's mean error and mean absolute error, and each interval's coverage and width."""
    ahead = days.rows.days_ahead(grid)
    rows = []
    for days_ahead in np.unique(ahead).tolist():
        chosen = days[ahead == days_ahead]
        for m, measure in enumerate(MEASURES):
            y = chosen.y[:, m]
            error = chosen.forecast[:, m] - y
            for i, percent in enumerate(levels or [np.nan]):
                inside = width = np.full(y.shape, np.nan)
                if levels:
                    lower, upper = chosen.bounds[:, m, 2 * i], chosen.bounds[:, m, 2 * i + 1]
                    inside = (lower <= y) & (y <= upper)
                    width = upper - lower
                means = [
                    mean_by_level(values, ~np.isnan(y), sets)
                    for values in (error, np.abs(error), inside, width)
                ]
                rows += [
                    (measure, percent, *row, days_ahead) for row in zip(sets, *means, strict=True)
                ]
    columns = ["measure", "interval", "level", "bias", "mae", "coverage", "width", "days_ahead"]
    return pd.DataFrame(rows, columns=columns)
