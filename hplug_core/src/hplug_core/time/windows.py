"""Windows and moving means along the first axis.

Each result is rounded the same way wherever its row lies in the block, so a run fed day by day
gives bit for bit what a run fed at once gives, and a tree never falls on the other side of a split.
"""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from hplug_core.protocols import Array

T = TypeVar("T", bound=np.generic)


def moving_mean(values: Array, count: int, every: int = 1) -> Array:
    """Row t holds the mean of `count` rows, `every` apart, that end at t; NaN if one is absent."""
    means = np.zeros(values.shape)
    total = means[(count - 1) * every :]
    left = count
    means[: (count - 1) * every] = np.nan
    # `count` is split into powers of two, and the newest rows are added first. Row j of `block`
    # holds the sum of the `size` rows from j on.
    block, size = values, 1
    while left:
        if count & size:
            left -= size
            total += block[left * every : left * every + len(total)]
        if left:
            block = block[size * every :] + block[: -size * every]
        size *= 2
    total /= count
    return means


def sliding(past: NDArray[T], new: NDArray[T]) -> tuple[NDArray[T], NDArray[T]]:
    """Join a window of the past and new rows; also return the window moved on to their end.

    Neither may be written to, since they share their memory while that wastes little of it.
    """
    joined = np.concatenate([past, new])
    joined.flags.writeable = False
    window = joined[len(new) :]
    return joined, window if 8 * len(new) < len(past) else window.copy()


def picked(values: Array, rows: NDArray[np.intp]) -> Array:
    """Those rows, and NaN for any that lies before the first."""
    result: Array = values.take(np.maximum(rows, 0), axis=0)
    result[rows < 0] = np.nan
    return result
