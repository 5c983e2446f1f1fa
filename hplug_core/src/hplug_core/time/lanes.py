"""Lanes: the forecasts of all issues, dealt into streams that have one row for a step at most.

Several issues may forecast the same step. Lane 0 holds each step's latest forecast, lane 1 the one
before that, and so on. With an issue at 09:00 that runs to the end of the next day, Tuesday noon is
in lane 0 as forecast on Tuesday, and in lane 1 as forecast on Monday.

A lane is thus one series with a delay, which any rule can learn. A study with a fixed delay of D
steps has an issue at every step, and keeps only lane D - 1.

A schedule that reaches weeks or months ahead has lanes only for its first days. All the rest share
one far lane, since so long after the cutoff a day more or less makes no difference.
"""

from collections.abc import Sequence

import attrs
import numpy as np

from hplug_core.errors import InputError
from hplug_core.protocols import Indices, Mask
from hplug_core.time.calendar import Calendar
from hplug_core.time.duration import DAY, YEAR
from hplug_core.time.grid import Grid
from hplug_core.time.schedule import Issues, Schedule, Timetable
from hplug_core.time.timeline import FarLeads, Timeline

MOST_LANES = 400
MOST_ISSUES_A_DAY = 288
BAND_GROWTH = 1.6
"""Lanes share their models while their leads stay within this factor of the first one's."""
MOST_NEAR_DAYS = 16
"""A schedule that reaches more days ahead than this has a far lane."""
NEAR_DAYS = {"runs": 14, "past-years": 2, "other": 6}
"""The last day ahead that then keeps lanes of its own, by the weather that it has. Lanes learn how
far runs can be trusted. With earlier years alone, the weather's error soon dwarfs the rest."""
SURVEYED_YEARS = 10
"""How far past training the clock changes are searched for the longest leads."""


@attrs.frozen(eq=False)
class Rows:
    """Forecasts: the step that each is for, the last step that it knows, and when it is issued."""

    targets: Indices
    cutoffs: Indices
    issued: Indices

    def __len__(self) -> int:
        return len(self.targets)

    def __getitem__(self, which: slice | Indices | Mask) -> "Rows":
        return Rows(self.targets[which], self.cutoffs[which], self.issued[which])

    def before(self, step: int) -> int:
        """How many of a lane's rows are for earlier steps."""
        return int(np.searchsorted(self.targets, step))

    def days_ahead(self, grid: Grid) -> Indices:
        return grid.days_of(grid.seconds_at(self.targets)) - grid.days_of(self.issued)

    @staticmethod
    def join(parts: Sequence["Rows"]) -> "Rows":
        return Rows(
            targets=np.concatenate([part.targets for part in parts]),
            cutoffs=np.concatenate([part.cutoffs for part in parts]),
            issued=np.concatenate([part.issued for part in parts]),
        )


@attrs.frozen
class Lane:
    """The forecasts of each step by the issue that came `number` issues before its latest one."""

    number: int
    lead: int
    """Its longest lead, in steps."""
    delay: int
    """The most rows of the lane from a cutoff to a step that is forecast from it."""
    per_day: int
    """Its rows in a day; 0 for a lane that has some only when the clocks change."""

    def rows(self, issues: Issues, steps: range, cutoffs_of: int = 0) -> Rows:
        """Its forecasts of these steps, with the cutoffs of lane `cutoffs_of` if earlier."""
        targets = np.arange(steps.start, steps.stop)
        latest = np.searchsorted(issues.cutoffs, targets) - 1
        issue = latest - self.number
        is_forecast = (issue >= 0) & (targets < issues.stops[issue.clip(0)])
        cutoffs = issues.cutoffs[np.minimum(issue, latest - cutoffs_of).clip(0)]
        return Rows(targets[is_forecast], cutoffs[is_forecast], issues.issued[issue[is_forecast]])

    def slots(self, timeline: Timeline, targets: Indices, stop: int) -> Indices:
        """The time of day of these rows, then of the `delay` rows from step `stop` on."""
        if not self.per_day:
            return np.zeros(len(targets) + self.delay, dtype=np.intp)
        period = timeline.schedule.period if timeline.schedule else 0
        end = stop + 2 * self.lead + timeline.steps(f"{3 * period}s")
        coming = self.rows(timeline.issues(stop, end), range(stop, end)).targets
        return timeline.calendar.slot_at(np.r_[targets, np.resize(coming, self.delay)])


@attrs.frozen
class Band:
    """Lanes that share their models, and so the cutoffs of the one with the longest leads."""

    lanes: tuple[Lane, ...]
    last: int
    """That lane's number."""
    delay: int
    """Its longest lead when the clocks do not change: the delay that generators are told."""


def fixed_delay(timeline: Timeline) -> tuple[Band, ...]:
    """The one band, of one lane, of a study with no schedule."""
    delay = timeline.delay
    lane = Lane(number=delay - 1, lead=delay, delay=delay, per_day=timeline.calendar.slots)
    return (Band(lanes=(lane,), last=lane.number, delay=delay),)


def lay_out_with_far_lane(
    calendar: Calendar, training: int, schedule: Schedule, weather: str
) -> tuple[Timeline, tuple[Band, ...]]:
    """As `lay_out`, but only for the first days of a long schedule. See `NEAR_DAYS`."""
    grid = calendar.grid
    days_ahead = schedule.days_ahead or (schedule.horizon or 0) / DAY
    if days_ahead <= MOST_NEAR_DAYS or grid.step.mean_seconds > DAY:
        return lay_out(calendar, training, schedule)
    far = FarLeads(NEAR_DAYS[weather], _longest_lead(_surveyed(grid, training, schedule)))
    timeline, bands = lay_out(calendar, training, far.near_part(schedule))
    return attrs.evolve(timeline, schedule=schedule, far=far), bands


def lay_out(
    calendar: Calendar, training: int, schedule: Timetable
) -> tuple[Timeline, tuple[Band, ...]]:
    """Find the lanes of a schedule, and group them into bands."""
    if isinstance(schedule, Schedule) and len(schedule.times) > MOST_ISSUES_A_DAY:
        raise InputError(
            f"[schedule] issues {len(schedule.times):,} times a day, and the most is "
            f'{MOST_ISSUES_A_DAY}. Set issue = "5min" or longer, or use [periods] delay instead.'
        )
    grid = calendar.grid
    issues = _surveyed(grid, training, schedule)
    longest_lead = _longest_lead(issues)
    # The issues on a clock that never changes give each lane's usual lead.
    unchanging = Grid.starting(grid.time(0).tz_localize(None), grid.step)
    steady = schedule.issues(unchanging, 0, training + 4 * longest_lead)
    days = (issues.issued[-1] - issues.issued[0]) / DAY

    bands: list[Band] = []
    for number in range(_count_lanes(issues)):
        sizes, leads = _rows_by_issue(issues, number)
        if not sizes.any():
            continue
        usual_lead = int(_rows_by_issue(steady, number)[1].max(initial=0))
        # A forecast waits for the rows of its own issue, and of the `number` issues after it.
        totals = np.r_[0, sizes.cumsum()]
        lane = Lane(
            number=number,
            lead=int(leads.max()),
            delay=int((totals[number + 1 :] - totals[: -number - 1]).max()),
            per_day=max(round(sizes.sum() / days), 1) if usual_lead else 0,
        )
        if bands and not usual_lead:
            bands[-1] = attrs.evolve(bands[-1], lanes=(*bands[-1].lanes, lane))
        elif len(bands) > 1 and _can_join(bands[-1], usual_lead, steady, calendar.slots):
            bands[-1] = Band((*bands[-1].lanes, lane), number, max(usual_lead, bands[-1].delay))
        else:
            bands.append(Band((lane,), number, usual_lead or lane.lead))
    timeline = Timeline(calendar, training, longest_lead, schedule)
    return timeline, tuple(_with_full_delay(band, steady) for band in bands)


def _surveyed(grid: Grid, training: int, schedule: Timetable) -> Issues:
    return schedule.issues(grid, 0, training + int(SURVEYED_YEARS * YEAR / grid.step.mean_seconds))


def _longest_lead(issues: Issues) -> int:
    return int((issues.stops - issues.cutoffs).max()) - 1


def _count_lanes(issues: Issues) -> int:
    """The most issues that forecast one step."""
    last_overlapping = np.searchsorted(issues.cutoffs, issues.stops - 1) - 1
    count = int((last_overlapping - np.arange(len(last_overlapping))).max()) + 1
    if count > MOST_LANES:
        raise InputError(
            f"[schedule] forecasts each step up to {count:,} times, and the most is {MOST_LANES}. "
            "Issue less often, or shorten the horizon."
        )
    return count


def _rows_by_issue(issues: Issues, number: int) -> tuple[Indices, Indices]:
    """For each issue, how many of its steps are in the lane, and its longest lead there."""
    count = max(len(issues.cutoffs) - number - 1, 0)
    last = np.minimum(issues.stops[:count] - 1, issues.cutoffs[number + 1 :])
    sizes = (last - issues.cutoffs[number : number + count]).clip(0)
    return sizes, np.where(sizes > 0, last - issues.cutoffs[:count], 0)


def _can_join(band: Band, lead: int, steady: Issues, steps_per_day: int) -> bool:
    """Whether a lane with this lead may share the band's models.

    A band with leads of up to a day takes no longer one, which would cost it yesterday's load.
    """
    first_lead = _rows_by_issue(steady, band.lanes[0].number)[1].max()
    return bool(lead <= BAND_GROWTH * first_lead and not first_lead <= steps_per_day < lead)


def _with_full_delay(band: Band, steady: Issues) -> Band:
    """Lengthen the band's delay to cover all of its lanes.

    Its first lane has steps that its last lacks, which lie further from the shared cutoff.
    """
    steps = range(steady.cutoffs[min(band.last, len(steady.cutoffs) - 1)] + 1, steady.cutoffs[-1])
    rows = band.lanes[0].rows(steady, steps, band.last)
    return attrs.evolve(band, delay=int((rows.targets - rows.cutoffs).max(initial=band.delay)))
