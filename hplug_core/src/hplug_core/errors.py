"""The errors that hplug raises on purpose, and the wording that they share."""

import difflib
from collections.abc import Collection, Iterable
from itertools import islice
from typing import SupportsInt

from hplug_core.urls import without_secrets

REPORT_CURE = 'Run `pip install "./hplug_core[report]"` in a checkout of hplug.'
REFIT = "`hplug refit`, of hplug-operations,"
"""The cure for most that a state was not fitted with. A clause must follow it."""
DAMAGE_CURE = (
    "Restore it from a backup, or with `hplug rollback` if it has a ledger, or run `hplug fit`."
)


class HplugError(Exception):
    """A fault whose message is complete: the command line prints it with no traceback."""

    exit_code = 2

    def __init__(self, *args: object) -> None:
        super().__init__(*(without_secrets(arg) if isinstance(arg, str) else arg for arg in args))


class InputError(HplugError, ValueError):
    """A file, table, key or argument is wrong. The message names it and the cure."""


class PluginError(HplugError):
    """A plugin cannot be loaded, or broke its protocol. The message names its distribution."""


class BusyError(HplugError):
    """Another process holds the state file's lock."""

    exit_code = 3


class WriteError(HplugError):
    """The disk refused a write. What was there before is untouched."""

    exit_code = 4


def listing(names: Iterable[object], most: int = 5) -> str:
    """Quote the first few names and count the rest."""
    every = names if isinstance(names, Collection) else list(names)
    rest = f" and {len(every) - most:,} more" if len(every) > most else ""
    return ", ".join(f'"{name}"' for name in islice(every, most)) + rest


def counted(number: SupportsInt, noun: str) -> str:
    """Write "1 meter" or "1,200 meters"."""
    return f"{int(number):,} {noun}{'' if int(number) == 1 else 's'}"


def suggestion(given: str, known: Iterable[str]) -> str:
    """A sentence that offers the closest known name, or lists them when none is close."""
    by_case = {name.casefold(): name for name in known}
    if close := difflib.get_close_matches(given.casefold(), by_case, n=1):
        return f'Did you mean "{by_case[close[0]]}"?'
    return f"Choose from {listing(by_case.values(), 12)}." if by_case else "There are none."
