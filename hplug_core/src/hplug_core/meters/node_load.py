"""The nodes' load, as summing the meters leaves it."""

from typing import Self

import attrs
import numpy as np
from scipy import sparse

from hplug_core.errors import counted
from hplug_core.hierarchy import Hierarchy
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
    """The load over the size, and a borrowed profile where the node has no meter."""
    learnable: Mask
    returns: Returns | None = None

    @classmethod
    def unobserved(
        cls, expected: Array, size: Array | None, returns: Returns | None = None
    ) -> Self:
        never = np.zeros(expected.shape, dtype=bool)
        modelled = expected if size is None else expected / np.where(size > 0, size, np.nan)
        return cls(expected, never, size, modelled, never, returns)

    @property
    def observed(self) -> Array:
        return np.where(self.known, self.filled, np.nan)

    def size_for(self, rows: Rows, first: int) -> Array | None:
        """The size as each row's issue knew it, (rows, nodes). The steps start at `first`."""
        if self.size is None:
            return None
        size = self.size[as_slice(rows.targets - first)]
        if (returns := self.returns) is None:
            return size
        is_back = (rows.cutoffs[:, None] >= returns.heard) & (rows.targets[:, None] < returns.until)
        return np.asarray(size + is_back @ returns.shares)

    def then(self, later: "NodeLoad") -> "NodeLoad":
        def joined(name: str) -> np.ndarray:
            return np.concatenate([getattr(self, name), getattr(later, name)])

        filled, known = joined("filled"), joined("known")
        if self.size is None and later.size is None:
            return NodeLoad(filled, known, None, filled, known)
        sizes = [
            np.ones(part.filled.shape) if part.size is None else part.size for part in (self, later)
        ]
        return NodeLoad(
            filled,
            known,
            np.vstack(sizes),
            joined("modelled"),
            joined("learnable"),
            later.returns or self.returns,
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
