"""Deleting the states and deliveries that a ledger need no longer keep."""

import pandas as pd

from hplug_operations.ledger.deliveries import expire
from hplug_operations.ledger.events import FIT, REFIT, ROLLBACK, UPDATE, lineage
from hplug_operations.ledger.keeper import Keeper
from hplug_operations.ledger.settings import LedgerSettings


def tidy(keeper: Keeper, settings: LedgerSettings, end: pd.Timestamp) -> None:
    """Only for the holder of the lock, once nothing is pending."""
    events = keeper.changes()
    undoable = {each.job: each for each in lineage(events, events[-1] if events else None)}
    kept = [
        *list(undoable.values())[: settings.rollbacks],
        *[event for event in events if event.kind in (FIT, REFIT)][-settings.rollbacks :],
        *[event for event in events if event.kind == ROLLBACK][-1:],
    ]
    wanted = {event.previous_state for event in kept}
    for path in keeper.folder.path.glob("states/*"):
        if path.stem not in wanted:
            path.unlink()
    # An update with a wrong date must not cost the history, so count from where it could be undone.
    starts = [event.details["start"] for event in kept if event.kind == UPDATE]
    times: list[pd.Timestamp] = [end, *(pd.Timestamp(start) for start in starts)]
    reached = min(times, key=lambda time: time.value)
    if (oldest := settings.oldest(reached)) is not None:
        expire(keeper.folder, events, oldest)
