"""What the rule sees: standardized features, and the scale of its target.

In every form the rule learns ``(y - x) / scale``, and its output ȳ becomes ``x + scale * ȳ``,
where x is the mean of the node's base forecasts.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np

from hplug_core.engine.context import Context
from hplug_core.engine.stage import Block, Features
from hplug_core.hierarchy import Hierarchy
from hplug_core.protocols import Array, Indices
from hplug_core.time.lanes import Rows
from hplug_core.time.timeline import Timeline
from hplug_core.time.windows import moving_mean, sliding

CUT_OFF = 1e-12
"""Eigenvalues, and errors, this far below the largest value are rounding noise."""


class FeatureStage(ABC):
    """The stage that gives the rule its features and its target."""

    def advance(self, context: Context, block: Block) -> Block:
        inputs, errors = block.inputs, block.errors
        step_errors = inputs.errors.copy()
        step_errors[inputs.local_rows.targets] = errors
        features = self.compute(inputs.base, step_errors, inputs.local_rows, context.hierarchy)
        return attrs.evolve(block, features=features, target=features.target(errors, inputs.seen))

    @abstractmethod
    def compute(self, base: Array, errors: Array, rows: Rows, hierarchy: Hierarchy) -> Features:
        """`errors` has every new step, and `rows` count from the first of those."""

    @abstractmethod
    def names(self, hierarchy: Hierarchy, models: Sequence[str]) -> list[str]:
        """What the report calls each feature."""

    def in_original_units(self, weights: Array, node: int) -> Array:
        """Where features and target share one scale, the weights are already free of it."""
        return weights.copy()

    def unstandardized(self, base: Array, features: Features, node: int) -> Array:
        """One node's features in the load's units: (rows, features)."""
        return np.asarray(features.x[:, node] * features.scale[:, node, None])


@attrs.define(eq=False)
class AllNodes(FeatureStage):
    """The paper's features: every base forecast of every node, whitened together."""

    scale: Array  # (nodes,): S, the largest training error
    whitening: Array  # (features, features): E

    @classmethod
    def fit(cls, base: Array, observed: Array) -> Self:
        x = base.reshape(len(base), base.shape[1] * base.shape[2])
        unit = np.abs(x).max(initial=0) or 1.0
        x = x / unit
        values, vectors = np.linalg.eigh(x.T @ x / max(len(x), 1))
        kept = values > CUT_OFF * values[-1]
        whitening = (vectors[:, kept] / np.sqrt(values[kept])) @ vectors[:, kept].T / unit
        return cls(np.abs(_errors(base, observed)).max(axis=0, initial=0), whitening)

    def compute(self, base: Array, errors: Array, rows: Rows, hierarchy: Hierarchy) -> Features:
        raw = base.reshape(len(base), 1, len(self.whitening))
        # One product per row, so that its rounding does not depend on the block.
        return Features(raw @ self.whitening, np.broadcast_to(self.scale, base.shape[:2]))

    def names(self, hierarchy: Hierarchy, models: Sequence[str]) -> list[str]:
        if len(models) == 1:
            return list(hierarchy.ids)
        return [f"{node} ({model})" for node in hierarchy.ids for model in models]

    def in_original_units(self, weights: Array, node: int) -> Array:
        """The node's weight on each base forecast: δ + S E u."""
        result = (self.scale[node] * (self.whitening @ weights)).reshape(len(self.scale), -1)
        result[node] += 1 / result.shape[1]
        return np.asarray(result.ravel())

    def unstandardized(self, base: Array, features: Features, node: int) -> Array:
        return base.reshape(len(base), -1).copy()


@attrs.define(eq=False)
class PerNode(FeatureStage):
    """A few features of each node's own: its models, its recent errors and its relatives'."""

    scale: Array  # (nodes,): the root mean squared training error
    errors: Array  # (steps, nodes): the latest errors of the base forecasts
    lag: int
    windows: tuple[int, int]

    @staticmethod
    def scale_of(base: Array, observed: Array) -> Array:
        count = np.maximum((~np.isnan(observed)).sum(axis=0), 1)
        scale = np.sqrt((_errors(base, observed) ** 2).sum(axis=0) / count)
        # A node that was dead in training must be able to learn once it wakes.
        scale[scale == 0] = scale[scale > 0].min() if scale.any() else 0
        return np.asarray(scale)

    @classmethod
    def fit(cls, base: Array, observed: Array, timeline: Timeline, lead: int) -> Self:
        scale, lag = cls.scale_of(base, observed), timeline.steps(timeline.short_lag)
        windows = (timeline.window, timeline.steps(timeline.season))
        return cls(scale, np.zeros((max(lag, lead + max(windows)), len(scale))), lag, windows)

    def compute(self, base: Array, errors: Array, rows: Rows, hierarchy: Hierarchy) -> Features:
        mean, cutoffs = base.mean(axis=2), rows.cutoffs + len(self.errors)
        earlier = np.minimum(rows.targets + len(self.errors) - self.lag, cutoffs)
        inverse = np.divide(1, self.scale, out=np.zeros_like(self.scale), where=self.scale > 0)
        past, self.errors = sliding(self.errors, errors * inverse)
        recent = [means_ending_at(past, cutoffs, count) for count in self.windows]
        below = (hierarchy.bottom_up(mean) - mean) * inverse
        parents = hierarchy.parents
        count = np.maximum(parents.sum(axis=1), 1)
        above = [(parents @ values.T).T / count for values in (below, recent[0])]
        columns = [*model_gaps(base, inverse), past[earlier], *recent, below, *above]
        # Dividing a row by its own size keeps one wild day from ruling the weights for months.
        size = np.sqrt(1 + sum(column * column for column in columns) / len(columns))
        x = np.stack(columns, axis=2)
        x /= size[:, :, None]
        return Features(x, self.scale * size)

    def names(self, hierarchy: Hierarchy, models: Sequence[str]) -> list[str]:
        gaps = [f"{model} - mean" for model in models] if len(models) > 1 else []
        errors = ["lagged error", "recent error", "error over a season", "leaves - node"]
        return [*gaps, *errors, "leaves - parents", "parents' recent error"]


def means_ending_at(errors: Array, last: Indices, count: int) -> Array:
    """The mean of the `count` rows of errors up to each of these."""
    first = int(last.min(initial=len(errors) - 1)) - count + 1
    return moving_mean(errors[first:], count)[last - first]


def model_gaps(base: Array, inverse: Array) -> list[Array]:
    """Each model less the models' mean, if there are several."""
    if base.shape[2] == 1:
        return []
    mean = base.mean(axis=2)
    return [(base[:, :, model] - mean) * inverse for model in range(base.shape[2])]


def _errors(base: Array, observed: Array) -> Array:
    """Training errors, with zero where unobserved or no more than rounding."""
    mean = base.mean(axis=2)
    rounding = CUT_OFF * np.abs(mean).max(axis=0, initial=0)
    errors: Array = np.subtract(observed, mean, out=mean)
    errors[~(np.abs(errors) > rounding)] = 0
    return errors
