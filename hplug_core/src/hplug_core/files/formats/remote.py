"""Files at a URL, through fsspec."""

import io
import os
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import urlsplit

import attrs

from hplug_core.errors import HplugError, InputError
from hplug_core.urls import is_url, shown, without_secrets

_BLOCK = 2**21
_PATIENCE = 300
"""The seconds for which a web server may stay silent."""


@attrs.frozen(repr=False)
class Remote:
    """What a reader needs of a path."""

    place: str
    """The URL that the user gave, which says how to connect."""
    path: str

    def __str__(self) -> str:
        scheme = self.place.partition("://")[0]
        return str(shown(self.path if is_url(self.path) else f"{scheme}://{self.path}"))

    @property
    def name(self) -> str:
        return PurePosixPath(self.path).name

    def open(self, mode: str) -> io.BufferedReader:
        with reaching(url=self.place):
            file = filesystem(self.place)[0].open(self.path, mode, block_size=_BLOCK)
        return io.BufferedReader(_RemoteStream(file))


@attrs.frozen(repr=False)
class Download(Remote):
    """A file on a web server, which each process fetches once, whole.

    A server need not give lengths or ranges, and may answer each request with other content.
    """

    @property
    def name(self) -> str:
        return PurePosixPath(urlsplit(self.path).path).name

    def open(self, mode: str) -> io.BufferedReader:
        return self._copy.open("rb")

    @cached_property
    def _copy(self) -> Path:
        system = filesystem(self.place)[0]
        from aiohttp import ClientTimeout

        # By default, aiohttp gives up on any download after five minutes.
        timeout = ClientTimeout(sock_connect=_PATIENCE, sock_read=_PATIENCE)
        client = {"timeout": timeout, **system.client_kwargs}
        system = type(system)(**{**system.storage_options, "client_kwargs": client})
        descriptor, name = tempfile.mkstemp(prefix="hplug-")
        weakref.finalize(self, _remove, Path(name))
        with os.fdopen(descriptor, "wb") as copy, reaching(url=self.place):
            try:
                system.get_file(self.path, copy)
            except FileNotFoundError:
                raise InputError("there is no such file.") from None
        return Path(name)


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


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
        cause = without_secrets(str(error), url).rstrip(".")
        raise InputError(f"fsspec cannot open such a URL: {cause}.") from None
    return system, path


def find(url: str) -> tuple[list[Remote], bool]:
    """The files that a URL names, and whether it is their folder."""
    is_web = url.startswith(("http://", "https://"))
    if is_web and "*" not in url.partition("?")[0].rpartition("@")[2]:
        return [Download(url, url)], False
    with reaching(url=url):
        system, path = filesystem(url)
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
    kind = Download if is_web else Remote
    return [kind(url, name) for name in sorted(paths)], not is_pattern


def _holds_data(relative_path: str) -> bool:
    """Whether it is neither a folder nor a mark of the program that wrote the folder."""
    parts = relative_path.split("/")
    return bool(parts[-1]) and not any(part.startswith((".", "_")) for part in parts)


@contextmanager
def reaching(fault: type[HplugError] = InputError, name: str = "", url: str = "") -> Iterator[None]:
    """Each store's library raises errors of its own."""
    try:
        yield
    except (HplugError, MemoryError):
        raise
    except Exception as error:
        cause = without_secrets(str(error).strip(), url)[:200]
        raise fault(
            f"{name}cannot be reached ({type(error).__name__}: {cause}). "
            "Check the address, and the credentials of each machine that uses it."
        ) from None
