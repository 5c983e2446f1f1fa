"""Paths: possible futures of all nodes and steps of an issue, each of which adds up.

A path is the forecast plus a precedent, rescaled to today's spread. A little of a second precedent
is mixed in, which keeps the covariance and makes every path different. Nodes are rescaled by
different amounts, so the path is then projected, each node giving way as far as it is uncertain.
"""

import attrs
import numpy as np

from hplug_core.engine.recipe import Recipe
from hplug_core.engine.reconciliation.nonnegative import lift_floored, lift_negatives
from hplug_core.engine.reconciliation.projector import Projector
from hplug_core.forecasts.days import Curves
from hplug_core.forecasts.precedents import Finder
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
    finder: Finder

    def draw(self, issue: Curves) -> Array:
        """(steps, paths, nodes), for an issue's first steps or for all of them."""
        timeline, count = self.finder.timeline, self.recipe.paths
        issued = issue.rows.issued[0]
        # With a fixed delay each step is an issue, and a path runs on through them.
        steps = timeline.delay if timeline.schedule else 1
        key = int(issued) % 2**64 if timeline.schedule else 0
        errors = self.finder.errors_for(issued, np.arange(steps)).swapaxes(0, 1)
        rng = np.random.default_rng([self.recipe.seed, key])
        precedents = errors.shape[1]
        first = np.resize(rng.permutation(precedents), count)
        second = (first + rng.integers(1, precedents, count)) % precedents
        weight = BLEND * rng.choice([-1, 1], count)[:, None] * rng.uniform(0.5, 1.5, (count, 1))

        paths = np.empty((len(issue.rows), count, self.hierarchy.size))
        size = timeline.steps(SHARED_METRIC)
        for start in range(0, len(paths), size):
            rows = slice(start, min(start + size, len(paths)))
            mixed = (
                np.sqrt(1 - weight**2) * errors[rows][:, first] + weight * errors[rows][:, second]
            )
            paths[rows] = self._coherent(issue[rows], mixed)
        return paths

    def _coherent(self, curves: Curves, errors: Array) -> Array:
        """The forecast plus `errors` times the spread, made to add up: (steps, paths, nodes)."""
        hierarchy, forecast, spread = self.hierarchy, curves.forecast, curves.spread
        relative = spread[0] / spread[0].max() if spread[0].any() else spread[0]
        variances = np.maximum(relative**2, LEAST_VARIANCE)
        projector = Projector(hierarchy, self.recipe.fixed, variances, None)
        moves = errors * spread[:, None]
        moves[:, :, projector.fixed] = 0
        wanted = (forecast[:, None] + moves).reshape(-1, hierarchy.size)
        paths = hierarchy.bottom_up(projector.project(wanted))
        if self.recipe.nonnegative:
            paths = lift_negatives(projector, hierarchy, wanted, paths)
        else:
            floored = curves.floored.repeat(errors.shape[1], axis=0)
            paths, _impossible = lift_floored(projector, hierarchy, wanted, paths, floored)
        if (empty := (spread == 0) & (forecast == 0)).any():
            paths = hierarchy.bottom_up(np.where(empty.repeat(errors.shape[1], axis=0), 0, paths))
        return paths.reshape(errors.shape)
