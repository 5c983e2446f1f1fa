"""Regression trees as plain arrays, so that forecasting needs no library that grows them."""

from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from hplug_core import Array

_WALKERS = 32_768
"""The pairs of a tree and a row that walk together: few enough to stay in the processor's cache."""
_LEVELS = 2
"""The levels to descend between two searches for the walkers that have arrived."""


@attrs.frozen(kw_only=True, eq=False)
class Trees:
    """The nodes of several trees, numbered together, each parent before its children."""

    roots: NDArray[Any]  # (trees,)
    variable: NDArray[Any]  # (nodes,), negative at a leaf
    number: Array  # (nodes,): a split's threshold, or a leaf's value
    left: NDArray[Any]  # (nodes,): where a row goes unless it is above the threshold
    right: NDArray[Any]

    def check(self, variables: float) -> None:
        """Raise ValueError unless every walk ends at a leaf, and reads only so many variables."""
        nodes = len(self.variable)
        splits = np.flatnonzero(self.variable >= 0)
        if not len(self.roots) or self.roots.min() < 0 or self.roots.max() >= nodes:
            raise ValueError("a tree's root is out of range")
        for children in self.left[splits], self.right[splits]:
            if ((children <= splits) | (children >= nodes)).any():
                raise ValueError("a tree has a child that is out of range or leads to a loop")
        self._check_variables(variables)

    def total(self, rows: NDArray[Any]) -> Array:
        """The sum of the leaves that each row of (steps, variables) reaches. None may be NaN."""
        self._check_variables(rows.shape[1])
        split = self.variable >= 0
        steps = len(rows)
        # Node n has its left child at 2n and its right child at 2n + 1.
        # A leaf leads to itself, so that a walker may go on after it has arrived.
        children = np.repeat(np.arange(len(split)), 2)
        np.copyto(children[0::2], self.left, where=split)
        np.copyto(children[1::2], self.right, where=split)
        columns = np.array(rows.T, np.float64, order="C")
        starts = np.maximum(self.variable, 0, dtype=np.intp) * steps
        total = np.zeros(steps)
        together = _WALKERS // (steps + 1) + 1
        for first in range(0, len(self.roots), together):
            roots = self.roots[first : first + together]
            above = columns[np.maximum(self.variable[roots], 0)] > self.number[roots, None]
            node = children.take(2 * roots[:, None] + above).ravel()
            ends = node.copy()
            walkers = np.arange(len(node))
            row = np.tile(np.arange(steps), len(roots))
            while len(node):
                for _ in range(_LEVELS):
                    above = columns.take(starts.take(node) + row) > self.number.take(node)
                    node = children.take(2 * node + above)
                ends[walkers] = node
                going = np.flatnonzero(split.take(node))
                node, walkers, row = node.take(going), walkers.take(going), row.take(going)
            # One order of addition, so that a row rounds the same alone as beside others.
            for leaves in self.number.take(ends).reshape(len(roots), steps):
                total += leaves
        return total

    def _check_variables(self, variables: float) -> None:
        if (last := self.variable.max()) >= variables:
            raise ValueError(f"a tree splits on variable {last}, and there are only {variables}")
