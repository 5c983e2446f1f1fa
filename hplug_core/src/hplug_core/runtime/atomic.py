"""Replacing files so that a reader, or a crash, finds the old content or the new."""

import os
import shutil
import sys
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import filelock

from hplug_core.errors import InputError, WriteError

PATIENCE = 10.0 if sys.platform == "win32" else 0.0
"""The seconds to wait for a file that is open elsewhere, which Windows does not let us replace."""


@contextmanager
def replacing(target: Path, *, durable: bool = True) -> Iterator[Path]:
    """Lend a path to write; on success it replaces `target`, or the file that it links to."""
    target = target.resolve()
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.draft")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        if target.exists():  # What is private stays so while it is written.
            draft.touch(0o600)
        yield draft
        if durable:
            _flush(draft)
        if target.exists():
            _copy_owner(target, draft)
            shutil.copymode(target, draft)
        _move(draft, target)
    except OSError as error:
        raise WriteError(f"{target} cannot be written, and is unchanged: {error}") from error
    finally:
        with suppress(OSError):
            draft.unlink()
    if durable:
        with suppress(OSError):  # Windows cannot flush a folder.
            _flush(target.parent)


def remove_drafts(target: Path) -> None:
    """Delete what killed writers left behind. Only for the holder of the file's lock."""
    target = target.resolve()
    for path in target.parent.iterdir():
        if path.suffix == ".draft" and path.name[1:].rsplit(".", 2)[0] == target.name:
            with suppress(OSError):
                path.unlink()


@contextmanager
def replacing_files(folder: Path, owned: Iterable[str] = ()) -> Iterator[Path]:
    """Lend a folder to fill; on success its files move into `folder`.

    Files named in `owned` that were not written are removed, so that two runs never mix. A name
    that ends in a slash is a folder, which is replaced or removed whole.
    """
    check_folder(folder)
    is_new = not folder.exists()
    owned = set(owned)
    # On Windows, files from a folder of `tempfile`'s would stay closed to other users.
    draft = folder / f".draft-{uuid.uuid4().hex[:8]}"
    claim = ExitStack()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _remove_abandoned(folder)
        with suppress(NotImplementedError):  # With no locks here, no other run can take it either.
            claim.enter_context(_claimed(draft))
        draft.mkdir()
        yield draft
        written = {path.name for path in draft.iterdir()}
        for old in (folder / file for file in {*written, *owned}):
            if old.exists():
                _move(old, old)  # Finds a file that is open before any other has changed.
        for name in owned:
            if name.endswith("/") and (folder / name).exists():
                _move(folder / name, draft / f".old-{name}")
        for file in written:
            _move(draft / file, folder / file)
        for file in {name.removesuffix("/") for name in owned} - written:
            (folder / file).unlink(missing_ok=True)
    except OSError as error:
        raise WriteError(f"{folder} cannot be written: {error}") from error
    finally:
        shutil.rmtree(draft, ignore_errors=True)
        claim.close()
        if is_new:
            with suppress(OSError):  # It goes only if it is empty, as after a failure.
                folder.rmdir()


@contextmanager
def _claimed(draft: Path) -> Iterator[None]:
    """Hold a draft folder's lock, which the system frees if its holder is killed."""
    path = draft.with_name(f"{draft.name}.lock")
    lock = filelock.FileLock(path, mode=0o666)
    lock.acquire(timeout=0)
    try:
        yield
    finally:
        lock.release()
        with suppress(OSError):
            path.unlink()


def _remove_abandoned(folder: Path) -> None:
    """A run locks its draft before making it, so a draft that can be locked is a dead run's."""
    for draft in folder.glob(".draft-" + "[0-9a-f]" * 8):
        with suppress(OSError, NotImplementedError), _claimed(draft):  # A Timeout is an OSError.
            shutil.rmtree(draft)


def check_folder(folder: Path) -> None:
    """Refuse, before any long work, a folder that could not be written."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file, so the output cannot go to {folder}.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{folder}: you may not write there. Choose another folder.")


def check_file(path: Path) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file.")
    check_folder(path.parent)


def _copy_owner(source: Path, target: Path) -> None:
    """Only root may give a file away, but a member of its group may keep that."""
    if sys.platform == "win32":
        return
    status = source.stat()
    for owner in (status.st_uid, -1):
        with suppress(OSError):
            os.chown(target, owner, status.st_gid)
            break


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
        if sys.platform == "darwin":  # There, fsync stops at the drive's own cache.
            import fcntl

            with suppress(OSError):
                fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
    finally:
        os.close(descriptor)


def _move(source: Path, target: Path) -> None:
    deadline = time.monotonic() + PATIENCE
    while True:
        try:
            source.replace(target)
            return
        except PermissionError:
            if not PATIENCE:
                raise
            if time.monotonic() > deadline:
                raise PermissionError(
                    f"{target.name} is read-only, or open in another program. Close it there."
                ) from None
            time.sleep(PATIENCE / 100)
