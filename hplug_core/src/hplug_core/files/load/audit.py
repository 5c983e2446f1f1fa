"""Checks that need every file: readings between steps, of longer steps, or that disagree."""

import math
from collections.abc import Iterator
from typing import Self

import attrs
import numpy as np

from hplug_core.errors import InputError, counted, listing
from hplug_core.files.cells.clock import as_index, show
from hplug_core.files.cells.zones import standard_time_cure
from hplug_core.files.formats.table import BATCH_CELLS
from hplug_core.files.job import Job, quoted
from hplug_core.files.load.spacing import STEADY_RUN, Spacing, resampling_cure, steady_runs
from hplug_core.files.load.store import Store
from hplug_core.protocols import Indices
from hplug_core.time.duration import DAY, Duration
from hplug_core.time.grid import Grid

_EXAMPLES = 3


def in_chunks(rows: Indices, steps: int) -> Iterator[Indices]:
    """As many meters at a time as fit comfortably in memory."""
    size = max(BATCH_CELLS // max(steps, 1), 1)
    return (rows[first : first + size] for first in range(0, len(rows), size))


def finer_step(store: Store, spacing: Spacing, job: Job) -> Duration | None:
    """The step that holds every reading, if some meter keeps steadily to one off the grid."""
    step, zone = spacing.grid.step, spacing.grid.timezone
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
                    place_of_gap[gap] = _place(store, zone, rows[row], order[at[first]])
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
            examples.append(_place(store, spacing.grid.timezone, rows[row], strays[column]))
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
        raise InputError(
            f'it has {text} Correct them, or set off_grid = "skip".{hint} For a register that is '
            'logged at uneven times, set cumulative = true and a step, such as step = "1h".'
        )
    job.note("strays", f"skipped {text}")
    return count


@attrs.frozen
class LongerStep:
    """A meter whose readings keep steadily further apart than the steps of the grid."""

    meter: str
    step: Duration
    first: int
    """The step of the grid at which they start to."""
    is_usual: bool
    """Whether most of its readings are so far apart."""


def longer_steps(store: Store, spacing: Spacing, job: Job) -> list[LongerStep]:
    """The intervals, in any meter, that do not fit into the step of the study."""
    native = spacing.grid.step
    wanted = Duration.parse(job.options.step) if job.options.step else native
    found = []
    for rows in in_chunks(np.arange(len(store.meters)), spacing.steps):
        known = ~np.isnan(store.assemble(rows, spacing.positions, spacing.steps))
        is_alone = known[:, 1:-1] & ~known[:, :-2] & ~known[:, 2:]
        for row in np.flatnonzero(np.count_nonzero(is_alone, axis=1) >= STEADY_RUN - 1):
            at = np.flatnonzero(known[row])
            gaps = np.diff(at)
            firsts = steady_runs(gaps)[0]
            for gap in np.unique(gaps[firsts]).tolist():
                step, runs = native * gap, gaps[firsts] == gap
                if gap > 1 and not _fits(step, wanted):
                    is_usual = bool(np.mean(gaps == gap) > 0.5)
                    first = int(at[firsts[runs][0]])
                    found.append(LongerStep(store.meters[rows[row]], step, first, is_usual))
    return found


def _fits(part: Duration, whole: Duration) -> bool:
    if part.seconds and whole.seconds:
        return whole.seconds % part.seconds == 0
    return part.mean_seconds <= whole.mean_seconds


def report_longer_steps(found: list[LongerStep], grid: Grid, job: Job, *, refuse: bool) -> None:
    """Filling the steps between such readings would count each one's energy several times."""
    if not found:
        return
    example = max(found, key=lambda longer: longer.is_usual)
    meters = [longer.meter for longer in found if longer.step == example.step]
    steps = {longer.step for longer in found}
    common = Duration(
        math.lcm(*(step.seconds for step in steps)), math.lcm(*(step.months for step in steps))
    )
    text = (
        f"its step is {grid.step}, but the filled rows are {example.step} apart for "
        f"{listing(meters)}, as from {grid.time(example.first)}."
    )
    if refuse and example.is_usual:
        raise InputError(f"{text} {resampling_cure(common)}")
    job.note("steps", f"{text} The steps between count as missing. {resampling_cure(common)}")


def count_duplicates(store: Store, zone: str | None, job: Job) -> int:
    """Identical readings merge. Conflicting ones are refused, unless the later file may stand."""
    repeats = _Duplicates.of(store, zone)
    if repeats.conflicts:
        # Rows of one table that disagree are not revisions: they are channels, or clock changes.
        for table in store.by_table():
            if (within := _Duplicates.of(table, zone)).conflicts:
                raise InputError(f"{within.describe()} {_cure(store, zone, within)}")
        if job.options.conflicts != "last":
            raise InputError(
                f"{repeats.describe()} They are in different files. If later files revise earlier "
                'ones, set conflicts = "last". If each file is one meter, set meter = "@file".'
            )
        job.note(
            "conflicts",
            "let the later file stand (a pattern's files go in alphabetical order) in "
            f"{repeats.describe()}",
        )
    if duplicates := repeats.surplus - repeats.conflicts:
        job.note("duplicates", f"merged {counted(duplicates, 'identical duplicate')}.")
    return duplicates


@attrs.define
class _Duplicates:
    """The readings that are followed by another for the same meter and time."""

    surplus: int = 0
    conflicts: int = 0
    """How many of them differ from the last."""
    examples: list[str] = attrs.field(factory=list)
    times: set[int] = attrs.field(factory=set)
    """The codes of the times of the conflicts."""

    @classmethod
    def of(cls, store: Store, zone: str | None) -> Self:
        repeats = cls()
        meters, times = store.may_repeat()
        if not (width := int(times.sum())):
            return repeats
        order, column_of = store.times.argsort(), np.full(len(times), -1)
        column_of[order[times[order]]] = np.arange(width)
        for rows in in_chunks(meters, len(times)):
            merged = store.assemble(rows, column_of, width)
            surplus = store.count(rows, times) - int(np.count_nonzero(~np.isnan(merged)))
            repeats.surplus += surplus
            if not surplus:
                continue
            for at, codes, values in store.cells(rows):
                kept = merged[at, column_of[codes]]
                clashes = np.flatnonzero((kept != values) & times[codes])
                repeats.conflicts += len(clashes)
                repeats.times.update(np.unique(codes[clashes]).tolist())
                for i in clashes[: _EXAMPLES - len(repeats.examples)]:
                    place = _place(store, zone, rows[at[i]], codes[i])
                    repeats.examples.append(f"{place} has {values[i]:.10g} and {kept[i]:.10g}")
        return repeats

    def describe(self) -> str:
        return (
            f"{counted(self.conflicts, 'conflict')} between readings for the same meter and time: "
            f"{_list(self.examples, self.conflicts)}."
        )


def _cure(store: Store, zone: str | None, repeats: _Duplicates) -> str:
    if 4 * repeats.conflicts >= len(store.times) * len(store.meters):
        return (
            'If a column tells the rows apart, set meter to it, or where = ["COLUMN=VALUE"]. '
            'If two columns share a name, set drop = ["NAME#2"] or value = "NAME#2".'
        )
    if zone is None:
        return "If the clocks go back then, set timezone. Otherwise remove the wrong rows."
    times, margin = store.times[sorted(repeats.times)], np.timedelta64(2, "h")
    before, after = (as_index(times + by, zone).tz_localize(None) for by in (-margin, margin))
    if (after - before != 2 * margin).any():
        cure = standard_time_cure(zone, times[0])
        return f"The clocks change then in {zone}. {cure} Otherwise remove the wrong rows."
    return "Remove the wrong rows."


def _place(store: Store, zone: str | None, meter: int, time: int) -> str:
    return f"meter {quoted(store.meters[meter])} at {show(store.times[time], zone)}"


def _list(examples: list[str], count: int) -> str:
    return "; ".join(examples) + ("; and so on" if count > len(examples) else "")
