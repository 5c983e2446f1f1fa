"""The variables that generators ask for, such as ``load(lag=7d)`` or ``temperature(smooth=6h)``.

The core computes them, so no generator ever holds load from after its cutoff.
"""

import math
import re
from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np

from hplug_core.errors import InputError, suggestion
from hplug_core.protocols import Array, Indices, Setting
from hplug_core.runtime.notices import notify
from hplug_core.time.calendar import Calendar
from hplug_core.time.duration import DAY, WEEK, YEAR, Duration
from hplug_core.time.like_days import like_days, look_back
from hplug_core.time.timeline import Timeline
from hplug_core.time.windows import moving_mean, picked

LOAD, LEAD = "load", "lead"
_OPTIONS = ("lag", "mean", "every", "smooth", "before", "like")
_CALL = re.compile(r"(?P<source>.*?)\s*\((?P<options>[^()]*=[^()]*)\)")


@attrs.frozen(cache_hash=True)
class Variable:
    """A source, smoothed, then averaged, then lagged. Lengths are in steps."""

    source: str
    lag: int = 0
    count: int = 1
    """How many values, `every` steps apart, are averaged."""
    every: int = 1
    half_life: float = 0.0
    before: int | None = None
    """If set, it is read at least this long before the cutoff, whatever the lag."""
    like: float = 0.0
    """If not 0, it is a mean over the like days before, which fade with this half-life in days."""
    look_back: int = 0
    """How many steps further back those days may lie."""

    @classmethod
    def parse(cls, text: str, setting: Setting, timeline: Timeline) -> Self:
        """`timeline` has the delay that the generator was told."""
        source, options = _split(text.strip())
        step = timeline.grid.step
        series = (*setting.weather, *setting.covariates)
        if source not in (known := (LOAD, *setting.calendar, *series)):
            raise InputError(f'the study has no variable "{source}". {suggestion(source, known)}')
        if "smooth" in options and source not in series:
            raise InputError('only weather and covariates take "smooth". Use "mean" instead.')
        like = options.get("like", Duration()).mean_seconds / DAY
        if "like" in options and (like < 0.1 or step.mean_seconds > DAY):
            raise InputError('"like" takes a half-life such as 5d, and steps of a day or less.')

        steps = {key: length.in_steps(step) for key, length in options.items()}
        lag, before = steps.get("lag", 0), steps.get("before")
        if source in (LOAD, *setting.past_only):
            # Like days end at the cutoff by themselves.
            if before is None and not like:
                before = 0
            if "lag" in steps and lag < timeline.delay:
                lag = _known_lag(source, options["lag"], timeline)
        if before is not None and not timeline.schedule:
            lag = max(lag, timeline.delay + before)
        every = max(steps.get("every", 1), 1)
        return cls(
            source=source,
            lag=lag,
            count=max(math.ceil(steps.get("mean", 1) / every), 1),
            every=every,
            half_life=options.get("smooth", Duration()).mean_seconds / step.mean_seconds,
            before=before,
            like=like,
            look_back=look_back(timeline.calendar.slots) if like else 0,
        )

    @property
    def span(self) -> int:
        """The steps from the oldest value of its mean to the newest."""
        return (self.count - 1) * self.every

    def reach(self, lead: int) -> int:
        """How many steps back, at this lead, the oldest value that it reads lies."""
        return self.least_reach(lead) + self.look_back

    def least_reach(self, lead: int) -> int:
        """`reach` without the look back for like days, of which it can do with fewer."""
        is_ahead = self.before is None and not self.like
        return max(self.lag, 0 if is_ahead else lead + (self.before or 0)) + self.span

    def at(
        self, source: Array, origin: int, targets: Indices, cutoffs: Indices, calendar: Calendar
    ) -> Array:
        """Its values for these rows. The source is already smoothed, and starts at `origin`."""
        if not len(targets):
            return source[:0]
        places = targets - self.lag
        if self.before is not None:
            places = np.minimum(places, cutoffs - self.before)
        days = like_days(calendar, places, cutoffs, self.span) if self.like else None
        if self.count > 1:
            oldest = int((days.steps if days else places).min()) - self.span
            start = max(oldest, origin)
            source = moving_mean(source[start - origin :], self.count, self.every)
            origin = start
        return days.mean(source, origin, self.like) if days else picked(source, places - origin)

    def of(self, source: Array, timeline: Timeline) -> Array:
        """Its value at every step, in a study with no schedule."""
        steps = np.arange(len(source))
        return self.at(source, 0, steps, steps - timeline.delay, timeline.calendar)


def _known_lag(source: str, lag: Duration, timeline: Timeline) -> int:
    """On a schedule, move a lag back by whole weeks or days until its value is known."""
    delay = timeline.grid.step * timeline.delay
    if not timeline.schedule:
        raise InputError(
            f"a lag of {lag} is shorter than the delay of {delay}, so that {source} is not known "
            "in time. Lengthen the lag, or shorten [periods] delay."
        )
    notify(
        f"Where {source} at a lag of {lag} is not known at the issue, the models get the latest "
        "that is: at the same time of the week or day if the lag is whole weeks or days."
    )
    for unit in (Duration(WEEK), Duration(DAY)):
        if lag.seconds and lag.seconds % unit.seconds == 0:
            return timeline.steps(unit * delay.in_steps(unit))
    return timeline.steps(lag)


def describe_setting(
    timeline: Timeline,
    weather: Sequence[str],
    covariates: Sequence[str] = (),
    past_only: Sequence[str] = (),
) -> Setting:
    seconds = timeline.grid.step.mean_seconds
    calendar = (*timeline.calendar.names, LEAD) if timeline.schedule else timeline.calendar.names
    return Setting(
        step_seconds=seconds,
        delay_seconds=timeline.delay * seconds,
        training_days=timeline.training * seconds / DAY,
        short_lag=str(timeline.short_lag),
        seasonal_lag=str(timeline.seasonal_lag),
        calendar=calendar,
        weather=tuple(name for name in weather if name not in (LOAD, *calendar)),
        covariates=tuple(covariates),
        past_only=tuple(past_only),
        scheduled=timeline.schedule is not None,
    )


def _split(text: str) -> tuple[str, dict[str, Duration]]:
    """The source and the options of a text such as ``load(lag=7d)``."""
    call = _CALL.fullmatch(text)
    if not call:
        return text.lower(), {}
    options = {}
    for option in call["options"].split(","):
        key, _, value = (part.strip() for part in option.partition("="))
        if key not in _OPTIONS:
            raise InputError(f'a variable has no option "{key}". {suggestion(key, _OPTIONS)}')
        options[key] = Duration.parse(value)
        if options[key].mean_seconds > 100 * YEAR:
            raise InputError(f"{key} = {value} is more than a century.")
    return call["source"].lower(), options
