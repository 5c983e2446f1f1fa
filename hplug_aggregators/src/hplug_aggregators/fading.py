"""Sums of products that fade with age, and take in their rows a whole lesson at a time.

Rows wait until a lesson is full. So a long block of rows costs a few large operations, and gives
the same numbers as one row at a time.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hplug_core import Array, Fitted


class Lessons(NamedTuple):
    """The sums through a block of rows."""

    sums: Array
    """(1 + lessons, half-lives, nodes, columns, columns): as they were, and after each lesson."""
    after: NDArray[np.intp]
    """(rows,): which of those stands once each row has been taken."""


def no_sums(nodes: int, columns: int, half_lives: int) -> Fitted:
    return {
        "sums": np.zeros((half_lives, nodes, columns, columns)),
        "waiting": np.zeros((0, nodes, columns)),
    }


def add_products(memory: Fitted, rows: Array, lesson: int, half_lives: Array) -> Lessons:
    """Take (rows, nodes, columns). A `lesson` and the `half_lives` are numbers of rows."""
    after = (len(memory["waiting"]) + 1 + np.arange(len(rows))) // lesson
    rows = np.concatenate([memory["waiting"], rows])
    count = len(rows) // lesson
    by_node = rows[: count * lesson].reshape(count, lesson, *rows.shape[1:]).swapaxes(1, 2).copy()
    kept = (0.5 ** (lesson / half_lives))[:, None, None, None]
    sums = [memory["sums"]]
    for products in by_node.mT @ by_node:
        sums.append(kept * sums[-1] + products)
    memory.update(sums=sums[-1], waiting=rows[count * lesson :].copy())
    return Lessons(np.array(sums), after)
