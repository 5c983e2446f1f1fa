"""Opening a file's bytes. What a file is comes from its first bytes, never from its extension."""

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

import attrs
import pyarrow as pa

from hplug_core.errors import InputError
from hplug_core.files.formats.remote import Remote

ANY_RATIO_BYTES = 2**28
"""The size to which any compressed file may unpack."""
MOST_RATIO = 100
"""How many times its own size a file may unpack to, beyond that. Readings give about 3 to 30."""

_CODECS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda raw: pa.CompressedInputStream(raw, "zstd"),
    b"\x04\x22\x4d\x18": lambda raw: pa.CompressedInputStream(raw, "lz4"),
}
_ZIP = b"PK\3\4"
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype"}


@attrs.frozen
class File:
    """A file on disk or at a URL, or a member of a zip archive."""

    path: Path | Remote
    member: str | None = None

    @property
    def name(self) -> str:
        return f"{self.path}/{self.member}" if self.member else str(self.path)

    @property
    def stem(self) -> str:
        name = PurePosixPath(self.member or self.path.name)
        packed = name.suffix.lower() in (".gz", ".bz2", ".xz", ".zst", ".lz4")
        return PurePosixPath(name.stem).stem if packed else name.stem

    def absolute(self) -> "File":
        """As a process in another folder would name it."""
        return File(self.path.absolute(), self.member) if isinstance(self.path, Path) else self

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The content, decompressed."""
        with ExitStack() as stack:
            stream: Any = stack.enter_context(self.path.open("rb"))
            if self.member:
                archive = stack.enter_context(zipfile.ZipFile(stream))
                try:
                    stream = stack.enter_context(archive.open(self.member))
                except RuntimeError as error:
                    raise InputError(f"cannot be unpacked ({error}). Unzip it first.") from None
            start = stream.peek(8)
            for magic, codec in _CODECS.items():
                if start.startswith(magic):
                    if self.member:
                        packed = archive.getinfo(self.member).compress_size
                    else:
                        packed = stream.seek(0, io.SEEK_END)
                        stream.seek(0)
                    unpacked = _Unpacked(stack.enter_context(codec(stream)), packed)
                    stream = io.BufferedReader(unpacked)
            yield stream

    def start(self, size: int) -> bytes:
        with self.open() as stream:
            return stream.read(size)

    def seekable(self) -> str | IO[bytes]:
        """For formats read out of order: the path, a URL's stream, or what it unpacks to."""
        with self.open() as stream:
            if not isinstance(stream, io.BufferedReader) or isinstance(stream.raw, _Unpacked):
                return io.BytesIO(stream.read())
        return str(self.path) if isinstance(self.path, Path) else self.path.open("rb")


class _Unpacked(io.RawIOBase):
    """A codec's output, counted as it is read, since no codec states its size reliably."""

    def __init__(self, stream: IO[bytes], packed: int) -> None:
        self._stream, self._packed = stream, packed
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return self._stream.seekable()

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = self._stream.seek(offset, whence)
        return self._position

    def readinto(self, buffer: Any) -> int:
        data = self._stream.read(len(buffer))
        self._position += len(data)
        _check_unpacked(self._position, self._packed)
        buffer[: len(data)] = data
        return len(data)


def _check_unpacked(size: int, packed: int) -> None:
    if size > max(ANY_RATIO_BYTES, MOST_RATIO * packed):
        raise InputError(
            f"it unpacks to over {ANY_RATIO_BYTES // 2**20} MiB and over {MOST_RATIO} times its "
            "own size. If it is the right file, unpack it first, or save it as plain CSV."
        )


def files_in(path: Path | Remote) -> list[File]:
    """The members of a zip archive, or else the file itself."""
    with path.open("rb") as stream:
        if stream.read(4) != _ZIP:
            return [File(path)]
    try:
        with path.open("rb") as stream, zipfile.ZipFile(stream) as archive:
            members = sorted(archive.namelist())
            # zipfile never reads a member past the size that it states.
            size = sum(member.file_size for member in archive.infolist())
            packed = stream.seek(0, io.SEEK_END)
    except (NotImplementedError, ValueError) as error:
        raise zipfile.BadZipFile(error) from None
    _check_unpacked(size, packed)
    if _WORKBOOK_PARTS & set(members):
        return [File(path)]
    files = [File(path, member) for member in members if _holds_data(member)]
    if not files:
        raise InputError("the archive holds no data files.")
    return files


def _holds_data(member: str) -> bool:
    name = PurePosixPath(member).name.lower()
    return not (member.endswith("/") or name.startswith((".", "readme", "license", "licence")))
