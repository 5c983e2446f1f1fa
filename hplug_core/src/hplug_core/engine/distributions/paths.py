"""Paths: possible futures of all nodes and steps of an issue, each of which adds up.

A path is the forecast plus a precedent, rescaled to today's spread. A little of a second precedent
is mixed in, which keeps the covariance and makes every path different. Nodes are rescaled by
different amounts, so the path is then projected, each node giving way as far as it is uncertain.

With members of the weather, each path follows one, and the precedent gives only the rest.
"""

import attrs
import numpy as np

from hplug_core.engine.recipe import Recipe
from hplug_core.engine.reconciliation.nonnegative import lift_floored, lift_negatives
from hplug_core.engine.reconciliation.projector import Projector
from hplug_core.forecasts.days import Curves
from hplug_core.forecasts.outputs import Wholes
from hplug_core.hierarchy import Hierarchy
from hplug_core.protocols import Array

BLEND = 0.3
"""The weight of the second precedent."""
SHARED_METRIC = "3h"
"""How long the steps share one projection."""
LEAST_VARIANCE = 1e-8
"""Relative to the largest. It keeps the projection well conditioned."""


@attrs.frozen(eq=False)
class Sampler:
    """Draws an issue's paths. The same seed and issue always give the same ones."""

    recipe: Recipe
    hierarchy: Hierarchy
    wholes: Wholes

    def draw(self, issue: Curves) -> Array:
        """(steps, paths, nodes), for an issue's first steps or for all of them."""
        timeline, count = self.wholes.finder.timeline, self.recipe.paths
        issued = issue.rows.issued[0]
        # With a fixed delay each step is an issue, and a path runs on through them.
        steps = timeline.delay if timeline.schedule else 1
        key = int(issued) % 2**64 if timeline.schedule else 0
        skipped = issue.rows.targets[0] - issue.rows.cutoffs[0] - 1 if timeline.schedule else 0
        errors = self.wholes.finder.errors_for(issued, np.arange(skipped, steps)).swapaxes(0, 1)
        rng = np.random.default_rng([self.recipe.seed, key])
        precedents = errors.shape[1]
        first = np.resize(rng.permutation(precedents), count)
        second = (first + rng.integers(1, precedents, count)) % precedents
        weight = BLEND * rng.choice([-1, 1], count)[:, None] * rng.uniform(0.5, 1.5, (count, 1))

        far = np.empty((0, count, self.hierarchy.size))
        if self.wholes.far:
            far = self.wholes.far(int(issued), count).swapaxes(0, 1)
        near = len(issue.rows) - len(far)
        moves, spread = np.zeros((near, count, self.hierarchy.size)), issue.spread[:near]
        if self.wholes.members:
            moves, spread = self.wholes.members.followed(issue.rows[:near], spread, count)
        errors = errors[:near]
        mixed = np.sqrt(1 - weight**2) * errors[:, first] + weight * errors[:, second]
        paths = np.concatenate([moves + mixed * spread[:, None], far])
        size = timeline.steps(SHARED_METRIC)
        for start in range(0, len(paths), size):
            rows = slice(start, min(start + size, len(paths)))
            paths[rows] = self._coherent(issue[rows], paths[rows])
        return paths

    def _coherent(self, curves: Curves, moves: Array) -> Array:
        """The forecast plus `moves`, made to add up: (steps, paths, nodes)."""
        hierarchy, forecast, spread = self.hierarchy, curves.forecast, curves.spread
        relative = spread[0] / spread[0].max() if spread[0].any() else spread[0]
        variances = np.maximum(relative**2, LEAST_VARIANCE)
        projector = Projector(hierarchy, self.recipe.fixed, variances, None)
        moves[:, :, projector.fixed] = 0
        wanted = (forecast[:, None] + moves).reshape(-1, hierarchy.size)
        paths = hierarchy.bottom_up(projector.project(wanted))
        if self.recipe.nonnegative:
            paths = lift_negatives(projector, hierarchy, wanted, paths)
        else:
            floored = curves.floored.repeat(moves.shape[1], axis=0)
            paths, _impossible = lift_floored(projector, hierarchy, wanted, paths, floored)
        if (empty := (spread == 0) & (forecast == 0)).any():
            paths = hierarchy.bottom_up(np.where(empty.repeat(moves.shape[1], axis=0), 0, paths))
        return paths.reshape(moves.shape)
