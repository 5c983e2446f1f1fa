"""The folder ``STATE.ledger``, and how an event gets into it whatever stops the job.

An event is first put in ``pending`` with its tables, and with the look of the file that the job is
about to write. Once that file is written the event is marked as done, and then it is entered in
the database. If the job dies in between, the next one sees from that file whether it happened.
"""

import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import attrs
import filelock
import pandas as pd

from hplug_core import BusyError, InputError, replacing
from hplug_operations.ledger.events import ISSUE, OF_THE_STATE, fingerprint

FORMAT = 1
WAIT = 60.0


def check_format(version: int) -> None:
    if version > FORMAT:
        raise InputError(
            f"The ledger has format {version}, and this hplug reads up to {FORMAT}. Upgrade hplug."
        )


@attrs.frozen
class PendingEntry:
    """An event that is not yet in the database, in a folder with its tables."""

    folder: Path

    @property
    def key(self) -> str:
        return self.folder.name.partition("-")[2]

    def write(self, kind: str, **fields: Any) -> None:
        """Call this after its tables are written: an entry without it is discarded."""
        now = pd.Timestamp.now("UTC").isoformat()
        usual = {"kind": kind, "time": now, "job": self.key, "notices": [], "details": {}}
        _write_json(self.folder / "event.json", usual | fields)

    def read(self) -> dict[str, Any]:
        return dict(json.loads((self.folder / "event.json").read_text("utf-8")))

    def confirm(self, state: str | None = None) -> None:
        """Mark it as done. The mark is an empty file, for which even a full disk has room."""
        (self.folder / f"done-{state or ''}").touch()

    @property
    def confirmed_state(self) -> str | None:
        """The fingerprint that it was confirmed with, or None if it is not done."""
        mark = next(self.folder.glob("done-*"), None)
        return None if mark is None else mark.name.removeprefix("done-")

    def discard(self) -> None:
        (self.folder / "event.json").unlink(missing_ok=True)
        shutil.rmtree(self.folder, ignore_errors=True)


@attrs.frozen
class LedgerFolder:
    """The files of one state's ledger."""

    state: Path
    path: Path

    @classmethod
    def beside(cls, state: Path) -> Self:
        state = state.resolve()
        return cls(state, state.with_name(f"{state.name}.ledger"))

    @property
    def exists(self) -> bool:
        return (self.path / "ledger.json").is_file()

    @property
    def is_held(self) -> bool:
        """Whether this thread has the lock, so that a pending event may be its own."""
        return self._lock.is_locked

    @property
    def _lock(self) -> filelock.BaseFileLock:
        return filelock.FileLock(self.path / "lock", mode=0o666, is_singleton=True)

    @contextmanager
    def locked(self, wait: float = WAIT) -> Iterator[None]:
        """A thread that holds the lock may take it again. The system frees it if the job dies."""
        if not self.path.exists() and self.state.exists():
            # The readings in it are no less private than the state.
            mode = self.state.stat().st_mode & 0o666
            self.path.mkdir(mode | (mode & 0o444) >> 2 | 0o700, exist_ok=True)
        self.path.mkdir(parents=True, exist_ok=True)
        lock = self._lock
        try:
            holding = lock.acquire(timeout=wait)
        except filelock.Timeout:
            raise BusyError(f"{self.path} is held by another process.") from None
        with holding:
            yield

    def identity(self) -> dict[str, Any]:
        """Its ``id`` in the database, the ``url`` of that, and the path of its ``state``."""
        try:
            identity = dict(json.loads((self.path / "ledger.json").read_text("utf-8")))
            version = int(identity["format"])
        except (KeyError, TypeError, ValueError):
            raise InputError(
                f"{self.path / 'ledger.json'} is damaged. Restore the ledger from a backup, or "
                "move its folder away to start a new one."
            ) from None
        check_format(version)
        return identity

    def identify(self, url: str | None, ledger: str | None = None) -> None:
        identity = {"id": ledger or uuid.uuid4().hex, "url": url, "state": str(self.state)}
        _write_json(self.path / "ledger.json", {"format": FORMAT, **identity})

    def tables(self, key: str) -> Path:
        return self.path / "tables" / key

    def entries(self) -> list[PendingEntry]:
        return [PendingEntry(folder) for folder in sorted(self.path.glob("pending/*-*"))]

    def new_entry(self) -> PendingEntry:
        places = (int(entry.folder.name.partition("-")[0]) for entry in self.entries())
        folder = self.path / "pending" / f"{max(places, default=0) + 1:09}-{uuid.uuid4().hex}"
        folder.mkdir(parents=True)
        return PendingEntry(folder)

    def resolve_entries(self) -> None:
        """Confirm or discard what dead jobs left. Only for the holder of the lock."""
        for entry in self.entries():
            if not (entry.folder / "event.json").exists():
                entry.discard()
            elif entry.confirmed_state is None:
                self._resolve(entry)

    def _resolve(self, entry: PendingEntry) -> None:
        event = entry.read()
        if event["kind"] in OF_THE_STATE:
            state = fingerprint(self.state)
            if state in (event["previous_state"], None):
                entry.discard()
            else:
                entry.confirm(state)
        elif event["kind"] == ISSUE and event["file"] and not was_written(*event["file"]):
            entry.discard()
        else:  # Of a database or a pipe it cannot be told, and a forecast may well be out.
            entry.confirm()

    def file_away(self, entry: PendingEntry) -> None:
        """Move the tables of an entry that is now in the database to their lasting place."""
        target = self.tables(entry.key)
        target.parent.mkdir(exist_ok=True)
        entry.folder.rename(target)
        for mark in (target / "event.json", *target.glob("done-*")):
            mark.unlink()

    def kept_state(self, state: str) -> Path:
        return self.path / "states" / f"{state}.hplug"

    def keep_state(self, state: str) -> Path:
        """Keep the state as it is now. A state is replaced and never rewritten, so a link does."""
        kept = self.kept_state(state)
        kept.parent.mkdir(exist_ok=True)
        # A link that a dead job left would have followed any later copying over the state.
        if fingerprint(kept) != state:
            kept.unlink(missing_ok=True)
            try:
                os.link(self.state, kept)
            except OSError:  # Some file systems have no links.
                with replacing(kept) as draft:
                    shutil.copy(self.state, draft)
        return kept


def look_of(path: Path) -> list[int] | None:
    """Enough to tell that a file was replaced."""
    try:
        status = path.stat()
    except OSError:
        return None
    return [status.st_ino, status.st_mtime_ns, status.st_size]


def was_written(path: str, look_before: list[int] | None) -> bool:
    return look_of(Path(path)) not in (None, look_before)


def _write_json(path: Path, content: dict[str, Any]) -> None:
    with replacing(path) as draft:
        draft.write_text(json.dumps(content, default=str), encoding="utf-8")
