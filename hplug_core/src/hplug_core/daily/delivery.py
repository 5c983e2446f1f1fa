"""Comparing a new file of readings with what a running forecaster has already seen."""

import attrs
import numpy as np

from hplug_core.engine.issuing import MOST_SKIPPED_SEASONS
from hplug_core.errors import InputError, counted, listing, suggestion
from hplug_core.files.load.aligned import Aligned
from hplug_core.meters.meters import Meters
from hplug_core.meters.sources import Overlay, differs
from hplug_core.protocols import Indices
from hplug_core.runtime.notices import notify
from hplug_core.time.grid import Grid
from hplug_core.time.timeline import Timeline


@attrs.frozen
class Delivery:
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
    """The first step that is corrected, or else the first that is not yet learned."""


def compare(
    source: Aligned, kept: Overlay, older: Meters, grid: Grid, window: range, keep_first: bool
) -> Revisions:
    """Hold the readings against the `kept` ones, as far back as a season before `window`.

    Readings within `window`, which ends with the last step learned, can be corrected.
    """
    season, position = older.recent.shape[1], window.stop
    start = window.start - season
    first, opens = min(max(start, source.offset), position), window.start
    repeated, changed = 0, np.zeros((3, source.count), np.intp)  # Recent, old, and older still.
    earliest = position
    for rows, load in (
        source.blocks(first, position, "Comparing readings") if first < position else ()
    ):
        sent = kept.read(rows, first, position)
        if (lacking := kept.offset - first) > 0:
            before = np.where(older.recent_gaps[rows], np.nan, older.recent[rows])
            sent[:, :lacking] = before[:, season - lacking :]
        other = differs(load, sent)
        repeated += int((~np.isnan(load) & ~other).sum())
        old, recent = np.hsplit(other, [max(opens - first, 0)])
        changed[0, rows], changed[1, rows] = recent.sum(axis=1), old.sum(axis=1)
        if recent.any():
            earliest = min(earliest, max(opens, first) + int(recent.any(axis=0).argmax()))
    if source.offset < start:
        for rows, load in source.blocks(
            source.offset, min(start, source.stop), "Counting readings"
        ):
            changed[2, rows] = (~np.isnan(load)).sum(axis=1)

    def tell(counts: Indices, noun: str, sentence: str) -> None:
        if counts.any():
            meters = listing(older.ids[row] for row in np.flatnonzero(counts))
            notify(sentence.replace("{}", f"{counted(counts.sum(), noun)} of {meters}"))

    if repeated:
        notify(f"Skipped {counted(repeated, 'reading')} already learned.")
    noun = "revised or late reading"
    if keep_first:
        tell(changed[0], noun, "Ignored {}, since the first are kept.")
    else:
        tell(changed[0], noun, f"Applied {{}}, the first at {grid.time(earliest)}.")
    cure = "Run `hplug fit` on the corrected history to use them."
    tell(
        changed[1], noun, f"Ignored {{}} from before {grid.time(opens)}, too old to correct. {cure}"
    )
    tell(changed[2], "reading", f"Ignored {{}} from before {grid.time(start)}, too old to compare.")
    corrected = 0 if keep_first else int(changed[0].sum())
    return Revisions(
        repeated, int(changed[:2].sum()), corrected, earliest if corrected else position
    )


def examine(
    source: Aligned, meters: Meters, timeline: Timeline, position: int, dropped: tuple[str, ...]
) -> Delivery:
    """Find the new readings, and tell the user of anything odd."""
    grid = timeline.grid
    unknown = tuple(sorted(set(source.readings.meters) - {*meters.ids, *dropped}))
    if (source.rows < 0).all():
        raise InputError(
            f"The load has none of the state's meters, only {listing(source.readings.meters)}. "
            f"{suggestion(source.readings.meters[0], meters.ids)}"
        )
    first = max(position, source.offset)
    any_reading, silent = np.zeros(max(source.stop - first, 0), dtype=bool), []
    for rows, load in source.blocks(first, first + len(any_reading), "Checking readings"):
        any_reading |= ~np.isnan(load).all(axis=0)
        expected = meters.roster.active(rows, range(first, source.stop)).any(axis=1)
        silent += [meters.ids[row] for row in rows[np.isnan(load).all(axis=1) & expected]]
    steps = np.r_[position - 1, first + np.flatnonzero(any_reading)]
    jumps = np.diff(steps) - 1
    _check_jumps(steps, timeline)

    if unknown:
        notify(
            f"Ignored {counted(len(unknown), 'meter')} that the state does not know: "
            f"{listing(unknown)}. Pass a table that lists them with --meters."
        )
    if jumps.any():
        notify(
            f"No meter has a reading for {counted(jumps.sum(), 'step')}, the first at "
            f"{grid.time(int(steps[(jumps > 0).argmax()]) + 1)}. They are filled from the past, "
            "and nothing is learned from them."
        )
    absent = tuple(silent) if len(jumps) else ()
    if absent:
        notify(f"No new reading for {counted(len(absent), 'meter')}: {listing(absent)}.")
    return Delivery(int(steps[-1]) + 1, unknown, absent)


def _check_jumps(steps: Indices, timeline: Timeline) -> None:
    """Refuse what looks like a wrong date, since every step before it would be lost for good.

    `steps` are the last step learned, then those with a new reading.
    """
    jumps, following = np.diff(steps) - 1, np.arange(len(steps) - 1, 0, -1)
    too_long = jumps > MOST_SKIPPED_SEASONS * timeline.steps(timeline.season)
    stray = (2 * jumps > timeline.window) & (4 * following <= max(timeline.window, 4))
    stray[:1] = False  # A file may well start late and be short.
    if len(wrong := np.flatnonzero(too_long | stray)):
        before, after = (timeline.grid.time(int(steps[wrong[0] + i])) for i in (0, 1))
        cure = "send the readings from then on in a file of their own"
        if too_long[wrong[0]]:
            cure = "send the files in between, or run `hplug fit` again"
        raise InputError(
            f"The load jumps from {before} to {after}. Check that date; if it is right, {cure}."
        )
