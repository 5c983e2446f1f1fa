"""Plain data in one zip file: ``state.json``, and the arrays that it points to in ``arrays.bin``.

Each page of a paged array is a member of its own. Reading builds only dicts, lists, numbers, text,
bytes and arrays, so it runs no code.
"""

import json
import math
import os
import struct
import weakref
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property, partial
from io import BufferedReader, BytesIO
from itertools import groupby, islice
from typing import IO, Any, SupportsBytes

import numpy as np
from scipy import sparse

from hplug_core.errors import InputError
from hplug_core.runtime.paged import ROWS, Page, Paged

_KINDS = "biufcUSMm"
"""The dtypes that hold no Python objects."""
_TAGS = ("$array", "$bytes", "$pairs", "$tuple", "$scalar", "$sparse", "$paged")
_JSON, _NUMPY, _MAPPING = str | int | float | None, np.ndarray | np.generic, dict | Mapping
_ALIGNMENT = 16
_LENGTHS_IN_HEADER = 26
"""Where a member's header has the lengths of its name and its extra field (APPNOTE 4.3.7)."""
_SMALL, _TOGETHER = 2**16, 1000
"""Arrays of fewer bytes are written together, this many at a time."""
_FAULTS = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)
_CAN_REPLACE_OPEN_FILES = os.name != "nt"


class NotPlainError(TypeError):
    """A value is not plain data."""


class DamagedError(Exception):
    """The file is not a whole archive."""


def write_archive(content: Any, file: IO[bytes]) -> None:
    chunks: list[Any] = []
    paged: list[Paged] = []
    size = 0

    def store(data: bytes | np.ndarray) -> list[int]:
        nonlocal size
        if not isinstance(data, bytes) and data.nbytes < _SMALL:
            data = data.tobytes()
        start = size + -size % _ALIGNMENT
        chunks.extend([bytes(start - size), data])
        size = start + (len(data) if isinstance(data, bytes) else data.nbytes)
        return [start, size]

    def encode(value: Any) -> Any:
        if isinstance(value, _NUMPY) and value.dtype.kind in _KINDS:
            tag = "$array" if isinstance(value, np.ndarray) else "$scalar"
            return {tag: [value.dtype.str, value.shape, *store(np.asarray(value))]}
        if isinstance(value, _JSON):
            return value
        if isinstance(value, _MAPPING):
            if all(isinstance(key, str) and key not in _TAGS for key in value):
                return {key: encode(item) for key, item in value.items()}
            return {"$pairs": [[encode(key), encode(item)] for key, item in value.items()]}
        if isinstance(value, sparse.csr_array):
            parts = [value.data, value.indices, value.indptr, list(map(int, value.shape))]
            return {"$sparse": encode(parts)}
        if isinstance(value, Paged):
            paged.append(value)
            return {"$paged": [value.dtype.str, value.shape, len(paged) - 1]}
        if isinstance(value, list):
            return [encode(item) for item in value]
        if isinstance(value, tuple):
            return {"$tuple": [encode(item) for item in value]}
        if isinstance(value, SupportsBytes):
            return {"$bytes": store(bytes(value))}
        kind = "an array of objects" if isinstance(value, np.ndarray) else type(value).__name__
        raise NotPlainError(f"{kind} is not an array of numbers, a JSON value or bytes")

    text = json.dumps(encode(content), separators=(",", ":"), check_circular=False)
    with zipfile.ZipFile(file, "w") as archive:
        # The members carry no date, so that equal states are equal files.
        archive.writestr(zipfile.ZipInfo("state.json"), text)
        with archive.open(zipfile.ZipInfo("arrays.bin"), "w", force_zip64=True) as member:
            for kind, run in groupby(chunks, type):
                if kind is bytes:
                    while some := list(islice(run, _TOGETHER)):
                        member.write(b"".join(some))
                else:
                    member.writelines(array.ravel().view(np.uint8).data for array in run)
        for number, array in enumerate(paged):
            for rows, page in array.pages():
                archive.writestr(zipfile.ZipInfo(f"pages/{number}/{rows[0]}"), page.tobytes())


def read_archive(file: BufferedReader | BytesIO) -> Any:
    """A member is checked against its checksum as it is read: a large array's, when it is used."""

    def decode(table: dict[str, Any]) -> Any:
        if (entry := next(iter(table.items()), None)) is None or entry[0] not in _TAGS:
            return table
        match entry:
            case ("$array" | "$scalar" as tag, [dtype, shape, start, stop]):
                kind = np.dtype(dtype)
                if kind.kind not in _KINDS or kind.itemsize * math.prod(shape) != stop - start:
                    raise ValueError("an array does not match its description")
                array = np.ndarray(shape, kind, blob[start:stop])
                array = array if array.flags.aligned else array.copy()
                return array if tag == "$array" else array[()]
            case ("$sparse", [data, indices, pointers, [rows, columns]]):
                matrix = sparse.csr_array((data, indices, pointers), shape=(rows, columns))
                matrix.check_format(full_check=True)
                return matrix
            case ("$paged", [dtype, [rows, columns], number]):
                return pages.array((rows, columns), np.dtype(dtype), number)
            case ("$bytes", [start, stop]):
                return bytes(blob[start:stop])
            case ("$tuple", items):
                return tuple(items)
            case ("$pairs", pairs):
                return dict(pairs)
        return table

    try:
        with zipfile.ZipFile(file) as archive, _whole(archive, "arrays.bin", file) as blob:
            pages = _Pages(archive, file)
            return json.loads(archive.read("state.json"), object_hook=decode)
    except _FAULTS as error:
        raise DamagedError(str(error)) from error


@contextmanager
def _whole(
    archive: zipfile.ZipFile, name: str, file: BufferedReader | BytesIO
) -> Iterator[memoryview]:
    """A member in memory that the arrays can share, and write to, with no second copy.

    Another thread checks it while the block runs.
    """
    member = archive.getinfo(name)
    if member.compress_type != zipfile.ZIP_STORED or member.file_size > file.seek(0, os.SEEK_END):
        yield memoryview(bytearray(archive.read(name)))
        return
    archive.open(member).close()  # This checks its header, which ends with two lengths.
    file.seek(member.header_offset + _LENGTHS_IN_HEADER)
    file.seek(sum(struct.unpack("<HH", file.read(4))), os.SEEK_CUR)
    blob = np.empty(member.file_size, np.uint8).data
    size = file.readinto(blob)
    with ThreadPoolExecutor(1) as pool:
        checksum = pool.submit(zlib.crc32, blob[:size])
        yield blob
    if (size, checksum.result()) != (member.file_size, member.CRC):
        raise zipfile.BadZipFile(f"Bad CRC-32 for file {name!r}")


class _Pages:
    """Makes an archive's paged arrays. The large ones stay in the file, where they can."""

    def __init__(self, archive: zipfile.ZipFile, file: IO[bytes]) -> None:
        self._archive, self._file = archive, file

    def array(self, shape: tuple[int, int], kind: np.dtype, number: int) -> Paged:
        names = {}
        for first in range(0, shape[0], ROWS):
            names[first] = name = f"pages/{number}/{first}"
            size = min(ROWS, shape[0] - first) * shape[1] * kind.itemsize
            if kind.kind not in "bf" or self._archive.getinfo(name).file_size != size:
                raise ValueError("a page does not match its description")
        array = Paged.full(shape, kind.type().item())
        if not array.is_large:
            read = (np.frombuffer(self._archive.read(name), kind) for name in names.values())
            sizes = ((len(rows), shape[1]) for rows, _ in array.pages())
            return Paged(shape, kind, list(map(np.reshape, read, sizes)))
        if _CAN_REPLACE_OPEN_FILES:
            pages: list[Page] = [partial(self._read, self._kept, name) for name in names.values()]
            return Paged(shape, kind, pages)
        for first, name in names.items():
            rows = np.arange(first, min(first + ROWS, shape[0]))
            array[rows] = np.frombuffer(self._archive.read(name), kind).reshape(len(rows), -1)
        return array

    @cached_property
    def _kept(self) -> zipfile.ZipFile:
        """It stays open, and so stays the same when another file takes its name."""
        own = os.fdopen(os.dup(self._file.fileno()), "rb")
        weakref.finalize(self, own.close)
        return zipfile.ZipFile(own)

    def _read(self, archive: zipfile.ZipFile, name: str) -> bytes:
        try:
            return archive.read(name)
        except _FAULTS as error:
            raise InputError(
                f"{self._file.name} is corrupt, or was overwritten while it was open ({error}). "
                "Restore it from a backup, or run `hplug fit` again."
            ) from None
