"""Recording changes of the state, and issues, around the writing of their files."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import attrs
import pandas as pd

from hplug_core import Change, Forecaster, HplugError, Issue, WriteError, notify
from hplug_operations.ledger import database as db
from hplug_operations.ledger import readings
from hplug_operations.ledger.alarms import USUAL, usual_errors_now
from hplug_operations.ledger.deliveries import KeptHistory, learnable, write_delivery
from hplug_operations.ledger.events import ISSUE, UPDATE, Event, fingerprint, learned_from
from hplug_operations.ledger.folder import PendingEntry, look_of
from hplug_operations.ledger.frames import USED, write_frame
from hplug_operations.ledger.keeper import Keeper
from hplug_operations.ledger.settings import LedgerSettings
from hplug_operations.ledger.tidying import tidy

FAULTS = (HplugError, OSError)


@contextmanager
def recording_changes(
    forecaster: Forecaster, path: Path, changes: Sequence[Change]
) -> Iterator[None]:
    """A new model must not replace one that cannot be kept. Anything else goes on unrecorded."""
    keeper, settings = Keeper.of(path), LedgerSettings(**forecaster.table("ledger"))
    before = fingerprint(path)
    replaces_model = before is not None and changes[0].kind != UPDATE
    entries: list[PendingEntry] = []
    with ExitStack() as stack:
        try:
            line = _line_of(keeper, before, forecaster.origin, changes)
            has_usual = any(USUAL in event.details for event in line or ())
            usual = None if has_usual else usual_errors_now(forecaster)
            stack.enter_context(keeper.writing(settings.url))
            history = None
            if line is not None and not keeper.folder.entries():
                history = KeptHistory(keeper.folder, line, settings.oldest(changes[0].end))
            for change in changes:
                entries.append(entry := keeper.folder.new_entry())
                fields = _write_change(entry, change, forecaster, settings, history)
                if change is changes[-1]:
                    _write_nodes(entry, forecaster, changes)
                    fields["details"] |= {USUAL: usual} if usual else {}
                entry.write(change.kind, job=entries[0].key, previous_state=before, **fields)
                history = None  # It lacks this change, so the next cannot be told from it.
            kept = keeper.folder.keep_state(before) if before else None
        except FAULTS as error:
            _discard(entries)
            if replaces_model:
                raise WriteError(
                    f"{path} is unchanged, since its ledger cannot keep it. {_sentence(error)} "
                    "Mend that, or choose another name for the new state."
                ) from None
            notify(
                f"This {changes[0].kind} is not recorded. {_sentence(error)} For `hplug refit` to "
                "have its files, send them again with `hplug update` once that is mended."
            )
        try:
            yield
        except BaseException:
            with suppress(*FAULTS):
                if entries:
                    keeper.folder.resolve_entries()
            raise
        if not entries:
            return
        if replaces_model:
            notify(f"The state that was at {path} is kept as {kept}. `hplug rollback` restores it.")
        with leaving_pending(keeper, f"This {changes[0].kind}"):
            after = fingerprint(path)
            if after == before and not any(e.read()["details"]["delivered"] for e in entries):
                _discard(entries)
            for entry in entries:
                entry.confirm(after)
            keeper.settle()
            tidy(keeper, settings, changes[-1].end)


def _line_of(
    keeper: Keeper, state: str | None, origin: str, changes: Sequence[Change]
) -> list[Event] | None:
    """The events that an update follows. None for a new model, or if the database is down."""
    if any(change.kind != UPDATE for change in changes):
        return None
    try:
        return learned_from(keeper.changes(), state, origin)
    except FAULTS:
        return None


def _write_change(
    entry: PendingEntry,
    change: Change,
    forecaster: Forecaster,
    settings: LedgerSettings,
    history: KeptHistory | None,
) -> dict[str, Any]:
    """Write its tables, and give the fields of its event."""
    details: dict[str, Any] = {
        name: len(value) if name.endswith("_meters") else value
        for name, value in change.details.items()
    }
    details |= {"start": change.start.isoformat(), "end": change.end.isoformat()}
    fields: dict[str, Any] = {"origin": forecaster.origin, "notices": change.notices}
    fields["details"] = details
    first = change.start if details.get("keep_first") else settings.oldest(change.end)
    inputs = learnable(change.inputs, first, change.end)
    counter = None
    if change.kind == UPDATE:
        fields |= {"previous_origin": forecaster.origin, "previous_end": details["start"]}
        if inputs.load is not None:
            counter = readings.GapCounter(inputs.load, change.start)
            inputs = attrs.evolve(inputs, load=counter.load)
        if history is not None:
            with suppress(*FAULTS):  # If an old file is lost, all of the new one is kept.
                inputs = history.news(inputs, _overruling(change))
    else:
        fields["url"] = settings.url
    details["delivered"] = write_delivery(inputs, entry.folder)
    if counter is not None:
        write_frame(entry.folder, "gaps", counter.gaps(forecaster.meters, details["steps"]))
    write_frame(entry.folder, "flagged", change.flagged)
    return fields


def _overruling(change: Change) -> set[str]:
    """As in the state, an outside forecast with no issue time stands once it has come."""
    forecasts = change.inputs.forecasts
    is_dated = forecasts is not None and bool({"issued", "cutoff"} & set(forecasts))
    return {"load", "weather", "weather_forecasts", "covariates", *["forecasts"] * is_dated}


def _write_nodes(entry: PendingEntry, forecaster: Forecaster, changes: Sequence[Change]) -> None:
    """The nodes' load at the steps that these changes learned or corrected."""
    load = forecaster.recent_load()
    load = load[load.index >= min(change.revised_from for change in changes)]
    table = load.melt(var_name="unique_id", value_name="y", ignore_index=False).reset_index()
    write_frame(entry.folder, "nodes", table)


@contextmanager
def recording_issue(
    forecaster: Forecaster, path: Path, issue: Issue, targets: Mapping[str, Path | str]
) -> Iterator[None]:
    """Whatever keeps the issue from being recorded, its files are still written."""
    keeper, out = Keeper.of(path), targets.get("forecasts")
    file = out.absolute() if isinstance(out, Path) and out != Path("-") else None
    tables = {"issue": issue.forecasts, "flagged": issue.flagged}
    tables |= {name: getattr(issue.used, name) for name in USED}
    digest = _digest(forecaster.origin, tables)
    entries: list[PendingEntry] = []
    with ExitStack() as stack:
        try:
            stack.enter_context(keeper.writing(forecaster.table("ledger").get("url")))
            if not _is_latest_revision(keeper, issue.time, digest):
                entries.append(entry := keeper.folder.new_entry())
                for name, table in tables.items():
                    write_frame(entry.folder, name, table)
                entry.write(
                    ISSUE,
                    origin=forecaster.origin,
                    state=fingerprint(path),
                    notices=issue.notices,
                    details={"issued": issue.time.isoformat()},
                    digest=digest,
                    file=[str(file), look_of(file)] if file else None,
                )
        except FAULTS as error:
            _discard(entries)
            notify(f"This forecast is not recorded in the ledger. {_sentence(error)}")
        try:
            yield
        except BaseException:
            with suppress(*FAULTS):
                if entries and file:
                    keeper.folder.resolve_entries()
                else:
                    _discard(entries)
            raise
        if entries:
            with leaving_pending(keeper, "This forecast"):
                entries[0].confirm()
                keeper.settle()


def _is_latest_revision(keeper: Keeper, issued: pd.Timestamp, digest: str) -> bool:
    """A job that is run again, to the same result, makes no new revision."""
    try:
        keeper.settle()
        with keeper.transaction() as rows:
            revisions = rows.frame(db.ISSUES, db.ISSUES.c.issued == db.naive(issued))
    except FAULTS:
        return False
    return revisions.sort_values("revision")["digest"].tolist()[-1:] == [digest]


def _digest(origin: str, tables: Mapping[str, pd.DataFrame | None]) -> str:
    digest = hashlib.sha256(origin.encode())
    for table in tables.values():
        if table is not None:
            digest.update(repr(list(table)).encode())
            digest.update(pd.util.hash_pandas_object(table).to_numpy().tobytes())
    return digest.hexdigest()[:20]


@contextmanager
def leaving_pending(keeper: Keeper, subject: str) -> Iterator[None]:
    try:
        yield
    except FAULTS as error:
        notify(
            f"{subject} is not yet recorded in the ledger's tables. {_sentence(error)} It waits in "
            f"{keeper.folder.path}, and the next job enters it."
        )


def _discard(entries: list[PendingEntry]) -> None:
    """The last goes first, and what cannot go now is left to the next job."""
    while entries:
        with suppress(OSError):
            entries.pop().discard()


def _sentence(error: Exception) -> str:
    return f"{str(error).rstrip('.')}."
