"""What the far lane learns: models of the load given the weather, and their errors.

An online rule would hear of a forecast's error only months after making it, and in another season.
So the far lane has none. Each fit weighs the generators by their errors over its whole window, and
those errors give the distribution too. No error feeds back, so nothing can oscillate.
"""

from collections.abc import Iterator, Sequence
from typing import Self

import attrs
import numpy as np
from numpy.typing import NDArray

from hplug_core.conditions.variables import Variable
from hplug_core.engine.context import Context
from hplug_core.engine.generators.fitting import IN_SAMPLE
from hplug_core.engine.generators.models import BandModels
from hplug_core.engine.generators.refits import Epochs
from hplug_core.engine.generators.tasks import Past, Sight
from hplug_core.engine.reconciliation.stage import Reconciliation
from hplug_core.protocols import Array, Fitted, Indices
from hplug_core.time.lanes import Rows, fixed_delay
from hplug_core.time.timeline import Timeline
from hplug_core.time.windows import picked

LEAST_WEIGHT = 0.05
"""A generator that would get less is left out, which saves forecasting with it."""


@attrs.frozen(eq=False)
class FarLane:
    """One fit of the far models, with its errors up to step `stop`."""

    models: BandModels
    """They see every step from the cutoff of the longest lead. Each node has only epoch 0."""
    epoch: int
    weights: Array
    """(nodes, generators + 1): the last is the seasonal naive forecast's."""
    reconciler: Fitted
    errors: NDArray[np.float32]
    """(steps, nodes), in single precision: under the weather as it was observed, out of sample."""
    stop: int

    @classmethod
    def fit(
        cls,
        context: Context,
        variables: list[dict[str, Variable]],
        past: Past,
        epoch: int,
        window: range,
    ) -> Self:
        (band,) = fixed_delay(far_timeline(context.timeline))
        models = BandModels(
            band, variables, [{} for _ in range(past.load.shape[1] * len(variables))]
        )
        experts = _experts(context, models, past, window, fits={0: window})
        y = _observed(past, window)
        by_node = (y[:, :, None] - experts).swapaxes(0, 1)
        weights = np.array([_least_squares_weights(errors) for errors in by_node])
        forecast = blend(experts, weights)
        reconciler = Reconciliation.fit(context, y, forecast).fitted
        errors = (y - forecast).astype(np.float32)
        return cls(models, epoch, weights, reconciler, errors, window.stop)

    def extended(self, context: Context, past: Past, stop: int) -> Self:
        """With its errors up to this step."""
        steps = range(self.stop, stop)
        if not steps:
            return self
        forecast = blend(_experts(context, self.models, past, steps, fits={}), self.weights)
        errors = np.concatenate([self.errors, _observed(past, steps) - forecast], dtype=np.float32)
        return attrs.evolve(self, errors=errors[-context.timeline.training :], stop=stop)

    def at_cutoffs(
        self, context: Context, past: Past, epochs: Epochs, cutoffs: Sequence[int]
    ) -> Iterator[Self]:
        """The lane as each of these rising cutoffs knows it. A fit that none needs is skipped."""
        lane = self
        for cutoff in cutoffs:
            if (epoch := int(epochs.in_force(np.array([cutoff]))[0])) > lane.epoch:
                lane = self.fit(context, self.models.variables, past, epoch, epochs.window(epoch))
            lane = lane.extended(context, past, cutoff + 1)
            yield lane


def far_timeline(timeline: Timeline) -> Timeline:
    """With the delay that the far models are told."""
    return attrs.evolve(timeline, delay=timeline.longest_lead)


def as_seen(timeline: Timeline, targets: Indices) -> Rows:
    cutoffs = targets - timeline.longest_lead
    return Rows(targets, cutoffs, timeline.grid.seconds_at(cutoffs + 1))


def naive_forecast(past: Past, targets: Indices) -> Array:
    timeline = far_timeline(past.outlook.timeline)
    return picked(past.load, targets - timeline.steps(timeline.seasonal_lag) - past.origin)


def blend(experts: Array, weights: Array) -> Array:
    """From (..., nodes, experts). One that is NaN leaves its weight to the others."""
    shares = np.where(np.isnan(experts), 0, weights)
    with np.errstate(invalid="ignore"):
        return np.asarray((shares * np.nan_to_num(experts)).sum(axis=-1) / shares.sum(axis=-1))


def _observed(past: Past, steps: range) -> Array:
    part = slice(steps.start - past.origin, steps.stop - past.origin)
    return np.where(past.known[part], past.load[part], np.nan)


def _experts(
    context: Context, models: BandModels, past: Past, steps: range, fits: dict[int, range]
) -> Array:
    """Under the observed weather: (steps, nodes, generators + 1)."""
    context = attrs.evolve(context, keeps_models=True, cache=None, quantile_levels=())
    rows = as_seen(context.timeline, np.array(steps))
    sight = Sight(rows, None, np.full(len(rows), IN_SAMPLE if fits else 0))
    awake = [which for which, variables in enumerate(models.variables) if variables]
    of_models = models.run(context, past, [sight], fits, awake)
    return np.dstack([of_models[..., 0].T, naive_forecast(past, rows.targets)])


def _least_squares_weights(errors: Array) -> Array:
    """The convex weights with the least squared error, from (steps, experts) with NaN."""
    from scipy.optimize import nnls

    weights = np.zeros(errors.shape[1])
    counts = (~np.isnan(errors)).sum(axis=0)
    usable = (counts > 0) & (4 * counts >= counts.max())
    errors = errors[:, usable]
    errors = errors[~np.isnan(errors).any(axis=1)]
    if not errors.any():
        return np.full(len(weights), 1 / len(weights))
    # Whatever the sum comes to, the proportions are those that are best when it is one.
    rows = np.vstack([errors / np.linalg.norm(errors, axis=0).max(), np.ones(errors.shape[1])])
    weights[usable] = nnls(rows, np.r_[np.zeros(len(errors)), 1])[0]
    weights[weights < LEAST_WEIGHT * weights.max()] = 0
    return np.asarray(weights / weights.sum())
