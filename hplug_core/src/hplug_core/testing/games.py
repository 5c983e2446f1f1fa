"""Opponents that choose each target after seeing the rule's forecast."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import attrs
import numpy as np

from hplug_core.errors import InputError
from hplug_core.protocols import Array, OnlineAggregator
from hplug_core.rules.replay import forecast_row

Adversary: TypeAlias = Callable[[int, Array, float], float]
"""From the step, its features in [-1, 1] and the rule's forecast, to a target in [-1, 1]."""


def contrarian(step: int, x: Array, forecast: float) -> float:
    """Goes as far from the forecast as it can, which all but attains NL-Ridge's bound."""
    return -1.0 if forecast > 0 else 1.0


def underdog(step: int, x: Array, forecast: float) -> float:
    """Proves right the feature that is furthest from the forecast."""
    return float(x[np.abs(x - forecast).argmax()])


def loyalist(step: int, x: Array, forecast: float) -> float:
    """Always proves the first feature right, which exposes a rule that does not learn."""
    return float(x[0])


def turncoat(step: int, x: Array, forecast: float) -> float:
    """Backs each feature in turn, for twice as long as the one before."""
    return float(x[(step + 1).bit_length() % len(x)])


ADVERSARIES: tuple[Adversary, ...] = (contrarian, underdog, loyalist, turncoat)


@attrs.frozen
class Scripted:
    """Plays these targets, over and over, whatever the rule does."""

    targets: tuple[float, ...]

    def __call__(self, step: int, x: Array, forecast: float) -> float:
        return self.targets[step % len(self.targets)]


@attrs.frozen
class Backer:
    """Always proves this feature right."""

    feature: int

    def __call__(self, step: int, x: Array, forecast: float) -> float:
        return float(x[self.feature])


@attrs.frozen(eq=False)
class Game:
    """One run of a rule against an adversary."""

    adversary: Adversary
    x: Array  # (steps, features)
    y: Array  # (steps,)
    forecasts: Array  # (steps,)

    def regret(self, comparator: Array) -> float:
        """The rule's summed squared error, less that of these constant weights."""
        return float(((self.forecasts - self.y) ** 2 - (self.x @ comparator - self.y) ** 2).sum())


def play(
    rule: OnlineAggregator,
    x: Array,
    adversaries: Sequence[Adversary] = ADVERSARIES,
    size: float = 1.0,
    *,
    delay: int = 1,
) -> list[Game]:
    """Run the rule anew against each adversary, on features `x` of (steps, features) in [-1, 1].

    The rule, and the games returned, see features and targets multiplied by `size`. A forecast
    knows the targets up to `delay` steps before its own.
    """
    return [play_together(rule, x, [adversary], size, delay=delay)[0] for adversary in adversaries]


def play_together(
    rule: OnlineAggregator,
    x: Array,
    adversaries: Sequence[Adversary] = ADVERSARIES,
    size: float = 1.0,
    *,
    delay: int = 1,
) -> list[Game]:
    """Like `play`, but each adversary has a node of one state."""
    if delay < 1:
        raise InputError(f"delay must be at least 1, which is no delay, not {delay}.")
    nodes, shown = len(adversaries), size * x
    state = rule.start(nodes, x.shape[1])
    y, forecasts = np.empty((2, len(x), nodes))
    for step, row in enumerate(x):
        if step >= delay:
            rule.update(state, shown[step - delay, None], y[step - delay])
        forecasts[step] = forecast_row(rule, state, shown[step, None], nodes)
        for node, adversary in enumerate(adversaries):
            y[step, node] = size * adversary(step, row, float(forecasts[step, node]) / size)
    return [
        Game(adversary, shown, y[:, node], forecasts[:, node])
        for node, adversary in enumerate(adversaries)
    ]
