"""Weather forecasts: from a table of runs to what each issue expected."""

import numpy as np
import pandas as pd

from hplug_core.conditions.runs import Runs
from hplug_core.conditions.stations import HOLD, Stations
from hplug_core.protocols import Array, Indices
from hplug_core.time.duration import HOUR
from hplug_core.time.grid import Grid, seconds_of
from hplug_core.time.masks import unrolled

ISSUED = "issued"
BRIDGE = 12 * HOUR
"""The longest time between two values of a forecast that is interpolated."""


def on_steps(frame: pd.DataFrame, column: str, stations: Stations, grid: Grid) -> Runs:
    """Put each run on the load's steps, from its own values alone."""
    station, values = stations.numbers(frame), frame[column].to_numpy(dtype=np.float64)
    times, issued = (seconds_of(pd.DatetimeIndex(t)) for t in (frame.index, frame[ISSUED]))
    order = np.lexsort((times, issued, station))
    order = order[(station[order] >= 0) & ~np.isnan(values[order])]
    station, issued, times, values = (a[order] for a in (station, issued, times, values))
    width = len(stations.labels)
    if not len(times):
        return Runs.empty(width)
    steps, exact = grid.locate(grid.clock(times))
    if grid.follows_calendar:
        table = pd.DataFrame({"value": values, "time": times})
        groups = table.groupby([steps * width + station, issued])
        spans, count = groups["time"].max() - groups["time"].min(), groups.size()
        whole = (count == 1) | (spans * count / (count - 1) >= 0.75 * grid.step.mean_seconds)
        means = groups["value"].mean()[whole]
        cells, made = (means.index.get_level_values(n).to_numpy() for n in (0, 1))
        return Runs.of(width, cells, made, means.to_numpy())

    # Each value gives the steps from its own time up to the next value of its run.
    after = np.minimum(np.arange(len(times)) + 1, len(times) - 1)
    gap = times[after] - times
    joined = (station[after] == station) & (issued[after] == issued) & (gap > 0) & (gap <= BRIDGE)
    alone = ~joined & ~np.r_[False, joined[:-1]]
    firsts = steps + (~exact & ~alone)
    counts = np.where(joined, (steps + ~exact)[after] - firsts, exact | alone)
    source, along = unrolled(counts)
    at = firsts[source] + along
    share = ((grid.seconds_at(at) - times[source]) / np.maximum(gap, 1)[source]) * joined[source]
    mixed = values[source] + share * (values[after] - values)[source]
    return Runs.of(width, at * width + station[source], issued[source], mixed)


def as_observed(frame: pd.DataFrame, keys: tuple[str, ...], by: int | None = None) -> pd.DataFrame:
    """One value for each time: the last one issued by the time `by`, or else by its own time."""
    times, issued = (seconds_of(pd.DatetimeIndex(t)) for t in (frame.index, frame[ISSUED]))
    known = frame[issued <= (times if by is None else by)].sort_values(ISSUED, kind="stable")
    latest = known.drop(columns=ISSUED).groupby([known.index, *keys]).last()
    return latest.reset_index(list(keys)) if keys else latest


def expected(runs: Runs, grid: Grid, cutoffs: Indices, issued: Indices, leads: int) -> Array:
    """What each issue had for the steps after its cutoff: (leads, issues, stations), maybe NaN.

    Short holes between forecasts are bridged, and a station with none takes the others' mean.
    """
    step = grid.step.mean_seconds
    bridge, hold = int(BRIDGE // step), int(HOLD // step)
    lead = np.arange(1 - bridge, leads + bridge + 1)[:, None]
    values = runs.latest(cutoffs + lead, issued[None])
    if (missing := np.isnan(values)).any():
        row, far = np.arange(len(values))[:, None, None], 10 * len(values)
        earlier = np.maximum.accumulate(np.where(missing, -far, row))
        later = np.minimum.accumulate(np.where(missing, far, row)[::-1])[::-1]
        low, high = (
            np.take_along_axis(values, k.clip(0, len(row) - 1), 0) for k in (earlier, later)
        )
        mixed = low + (high - low) * (row - earlier) / np.maximum(later - earlier, 1)
        held = np.where(row - earlier <= hold, low, np.where(later - row <= hold, high, np.nan))
        values = np.where(later - earlier <= bridge, mixed, held)
        present = ~np.isnan(values)
        with np.errstate(invalid="ignore"):
            mean = np.nansum(values, axis=2, keepdims=True) / present.sum(axis=2, keepdims=True)
        values = np.where(present, values, mean)
    return values[bridge : bridge + leads]
