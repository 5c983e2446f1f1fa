"""Making a state from a study: train, then learn online up to a given day."""

import datetime as dt
import hashlib
import json
import os
from functools import partial
from typing import Any, Literal

import attrs

from hplug_core.daily.inputs import Change, Inputs, MeterLoad, inputs_of
from hplug_core.daily.learning import horizon_of, learn
from hplug_core.drafting.opening import Subject, open_study
from hplug_core.engine.journal import anchorage, learnable
from hplug_core.errors import InputError
from hplug_core.files import read_matrix
from hplug_core.files.feed import Feed
from hplug_core.files.formats.offered import readers_of
from hplug_core.files.load.aligned import Aligned
from hplug_core.meters.enrolment import Enrolment
from hplug_core.meters.suspects import announce
from hplug_core.plugins.registry import Registry
from hplug_core.runtime.notices import muted, notify
from hplug_core.scores.node_record import KEPT_DAYS
from hplug_core.state.file import Saved
from hplug_core.study.describing import describe_study
from hplug_core.study.fitting import fit_engine
from hplug_core.study.kinds import kind_of
from hplug_core.study.loading import LoadedStudy, about
from hplug_core.study.preparation import prepare
from hplug_core.study.study import Study
from hplug_core.time.duration import Duration


def fit_study(
    study: Subject, until: dt.date | str | None, registry: Registry | None, keeps_inputs: bool
) -> tuple[Saved, Change]:
    last = _day(until)
    if isinstance(study, str | os.PathLike) and kind_of(study) != "table":
        study = Study.from_file(study)
    loaded = open_study(study, registry, last)
    with about(loaded.study):
        saved = fit_loaded(loaded, _last_step(loaded, last))
    saved = _holding_back(saved, loaded, last)
    inputs = _delivered(loaded, saved) if keeps_inputs else Inputs()
    # The study as it was given, so that periods which were chosen here can be chosen anew.
    given = study if isinstance(study, Study) else loaded.study
    return saved, fit_change("fit", saved, describe_study(given, loaded.registry), inputs)


def fit_change(
    kind: Literal["fit", "refit"], saved: Saved, study: dict[str, Any], inputs: Inputs
) -> Change:
    engine, grid = saved.engine, saved.engine.timeline.grid
    return Change(
        kind=kind,
        inputs=inputs,
        start=grid.time(0),
        end=grid.time(engine.received),
        revised_from=grid.time(0),
        notices=[],
        flagged=engine.scores.suspects.frame(engine.meters.ids, grid),
        details={"study": study},
    )


def _delivered(loaded: LoadedStudy, saved: Saved) -> Inputs:
    """All that the study's files hold, but for the readings after the last one that was taken."""
    sources, structure, readings = loaded.sources, loaded.structure, loaded.sources.readings
    if len(readings.store.stores.parts) > 1:  # A cluster's workers hold them only during the job.
        read = partial(readings.read, first=0, stop=readings.steps)
        readings = readings.filled_by(read, readings.steps)
    offset = Aligned.of(readings, (), saved.engine.timeline.grid).offset
    with readers_of(loaded.registry), muted():
        matrices = {
            key: read_matrix(source)
            for key in ("summing", "constraints")
            if (source := getattr(structure, key)) is not None
        }
    has_table = loaded.study.data.meters is not None
    return inputs_of(
        sources.tables,
        load=MeterLoad.of(readings, saved.engine.received - offset),
        meters=sources.attributes.drop(columns="meter") if has_table else None,
        holidays=sources.holidays,
        **matrices,
    )


def _holding_back(saved: Saved, loaded: LoadedStudy, until: dt.date | None) -> Saved:
    # Registers and resampled feeds hold back the readings of a step that is not yet complete.
    if not (saved.feed.options.cumulative or (saved.feed.resamples and until is None)):
        return saved
    with readers_of(loaded.registry), muted():
        native = saved.feed.native(loaded.study.data.load_source)
    # After `until`, only the register that opens the next step is known.
    limit = None if until is None else 1
    return attrs.evolve(saved, feed=saved.feed.holding(native, *horizon_of(saved.engine), limit))


def fit_loaded(loaded: LoadedStudy, stop: int) -> Saved:
    """Train up to where the window for corrections opens, and take the rest as an update."""
    data, timeline = loaded.study.data, loaded.timeline
    prepared = prepare(loaded, stop)
    revise = timeline.steps(loaded.cleaning.revise)
    freshest = prepared.early_requests[0][0] if prepared.early_requests else timeline
    opens = anchorage(timeline, learnable(timeline, freshest, stop), revise)
    trained = fit_engine(
        loaded, prepared, opens, keeps_models=True, backtest_steps=_backtest_steps(loaded)
    )
    dropped = [meter for ids in prepared.dropped.values() for meter in ids]
    feed = Feed.of(data.options, loaded.sources.readings, dropped)
    feed = attrs.evolve(feed, service=loaded.sources.service)
    enrolment = Enrolment(tuple(prepared.attributes.columns), data.active)
    saved = Saved(loaded.recipe, feed, enrolment, trained.intake, trained.engine, revise, None)
    saved = learn(saved, prepared.source, prepared.batch.part(opens, stop), opens)
    suspects, meters = saved.engine.scores.suspects, saved.engine.meters
    announce(suspects[suspects.steps >= opens].frame(meters.ids, timeline.grid))
    meters.report_silence(saved.engine.position)
    if stop - timeline.training < timeline.steps(f"{timeline.latency - freshest.latency}s"):
        notify(
            f"The first issue that this state can make is {Duration(timeline.latency)} after the "
            "end of [periods] train, when the latest series are due. End train sooner to make "
            "an earlier one."
        )
    return attrs.evolve(saved, origin=_origin(loaded, saved), extensions=loaded.study.extensions)


def _origin(loaded: LoadedStudy, saved: Saved) -> str:
    """The same for the same recipe and load, wherever the files lie and whoever did the work."""
    engine, recipe = saved.engine, loaded.resolved()
    recipe |= {"data": None, "hierarchy": engine.hierarchy.ids, "position": engine.position}
    digest = hashlib.sha256(json.dumps(recipe, default=lambda _: None).encode())
    digest.update(engine.scores.load.astype("float32").tobytes())
    return digest.hexdigest()[:16]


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
