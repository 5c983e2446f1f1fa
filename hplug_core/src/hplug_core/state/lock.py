"""The lock that keeps two writers off one state. The system frees it if its holder dies."""

import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from pathlib import Path

import filelock

from hplug_core.errors import BusyError, WriteError
from hplug_core.runtime.atomic import remove_drafts

_held: ContextVar[tuple[Path, ...]] = ContextVar("held", default=())


@contextmanager
def locked(path: Path, wait: float) -> Iterator[None]:
    target = path.resolve()
    with ExitStack() as stack:
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            if target not in _held.get():
                _acquire(target.with_name(f"{target.name}.lock"), wait, stack)
        except TimeoutError:
            raise BusyError(
                f"{path} is being updated by another process. Try again later."
            ) from None
        except OSError as error:
            raise WriteError(f"{path} cannot be locked: {error}") from None
        stack.callback(_held.reset, _held.set((*_held.get(), target)))
        remove_drafts(path)
        yield


def _acquire(name: Path, wait: float, stack: ExitStack) -> None:
    """Another user's lock file may be closed to writing, but reading is enough to lock it."""
    if os.name == "posix" and name.exists() and not os.access(name, os.W_OK):
        if os.access(name, os.R_OK):
            _lock_for_reader(stack.enter_context(name.open("rb")).fileno(), wait)
            return
        name.unlink()
    stack.enter_context(filelock.FileLock(name, wait, mode=0o666))


def _lock_for_reader(descriptor: int, wait: float) -> None:
    import fcntl

    deadline = time.monotonic() + wait
    while True:
        try:
            return fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            if time.monotonic() >= deadline:
                raise TimeoutError from None
            time.sleep(0.05)
