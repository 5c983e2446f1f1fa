"""What the far models' past errors say of the errors to come: their level, and their scatter."""

from typing import Self

import attrs
import numpy as np
from numpy.typing import NDArray

from hplug_core.conditions.past_years import MEMBERS, YEAR_DAYS, days_back, folded
from hplug_core.protocols import Array, Indices
from hplug_core.time.timeline import Timeline

RECENT_DAYS = 28
"""The errors of this many days give the present level, and a year's give the lasting one."""
RECENT_SHARE, FADING_DAYS = 0.7, 120
"""How much of the present level is expected after the cutoff, and the half-life of that."""
WIDENING = 1.2
"""The models were fitted on the years that the precedents come from, and miss a new one by more."""


@attrs.frozen(eq=False)
class ErrorHistory:
    """The errors up to a cutoff, by local day and time of day."""

    timeline: Timeline
    table: Array  # (days, slots, nodes), NaN where unobserved
    last_date: int
    levels: Array
    """(2, days, slots, nodes): the present level and the lasting one, as each day left them."""

    @classmethod
    def of(cls, timeline: Timeline, errors: NDArray[np.float32], stop: int) -> Self:
        steps = np.arange(stop - len(errors), stop)
        dates, slots = _dates(timeline, steps), timeline.calendar.slot_at(steps)
        table = np.full(
            (dates[-1] - dates[0] + 1, timeline.calendar.slots, errors.shape[1]), np.nan
        )
        table[dates - dates[0], slots] = errors
        levels = np.stack([_means(table, RECENT_DAYS), _means(table, YEAR_DAYS)])
        return cls(timeline, table, int(dates[-1]), levels)

    def expected(self, targets: Indices) -> Array:
        """The error to expect at these later steps: (steps, nodes)."""
        return self._level(len(self.table) - 1, *self._places(targets))

    def surprises(self, targets: Indices) -> Array:
        """How far such expectations missed before: (precedents, steps, nodes), centred.

        A precedent starts near the same date of an earlier year, so it has the season's errors.
        With less than a year of history, it starts anywhere.
        """
        ahead, slots = self._places(targets)
        known = np.flatnonzero(~np.isnan(self.table).all(axis=(1, 2)))
        first, last = int(known[0]) if len(known) else 0, len(self.table) - 1
        days = last + 1 - first
        if days >= YEAR_DAYS:
            period, backs = YEAR_DAYS, days_back(days)
        else:
            period, backs = days, np.linspace(1, days, MEMBERS).astype(np.intp)
        surprises = np.empty((len(backs), len(targets), self.table.shape[2]))
        for surprise, back in zip(surprises, backs.tolist(), strict=True):
            origin = int(folded(np.array(last - back), first, last, period))
            errors = self.table[folded(origin + ahead, first, last, period), slots]
            surprise[:] = errors - self._level(origin, ahead, slots)
        return WIDENING * _centred(surprises, np.nan_to_num(self.table - self.levels[1]))

    def _places(self, targets: Indices) -> tuple[Indices, Indices]:
        timeline = self.timeline
        return _dates(timeline, targets) - self.last_date, timeline.calendar.slot_at(targets)

    def _level(self, day: int, ahead: Indices, slots: Indices) -> Array:
        present, lasting = self.levels[:, day, slots]
        share = RECENT_SHARE * 0.5 ** (ahead / FADING_DAYS)
        return np.asarray(lasting + share[:, None] * (present - lasting))


def _dates(timeline: Timeline, steps: Indices) -> Indices:
    return timeline.grid.days_of(timeline.grid.seconds_at(steps))


def _means(table: Array, days: int) -> Array:
    """Of each day and those before it. With under half of them known, it shrinks to zero."""
    sums, counts = np.nan_to_num(table).cumsum(axis=0), (~np.isnan(table)).cumsum(axis=0)
    sums[days:] = sums[days:] - sums[:-days]
    counts[days:] = counts[days:] - counts[:-days]
    return np.asarray(sums / np.maximum(counts, days / 2))


def _centred(surprises: Array, errors: Array) -> Array:
    """Less their mean. Gaps are left at zero, and the others widened to make up for them.

    Where a node has next to no precedent, as in its first year, all its `errors` stand in.
    """
    known = ~np.isnan(surprises)
    counts = known.sum(axis=0)
    surprises[~known] = 0
    surprises -= known * surprises.sum(axis=0) / np.maximum(counts, 1)
    surprises *= np.sqrt(len(surprises) / np.maximum(counts, 1))
    scarce = 4 * counts < len(surprises)
    shares = (np.arange(len(surprises)) + 0.5) / len(surprises)
    for node in np.flatnonzero(scarce.any(axis=0)):
        seen = errors[:, :, node][errors[:, :, node] != 0]
        if len(seen):
            surprises[:, scarce[:, node], node] = np.quantile(seen - seen.mean(), shares)[:, None]
    return surprises
