"""From the files' own readings to the load at a study's step."""

import attrs
import numpy as np

from hplug_core.errors import InputError, counted
from hplug_core.files.job import Job
from hplug_core.files.load.readings import Readings
from hplug_core.files.load.registers import differences
from hplug_core.files.load.spacing import steady_runs
from hplug_core.protocols import Array, Indices
from hplug_core.time.duration import DAY, WEEK, Duration
from hplug_core.time.grid import Grid
from hplug_core.time.masks import unrolled

_FIRST_MONDAY = 4 * DAY


def as_load(native: Readings, job: Job) -> Readings:
    """Take differences of registers, and resample, as the options ask."""
    options, native_step = job.options, native.grid.step
    step = Duration.parse(options.step) if options.step else native_step
    if step == native_step and not options.cumulative:
        return native
    if step.mean_seconds < native_step.mean_seconds:
        raise InputError(
            f'step = "{options.step}" is shorter than its steps of {native_step}. '
            "Only coarser steps can be made."
        )
    if step != native_step and options.resample is None:
        raise InputError(
            f'its steps last {native_step}, so step = "{options.step}" needs '
            'resample = "sum" (for energy, such as kWh) or "mean" (for power, such as kW).'
        )
    # The last register only closes a step.
    covered = max(native.steps - 1, 1) if options.cumulative else native.steps
    grid = native.grid if step == native_step else coarse_grid(native.grid, step)
    steps = int(grid.locate(native.grid.times(covered - 1, covered))[0][0]) + 1
    bounds, exact = native.grid.locate(grid.times(0, steps + 1))
    if not exact.all() or (np.diff(bounds) < 1).any():
        raise InputError(
            f'step = "{step}" is not a whole number of its steps, which last {native_step}.'
        )
    coarse = attrs.evolve(native, grid=grid, steps=steps)
    convert = differences if options.cumulative else _resampled
    return convert(native, coarse, bounds, job)


def _resampled(native: Readings, coarse: Readings, bounds: Indices, job: Job) -> Readings:
    """A coarse step is missing wherever a part of it is."""
    edges = bounds - bounds[0]
    is_sum = job.options.resample == "sum"
    longer = 0
    holder = np.repeat(np.arange(coarse.steps), np.diff(edges))
    order = slice(None, None, -1 if native.details["stamps"] == "end" else 1)

    def combine(rows: Indices) -> Array:
        nonlocal longer
        parts = native.read(rows, bounds[0], bounds[-1])
        known = ~np.isnan(parts)
        for meter in np.flatnonzero((known[:, :-1] > known[:, 1:]).sum(axis=1) > 1):
            longer += _stretch(parts[meter, order], holder[order], is_sum)
        sums = np.add.reduceat(parts, edges[:-1], axis=1)
        return sums if is_sum else sums / np.diff(edges)

    load = coarse.filled_by(combine, len(holder))
    if longer:
        job.note(
            "resampling",
            f"{counted(longer, 'reading')} came steadily further apart than its shortest step of "
            f"{native.grid.step}, so each was read as covering the whole time to its neighbour.",
        )
    return load


def _stretch(row: Array, holder: Indices, is_sum: bool) -> int:
    """Let each reading of a longer step cover all of it, in place, and count those that do.

    A reading between two steady runs takes the shorter of their steps, so a gap stays a gap.
    """
    at = np.flatnonzero(~np.isnan(row))
    gaps = np.diff(at, append=len(row) + 1)
    firsts, stops = steady_runs(gaps[:-1])
    if not (gaps[firsts] > 1).any():
        return 0
    index = np.arange(len(at))
    before = (firsts.searchsorted(index, "right") - 1).clip(0)
    after = stops.searchsorted(index, "right").clip(max=len(stops) - 1)
    lengths = np.minimum(gaps[firsts[before]], gaps[firsts[after]])
    lengths = np.where(lengths <= gaps, lengths, 1)
    last = at + lengths - 1
    # A reading is never split between two coarse steps.
    fits = (last < len(row)) & (holder[last.clip(max=len(row) - 1)] == holder[at])
    at, lengths = at[fits & (lengths > 1)], lengths[fits & (lengths > 1)]
    reading, within = unrolled(lengths)
    owners = at[reading]
    row[owners + within] = np.where(is_sum & (within > 0), 0, row[owners])
    return len(at)


def coarse_grid(native: Grid, step: Duration) -> Grid:
    """Steps start at midnight, on Mondays and in January, whichever day a file starts on.

    That keeps the grids of a study and of its daily updates in line.
    """
    start = native.times(0, 1)
    grid = Grid(
        _FIRST_MONDAY if step.seconds and step.seconds % WEEK == 0 else 0, step, native.timezone
    )
    if not grid.follows_calendar:
        new_year = Grid(0, Duration(months=12), native.timezone)
        anchor = new_year.times_at(new_year.locate(start)[0])[0]
        grid = Grid.starting(anchor, step, native.timezone) if DAY % step.seconds == 0 else grid
    holder = int(grid.locate(start)[0][0])
    # The native steps can straddle midnight, as gas days do; then the coarse ones follow them.
    positions, exact = native.locate(grid.times(holder - 1, holder + 1))
    starts = np.where(exact, positions, positions + 1)
    return Grid.starting(native.time(starts[starts <= 0].max()), step, native.timezone)
