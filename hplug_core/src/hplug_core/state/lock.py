"""The lock that keeps two writers off one state. The system frees it if its holder dies."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import filelock

from hplug_core.errors import BusyError, WriteError
from hplug_core.runtime.atomic import remove_drafts


@contextmanager
def lock_state(path: Path, wait: float) -> Iterator[None]:
    """Keep other writers off a state. A thread that holds the lock may take it again."""
    lock_file = f"{path.resolve()}.lock"
    # The file outlives its holder, so its mode lets the next user lock it too.
    lock = filelock.FileLock(lock_file, mode=0o666, is_singleton=True)
    try:
        holding = lock.acquire(timeout=wait)
    except filelock.Timeout:
        raise BusyError(f"{path} is being updated by another process. Try again later.") from None
    except OSError as error:
        if isinstance(error, PermissionError) and os.path.lexists(lock_file):
            raise WriteError(
                f"{path} cannot be locked, because you may not write to {lock_file}. "
                "Have its owner make it writable, or delete it while no update is running."
            ) from None
        raise WriteError(f"{path} cannot be locked: {error}") from None
    with holding:
        remove_drafts(path)
        yield
