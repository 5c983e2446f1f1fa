"""Registers that are logged at uneven times, read off at the ends of steps.

A register that is logged at uneven times, as in Home Assistant's history, needs `cumulative = true`
and a `step`. Each step then ends at the last register logged by that time, so no later reading
leaks into it. If that register is over half a step old, and has since moved by more than half a
usual step's load, the steps on both sides are missing. Each update's file must overlap the one
before by a step, or the steps at the join are missing.
"""

from functools import partial

import attrs
import numpy as np

from hplug_core.errors import InputError, counted
from hplug_core.files.cells.clock import Ticks, as_index
from hplug_core.files.job import Job
from hplug_core.files.load.audit import in_chunks
from hplug_core.files.load.partitioned import PartitionedStore
from hplug_core.files.load.resampling import coarse_grid
from hplug_core.files.load.store import Collector, Store, check_size
from hplug_core.protocols import Array
from hplug_core.time.duration import Duration
from hplug_core.time.grid import Grid


def on_steps(log: PartitionedStore, step: Duration, zone: str | None, job: Job) -> PartitionedStore:
    """The registers at each edge of a step that the log spans.

    An edge takes the last reading up to it. Interpolation would use a reading from after the step,
    which a forecast issued then could not have known.
    """
    span = as_index(np.array([log.times.min(), log.times.max()]), zone)
    grid = coarse_grid(Grid.starting(span[0], Duration(1), zone), step)
    (first, last), is_edge = grid.locate(span)
    check_size(0, last - first)
    edges = grid.times(first if is_edge[0] else first + 1, last + 1).to_numpy("M8[us]")
    if not len(edges):
        raise InputError(f"its readings all lie within one step of {step}. Add later ones.")
    stores, stale = log.stores.map_and_keep(partial(_read_off, edges=edges, step=step))
    text = f"its times are uneven, so each step of {step} ends at the last register logged by then."
    if count := sum(stale):
        text += f" That was too old at {counted(count, 'step')}; a longer step would lose fewer."
    job.note("registers", f"{text} Let each update's file overlap the one before by a step.")
    return attrs.evolve(log, times=edges, rows_per_time=np.ones(len(edges), np.intp), stores=stores)


def _read_off(log: Store, edges: Ticks, step: Duration) -> tuple[Store, int]:
    """A store of the registers at the edges, and how many were too old to use."""
    order = log.times.argsort()
    collector, stale = Collector(), 0
    for rows in in_chunks(np.arange(len(log.meters)), max(len(order), len(edges))):
        levels = np.full((len(rows), len(edges)), np.nan)
        for row, logged in enumerate(log.assemble(rows, order.argsort(), len(order))):
            if (known := ~np.isnan(logged)).any():
                times = log.times[order[known]]
                levels[row] = _last_known(times, logged[known], edges, step)
                stale += np.isnan(levels[row, (times[0] < edges) & (edges < times[-1])]).sum()
        collector.add_block(log.meters[rows[0] : rows[-1] + 1], edges, levels)
    return collector.finish(), int(stale)


def _last_known(times: Ticks, levels: Array, edges: Ticks, step: Duration) -> Array:
    """A long silence is believed if the register hardly moved in it. Otherwise it is an outage."""
    seconds, edge_seconds = (
        (ticks - times[0]) / np.timedelta64(1, "s") for ticks in (times, edges)
    )
    last = times.searchsorted(edges, "right") - 1
    held = np.where(last >= 0, levels[last], np.nan)
    is_recent = edge_seconds - seconds[last] <= step.mean_seconds / 2
    line = np.interp(edge_seconds, seconds, levels, right=np.nan)
    advances = np.diff(held)
    usual = np.median(advances[advances > 0]) if (advances > 0).any() else 0
    return np.where(is_recent | (np.abs(line - held) <= usual / 2), held, np.nan)
