"""The periods of a study that gives none."""

import datetime as dt
import math

import attrs

from hplug_core.errors import InputError, counted
from hplug_core.study.tables import Periods
from hplug_core.time.duration import DAY, Duration
from hplug_core.time.schedule import Schedule

EVALUATED_SHARE = 0.25
MOST_EVALUATED = 91
"""The longest period that is scored, in days, or in steps if those are longer."""
LEAST_DAYS = 7
_DAY = dt.timedelta(days=1)


def choose_periods(
    given: Periods, schedule: Schedule | None, step: Duration, first: dt.date, last: dt.date
) -> Periods:
    """Evaluate on the last quarter of these days, and train on all that its first issue knows."""
    days = (last - first).days + 1
    if days < LEAST_DAYS:
        raise InputError(
            f"The data have {counted(max(days, 0), 'whole day')}, from {first}, which is too few "
            "to train on and to score. Give a week or more."
        )
    most = MOST_EVALUATED * max(step.mean_seconds / DAY, 1)
    # A single day would be over before the first delay after training is.
    length = max(int(min(days * EVALUATED_SHARE, most)), 2)
    evaluate = given.evaluate or (last - (length - 1) * _DAY, last)
    end = evaluate[0] - (_days_of_lead(given, schedule, step) + 1) * _DAY
    if end < first:
        raise InputError(
            f"[periods] has no room for train between the start of the data, {first}, and the "
            f"first forecast for {evaluate[0]}. Give more history, or forecast less far ahead."
        )
    return attrs.evolve(given, train=(first, end), evaluate=evaluate)


def _days_of_lead(periods: Periods, schedule: Schedule | None, step: Duration) -> int:
    """How many days before its first step the forecast of a day may stop knowing the load."""
    if schedule is None:
        steps = Duration.parse(periods.delay).in_steps(step) - 1
        return math.ceil(steps * step.mean_seconds / DAY)
    return (schedule.days_ahead or 0) + math.ceil(
        ((schedule.horizon or 0) + schedule.latency) / DAY
    )
