"""The nodes' load as it was sent, where the screen changed it."""

import attrs
import numpy as np
from scipy import sparse

from hplug_core.protocols import Array, Indices


@attrs.frozen(eq=False)
class AsSent:
    """Nothing learns from these values. They let a table of results show what the meters said."""

    steps: Indices
    nodes: Indices
    values: Array

    def laid_over(self, y: Array, targets: Indices, nodes: range) -> Array:
        """`y` is (targets, nodes), and is not changed."""
        wanted = np.flatnonzero((self.nodes >= nodes.start) & (self.nodes < nodes.stop))
        if not len(wanted):
            return y
        shape = max(targets.max(), self.steps.max()) + 1, len(nodes)
        at = self.steps[wanted], self.nodes[wanted] - nodes.start
        # Each cell has its value's position plus one, or 0 if it has none.
        numbers = sparse.csr_array((wanted + 1, at), shape)[targets].toarray()
        return np.where(numbers > 0, self.values[numbers - 1], y)
