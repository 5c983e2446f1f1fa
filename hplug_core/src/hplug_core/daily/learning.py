"""Moving a state's engine on, or playing it again, through its journal."""

import attrs

from hplug_core.conditions.intake import Batch, Intake
from hplug_core.engine.context import Context
from hplug_core.engine.engine import Engine
from hplug_core.engine.journal import Journal
from hplug_core.errors import REFIT, InputError
from hplug_core.meters.sources import LoadSource
from hplug_core.runtime.notices import notify
from hplug_core.runtime.workers import current_workers
from hplug_core.state.file import Saved
from hplug_core.time.grid import Grid


def journal_of(saved: Saved) -> Journal:
    """The state's journal, or an empty one if it keeps none."""
    return saved.journal or Journal.start(saved.engine, saved.intake)


def context_of(saved: Saved, intake: Intake) -> Context:
    engine = saved.engine
    return Context(saved.recipe, engine.hierarchy, engine.timeline, intake, current_workers())


def horizon_of(engine: Engine) -> tuple[Grid, range, tuple[str, ...]]:
    """The grid, the steps that are received but wait for late meters, and all meters."""
    return engine.timeline.grid, range(engine.position, engine.received), engine.meters.ids


def learn(saved: Saved, source: LoadSource, batch: Batch, changed: int) -> Saved:
    """Learn to the end of `batch`, going back first if a step from `changed` on was revised.

    `batch` and `source` start where the journal does.
    """
    intake = saved.intake.copy()
    journal = attrs.evolve(journal_of(saved), batch=batch)
    context = context_of(saved, intake)
    engine, kept = journal.moved_on(saved.engine, context, source, changed, saved.revise)
    oldest = kept.anchor if kept else engine
    intake.forget_runs(engine.timeline, oldest.position, len(oldest.generators.load))
    return attrs.evolve(saved, intake=intake, engine=engine, journal=kept)


def renewed(saved: Saved) -> Saved:
    """Fit again the models that this installation cannot use, if the state holds their data."""
    if not (stale := saved.engine.generators.stale(saved.recipe)):
        return saved
    reasons = " ".join(dict.fromkeys(stale.values()))
    if not saved.engine.generators.refits.every:
        raise InputError(f"{reasons} Install that version, or else {REFIT} fits them anew.")
    notify(f"{reasons} Its models were fitted again, on the window that the state holds.")
    context = context_of(saved, saved.intake)
    journal = saved.journal
    if journal:
        journal = attrs.evolve(journal, anchor=journal.anchor.refitted(context, stale))
    return attrs.evolve(saved, engine=saved.engine.refitted(context, stale), journal=journal)
