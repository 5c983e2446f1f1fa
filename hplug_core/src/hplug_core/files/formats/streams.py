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
                    stream = stack.enter_context(codec(stream))
            yield stream

    def start(self, size: int) -> bytes:
        with self.open() as stream:
            return stream.read(size)

    def seekable(self) -> str | IO[bytes]:
        """For formats read out of order: the path, a URL's stream, or what it unpacks to."""
        with self.open() as stream:
            if not isinstance(stream, io.BufferedReader):
                return io.BytesIO(stream.read())
        return str(self.path) if isinstance(self.path, Path) else self.path.open("rb")


def files_in(path: Path | Remote) -> list[File]:
    """The members of a zip archive, or else the file itself."""
    with path.open("rb") as stream:
        if stream.read(4) != _ZIP:
            return [File(path)]
    try:
        with path.open("rb") as stream, zipfile.ZipFile(stream) as archive:
            members = sorted(archive.namelist())
    except (NotImplementedError, ValueError) as error:
        raise zipfile.BadZipFile(error) from None
    if _WORKBOOK_PARTS & set(members):
        return [File(path)]
    files = [File(path, member) for member in members if _holds_data(member)]
    if not files:
        raise InputError("the archive holds no data files.")
    return files


def _holds_data(member: str) -> bool:
    name = PurePosixPath(member).name.lower()
    return not (member.endswith("/") or name.startswith((".", "readme", "license", "licence")))
