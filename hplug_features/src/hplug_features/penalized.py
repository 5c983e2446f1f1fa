"""A batch of small ridge problems whose penalties are chosen from the data.

The columns come in groups, and each group has one penalty for the whole batch. The penalties
maximize the restricted likelihood, by the updates of Wood and Fasiolo (2017), "A generalized
Fellner-Schall method for smoothing parameter optimization", Biometrics 73(4).
"""

from collections.abc import Sequence
from functools import reduce
from typing import Self

import attrs
import numpy as np

from hplug_core import Array

_LEAST_PENALTY, _MOST_PENALTY = 1e-6, 1e7
_UPDATES = 10
_SAMPLE = 12
"""Neighbouring slots say much the same about smoothness, so this many are enough to choose it."""


@attrs.frozen(eq=False)
class Problems:
    """The normal equations of each problem."""

    products: Array  # (batch, columns + 1, columns + 1): of the columns, and last of the target
    rows: Array  # (batch,)

    @classmethod
    def of(cls, design: Array, rows: Array) -> Self:
        """`design` is (columns + 1, batch, rows), padded with zeros, and ends with the target."""
        by_problem = design.swapaxes(0, 1)
        return cls(by_problem @ by_problem.mT, rows)

    @classmethod
    def joined(cls, parts: Sequence["Problems"]) -> Self:
        """The problems that have the rows of all these."""
        products = reduce(np.add, (part.products for part in parts))
        rows = reduce(np.add, (part.rows for part in parts))
        return cls(products, rows)

    @property
    def moment(self) -> Array:
        return self.products[:, :-1, -1:]

    def centred(self) -> tuple["Problems", Array]:
        """Centre the columns and drop the last, which must be all ones. Also gives the means."""
        sums = self.products[:, -1, :-1]
        means = sums / self.rows[:, None]
        outer = np.einsum("si,sj->sij", sums, means)
        return Problems(np.subtract(self.products[:, :-1, :-1], outer, out=outer), self.rows), means

    def in_units(self, units: Array) -> "Problems":
        """Divide the columns and the target by these."""
        return Problems(self.products * np.outer(1 / units, 1 / units), self.rows)

    def blended(self, kernel: Array) -> "Problems":
        """Let each problem borrow the others' rows, with the weights in its row of `kernel`."""
        products = kernel @ self.products.reshape(len(kernel), -1)
        return Problems(products.reshape(self.products.shape), kernel @ self.rows)

    def solve(self, penalties: Array) -> Array:
        """The coefficients, given one penalty per column."""
        return np.asarray(np.linalg.solve(self._system(penalties), self.moment)[:, :, 0])

    def whiten(self, penalties: Array) -> tuple[Array, Array]:
        """The coefficients, and a triangle W for which Wᵀ W is the system's inverse."""
        whitener = _inverted(np.asarray(np.linalg.cholesky(self._system(penalties))))
        return (whitener.mT @ (whitener @ self.moment))[:, :, 0], whitener

    def choose_penalties(self, sizes: list[int], start: Array | None = None) -> Array:
        """One penalty per group of columns. From a good `start`, one update is enough."""
        stride = max(len(self.rows) // _SAMPLE, 1)
        sample = Problems(self.products[::stride], self.rows[::stride])
        energy = sample.products[:, -1, -1]
        moment = sample.moment[:, :, 0]
        edges = np.cumsum(sizes) - sizes
        spare = np.maximum(sample.rows - 1, 1)
        penalties = np.full(len(sizes), 0.3) if start is None else start
        for _ in range(_UPDATES if start is None else 1):
            by_column = penalties.repeat(sizes)
            beta, whitener = sample.whiten(by_column)
            freedom = len(beta) - by_column * np.einsum("src,src->c", whitener, whitener)
            variance = np.maximum(energy - np.vecdot(beta, moment), 1e-12) / spare
            size = np.add.reduceat((1 / variance) @ beta**2, edges)
            used = np.add.reduceat(freedom, edges)
            penalties = np.clip((used + 1e-9) / (size + 1e-18), _LEAST_PENALTY, _MOST_PENALTY)
        return penalties

    def _system(self, penalties: Array) -> Array:
        """Column by column, as LAPACK takes it. It is symmetric, so that costs nothing."""
        system = self.products[:, :-1, :-1].copy()
        _diagonals(system)[:] += penalties
        return system.mT


def _diagonals(matrices: Array) -> Array:
    """A view of each matrix's diagonal that can be written to."""
    diagonals: Array = np.einsum("sii->si", matrices)
    return diagonals


def _inverted(lower: Array) -> Array:
    """Invert lower triangles, in diagonal blocks that double in size.

    The inverse of [[A, 0], [C, B]] has the corner -B⁻¹ C A⁻¹. NumPy would treat the triangles as
    full matrices, which makes a GAM's fit a third slower.
    """
    count, width, _ = lower.shape
    inverse = -lower
    _diagonals(inverse)[:] = 1 / _diagonals(lower)
    size = 1
    while size < width:
        blocks = width // (2 * size)
        edge = blocks * 2 * size
        tiles = inverse[:, :edge, :edge].reshape(count, blocks, 2 * size, blocks, 2 * size)
        whole_blocks = np.einsum("sbibj->sbij", tiles)
        last_block = inverse[:, edge:, edge:]
        for block in (whole_blocks, last_block):
            corner = block[..., size:, :size]
            if corner.size:
                corner[:] = block[..., size:, size:] @ corner @ block[..., :size, :size]
        size *= 2
    return inverse
