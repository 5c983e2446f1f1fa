"""Events, and the line of them that leads to a state."""

import hashlib
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import attrs
import pandas as pd

FIT, REFIT, UPDATE, ROLLBACK, FOUND, ISSUE = "fit", "refit", "update", "rollback", "found", "issue"
OF_THE_STATE = (FIT, REFIT, UPDATE, ROLLBACK, FOUND)
"""A state is "found" when it was made or changed off the record."""


@attrs.frozen(kw_only=True)
class Event:
    """One row of the table ``hplug_events``."""

    number: int
    time: pd.Timestamp
    """When it happened, in UTC."""
    kind: str
    model: int | None
    notices: list[str]
    details: dict[str, Any]
    key: str
    """The name of the folder of its tables."""
    job: str
    """Shared by the changes that were saved at once."""
    parent: int | None
    """The event that made the state which this one started from. For a rollback, returned to."""
    origin: str | None
    state: str | None
    previous_state: str | None
    """The fingerprints of the state file, after and before."""


def fingerprint(path: Path) -> str | None:
    """A digest of a state's content, or None if there is no file.

    A state is a zip file, whose list of members has a checksum of each. So little need be read.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            members = [(item.filename, item.CRC, item.file_size) for item in archive.infolist()]
        return hashlib.sha256(repr(members).encode()).hexdigest()[:20]
    except FileNotFoundError:
        return None
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:20]


def maker_of(events: Sequence[Event], state: str | None) -> Event | None:
    """The latest event that left the state with this fingerprint."""
    return next((event for event in reversed(events) if state and event.state == state), None)


def lineage(events: Sequence[Event], last: Event | None) -> Iterator[Event]:
    """`last` and all that led to it, the latest first. What a rollback undid is not among them."""
    by_number = {event.number: event for event in events}
    while last is not None:
        if last.kind != ROLLBACK:
            yield last
        last = None if last.parent is None else by_number[last.parent]


def learned_from(events: Sequence[Event], state: str | None, origin: str) -> list[Event]:
    """The events whose deliveries make up a state's history, oldest first.

    They start with its fit, unless that was off the record.
    """
    last = maker_of(events, state) or next(reversed(events), None)
    line: list[Event] = []
    for event in lineage(events, last):
        follows_refit = bool(line) and line[-1].kind == REFIT
        if event.origin != (line[-1].origin if line else origin) and not follows_refit:
            break
        line.append(event)
        if event.kind == FIT:
            break
    return line[::-1]
