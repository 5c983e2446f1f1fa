"""Somewhere to keep arrays: memory at first, and then a temporary file."""

import tempfile
import threading
import weakref
from typing import IO, Any

import attrs
import numpy as np
from numpy.typing import NDArray

from hplug_core.errors import InputError
from hplug_core.protocols import Indices

MEMORY = 400 * 2**20
"""The bytes of readings that stay in memory."""


class Spool:
    """The file is read, not mapped, because mapped pages count as the process's own memory."""

    def __init__(self) -> None:
        self._room = MEMORY
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def has_room(self, array: NDArray[Any]) -> bool:
        return array.nbytes <= self._room

    def keep(self, array: NDArray[Any]) -> "Kept":
        if self.has_room(array):
            self._room -= array.nbytes
            return InMemory(array)
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(prefix="hplug-")  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            offset = self._file.seek(0, 2)
            self._file.write(np.ascontiguousarray(array).data)
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"its readings do not fit in memory, and the temporary folder failed: "
                f"{error.strerror}. Set the environment variable TMPDIR to a folder with room."
            ) from None
        return OnDisk(self, offset, array.dtype, array.shape[1:])

    def read_into(self, out: NDArray[Any], offset: int) -> None:
        file: Any = self._file
        with self._lock:
            file.seek(offset)
            file.readinto(out.data)


@attrs.frozen(eq=False)
class InMemory:
    array: NDArray[Any]

    def ranges(self, starts: Indices, stops: Indices) -> NDArray[Any]:
        """These ranges of the first axis, joined. The result can be a view."""
        parts = [self.array[start:stop] for start, stop in _merged(starts, stops)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)


@attrs.frozen(eq=False)
class OnDisk:
    spool: Spool
    offset: int
    dtype: np.dtype[Any]
    row_shape: tuple[int, ...]

    def ranges(self, starts: Indices, stops: Indices) -> NDArray[Any]:
        out = np.empty((int((stops - starts).sum()), *self.row_shape), self.dtype)
        done = 0
        for start, stop in _merged(starts, stops):
            self.spool.read_into(
                out[done : done + stop - start], self.offset + start * out[:1].nbytes
            )
            done += stop - start
        return out


Kept = InMemory | OnDisk


def _merged(starts: Indices, stops: Indices) -> list[tuple[int, int]]:
    """Join the ranges that touch, so that consecutive meters take one read."""
    breaks = starts[1:] != stops[:-1]
    firsts, lasts = starts[np.r_[True, breaks]], stops[np.r_[breaks, True]]
    return list(zip(firsts.tolist(), lasts.tolist(), strict=True))
