"""Taking new files into a running forecaster: new readings, corrections, and a table of meters."""

from typing import Any

import attrs
import numpy as np
import pandas as pd

from hplug_core.conditions.intake import Batch, Intake, Tables
from hplug_core.daily.delivery import compare, examine
from hplug_core.engine.context import Context
from hplug_core.engine.engine import Engine
from hplug_core.engine.journal import Journal
from hplug_core.errors import InputError, counted, listing
from hplug_core.files import Readings
from hplug_core.files.active_days import active_steps
from hplug_core.files.load.aligned import Aligned
from hplug_core.meters.enrolment import (
    Enrolment,
    Groups,
    by_shape,
    find_peers,
    new_dates,
    placed,
)
from hplug_core.meters.sources import LoadSource
from hplug_core.meters.suspects import announce, join_flagged
from hplug_core.runtime.notices import muted, notify
from hplug_core.runtime.paged import Paged
from hplug_core.runtime.workers import current_workers
from hplug_core.state.file import Saved


@attrs.frozen(eq=False)
class Update:
    """What an update found and did."""

    steps: int
    """How many new steps were learned."""
    repeated: int
    revised: int
    """Readings of steps already learned that differ from what was sent, or were missing then."""
    unknown_meters: tuple[str, ...]
    absent_meters: tuple[str, ...]
    notices: list[str]
    corrected: int = 0
    """How many of the revised readings were applied."""
    flagged: pd.DataFrame = attrs.field(factory=pd.DataFrame)
    """The values that were set aside: ``series, ds, value, reason``."""


@attrs.frozen(eq=False)
class Arrival:
    """One update's files, as they were read."""

    readings: Readings
    tables: Tables
    meters: pd.DataFrame | None
    keep_first: bool
    trust_weather: bool


def take(saved: Saved, arrival: Arrival) -> tuple[Saved, Update]:
    """The state after the update, which is `saved` itself if nothing is new."""
    before, timeline, position = saved, saved.engine.timeline, saved.engine.position
    grid, journal = timeline.grid, journal_of(saved)
    window = range(max(journal.anchor.position, position - saved.revise), position)
    changed = position
    if arrival.meters is not None:
        saved, changed = _enrol(saved, arrival.meters, arrival.readings, window)
        journal = journal_of(saved)
    engine = saved.engine
    new = Aligned.of(arrival.readings, engine.meters.ids, grid)
    found = examine(new, engine.meters, timeline, position, saved.feed.dropped)
    revisions = compare(
        new, journal.under(), journal.anchor.meters, grid, window, arrival.keep_first
    )
    opens = position if arrival.keep_first else window.start

    intake, tables, flagged = saved.intake.copy(), arrival.tables, join_flagged([], grid)
    if not arrival.trust_weather:
        tables, flagged = intake.screened(tables, grid, range(position, found.stop))
    batch, late = _take_tables(engine, intake, tables, journal.batch, range(opens, found.stop))
    changed = min(changed, revisions.first, late)
    if not _same_runs(saved.intake, intake):
        saved = attrs.evolve(saved, intake=intake)
        changed = changed if _same_runs(before.intake, intake, engine) else journal.anchor.position
    if changed < position or found.stop > position:
        source = journal.under(new, opens)
        saved = learn(attrs.evolve(saved, intake=intake), source, batch, changed)
        saved = _settle(saved)
        known = before.engine.scores.suspects.frame(engine.meters.ids, grid)
        now = saved.engine.scores.suspects.frame(engine.meters.ids, grid)
        fresh = now[~pd.MultiIndex.from_frame(now).isin(pd.MultiIndex.from_frame(known))]
        flagged = join_flagged([flagged, fresh], grid)
        announce(flagged)
        saved.engine.meters.report_silence(saved.engine.position)
    elif saved is before:
        notify(f"Nothing new to learn after {grid.time(position - 1)}.")
    counts = found.stop - position, revisions.repeated, revisions.revised
    meters = found.unknown_meters, found.absent_meters
    return saved, Update(*counts, *meters, [], revisions.corrected, flagged)


def journal_of(saved: Saved) -> Journal:
    return saved.journal or Journal.start(saved.engine, saved.intake)


def context_of(saved: Saved, intake: Intake) -> Context:
    engine = saved.engine
    return Context(saved.recipe, engine.hierarchy, engine.timeline, intake, current_workers())


def horizon_of(engine: Engine) -> tuple[pd.Timestamp, tuple[str, ...]]:
    """The start of the next step, and the meters that it waits for."""
    return engine.timeline.grid.time(engine.position), engine.meters.ids


def learn(saved: Saved, source: LoadSource, batch: Batch, changed: int) -> Saved:
    """Go on to the end of `batch`. It and `source` start where the journal does."""
    intake, journal = saved.intake.copy(), attrs.evolve(journal_of(saved), batch=batch)
    context = context_of(saved, intake)
    engine, kept = journal.moved_on(saved.engine, context, source, changed, saved.revise)
    oldest = kept.anchor if kept else engine
    intake.forget_runs(oldest.position - len(oldest.generators.load), oldest.position)
    return attrs.evolve(saved, intake=intake, engine=engine, journal=kept)


def renewed(saved: Saved) -> Saved:
    """Fit again the models that this installation cannot use, if the state holds their data."""
    if not (stale := saved.engine.generators.stale(saved.recipe)):
        return saved
    reasons = " ".join(dict.fromkeys(stale.values()))
    if not saved.engine.generators.refits.every:
        raise InputError(f"{reasons} Install that version, or run `hplug fit` again.")
    notify(f"{reasons} Its models were fitted again, on the window that the state holds.")
    context, journal = context_of(saved, saved.intake), saved.journal
    if journal:
        journal = attrs.evolve(journal, anchor=journal.anchor.refitted(context, stale))
    return attrs.evolve(saved, engine=saved.engine.refitted(context, stale), journal=journal)


def _take_tables(
    engine: Engine, intake: Intake, tables: Tables, kept: Batch, steps: range
) -> tuple[Batch, int]:
    """The kept batch, corrected within `steps` and taken to their end; and its first change."""
    grid, hierarchy, position = engine.timeline.grid, engine.hierarchy, engine.position
    intake.take_runs(tables, hierarchy, grid)
    intake.forget_runs(kept.first - len(engine.generators.load), kept.first)
    batch, changed = intake.revised(kept, tables, hierarchy, grid, steps.start)
    first = kept.first + int(changed.argmax()) if changed.any() else position
    if changed.any():
        notify(
            f"Applied revised or late weather, covariates or base forecasts of "
            f"{counted(changed.sum(), 'step')}, the first at {grid.time(first)}."
        )
    if steps.stop > position:
        batch = batch.then(intake.observed(tables, hierarchy, grid, range(position, steps.stop)))
    return batch, first


def _same_runs(old: Intake, new: Intake, engine: Engine | None = None) -> bool:
    """With an engine, only as far as the issues that it has learned from could have had them."""
    limits: tuple[Any, ...] = ()
    if engine:
        issues = engine.timeline.issues(engine.position - 1, engine.position)
        last = (
            np.searchsorted(issues.cutoffs, engine.position - 1) - 1 - engine.lanes[0].lane.number
        )
        limits = engine.position, int(issues.issued[last])
    pairs = (old.weather_runs, new.weather_runs), (old.outside_runs, new.outside_runs)
    return all(runs.equals(b[name], *limits) for a, b in pairs for name, runs in a.items())


def _enrol(
    saved: Saved, table: pd.DataFrame, readings: Readings, window: range
) -> tuple[Saved, int]:
    """The state with the table's meters, and the first step whose meters have changed."""
    engine, enrolment = saved.engine, saved.enrolment
    table, grid = table.drop(index=list(saved.feed.dropped), errors="ignore"), engine.timeline.grid
    groups = Groups.of(engine.hierarchy, engine.meters, enrolment.attributes or list(table.columns))
    peers, unsettled = find_peers(groups, table)
    grown = _with_peers(saved, peers) if peers else saved
    meters, journal = grown.engine.meters, journal_of(grown)
    rows = table.index.get_indexer(pd.Index(meters.ids))
    given = active_steps(table, enrolment.active, grid, saved.feed.options)[rows]
    new = Aligned.of(readings, meters.ids, grid)
    source, stop = journal.under(new, window.start), max(new.stop, window.stop)
    dates, old = new_dates(meters, rows >= 0, given, source, window, stop), meters.roster.dates
    if (dates == old).all():
        return grown, window.stop
    if peers:
        notify(f"Added {counted(len(peers), 'meter')}: {listing(peers)}.")
    if len(gone := np.flatnonzero(dates[:, 1] < old[:, 1].clip(max=stop + 1) * (old[:, 0] < stop))):
        notify(f"Retired {counted(len(gone), 'meter')}: {listing(meters.ids[i] for i in gone)}.")

    def dated(own: Engine) -> Engine:
        roster = attrs.evolve(own.meters.roster, dates=dates)
        return attrs.evolve(own, meters=attrs.evolve(own.meters, roster=roster))

    waiting = (*enrolment.unsettled, *unsettled)
    enrolment = Enrolment(enrolment.attributes or tuple(table.columns), enrolment.active, waiting)
    kept = grown.journal and attrs.evolve(journal, anchor=dated(journal.anchor))
    saved = attrs.evolve(grown, enrolment=enrolment, engine=dated(grown.engine), journal=kept)
    moved = np.minimum(dates, old)[dates != old]
    return saved, int(np.clip(moved.min(), window.start, window.stop))


def _with_peers(saved: Saved, peers: dict[str, int]) -> Saved:
    def changed(engine: Engine) -> Engine:
        return attrs.evolve(engine, meters=placed(engine.meters, peers, engine.timeline.grid.step))

    engine, journal = changed(saved.engine), saved.journal
    if journal:
        blank = Paged.full(
            (len(engine.meters.ids) - len(journal.load), journal.load.shape[1]), np.nan
        )
        journal = Journal(changed(journal.anchor), journal.load.then(blank), journal.batch)
    return attrs.evolve(saved, engine=engine, journal=journal)


def _settle(saved: Saved) -> Saved:
    """Move the newcomers that now have a shape, as if they had been in those groups all along."""
    engine, enrolment = saved.engine, saved.enrolment
    if not enrolment.unsettled:
        return saved
    groups = Groups.of(engine.hierarchy, engine.meters, enrolment.attributes)
    peers = by_shape(groups, engine.meters, enrolment.unsettled, engine.timeline.calendar.slots)
    if not peers:
        return saved
    notify(f"Placed {counted(len(peers), 'new meter')} in groups by shape: {listing(peers)}.")
    waiting = tuple(meter for meter in enrolment.unsettled if meter not in peers)
    saved = attrs.evolve(
        _with_peers(saved, peers), enrolment=attrs.evolve(enrolment, unsettled=waiting)
    )
    if journal := saved.journal:
        with muted():
            return learn(saved, journal.under(), journal.batch, journal.anchor.position)
    return saved
