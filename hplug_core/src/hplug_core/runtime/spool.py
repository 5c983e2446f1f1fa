"""Somewhere to keep arrays: memory at first, and then a temporary file."""

import math
import tempfile
import threading
import weakref
from functools import cached_property
from typing import IO, Any

import attrs
import numpy as np
from numpy.typing import NDArray

from hplug_core.errors import HplugError, WriteError

MOST_IN_MEMORY = 2**25
"""The bytes that stay in memory, of anything that grows with the meters but their readings."""


class Spool:
    """Leaves arrays in memory until they fill its `room`, in bytes, and writes the rest to a file.

    The file lasts as long as any array in it is used. It is read, not mapped, because mapped pages
    count as the process's own memory. If it cannot be written, the `fault` is raised.
    """

    def __init__(self, room: int, fault: type[HplugError] = WriteError) -> None:
        self._room = room
        self._fault = fault
        self._lock = threading.Lock()

    def has_room(self, array: NDArray[Any]) -> bool:
        return array.nbytes <= self._room

    def keep(self, array: NDArray[Any]) -> "Spooled":
        if self.has_room(array):
            self._room -= array.nbytes
            return array
        return self.write(array)

    def write(self, array: NDArray[Any]) -> "OnDisk":
        try:
            with self._lock:
                offset = self._file.seek(0, 2)
                self._file.write(np.ascontiguousarray(array).data)
                self._file.flush()
        except OSError as error:
            raise self._fault(
                f"The meters' readings cannot be kept in {tempfile.gettempdir()}: "
                f"{error.strerror}. Make room there, or point TMPDIR at another disk."
            ) from None
        return OnDisk(self, offset, array.dtype, array.shape)

    def read(self, offset: int, size: int) -> bytes:
        with self._lock:
            self._file.seek(offset)
            return self._file.read(size)

    @cached_property
    def _file(self) -> IO[bytes]:
        file = tempfile.TemporaryFile(prefix="hplug-")  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file


@attrs.frozen(eq=False)
class OnDisk:
    """An array in a spool's file. Slicing it reads those rows, which are not to be changed."""

    spool: Spool
    offset: int
    dtype: np.dtype[Any]
    shape: tuple[int, ...]

    def __getitem__(self, rows: slice) -> NDArray[Any]:
        start, stop, _ = rows.indices(self.shape[0])
        row_bytes = math.prod(self.shape[1:]) * self.dtype.itemsize
        data = self.spool.read(self.offset + start * row_bytes, (stop - start) * row_bytes)
        return np.frombuffer(data, self.dtype).reshape(stop - start, *self.shape[1:])


Spooled = NDArray[Any] | OnDisk
