"""Which forecasts are kept from going below zero, under ``nonnegative = "auto"``.

A node that has never been negative has no negative forecast, bound, quantile, day or path. A
negative leaf is raised to zero and its sums rise with it. Other leaves move only if there are
`fixed` nodes, which prevail, or groups side by side. hplug judges by the screened load of the node
and of its leaves, since the start of training, and not by each meter. So a leaf that sums several
meters is freed once its net load is negative, and with it every node above, from the first issue
that knows of that reading. When each meter is forecast under its groups, it is judged by its own
readings.
"""

from typing import Self

import attrs
import numpy as np

from hplug_core.engine.context import Context
from hplug_core.engine.recipe import Recipe
from hplug_core.engine.reconciliation.projection import Projection
from hplug_core.engine.stage import Block
from hplug_core.hierarchy import Hierarchy
from hplug_core.protocols import Array, Indices

NEVER = np.iinfo(np.intp).max


def follows_signs(recipe: Recipe) -> bool:
    reconciler = recipe.reconciler.instance
    return isinstance(reconciler, Projection) and reconciler.nonnegative == "auto"


def first_negative(load: Array, steps: Indices) -> Indices:
    """The first of these steps at which each column of `load` is negative, or `NEVER`."""
    every_step = np.broadcast_to(steps[:, None], load.shape)
    return np.asarray(every_step.min(axis=0, where=load < 0, initial=NEVER))


@attrs.define(eq=False)
class Signs:
    """The stage that marks the nodes which, as far as an issue knows, have never been negative."""

    negative_from: Indices
    """(nodes,): the first step with a negative load at the node, or at any of its leaves."""

    @classmethod
    def start(cls, hierarchy: Hierarchy) -> Self:
        return cls(np.full(hierarchy.size, NEVER))

    def see(self, hierarchy: Hierarchy, load: Array, steps: Indices) -> None:
        """Take the observed load of these steps: (steps, nodes). It may lie past some cutoffs."""
        first = first_negative(load, steps)
        if (first < self.negative_from).any():
            nodes, leaves = hierarchy.summing.nonzero()
            np.minimum.at(first, nodes, first[-hierarchy.leaves :][leaves])
            self.negative_from = np.minimum(self.negative_from, first)

    def advance(self, context: Context, block: Block) -> Block:
        rows = block.inputs.rows
        self.see(context.hierarchy, block.inputs.y, rows.targets)
        return block.with_outputs(floored=rows.cutoffs[:, None] < self.negative_from)
