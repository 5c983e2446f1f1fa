"""Adding meters to a running forecaster, retiring them, and placing them in groups."""

from collections.abc import Callable

import attrs
import numpy as np
import pandas as pd

from hplug_core.daily.learning import journal_of, learn
from hplug_core.errors import counted, listing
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
from hplug_core.meters.meters import Meters
from hplug_core.runtime.notices import muted, notify
from hplug_core.runtime.paged import Paged
from hplug_core.state.file import Saved


def enrol(
    saved: Saved, table: pd.DataFrame, readings: Readings, window: range
) -> tuple[Saved, int]:
    """The state with the table's meters, and the first step whose meters have changed.

    `window` has the steps that can still be corrected.
    """
    engine, enrolment, grid = saved.engine, saved.enrolment, saved.engine.timeline.grid
    table = table.drop(index=list(saved.feed.dropped), errors="ignore")
    attributes = enrolment.attributes or tuple(table.columns)
    peers, unsettled = find_peers(Groups.of(engine.hierarchy, engine.meters, attributes), table)
    if peers:
        saved = _with_peers(saved, peers)
        saved = _with_latencies(saved, table.loc[list(peers)])

    meters = saved.engine.meters
    rows = table.index.get_indexer(pd.Index(meters.ids))
    given = active_steps(table, enrolment.active, grid, saved.feed.options)[rows]
    new = Aligned.of(readings, meters.ids, grid)
    stop = max(new.stop, window.stop)
    source = journal_of(saved).under(new, window.start)
    old_dates = meters.roster.dates
    dates = new_dates(meters, rows >= 0, given, source, window, stop)
    if (dates == old_dates).all():
        return saved, window.stop

    if peers:
        notify(f"Added {counted(len(peers), 'meter')}: {listing(peers)}.")
    ends_before = np.where(old_dates[:, 0] < stop, old_dates[:, 1].clip(max=stop + 1), 0)
    if retired := [meters.ids[row] for row in np.flatnonzero(dates[:, 1] < ends_before)]:
        notify(f"Retired {counted(len(retired), 'meter')}: {listing(retired)}.")
    saved = with_meters(
        saved, lambda old: attrs.evolve(old, roster=attrs.evolve(old.roster, dates=dates))
    )
    enrolment = Enrolment(attributes, enrolment.active, (*enrolment.unsettled, *unsettled))
    first_moved = np.minimum(dates, old_dates)[dates != old_dates].min()
    return attrs.evolve(saved, enrolment=enrolment), int(
        np.clip(first_moved, window.start, window.stop)
    )


def settle(saved: Saved) -> Saved:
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


def _with_peers(saved: Saved, peers: dict[str, int]) -> Saved:
    """Put each of these meters in the groups of its peer. A new one has no kept readings."""
    saved = with_meters(saved, lambda old: placed(old, peers, saved.engine.timeline.grid.step))
    if not (journal := saved.journal):
        return saved
    added = len(saved.engine.meters.ids) - len(journal.load)
    load = journal.load.then(Paged.full((added, journal.load.shape[1]), np.nan))
    return attrs.evolve(saved, journal=attrs.evolve(journal, load=load))


def _with_latencies(saved: Saved, newcomers: pd.DataFrame) -> Saved:
    meters, longest = saved.engine.meters, saved.engine.timeline.latency
    if meters.latencies is None:
        return saved
    rows = pd.Index(meters.ids).get_indexer(newcomers.index)
    latencies = meters.latencies.with_table(newcomers, rows, longest)
    return with_meters(saved, lambda old: attrs.evolve(old, latencies=latencies))


def with_meters(saved: Saved, change: Callable[[Meters], Meters]) -> Saved:
    """Change the meters of the engine, and of the journal's anchor too."""
    engine = attrs.evolve(saved.engine, meters=change(saved.engine.meters))
    if not (journal := saved.journal):
        return attrs.evolve(saved, engine=engine)
    anchor = attrs.evolve(journal.anchor, meters=change(journal.anchor.meters))
    return attrs.evolve(saved, engine=engine, journal=attrs.evolve(journal, anchor=anchor))
