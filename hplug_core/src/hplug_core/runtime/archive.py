"""Plain data in one zip file: a JSON member, and the arrays that it points to in ``arrays.bin``.

Each page of a paged array is a member of its own. Reading builds only dicts, lists, numbers, text,
bytes and arrays, so it runs no code.
"""

import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import IO, Any, SupportsBytes

import attrs
import numpy as np
from scipy import sparse

from hplug_core.errors import DAMAGE_CURE, InputError
from hplug_core.runtime.paged import ROWS, Paged

_KINDS = "biufcUSMm"
"""The dtypes that hold no Python objects."""
_TAGS = ("$array", "$bytes", "$pairs", "$tuple", "$scalar", "$sparse", "$paged")
_ALIGNMENT = 16
"""Each array starts at a multiple of this many bytes. It is part of the saved form."""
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


@attrs.define
class _Encoder:
    """Turns plain data into JSON values, and collects the arrays that those point to."""

    chunks: list[bytes | np.ndarray] = attrs.field(factory=list)
    size: int = 0
    paged: list[Paged] = attrs.field(factory=list)

    def _store(self, data: bytes | np.ndarray) -> list[int]:
        """Give the data a place in ``arrays.bin``, and return its start and stop."""
        padding = -self.size % _ALIGNMENT
        self.chunks.extend([bytes(padding), data])
        start = self.size + padding
        self.size = start + (len(data) if isinstance(data, bytes) else data.nbytes)
        return [start, self.size]

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in _KINDS:
            tag = "$array" if isinstance(value, np.ndarray) else "$scalar"
            return {tag: [value.dtype.str, value.shape, *self._store(np.asarray(value))]}
        if isinstance(value, str | int | float | None):
            return value
        if isinstance(value, Mapping):
            if all(isinstance(key, str) and key not in _TAGS for key in value):
                return {key: self.encode(item) for key, item in value.items()}
            return {
                "$pairs": [[self.encode(key), self.encode(item)] for key, item in value.items()]
            }
        if isinstance(value, sparse.csr_array):
            parts = [value.data, value.indices, value.indptr, list(map(int, value.shape))]
            return {"$sparse": self.encode(parts)}
        if isinstance(value, Paged):
            self.paged.append(value)
            return {"$paged": [value.dtype.str, value.shape, len(self.paged) - 1]}
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        if isinstance(value, tuple):
            return {"$tuple": [self.encode(item) for item in value]}
        if isinstance(value, SupportsBytes):
            return {"$bytes": self._store(bytes(value))}
        kind = "an array of objects" if isinstance(value, np.ndarray) else type(value).__name__
        raise NotPlainError(f"{kind} is not an array of numbers, a JSON value or bytes")


def write_archive(content: Any, file: IO[bytes], json_name: str = "state.json") -> None:
    """`json_name` names the first member, which tells one kind of file from another."""
    encoder = _Encoder()
    text = json.dumps(encoder.encode(content), separators=(",", ":"))
    with zipfile.ZipFile(file, "w") as archive:
        # The members carry no date, so that equal states are equal files.
        archive.writestr(zipfile.ZipInfo(json_name), text)
        with archive.open(zipfile.ZipInfo("arrays.bin"), "w", force_zip64=True) as member:
            for chunk in encoder.chunks:
                member.write(chunk if isinstance(chunk, bytes) else chunk.tobytes())
        for number, array in enumerate(encoder.paged):
            for rows, page in array.pages():
                archive.writestr(zipfile.ZipInfo(f"pages/{number}/{rows[0]}"), page.tobytes())


def read_archive(source: Path | IO[bytes], json_name: str = "state.json") -> Any:
    """A member is checked against its checksum as it is read: a large array's, when it is used."""

    def decode(table: dict[str, Any]) -> Any:
        match next(iter(table.items()), None):
            case ("$array" | "$scalar" as tag, [dtype, shape, start, stop]):
                if np.dtype(dtype).kind not in _KINDS:
                    raise ValueError("an array does not match its description")
                array = np.frombuffer(arrays[start:stop], dtype).reshape(shape).copy()
                return array if tag == "$array" else array[()]
            case ("$sparse", [data, indices, pointers, [rows, columns]]):
                matrix = sparse.csr_array((data, indices, pointers), shape=(rows, columns))
                matrix.check_format(full_check=True)
                return matrix
            case ("$paged", [dtype, [rows, columns], number]):
                return _read_paged(archive, number, (rows, columns), np.dtype(dtype))
            case ("$bytes", [start, stop]):
                return bytes(arrays[start:stop])
            case ("$tuple", items):
                return tuple(items)
            case ("$pairs", pairs):
                return dict(pairs)
        return table

    try:
        # Large paged arrays keep it open. It closes itself once nothing refers to it.
        archive = zipfile.ZipFile(source)
        arrays = memoryview(archive.read("arrays.bin"))
        return json.loads(archive.read(json_name), object_hook=decode)
    except _FAULTS as error:
        if isinstance(error, OSError) and error.filename:  # It could not even be opened.
            raise
        raise DamagedError(str(error)) from error


def through_archive(content: Any) -> Any:
    """The content as it would come back from a file."""
    file = BytesIO()
    write_archive(content, file)
    return read_archive(file)


def _read_paged(
    archive: zipfile.ZipFile, number: int, shape: tuple[int, int], dtype: np.dtype
) -> Paged:
    """A large array stays in the open file, which is the same even once another takes its name."""
    names = []
    for first in range(0, shape[0], ROWS):
        names.append(f"pages/{number}/{first}")
        size = min(ROWS, shape[0] - first) * shape[1] * dtype.itemsize
        if dtype.kind not in "bf" or archive.getinfo(names[-1]).file_size != size:
            raise ValueError("a page does not match its description")
    array = Paged.full(shape, dtype.type().item())
    if array.is_large and _CAN_REPLACE_OPEN_FILES:
        return Paged(shape, dtype, [partial(_read_later, archive, name) for name in names])
    for rows, page in Paged(shape, dtype, [partial(archive.read, name) for name in names]).pages():
        array[rows] = page
    return array


def _read_later(archive: zipfile.ZipFile, name: str) -> bytes:
    try:
        return archive.read(name)
    except _FAULTS as error:
        raise InputError(
            f"{archive.filename} is corrupt, or was overwritten while it was open ({error}). "
            f"{DAMAGE_CURE}"
        ) from None
