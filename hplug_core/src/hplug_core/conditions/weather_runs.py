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
PROVIDER, MEMBER = "(provider)", "(member)"
"""Columns of a table of runs, under names that no station's column has."""
BRIDGE = 12 * HOUR
"""The longest time between two values of a forecast that is interpolated."""


def on_steps(frame: pd.DataFrame, column: str, stations: Stations, grid: Grid) -> Runs:
    """Put each run on the load's steps, from its own values alone."""
    table = pd.DataFrame(
        {
            "station": stations.numbers(frame),
            "issued": seconds_of(pd.DatetimeIndex(frame[ISSUED])),
            "time": seconds_of(pd.DatetimeIndex(frame.index)),
            "value": frame[column].to_numpy(dtype=np.float64),
        }
    )
    table = table[table["station"] >= 0].dropna().sort_values(["station", "issued", "time"])
    width = len(stations.labels)
    if table.empty:
        return Runs.empty(width)
    if grid.follows_calendar:
        return _averaged(table, width, grid)
    return _interpolated(table, width, grid)


def _averaged(table: pd.DataFrame, width: int, grid: Grid) -> Runs:
    """Each run's mean over the steps of which it spans three quarters, or has a single value."""
    steps = grid.locate(grid.clock(table["time"].to_numpy()))[0]
    groups = table.assign(cell=steps * width + table["station"]).groupby(["cell", "issued"])
    counts = groups.size()
    spans = (groups["time"].max() - groups["time"].min()) * counts / (counts - 1)
    is_whole = (counts == 1) | (spans >= 0.75 * grid.step.mean_seconds)
    means = groups["value"].mean()[is_whole].reset_index()
    return Runs.of(
        width, means["cell"].to_numpy(), means["issued"].to_numpy(), means["value"].to_numpy()
    )


def _interpolated(table: pd.DataFrame, width: int, grid: Grid) -> Runs:
    """Each value gives the steps from its own time up to the next value of its run.

    The last value of a stretch gives only a step that starts at its time. A value with no
    neighbour gives the step that holds it.
    """
    station, issued, times, values = (
        table[name].to_numpy() for name in ("station", "issued", "time", "value")
    )
    following = np.minimum(np.arange(len(times)) + 1, len(times) - 1)
    gap = times[following] - times
    same_run = (station[following] == station) & (issued[following] == issued)
    joined = same_run & (gap > 0) & (gap <= BRIDGE)
    alone = ~joined & ~np.r_[False, joined[:-1]]

    holding_step, exact = grid.locate(grid.clock(times))
    first_step = np.where(exact | alone, holding_step, holding_step + 1)
    counts = np.where(joined, first_step[following] - first_step, np.where(exact | alone, 1, 0))
    source, offset = unrolled(counts)
    steps = first_step[source] + offset
    share = (grid.seconds_at(steps) - times[source]) / np.maximum(gap, 1)[source]
    rise = np.where(joined, values[following] - values, 0)
    mixed = values[source] + share * rise[source]
    return Runs.of(width, steps * width + station[source], issued[source], mixed)


def as_observed(frame: pd.DataFrame, keys: tuple[str, ...], by: int | None = None) -> pd.DataFrame:
    """One value for each time: the last one issued by the time `by`, or else by its own time."""
    if versions := [name for name in (PROVIDER, MEMBER) if name in frame]:
        means = frame.drop(columns=versions).groupby([frame.index, ISSUED, *keys]).mean()
        frame = means.reset_index([ISSUED, *keys])
    deadline = seconds_of(pd.DatetimeIndex(frame.index)) if by is None else by
    known = frame[seconds_of(pd.DatetimeIndex(frame[ISSUED])) <= deadline]
    known = known.sort_values(ISSUED, kind="stable")
    latest = known.drop(columns=ISSUED).groupby([known.index, *keys]).last()
    return latest.reset_index(list(keys)) if keys else latest


def as_sent(runs: Runs, grid: Grid, cutoffs: Indices, issued: Indices, leads: int) -> Array:
    """What each issue had for the steps after its cutoff: (leads, issues, stations), maybe NaN.

    Short holes between forecasts are bridged.
    """
    bridge = int(BRIDGE // grid.step.mean_seconds)
    lead = np.arange(1 - bridge, leads + bridge + 1)[:, None]
    values = runs.latest(cutoffs + lead, issued[None])
    if np.isnan(values).any():
        values = _bridged(values, bridge, hold=int(HOLD // grid.step.mean_seconds))
    return values[bridge : bridge + leads]


def with_all_stations(values: Array) -> Array:
    """A station, on the last axis, that has no forecast takes the others' mean."""
    return np.where(np.isnan(values), mean_of_known(values, axis=-1)[..., None], values)


def mean_of_known(values: Array, axis: int) -> Array:
    """NaN, with no warning, where all are."""
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nansum(values, axis=axis) / (~np.isnan(values)).sum(axis=axis))


def _bridged(values: Array, bridge: int, hold: int) -> Array:
    """Interpolate between values up to `bridge` rows apart, and hold others for `hold` rows."""
    row = np.arange(len(values))[:, None, None]
    far = 10 * len(values)
    earlier = np.maximum.accumulate(np.where(np.isnan(values), -far, row))
    later = np.minimum.accumulate(np.where(np.isnan(values), far, row)[::-1])[::-1]
    before = np.take_along_axis(values, earlier.clip(min=0), axis=0)
    after = np.take_along_axis(values, later.clip(max=len(values) - 1), axis=0)
    mixed = before + (after - before) * (row - earlier) / np.maximum(later - earlier, 1)
    cases = [later - earlier <= bridge, row - earlier <= hold, later - row <= hold]
    return np.asarray(np.select(cases, [mixed, before, after], default=np.nan))
