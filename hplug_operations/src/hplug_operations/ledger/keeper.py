"""Keeping a ledger's folder and its database in step."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

import attrs

from hplug_core import BusyError, InputError, WriteError, expand_variables, notify
from hplug_operations.ledger import database as db
from hplug_operations.ledger.entering import enter
from hplug_operations.ledger.events import OF_THE_STATE, Event
from hplug_operations.ledger.folder import LedgerFolder, PendingEntry

READERS_WAIT = 2.0


@attrs.frozen
class Keeper:
    """Opens one state's ledger, to read or to write."""

    folder: LedgerFolder

    @classmethod
    def of(cls, state: Path) -> Self:
        return cls(LedgerFolder.beside(state))

    @contextmanager
    def reading(self) -> Iterator[db.LedgerRows]:
        """A reader first enters what a dead job left, unless it may not write or a job is live."""
        folder = self.folder
        if (folder.entries() or self._has_moved) and not folder.is_held:
            with suppress(OSError, BusyError, WriteError), folder.locked(READERS_WAIT):
                folder.resolve_entries()
                self.settle()
        with self.transaction() as rows:
            yield rows

    def changes(self) -> list[Event]:
        """The events that made or changed the state, oldest first."""
        if not self.folder.exists:
            return []
        with self.reading() as rows:
            return rows.events(db.EVENTS.c.kind.in_(OF_THE_STATE))

    @contextmanager
    def writing(self, url: str | None) -> Iterator[None]:
        """Hold the lock. If there is no ledger yet, one is made with this `url`."""
        folder, is_nested = self.folder, self.folder.is_held
        try:
            with folder.locked():
                if not folder.exists:
                    folder.identify(url)
                folder.identity()  # Refuses a later format.
                if not is_nested:
                    folder.resolve_entries()
                yield
        except OSError as error:
            raise WriteError(f"{folder.path} cannot be written: {error}.") from error

    def settle(self) -> None:
        """Enter the pending events that are done. Only for the holder of the lock."""
        if self._has_moved:
            self._part_from_original()
        for entry in self.folder.entries():
            if entry.confirmed_state is None:
                return
            event, identity = entry.read(), self.folder.identity()
            if event.get("url", identity["url"]) != identity["url"]:
                self._move(event["url"])
            self.enter(entry)

    def enter(self, entry: PendingEntry) -> None:
        with self.transaction() as rows:
            enter(rows, entry)
        self.folder.file_away(entry)

    @contextmanager
    def transaction(self) -> Iterator[db.LedgerRows]:
        identity = self.folder.identity()
        with db.transaction(self._database(identity["url"]), identity["id"]) as rows:
            yield rows

    @property
    def _has_moved(self) -> bool:
        return bool(self.folder.identity()["state"] != str(self.folder.state))

    def _part_from_original(self) -> None:
        """A copy of the folder gets rows of its own in a shared database, and a move keeps them."""
        identity = self.folder.identity()
        original, ledger = LedgerFolder.beside(Path(identity["state"])), identity["id"]
        if identity["url"] and original.exists and original.identity()["id"] == ledger:
            ledger = uuid.uuid4().hex
            with self.transaction() as rows:
                known = (each for each in rows.events() if self.folder.tables(each.key).exists())
                last = max((event.number for event in known), default=0)
                db.copy_rows(rows, attrs.evolve(rows, ledger=ledger), last)
        self.folder.identify(identity["url"], ledger)

    def _move(self, url: str | None) -> None:
        """Go on in another database, with all that the old one holds."""
        with self.transaction() as old, db.transaction(self._database(url), old.ledger) as new:
            db.copy_rows(old, new, old.highest(db.EVENTS.c.number))
        self.folder.identify(url, old.ledger)
        notify(f"The ledger's tables were copied to {url or 'its own folder'}, and go on there.")

    def _database(self, url: str | None) -> Any:
        try:
            return (
                expand_variables(url) if url else db.sqlite_url(self.folder.path / "ledger.sqlite")
            )
        except InputError as error:
            raise InputError(f"[ledger] url: {error}") from None
