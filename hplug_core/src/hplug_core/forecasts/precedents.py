"""Whole past issues' errors, in units of the spread that each was issued with.

They hold the dependence across nodes and steps, with no model of it.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from statistics import NormalDist

import attrs
import numpy as np

from hplug_core.protocols import Array, Indices
from hplug_core.time.duration import DAY
from hplug_core.time.grid import seconds_of
from hplug_core.time.lanes import Rows
from hplug_core.time.schedule import Schedule
from hplug_core.time.timeline import Timeline

MOST, FEWEST, IN_ALL = 90, 28, 360
"""How many issues a forecast draws on. Frequent issues share `IN_ALL`, to keep the state small."""
ENOUGH = 10
"""Fewer than this are made up with Gaussian errors that last for the whole issue."""
MOST_MISSING = 0.1
"""A node that lacks more of an issue's errors than this takes those of another issue."""
WILDEST = 30.0
"""The largest error that is kept, in spreads: a node that was flat has next to no spread."""


@attrs.frozen(eq=False)
class Precedents:
    """Past errors, in the order of their issues, and then of their steps."""

    rows: Rows
    errors: Array  # (rows, nodes), NaN where unobserved, in single precision to halve the state

    @staticmethod
    def of(rows: Rows, errors: Array, spread: Array) -> "Precedents":
        scaled = np.divide(errors, spread, out=np.full(errors.shape, np.nan), where=spread > 0)
        return Precedents(rows, scaled.clip(-WILDEST, WILDEST, out=scaled).astype(np.float32))

    @staticmethod
    def join(parts: Sequence["Precedents"]) -> "Precedents":
        rows = Rows.join([part.rows for part in parts])
        order = np.lexsort((rows.targets, rows.issued))
        return Precedents(rows[order], np.concatenate([part.errors for part in parts])[order])

    def needed_from(self, timeline: Timeline, position: int) -> "Precedents":
        kept = self.rows.cutoffs >= oldest_needed(timeline, position)
        return Precedents(self.rows[kept], self.errors[kept])


def oldest_needed(timeline: Timeline, position: int) -> int:
    """The earliest cutoff of an issue that any forecast of this step or a later one draws on."""
    return position - 1 - timeline.delay - timeline.calendar.slots - reach(timeline)


def reach(timeline: Timeline) -> int:
    """How many steps before an issue's cutoff those of its precedents can lie."""
    schedule = timeline.schedule
    if not isinstance(schedule, Schedule):
        return (MOST - 1) * timeline.calendar.slots + _whole_days(timeline)
    count = min(max(IN_ALL // len(schedule.times), FEWEST), MOST)
    return math.ceil(count * schedule.period / timeline.grid.step.mean_seconds) + timeline.delay


def _whole_days(timeline: Timeline) -> int:
    return math.ceil(timeline.delay / timeline.calendar.slots) * timeline.calendar.slots


@attrs.frozen(eq=False, slots=False)
class Finder:
    """Looks up the precedents of the issues that are among them."""

    timeline: Timeline
    precedents: Precedents

    def errors_for(self, issued: int, places: Indices) -> Array:
        """Of the issues at this time of day that were over by its cutoff, the latest first.

        Gives (precedents, places, nodes), with no gaps. An issue's first row has place 0.
        """
        times, cutoffs, ends, starts, sizes, kinds = self._issues
        issue = int(np.searchsorted(times, issued))
        near = np.arange(np.searchsorted(cutoffs, cutoffs[issue] - reach(self.timeline)), issue)[
            ::-1
        ]
        usable = (kinds[near] == kinds[issue]) & (ends[near] <= cutoffs[issue])
        if self.timeline.schedule:
            usable &= self.precedents.rows.targets[starts[near]] == cutoffs[near] + 1
        chosen = near[usable, None]
        rows = starts[chosen] + np.minimum(places, sizes[chosen] - 1)
        return _standardized(_filled(self.precedents.errors[rows]))

    @cached_property
    def _issues(self) -> tuple[Indices, ...]:
        """Each one's time, cutoff, last step, first row, rows, and place among the day's issues."""
        rows, schedule = self.precedents.rows, self.timeline.schedule
        times, starts, sizes = np.unique(rows.issued, return_index=True, return_counts=True)
        cutoffs = rows.cutoffs[starts]
        kinds = cutoffs % self.timeline.calendar.slots
        if isinstance(schedule, Schedule):
            clocks = seconds_of(self.timeline.grid.clock(times).tz_localize(None)) % DAY
            kinds = np.searchsorted(schedule.times, clocks, side="right")
        return times, cutoffs, rows.targets[starts + sizes - 1], starts, sizes, kinds


def _standardized(errors: Array) -> Array:
    """The forecast and the spread are newer than the precedents, which lend only their shape."""
    errors = errors - errors.mean(axis=0, dtype=np.float64)
    size = np.abs(errors).mean(axis=0)
    return np.asarray(np.divide(errors, size, out=np.zeros(errors.shape), where=size > 1e-6))


def _filled(errors: Array) -> Array:
    gaps = np.isnan(errors)
    if len(errors) >= ENOUGH and not gaps.any():
        return errors
    sound = gaps.mean(axis=1) <= MOST_MISSING
    errors[gaps] = 0
    useful = sound.any(axis=1)
    lacking = max(ENOUGH - int(useful.sum()), 0)
    errors = np.pad(errors[useful], [(0, lacking), (0, 0), (0, 0)])
    sound = np.pad(sound[useful], [(0, lacking), (0, 0)])
    for node in np.flatnonzero(~sound.all(axis=0)):
        good, bad = np.flatnonzero(sound[:, node]), np.flatnonzero(~sound[:, node])
        if len(good) >= ENOUGH:
            errors[bad, :, node] = errors[np.resize(good[::-1], len(bad)), :, node]
        else:
            places = (np.arange(len(bad)) + 0.5) / len(bad)
            gaussian = np.array([NormalDist().inv_cdf(place) for place in places])
            errors[bad, :, node] = np.sqrt(np.pi / 2) * gaussian[:, None]
    return errors
