"""Believing, on the user's word, meters whose readings the screen has set aside."""

from collections.abc import Sequence

import attrs
import numpy as np
import pandas as pd

from hplug_core.daily.enrolling import with_meters
from hplug_core.daily.learning import journal_of
from hplug_core.errors import InputError, listing, suggestion
from hplug_core.meters.meters import Meters
from hplug_core.meters.screening import REASONS, SENTINEL
from hplug_core.runtime.notices import notify
from hplug_core.state.file import Saved

EVERY_METER = "*"
LONGEST_PAUSE_DAYS = 3
"""Suspects this close together belong to one change, which may well pause over a weekend."""


def trust(saved: Saved, names: Sequence[str], window: range, stop: int) -> tuple[Saved, int]:
    """The state that believes these meters up to step `stop`, and the first step that this changes.

    Each is believed from the start of its present change, as far back as the `window` of steps
    that can be corrected. An earlier spike stays set aside.
    """
    engine, ids = saved.engine, saved.engine.meters.ids
    if unknown := sorted(set(names) - {*ids, EVERY_METER}):
        raise InputError(
            f"--trust names {listing(unknown)}, which the state has no meter for. "
            f"{suggestion(unknown[0], ids)}"
        )
    if engine.meters.screen is None:
        notify("--trust changes nothing, since this state sets no readings aside.")
        return saved, window.stop
    rows = np.flatnonzero(pd.Index(ids).isin(names) | (EVERY_METER in names))

    since = np.full(len(ids), window.stop)
    suspects = engine.scores.suspects
    suspects = suspects[(suspects.reasons != SENTINEL) & (suspects.steps >= window.start)]
    pause = LONGEST_PAUSE_DAYS * engine.timeline.calendar.slots
    for step in np.unique(suspects.steps)[::-1]:
        meters = suspects.meters[suspects.steps == step]
        since[meters[since[meters] - step <= pause]] = step
    settled = journal_of(saved).anchor.position

    def trusting(meters: Meters) -> Meters:
        screen = meters.screen and meters.screen.trusting(rows, since[rows], stop, settled)
        return attrs.evolve(meters, screen=screen)

    first = int(since[rows].min())
    notify(
        f"Trusted {listing(ids[row] for row in rows)}: the readings from "
        f"{engine.timeline.grid.time(first)} on are believed, and the habits are learned anew."
    )
    return with_meters(saved, trusting), first


def offer_trust(flagged: pd.DataFrame) -> None:
    """Say how to have these meters' suspects believed."""
    if len(meters := flagged["series"][flagged["reason"] != REASONS[SENTINEL]].unique()):
        notify(
            f"If the change in {listing(meters)} is real, such as a new customer or a shutdown, "
            f"`hplug update --trust {meters[0]}` believes it at once."
        )
