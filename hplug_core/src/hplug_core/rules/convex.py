"""The base of the rules that keep their weights on the simplex."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar

import attrs
import numpy as np
from attrs.validators import gt, lt, optional

from hplug_core.errors import InputError, counted
from hplug_core.protocols import Array, State
from hplug_core.rules.losses import Loss, check_loss, loss_of, slope_of

ROUNDING = 1e-9
"""How far, relatively, a solver's weights may stray from the set that they were sought in."""


@attrs.frozen(kw_only=True)
class ConvexRule(ABC):
    """Losses, the gradient trick, priors, sleeping experts and the L1 lift, around `mixture`.

    A subclass turns regrets into weights, and inherits the rest:

    >>> class RegretMatching(ConvexRule):
    ...     def mixture(self, state, prior):
    ...         return prior * np.maximum(state["regret"], 0)
    >>> rule, x = RegretMatching(), np.array([[1.0, 3.0]])
    >>> state = rule.start(nodes=1, features=2)
    >>> rule.update(state, x, np.array([3.0]))
    >>> rule.weights(state, x)
    array([[0., 1.]])

    One that needs more than the sums of the regrets and of their squares also overrides `memory`
    and `learn`. These three see *experts*: the features, or under the lift, twice as many.
    """

    state_by_node: ClassVar[bool] = True
    sleeps: ClassVar[bool] = True
    grid: ClassVar[Mapping[str, Sequence[float]]] = {
        "radius": tuple(4.0**power for power in (-7, *range(-5, 6)))
    }

    radius: float | None = attrs.field(default=None, validator=optional(gt(0)))
    """Allow signed weights in the L1 ball of this radius, by mixing ``radius * (x, -x)``."""
    loss: Loss = attrs.field(default="square", validator=lambda _, __, loss: check_loss(loss))
    """A name, or a function of arrays of forecasts and targets."""
    quantile: float = attrs.field(default=0.5, validator=[gt(0), lt(1)])
    """The level of the pinball loss."""
    gradient: bool = True
    """Linearize the loss, so as to compete with the best mixture and not just the best expert."""
    prior: tuple[float, ...] | None = attrs.field(default=None)
    """Each feature's weight at the start, up to a factor. Equal by default."""

    @prior.validator
    def _check_prior(self, _: object, prior: tuple[float, ...] | None) -> None:
        if prior is not None and not all(weight > 0 for weight in prior):
            raise ValueError(f"'prior' must be > 0 for every feature: {prior}")

    @abstractmethod
    def mixture(self, state: State, prior: Array) -> Array:
        """The experts' weights, not negative and up to a factor per node: (nodes, experts).

        `prior` has that shape too. Its rows sum to 1 over the experts that are awake, and it is 0
        for the others. A node whose weights are all 0 follows it.
        """

    def memory(self, prior: Array) -> State:
        """The state before any regret. Like `prior`, each array has one row per node."""
        return {"regret": np.zeros_like(prior), "squares": np.zeros_like(prior)}

    def learn(self, state: State, regrets: Array) -> None:
        """Take in one step's regrets, (nodes, experts), which are 0 for sleeping experts."""
        state["regret"] += regrets
        state["squares"] += regrets**2

    def expert_bound(self, prior: Array, steps: int, largest: float) -> float | None:
        """A theorem's bound on any expert's summed regrets, when none exceeds `largest` in size.

        `prior` is (experts,). None claims nothing.
        """
        return None

    @staticmethod
    def tilt(prior: Array, exponents: Array) -> Array:
        """``prior * exp(exponents)`` up to a factor per node, chosen so that nothing overflows."""
        top = exponents.max(axis=1, keepdims=True, where=prior > 0, initial=-np.inf)
        return np.asarray(prior * np.exp(np.minimum(exponents - top, 0)))

    def expert_prior(self, features: int) -> Array:
        """The prior over the experts, summing to 1: (experts,)."""
        prior = np.ones(features) if self.prior is None else np.array(self.prior, dtype=float)
        if len(prior) != features:
            raise InputError(
                f"prior has {counted(len(prior), 'weight')} for {counted(features, 'feature')}. "
                "Give one each."
            )
        prior = prior if self.radius is None else np.concatenate([prior, prior])
        return np.asarray(prior / prior.sum())

    def start(self, nodes: int, features: int) -> State:
        return self.memory(np.tile(self.expert_prior(features), (nodes, 1)))

    def check_state(self, state: State, nodes: int, features: int) -> None:
        """Raise ValueError unless the state has the arrays that `start` gives, in their shapes."""
        for key, first in self.start(1, features).items():
            values, shape = state.get(key), (nodes, *first.shape[1:])
            if not isinstance(values, np.ndarray) or values.dtype.kind not in "biuf":
                raise ValueError(f'"{key}" is missing or is not an array of numbers')
            if values.shape != shape:
                raise ValueError(f'"{key}" has shape {values.shape}, not {shape}')

    def weights(self, state: State, x: Array, awake: Array | None = None) -> Array:
        """A NaN feature sleeps and gets 0. Where all sleep, the weights are NaN.

        `awake`, shaped like `x`, multiplies each weight by a confidence from 0 to 1.
        """
        nodes, features = len(next(iter(state.values()))), x.shape[1]
        prior = self.expert_prior(features)
        if awake is None and not np.isnan(x).any():
            shares = self._shares(state, prior[None], nodes)
        else:
            trust = self._trust(x, awake)
            absent = ~trust.any(axis=1, keepdims=True)
            trust = np.where(absent, 1.0, trust)
            shares = self._shares(state, prior * (trust > 0), nodes, trust)
            shares = np.where(absent, np.nan, shares)
        if self.radius is None:
            return shares
        return np.asarray(self.radius * (shares[:, :features] - shares[:, features:]))

    def update(self, state: State, x: Array, y: Array, awake: Array | None = None) -> None:
        """A node learns nothing from a NaN target, or while all its features sleep.

        `awake` multiplies the regrets too (Gaillard, Stoltz and van Erven, 2014).
        """
        # A subclass's own `weights` need not take `awake`.
        weights = self.weights(state, x) if awake is None else self.weights(state, x, awake)
        forecast, trust = np.nansum(weights * x, axis=1, keepdims=True), self._trust(x, awake)
        experts, target = self._experts(x), y[:, None]
        if self.gradient:
            regrets = slope_of(self.loss, forecast, target, self.quantile) * (forecast - experts)
        else:
            mixture_loss = loss_of(self.loss, forecast, target, self.quantile)
            regrets = mixture_loss - loss_of(self.loss, experts, target, self.quantile)
        unknown = (trust == 0) | np.isnan(target)
        if not unknown.any():
            self.learn(state, regrets * trust)
            return
        idle = unknown.all(axis=1)
        before = {key: values[idle] for key, values in state.items()}
        self.learn(state, np.where(unknown, 0.0, regrets * trust))
        for key, values in before.items():
            state[key][idle] = values

    def regret_bound(self, x: Array, y: Array, comparator: Array) -> float | None:
        """Carry `expert_bound` over to the square loss against weights in the simplex or ball."""
        size = np.abs(comparator).sum()
        if self.radius is None:
            inside = max(size - 1, 1 - comparator.sum()) <= ROUNDING
        else:
            inside = size <= self.radius * (1 + ROUNDING)
        if not (inside and self.gradient and self.loss == "square"):
            return None
        # Whatever the weights, the forecast lies between the lowest and the highest expert.
        experts = self._experts(x)
        largest = 2 * np.abs(experts - y[:, None]).max(axis=1) * np.ptp(experts, axis=1)
        return self.expert_bound(self.expert_prior(x.shape[1]), len(y), float(largest.max()))

    def _shares(self, state: State, prior: Array, nodes: int, trust: Array | None = None) -> Array:
        """The mixture, summing to 1: (nodes, experts). A node with no mass takes the prior."""
        prior = np.broadcast_to(prior / prior.sum(axis=1, keepdims=True), (nodes, prior.shape[1]))
        mass = self.mixture(state, prior)
        if np.shape(mass) != prior.shape:
            mass = np.broadcast_to(mass, prior.shape)
        if trust is not None:
            mass, prior = np.where(trust > 0, mass, 0.0) * trust, prior * trust
        if not (total := mass.sum(axis=1, keepdims=True)).all():
            mass = np.where(total == 0, prior, mass)
            total = mass.sum(axis=1, keepdims=True)
        return np.asarray(mass / total)

    def _trust(self, x: Array, awake: Array | None) -> Array:
        """How far each expert is awake."""
        trust = np.where(np.isnan(x), 0.0, 1.0 if awake is None else awake)
        return trust if self.radius is None else np.concatenate([trust, trust], axis=1)

    def _experts(self, x: Array) -> Array:
        return x if self.radius is None else self.radius * np.concatenate([x, -x], axis=1)
