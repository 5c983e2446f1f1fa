"""Comparing a new file of readings with what a running forecaster has already seen."""

import attrs
import numpy as np

from hplug_core.engine.issuing import MOST_SKIPPED_SEASONS
from hplug_core.errors import REFIT, InputError, counted, listing, suggestion
from hplug_core.files.load.aligned import Aligned
from hplug_core.meters.meters import Meters
from hplug_core.meters.sources import Overlay, differs
from hplug_core.protocols import Array, Indices
from hplug_core.runtime.notices import notify
from hplug_core.time.grid import Grid
from hplug_core.time.timeline import Timeline

LONGEST_JUMP = 10
"""How many steps may be skipped for each whole step of readings that follows."""


@attrs.frozen
class Delivery:
    """What a file holds of the steps that are not yet learned."""

    stop: int
    """One past the last step with a new reading; the first unseen step if there is none."""
    unknown_meters: tuple[str, ...]
    absent_meters: tuple[str, ...]


@attrs.frozen
class Revisions:
    """Counts of the readings of steps that are already learned."""

    repeated: int
    revised: int
    """Those that differ from what was sent before, or were missing then."""
    corrected: int
    """Those of them that are applied."""
    first: int
    """The first step whose readings change, or else the first that is not yet received."""


def compare(
    source: Aligned,
    kept: Overlay,
    older: Meters,
    grid: Grid,
    window: range,
    learned: int,
    keep_first: bool,
) -> Revisions:
    """Compare the readings of steps already learned with those sent before, and tell the user.

    Those within `window`, which ends with the last step received, can be corrected. Those of the
    season before it can only be compared, and older ones only counted. From step `learned` on,
    the late series are not yet due, so a reading that was missing is simply new.
    """
    oldest = window.start - older.recent.shape[1]
    first = max(oldest, source.offset)
    repeated = 0
    earliest = first_new = window.stop
    in_window, before_window, uncompared = np.zeros((3, source.count), np.intp)  # By meter.
    if first < window.stop:
        steps = np.arange(first, window.stop)
        is_open = steps >= window.start
        for rows, load in source.blocks(first, window.stop, "Comparing readings"):
            sent = _sent_before(kept, older, rows, first, window.stop)
            is_revised = differs(load, sent)
            repeated += int((~np.isnan(load) & ~is_revised).sum())
            is_new = is_revised & np.isnan(sent) & (steps >= learned)
            is_revised &= ~is_new
            first_new = int(steps[is_new.any(axis=0)].min(initial=first_new))
            in_window[rows] = is_revised[:, is_open].sum(axis=1)
            before_window[rows] = is_revised[:, ~is_open].sum(axis=1)
            earliest = int(steps[is_open & is_revised.any(axis=0)].min(initial=earliest))
    if source.offset < oldest:
        for rows, load in source.blocks(
            source.offset, min(oldest, source.stop), "Counting readings"
        ):
            uncompared[rows] = (~np.isnan(load)).sum(axis=1)

    def described(counts: Indices, noun: str = "revised or late reading") -> str:
        meters = listing(older.ids[row] for row in np.flatnonzero(counts))
        return f"{counted(counts.sum(), noun)} of {meters}"

    if repeated:
        notify(f"Skipped {counted(repeated, 'reading')} already learned.")
    if in_window.any() and keep_first:
        notify(f"Ignored {described(in_window)}, since the first are kept.")
    elif in_window.any():
        notify(f"Applied {described(in_window)}, the first at {grid.time(earliest)}.")
    if before_window.any():
        notify(
            f"Ignored {described(before_window)} from before {grid.time(window.start)}, too old to "
            f"correct. {REFIT} uses them."
        )
    if uncompared.any():
        notify(
            f"Ignored {described(uncompared, 'reading')} from before {grid.time(oldest)}, too old "
            f"to compare. {REFIT} uses any that are revised."
        )
    return Revisions(
        repeated=repeated,
        revised=int(in_window.sum() + before_window.sum()),
        corrected=0 if keep_first else int(in_window.sum()),
        first=first_new if keep_first else min(first_new, earliest),
    )


def _sent_before(kept: Overlay, older: Meters, rows: Indices, first: int, stop: int) -> Array:
    """These meters' readings as they were sent: the `kept` ones, led by `older`'s last season."""
    sent = kept.read(rows, first, stop)
    if (lacking := kept.offset - first) > 0:
        recent = np.where(older.recent_gaps[rows], np.nan, older.recent[rows])
        sent[:, :lacking] = recent[:, recent.shape[1] - lacking :]
    return sent


def examine(
    source: Aligned,
    meters: Meters,
    timeline: Timeline,
    position: int,
    dropped: tuple[str, ...],
    accept_gap: bool,
) -> Delivery:
    """Find the new readings, and tell the user of anything odd."""
    unknown = tuple(sorted(set(source.readings.meters) - {*meters.ids, *dropped}))
    if (source.rows < 0).all():
        raise InputError(
            f"The load has none of the state's meters, only {listing(source.readings.meters)}. "
            f"{suggestion(source.readings.meters[0], meters.ids)}"
        )
    first = max(position, source.offset)
    readings = np.zeros(max(source.stop - first, 0), np.intp)  # By step.
    silent = []
    # The readings of the others are not yet due at the new steps.
    is_freshest = np.asarray(meters.early_masks()[:1].all(axis=0))
    for rows, load in source.blocks(first, first + len(readings), "Checking readings"):
        readings += np.count_nonzero(~np.isnan(load), axis=0)
        expected = meters.roster.active(rows, range(first, source.stop)).any(axis=1)
        expected &= is_freshest[rows]
        silent += [meters.ids[row] for row in rows[np.isnan(load).all(axis=1) & expected]]
    steps = np.r_[position - 1, first + np.flatnonzero(readings)]
    skipped = np.diff(steps) - 1
    if not accept_gap:
        reporting = max(int(np.count_nonzero((meters.silence < meters.season) & is_freshest)), 1)
        _check_jumps(steps, readings[readings > 0] / reporting, timeline)

    if unknown:
        notify(
            f"Ignored {counted(len(unknown), 'meter')} that the state does not know: "
            f"{listing(unknown)}. Pass a table that lists them with --meters."
        )
    if skipped.any():
        notify(
            f"No meter has a reading for {counted(skipped.sum(), 'step')}, the first at "
            f"{timeline.grid.time(int(steps[(skipped > 0).argmax()]) + 1)}. They are filled from "
            "the past, and nothing is learned from them."
        )
    absent = tuple(silent) if len(skipped) else ()
    if absent:
        notify(f"No new reading for {counted(len(absent), 'meter')}: {listing(absent)}.")
    return Delivery(int(steps[-1]) + 1, unknown, absent)


def _check_jumps(steps: Indices, shares: Array, timeline: Timeline) -> None:
    """Refuse what looks like a wrong date, since every step before it would be lost for good.

    `steps` are the last step learned, then those with a new reading. `shares` say how many of the
    meters have one at each of those.
    """
    jumps = np.diff(steps) - 1
    too_long = jumps > MOST_SKIPPED_SEASONS * timeline.steps(timeline.season)
    # Readings are stray if they come after a gap of over half a day, and few others follow.
    following = np.arange(len(jumps), 0, -1)
    stray = (2 * jumps > timeline.window) & (4 * following <= max(timeline.window, 4))
    stray[:1] = False  # A file may well start late and be short.
    # A longer jump needs more to bear it out: a whole day's readings, for ten days.
    support = shares[::-1].cumsum()[::-1]
    unsupported = (jumps > 2 * timeline.window) & (jumps > LONGEST_JUMP * support)
    if len(wrong := np.flatnonzero(too_long | stray | unsupported)):
        before, after = timeline.grid.times_at(steps[wrong[0] : wrong[0] + 2])
        raise InputError(
            f"The load jumps from {before} to {after}. Check that date. If it is right, send the "
            "readings in between, or pass --accept-gap to go on without them."
        )
