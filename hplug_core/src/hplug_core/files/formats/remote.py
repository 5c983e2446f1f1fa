"""Files at a URL, through fsspec."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import PurePosixPath
from typing import Any

import attrs

from hplug_core.errors import HplugError, InputError

_BLOCK = 2**21


def is_url(text: object) -> bool:
    return isinstance(text, str) and "://" in text


@attrs.frozen
class Remote:
    """What a reader needs of a path."""

    place: str
    """The URL that the user gave, which says how to connect."""
    path: str

    def __str__(self) -> str:
        return f"{self.place.partition('://')[0]}://{self.path.rpartition('://')[2]}"

    @property
    def name(self) -> str:
        return PurePosixPath(self.path).name

    def open(self, mode: str) -> io.BufferedReader:
        with reaching():
            file = filesystem(self.place)[0].open(self.path, mode, block_size=_BLOCK)
        return io.BufferedReader(_RemoteStream(file))


class _RemoteStream(io.RawIOBase):
    """Keeps a fault of the connection from being taken for one of the file."""

    def __init__(self, file: Any) -> None:
        self._file = file

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        with reaching():
            return int(self._file.seek(offset, whence))

    def readinto(self, buffer: Any) -> int:
        with reaching():
            data = self._file.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def close(self) -> None:
        self._file.close()
        super().close()


def filesystem(url: str) -> tuple[Any, str]:
    """A URL's file system and its path there. Credentials come from the store's usual places."""
    try:
        from fsspec import url_to_fs
    except ImportError:
        raise InputError(
            'a URL needs fsspec. Run `pip install ".[dask]"` in a checkout of hplug.'
        ) from None
    try:
        system, path = url_to_fs(url)
    except (ImportError, ValueError) as error:
        raise InputError(f"fsspec cannot open such a URL: {str(error).rstrip('.')}.") from None
    return system, path


def find(url: str) -> tuple[list[Remote], bool]:
    """The files that a URL names, and whether it is their folder."""
    system, path = filesystem(url)
    with reaching():
        system.invalidate_cache()
        is_pattern = any(mark in path for mark in "*?[") and not system.exists(path)
        if is_pattern:
            entries = system.glob(path, detail=True)
            paths = [name for name, entry in entries.items() if entry["type"] == "file"]
        elif system.isfile(path):
            return [Remote(url, path)], False
        else:
            paths = [name for name in system.find(path) if _holds_data(name[len(path) :])]
    if not paths:
        raise InputError(
            "no file matches this pattern." if is_pattern else "there is no such file."
        )
    return [Remote(url, name) for name in sorted(paths)], not is_pattern


def _holds_data(relative_path: str) -> bool:
    """Whether it is neither a folder nor a mark of the program that wrote the folder."""
    parts = relative_path.split("/")
    return bool(parts[-1]) and not any(part.startswith((".", "_")) for part in parts)


@contextmanager
def reaching(fault: type[HplugError] = InputError, name: str = "") -> Iterator[None]:
    """Each store's library raises errors of its own."""
    try:
        yield
    except (HplugError, MemoryError):
        raise
    except Exception as error:
        raise fault(
            f"{name}cannot be reached ({type(error).__name__}: {str(error).strip()[:200]}). "
            "Check the address, and the credentials of each machine that uses it."
        ) from None
