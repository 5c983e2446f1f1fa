"""The nodes' load, as summing the meters leaves it."""

from typing import Self

import attrs
import numpy as np
from scipy import sparse

from hplug_core.errors import counted
from hplug_core.hierarchy import Hierarchy
from hplug_core.meters.gains import Gains
from hplug_core.protocols import Array, Indices, Mask
from hplug_core.runtime.notices import notify
from hplug_core.time.grid import Grid
from hplug_core.time.lanes import Rows
from hplug_core.time.masks import as_slice


@attrs.frozen(eq=False)
class Returns:
    """Retired meters that have been heard again.

    A node's size takes them in one longest lead later, when every issue knows of them. An issue
    that knows sooner adds them itself.
    """

    heard: Indices  # (returns,): the step of the first new reading
    until: Indices  # (returns,): the step from which the size holds the meter, or it has left
    shares: sparse.csr_array  # (returns, nodes): its part in the node's usual load


@attrs.frozen(eq=False)
class NodeLoad:
    """The nodes' load, and how far it can be trusted. Arrays are (steps, nodes)."""

    filled: Array
    known: Mask
    """False where too much of the node was filled in."""
    size: Array | None
    """None if it is 1 throughout."""
    modelled: Array
    """The load over the size and the gain, and a borrowed profile where the node has no meter."""
    learnable: Mask
    returns: Returns | None = None
    gains: Gains | None = None
    early: Array | None = None
    """(steps, early feeds, 2, nodes + 1), over each one's meters: their load over their usual load,
    and the share of them that was missed, or 0 if it is slight. The last node has them all. It may
    end before the other arrays do."""

    @classmethod
    def unobserved(cls, expected: Array) -> Self:
        never = np.zeros(expected.shape, dtype=bool)
        return cls(expected, never, None, expected, never)

    @property
    def observed(self) -> Array:
        return np.where(self.known, self.filled, np.nan)

    def early_sums(self, feeds: int) -> Array:
        """`early` at every step. Where it ends, there is no load, and all meters are missed."""
        steps, nodes = self.filled.shape
        sums = np.ones((steps, feeds, 2, nodes + 1))
        sums[:, :, 0] = np.nan
        if self.early is not None:
            sums[: len(self.early)] = self.early
        return sums

    def size_for(self, rows: Rows, first: int) -> Array | None:
        """The size as each row's issue knew it, (rows, nodes). The steps start at `first`."""
        if self.size is None:
            return None
        size = self.size[as_slice(rows.targets - first)]
        if returns := self.returns:
            is_heard = rows.cutoffs[:, None] >= returns.heard
            size = size + (is_heard & (rows.targets[:, None] < returns.until)) @ returns.shares
        return size

    def at_first_scale(self, values: Array, targets: Indices, known: Indices) -> Array:
        """`values`, (targets, nodes), over the gains as they were `known`. NaN for a gain of 0."""
        if not self.gains:
            return values
        gain = self.gains.at(targets, known)
        return values / np.where(gain > 0, gain, np.nan)

    def then(self, later: "NodeLoad") -> "NodeLoad":
        def joined(name: str) -> np.ndarray:
            return np.concatenate([getattr(self, name), getattr(later, name)])

        def sizes(part: NodeLoad) -> Array:
            return np.ones(part.filled.shape) if part.size is None else part.size

        filled, known = joined("filled"), joined("known")
        gains = self.gains or later.gains  # The later ones leave out what is long past.
        early = self.early if later.early is None else joined("early")
        if self.size is None and later.size is None and not gains:
            return NodeLoad(filled, known, None, filled, known, early=early)
        size = np.vstack([sizes(self), sizes(later)])
        returns = later.returns or self.returns
        return NodeLoad(
            filled, known, size, joined("modelled"), joined("learnable"), returns, gains, early
        )


def report_incoherence(observed: Array, hierarchy: Hierarchy, grid: Grid, first: int) -> int:
    """Count, and tell of, the observations that differ from the sum of their leaves."""
    parents = hierarchy.size - hierarchy.leaves
    leaves, upper = observed[:, parents:].T, hierarchy.summing[:parents]
    gap = np.abs(observed[:, :parents].T - upper @ leaves)
    # Files often hold single precision, so smaller gaps are rounding.
    wrong = gap > 1e-6 * (abs(upper) @ np.abs(leaves))
    if count := int(wrong.sum()):
        node, step = np.unravel_index(np.where(wrong, gap, 0).argmax(), gap.shape)
        notify(
            f"{counted(count, 'observation')} do not add up to their leaves' sum, the worst by "
            f'{gap[node, step]:.4g} at "{hierarchy.ids[node]}" on {grid.time(first + int(step))}. '
            "They are used as given; the forecasts still add up."
        )
    return count
