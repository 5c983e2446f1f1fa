"""Filling the gaps in meters' series. Arrays are (meters, steps) and are changed in place."""

import numpy as np

from hplug_core.protocols import Array, Indices
from hplug_core.time.masks import marked_cells, marked_runs, unrolled


def fill_training(load: Array, short: int, season: int) -> None:
    """Interpolate gaps of up to `short` steps, and fill longer ones from a season before.

    A gap with no past, as when a meter starts late, takes the meter's first readings at that
    time of the season; failing that its mean, or zero if it has no reading at all.
    """
    absent = np.isnan(load)
    rows, starts, stops = marked_runs(absent)
    is_short = (stops - starts <= short) & (starts > 0) & (stops < load.shape[1])
    _bridge(load, rows[is_short], starts[is_short], stops[is_short])
    gap, along = unrolled(np.where(is_short, 0, stops - starts))
    rows, steps = rows[gap], starts[gap] + along
    for lag in (season, -season):
        left = np.isnan(load[rows, steps])
        rows, steps = rows[left], steps[left]
        _copy_seasons(load, rows, steps, lag)
    for row in np.unique(rows[np.isnan(load[rows, steps])]):
        series, read = load[row], ~absent[row]
        series[np.isnan(series)] = series[read].mean() if read.any() else 0


def fill_from_past(load: Array, before: Array) -> None:
    """Fill each gap with the value a season earlier, itself maybe filled. `before` is a season."""
    rows, steps = marked_cells(np.isnan(load))
    early = steps < before.shape[1]
    load[rows[early], steps[early]] = before[rows[early], steps[early]]
    _copy_seasons(load, rows, steps, before.shape[1])


def _bridge(load: Array, rows: Indices, starts: Indices, stops: Indices) -> None:
    """Draw a straight line across each of these gaps."""
    lengths, before = stops - starts, load[rows, starts - 1]
    slopes = (load[rows, stops] - before) / (lengths + 1)
    gap, along = unrolled(lengths)
    load[rows[gap], starts[gap] + along] = slopes[gap] * (along + 1) + before[gap]


def _copy_seasons(load: Array, rows: Indices, steps: Indices, lag: int) -> None:
    """Give these cells the values `lag` steps earlier, starting with those that the rest need."""
    turns = (steps if lag > 0 else load.shape[1] - 1 - steps) // abs(lag)
    order = np.argsort(turns, kind="stable")
    # The first season has nothing to take from.
    for cells in np.split(order, np.flatnonzero(np.diff(turns[order], prepend=0)))[1:]:
        row, step = rows[cells], steps[cells]
        load[row, step] = load[row, step - lag]
