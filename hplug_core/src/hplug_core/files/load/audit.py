"""Checks that need every file: readings between steps, and several readings for one step."""

import math
from collections.abc import Iterator

import numpy as np

from hplug_core.errors import InputError, counted
from hplug_core.files.cells.clock import show
from hplug_core.files.formats.table import BATCH_CELLS
from hplug_core.files.job import Job, quoted
from hplug_core.files.load.spacing import Spacing, resampling_cure, steady_runs
from hplug_core.files.load.store import Store
from hplug_core.protocols import Indices
from hplug_core.time.duration import DAY, Duration

_EXAMPLES = 3


def in_chunks(rows: Indices, steps: int) -> Iterator[Indices]:
    """As many meters at a time as fit comfortably in memory."""
    size = max(BATCH_CELLS // max(steps, 1), 1)
    return (rows[first : first + size] for first in range(0, len(rows), size))


def finer_step(store: Store, spacing: Spacing, job: Job) -> Duration | None:
    """The step that holds every reading, if some meter keeps steadily to one off the grid."""
    step = spacing.grid.step
    order = store.times.argsort()
    seconds = store.times[order].astype("M8[s]").astype(np.intp)
    is_stray = spacing.positions[order] < 0
    usual = DAY if spacing.grid.follows_calendar else step.seconds
    place_of_gap: dict[int, str] = {}
    for rows in in_chunks(np.arange(len(store.meters)), len(order)):
        known = ~np.isnan(store.assemble(rows, order.argsort(), len(order)))
        for row in np.flatnonzero(known[:, is_stray].sum(axis=1) > 1):
            at = np.flatnonzero(known[row])
            gaps = np.diff(seconds[at])
            for first in steady_runs(gaps)[0]:
                gap = int(gaps[first])
                if gap % step.mean_seconds and gap not in place_of_gap:
                    place_of_gap[gap] = _place(store, spacing, rows[row], order[at[first]])
    if not place_of_gap:
        return None
    if not job.options.resample:
        if job.options.cumulative and job.options.off_grid == "skip":
            return None  # Registers lose nothing by it.
        both = step if spacing.grid.follows_calendar else Duration(math.lcm(usual, *place_of_gap))
        gap, place = min(place_of_gap.items())
        raise InputError(
            f"its step is {step}, but {Duration(gap)} from {place}. {resampling_cure(both)}"
        )
    return Duration(math.gcd(usual, *place_of_gap))


def count_off_grid(store: Store, spacing: Spacing, job: Job) -> int:
    strays = np.flatnonzero(spacing.positions < 0)
    if not len(strays):
        return 0
    strays = strays[store.times[strays].argsort()]
    column_of = np.full(len(store.times), -1)
    column_of[strays] = np.arange(len(strays))
    count, examples = 0, list[str]()
    for rows in in_chunks(np.arange(len(store.meters)), max(len(strays), spacing.steps)):
        at, columns = np.nonzero(~np.isnan(store.assemble(rows, column_of, len(strays))))
        count += len(at)
        for row, column in zip(at[: _EXAMPLES - len(examples)], columns, strict=False):
            examples.append(_place(store, spacing, rows[row], strays[column]))
    grid = f"off the grid of {spacing.grid.step} steps"
    if not count:
        first = show(store.times[strays[0]], spacing.grid.timezone)
        job.note("strays", f"skipped {counted(len(strays), 'blank row')} {grid}, from {first}.")
        return 0
    text = f"{counted(count, 'reading')} {grid}: {_list(examples, count)}."
    if job.options.off_grid != "skip":
        hint = (
            " If they follow a clock change, check timezone."
            if spacing.grid.step.mean_seconds > 3600
            else ""
        )
        raise InputError(f'it has {text} Correct them, or set off_grid = "skip".{hint}')
    job.note("strays", f"skipped {text}")
    return count


def count_duplicates(store: Store, spacing: Spacing, job: Job) -> int:
    """Identical readings merge. Conflicting ones are refused."""
    meters, times = store.may_repeat()
    if not (width := int(times.sum())):
        return 0
    order, column_of = store.times.argsort(), np.full(len(times), -1)
    column_of[order[times[order]]] = np.arange(width)
    duplicates, conflicts, examples = 0, 0, list[str]()
    for rows in in_chunks(meters, len(times)):
        merged = store.assemble(rows, column_of, width)
        surplus = store.count(rows, times) - int(np.count_nonzero(~np.isnan(merged)))
        duplicates += surplus
        if not surplus:
            continue
        for at, codes, values in store.cells(rows):
            kept = merged[at, column_of[codes]]
            clashes = np.flatnonzero((kept != values) & times[codes])
            conflicts += len(clashes)
            for i in clashes[: _EXAMPLES - len(examples)]:
                place = _place(store, spacing, rows[at[i]], codes[i])
                examples.append(f"{place} has {values[i]:.10g} and {kept[i]:.10g}")
    if conflicts:
        raise InputError(
            f"{counted(conflicts, 'conflict')} between readings for the same meter and time: "
            f"{_list(examples, conflicts)}. {_cure(store, spacing, conflicts)}"
        )
    if duplicates:
        job.note("duplicates", f"merged {counted(duplicates, 'identical duplicate')}.")
    return duplicates


def _cure(store: Store, spacing: Spacing, conflicts: int) -> str:
    if 4 * conflicts >= len(store.times) * len(store.meters):
        return (
            'If a column tells the rows apart, set meter to it, or where = ["COLUMN=VALUE"]. '
            'If each file is one meter, set meter = "@file". '
            'If two columns share a name, set drop = ["NAME#2"] or value = "NAME#2".'
        )
    if spacing.grid.timezone is None:
        return "If the clocks go back then, set timezone. Otherwise remove the wrong rows."
    return "Remove the wrong rows."


def _place(store: Store, spacing: Spacing, meter: int, time: int) -> str:
    return (
        f"meter {quoted(store.meters[meter])} at {show(store.times[time], spacing.grid.timezone)}"
    )


def _list(examples: list[str], count: int) -> str:
    return "; ".join(examples) + ("; and so on" if count > len(examples) else "")
