"""Making a state from a study: train, then learn online up to a given day."""

import datetime as dt

import attrs

from hplug_core.daily.learning import horizon_of, learn
from hplug_core.drafting.opening import Subject, open_study
from hplug_core.engine.journal import anchorage
from hplug_core.errors import InputError
from hplug_core.files.feed import Feed
from hplug_core.files.formats.offered import readers_of
from hplug_core.files.load.aligned import Aligned
from hplug_core.meters.enrolment import Enrolment
from hplug_core.meters.suspects import announce
from hplug_core.plugins.registry import Registry
from hplug_core.runtime.notices import muted
from hplug_core.scores.node_record import KEPT_DAYS
from hplug_core.state.file import Saved
from hplug_core.study.fitting import fit_engine
from hplug_core.study.loading import LoadedStudy, about
from hplug_core.study.preparation import prepare


def fit_study(study: Subject, until: dt.date | str | None, registry: Registry | None) -> Saved:
    last = _day(until)
    loaded = open_study(study, registry, last)
    with about(loaded.study):
        saved = _fit(loaded, _last_step(loaded, last))
    # Registers and resampled feeds hold back the readings of a step that is not yet complete.
    if not (saved.feed.options.cumulative or (saved.feed.resamples and until is None)):
        return saved
    with readers_of(registry), muted():
        native = saved.feed.native(loaded.study.data.load)
    # After `until`, only the register that opens the next step is known.
    limit = None if until is None else 1
    return attrs.evolve(saved, feed=saved.feed.holding(native, *horizon_of(saved.engine), limit))


def _fit(loaded: LoadedStudy, stop: int) -> Saved:
    """Train up to where the window for corrections opens, and take the rest as an update."""
    data, timeline = loaded.study.data, loaded.timeline
    prepared = prepare(loaded, stop)
    revise = timeline.steps(loaded.cleaning.revise)
    opens = anchorage(timeline, stop, revise)
    trained = fit_engine(
        loaded, prepared, opens, keeps_models=True, backtest_steps=_backtest_steps(loaded)
    )
    dropped = [meter for ids in prepared.dropped.values() for meter in ids]
    feed = Feed.of(data.options, loaded.sources.readings, dropped)
    enrolment = Enrolment(tuple(prepared.attributes.columns), data.active)
    saved = Saved(loaded.recipe, feed, enrolment, trained.intake, trained.engine, revise, None)
    saved = learn(saved, prepared.source, prepared.batch.part(opens, stop), opens)
    suspects, meters = saved.engine.scores.suspects, saved.engine.meters
    announce(suspects[suspects.steps >= opens].frame(meters.ids, timeline.grid))
    meters.report_silence(stop)
    return saved


def _day(until: dt.date | str | None) -> dt.date | None:
    try:
        return (
            None if until is None else dt.date.fromisoformat(str(until).removesuffix(" 00:00:00"))
        )
    except ValueError:
        raise InputError(f'until = "{until}" is not a date such as 2024-01-31.') from None


def _last_step(loaded: LoadedStudy, day: dt.date | None) -> int:
    """One past the last step to learn."""
    sources = loaded.sources
    first, last = loaded.study.periods.training
    origin = sources.period(first, last, "[periods] train")[0]
    if day is None:
        source = Aligned.of(sources.readings, sources.readings.meters, loaded.timeline.grid)
        return max(source.end_of_readings(), loaded.timeline.training)
    if day < last:
        raise InputError(f"until = {day} is before the end of [periods] train, {last}.")
    return sources.period(first, day, "The period to learn from")[1] - origin


def _backtest_steps(loaded: LoadedStudy) -> tuple[int, int]:
    """The first step and the stop of ``evaluate``, or else of the first four weeks of forecasts."""
    timeline, period = loaded.timeline, loaded.study.periods.evaluate
    after_delay = timeline.training + timeline.delay - 1
    if period is None:
        return after_delay, after_delay + KEPT_DAYS * timeline.calendar.slots
    earliest = timeline.training if timeline.schedule else after_delay
    stop = timeline.grid.first_step_of(period[1] + dt.timedelta(days=1))
    return max(timeline.grid.first_step_of(period[0]), earliest), stop
