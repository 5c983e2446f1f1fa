"""Taking new files into a running forecaster: new readings, corrections, and a table of meters.

Unless `accept_gap` is set, a file is refused if it jumps more than three weeks past the last
reading (three years, for steps longer than a day), or over two days and more than ten times as long
as the readings after the jump. Half of the meters for a day count as half a day. A file with a few
stray readings long after all its others is refused too.
"""

import attrs
import numpy as np
import pandas as pd

from hplug_core.conditions.intake import Batch, Intake, Tables
from hplug_core.conditions.runs import Runs
from hplug_core.daily.delivery import compare, examine
from hplug_core.daily.enrolling import enrol, settle
from hplug_core.daily.learning import journal_of, learn
from hplug_core.daily.trusting import offer_trust, trust
from hplug_core.engine.engine import Engine
from hplug_core.errors import counted
from hplug_core.files import Readings
from hplug_core.files.load.aligned import Aligned
from hplug_core.meters.suspects import announce, join_flagged
from hplug_core.runtime.notices import notify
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
    trust: tuple[str, ...]
    accept_gap: bool


def take(saved: Saved, arrival: Arrival) -> tuple[Saved, Update]:
    """The state after the update, which is `saved` itself if nothing is new.

    Meters, readings and tables can each change a step that is already learned. The engine is then
    played again from the earliest such step, which is `changed`.
    """
    before = saved
    timeline = saved.engine.timeline
    learned, position = saved.engine.position, saved.engine.received
    window = range(max(journal_of(saved).anchor.position, learned - saved.revise), position)
    changed = position
    if arrival.meters is not None:
        saved, changed = enrol(saved, arrival.meters, arrival.readings, window)
    engine, grid = saved.engine, timeline.grid
    journal = journal_of(saved)

    new = Aligned.of(arrival.readings, engine.meters.ids, grid)
    delivery = examine(
        new, engine.meters, timeline, position, saved.feed.dropped, arrival.accept_gap
    )
    if arrival.trust:
        saved, first_trusted = trust(
            saved, arrival.trust, range(window.start, learned), delivery.stop
        )
        changed = min(changed, first_trusted)
    revisions = compare(
        new, journal.under(), journal.anchor.meters, grid, window, learned, arrival.keep_first
    )
    open_steps = range(position if arrival.keep_first else window.start, delivery.stop)

    intake = saved.intake.copy()
    tables = arrival.tables
    flagged = join_flagged([], grid)
    if not arrival.trust_weather:
        tables, flagged = intake.screened(tables, grid, range(position, delivery.stop))
    batch, first_revised = _take_tables(engine, intake, tables, journal.batch, open_steps)
    changed = min(changed, revisions.first, first_revised)
    if run_pairs := _changed_runs(saved.intake, intake):
        saved = attrs.evolve(saved, intake=intake)
        if _alter_the_past(run_pairs, engine):
            changed = journal.anchor.position

    if changed < position or delivery.stop > position:
        source = journal.under(
            new, learned if arrival.keep_first else window.start, arrival.keep_first
        )
        saved = settle(learn(attrs.evolve(saved, intake=intake), source, batch, changed))
        suspects = _new_suspects(before.engine, saved.engine)
        flagged = join_flagged([flagged, suspects], grid)
        announce(flagged)
        offer_trust(suspects)
        saved.engine.meters.report_silence(saved.engine.position)
    elif saved is before:
        notify(f"Nothing new to learn after {grid.time(position - 1)}.")
    return saved, Update(
        steps=delivery.stop - position,
        repeated=revisions.repeated,
        revised=revisions.revised,
        unknown_meters=delivery.unknown_meters,
        absent_meters=delivery.absent_meters,
        notices=[],
        corrected=revisions.corrected,
        flagged=flagged,
    )


def _new_suspects(before: Engine, after: Engine) -> pd.DataFrame:
    """The readings that the update has set aside."""
    known = before.scores.suspects.frame(after.meters.ids, after.timeline.grid)
    now = after.scores.suspects.frame(after.meters.ids, after.timeline.grid)
    return now[~pd.MultiIndex.from_frame(now).isin(pd.MultiIndex.from_frame(known))]


def _take_tables(
    engine: Engine, intake: Intake, tables: Tables, kept: Batch, steps: range
) -> tuple[Batch, int]:
    """The `kept` batch, corrected within `steps` and extended to their end.

    Also gives the first step that was corrected, or else the first that is new.
    """
    grid, hierarchy, position = engine.timeline.grid, engine.hierarchy, engine.received
    took_runs = bool(intake.weather_runs)
    intake.take_runs(tables, hierarchy, grid)
    if intake.runs_from is not None and not took_runs:
        notify(
            "This state was fitted on observed weather. From the run of "
            f"{grid.clock(np.array([intake.runs_from]))[0]} on, it learns from the weather as it "
            "was forecast, so go on giving it the runs."
        )
    intake.forget_runs(engine.timeline, kept.first, len(engine.generators.load))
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


def _changed_runs(old: Intake, new: Intake) -> list[tuple[Runs, Runs]]:
    """The old and the new runs of each weather column and outside model where they differ."""
    held = old.all_runs()
    pairs = [(held.get(key, runs[:0]), runs) for key, runs in new.all_runs().items()]
    return [(before, after) for before, after in pairs if not before.equals(after)]


def _alter_the_past(run_pairs: list[tuple[Runs, Runs]], engine: Engine) -> bool:
    """Whether they differ in what an issue that the engine has learned from could have had."""
    stop = engine.position
    issues = engine.timeline.issues(stop - 1, stop)
    last = np.searchsorted(issues.cutoffs, stop - 1) - 1 - engine.lanes[0].lane.number
    time = int(issues.issued[last])
    return any(
        not old.known_at(time, stop).equals(new.known_at(time, stop)) for old, new in run_pairs
    )
