"""Putting a state back to what it was before its last change."""

import os
import shutil
from pathlib import Path

from hplug_core import Forecaster, HplugError, InputError, Registry, lock_state, replacing
from hplug_operations.ledger.events import FOUND, ROLLBACK, Event, fingerprint, lineage, maker_of
from hplug_operations.ledger.keeper import Keeper
from hplug_operations.ledger.recording import leaving_pending


def rollback(
    state: str | os.PathLike[str], *, registry: Registry | None = None, wait: float = 60.0
) -> Event:
    """Undo the last fit, refit or update, and give its event. Each further call undoes one more.

    What it delivered no longer counts for a refit. What was issued stays on record.
    """
    path = Path(state)
    keeper = Keeper.of(path)
    if not keeper.folder.exists:
        Forecaster.load(path, registry=registry)  # Says if there is no such state.
        raise InputError(f"{path} has no ledger, so no earlier state is kept.")
    with lock_state(path, wait), keeper.writing(None):
        keeper.settle()
        events, current = keeper.changes(), fingerprint(path)
        last = maker_of(events, current)
        if last is None and events and not _opens(path, registry):
            last = events[-1]
        line = list(lineage(events, last))
        if not line or line[0].kind == FOUND:
            raise InputError(
                f"The last change of {path} is not in its ledger, so it cannot be undone. It was "
                "made with --no-record, by an earlier release, or by copying a file over it."
            )
        undone = [event for event in line if event.job == line[0].job][-1]
        if undone.previous_state is None:
            raise InputError(
                f"There was no state at {path} before this fit, so none to go back to."
            )
        kept = keeper.folder.kept_state(undone.previous_state)
        if fingerprint(kept) != undone.previous_state:
            raise InputError(
                f"The state from before this {undone.kind} is no longer kept. [ledger] rollbacks "
                "says how many are. Send the right readings with `hplug update`, or refit."
            )
        restored = Forecaster.load(kept, registry=registry)

        if current is not None:
            keeper.folder.keep_state(current)
        entry = keeper.folder.new_entry()
        try:
            entry.write(
                ROLLBACK,
                origin=restored.origin,
                previous_state=current,
                parent=undone.parent,
                details={"undone": [event.number for event in line if event.job == undone.job]},
            )
            with replacing(path) as draft:
                shutil.copy(kept, draft)
        except BaseException:
            keeper.folder.resolve_entries()
            raise
        with leaving_pending(keeper, "This rollback"):
            entry.confirm(undone.previous_state)
            keeper.settle()
    return undone


def _opens(path: Path, registry: Registry | None) -> bool:
    try:
        Forecaster.load(path, registry=registry)
    except HplugError:
        return False
    return True
