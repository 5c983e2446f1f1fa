"""The search for a counter-example to a rule's declared regret bound."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from hplug_core.plugins.capabilities import Capabilities
from hplug_core.protocols import Array, OnlineAggregator
from hplug_core.rules import hindsight
from hplug_core.testing.games import ADVERSARIES, Adversary, Game, play
from hplug_core.testing.strategies import search_games

Bound: TypeAlias = Callable[[Array, Array, Array], float | None]

SIZES = 2.0 ** np.arange(30, -30, -0.125)
"""The sizes of data that a rule is asked about, largest first."""
ROUNDING = 1e-9


def check_regret_bound(rule: OnlineAggregator, *, examples: int = 30, steps: int = 4000) -> bool:
    """Raise AssertionError if some game breaks ``rule.regret_bound(x, y, comparator)``.

    That method is given a whole game, `x` of (steps, features) and `y` of (steps,), and constant
    weights of (features,). It returns a bound on the rule's summed squared error less theirs, or
    None if it claims nothing for that game or those weights.

    Hypothesis tries `examples` short games. One of `steps` steps follows, because a bound that
    grows as the root of time is so loose at first that a rule which never learns stays within it.
    Returns whether the rule claimed anything.
    """
    bound = Capabilities.of(rule).regret_bound
    prior = getattr(rule, "prior", None)
    required_features = len(prior) if isinstance(prior, tuple) else None
    features = 2 if required_features is None else required_features
    if bound is None or not (sizes := _sizes(rule, bound, features)):
        return False

    def search(x: Array, adversary: Adversary, size: float) -> None:
        for game in play(rule, x, list(dict.fromkeys([adversary, *ADVERSARIES])), size):
            _judge(rule, bound, game)

    search_games(search, required_features, sizes, examples)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], size=(steps, 1))
    for game in play(rule, signs * _opposed(features), size=sizes[0]):
        _judge(rule, bound, game)
    return True


def _parameter(rule: OnlineAggregator, name: str) -> float:
    """Its value, or 1 if the rule lacks it, leaves it unset or sets it to 0."""
    value = getattr(rule, name, None)
    return float(value) if value else 1.0


def _opposed(features: int) -> Array:
    return np.resize([1.0, -1.0], (1, features))


def _sizes(rule: OnlineAggregator, bound: Bound, features: int) -> list[float]:
    """The largest size of data that the theorem covers, which is where it is tightest.

    If it covers all, a few ordinary sizes; if none, none.
    """
    inside = np.eye(features)[0] * _parameter(rule, "radius")
    for size in SIZES:
        if bound(size * _opposed(features), np.array([size]), inside) is not None:
            return [1.0, 1 / 32, 32.0] if size == SIZES[0] else [float(size)]
    return []


def _comparators(rule: OnlineAggregator, x: Array, y: Array) -> Iterator[tuple[str, Array]]:
    """The best weights of each class. The rule's own ``radius`` and ``penalty`` set two."""
    yield "expert", hindsight.best_expert(x, y)
    yield "convex weights", hindsight.best_convex(x, y)
    radius = _parameter(rule, "radius")
    yield f"weights in the L1 ball of radius {radius:g}", hindsight.best_in_ball(x, y, radius)
    yield "linear weights", hindsight.best_linear(x, y)
    # Against a bound with a term in the squared norm, the hardest weights are the ridge solution.
    penalty = _parameter(rule, "penalty")
    padded_x = np.vstack([x, np.sqrt(penalty) * np.eye(x.shape[1])])
    padded_y = np.pad(y, (0, x.shape[1]))
    yield f"weights under a penalty of {penalty:g}", hindsight.best_linear(padded_x, padded_y)


def _judge(rule: OnlineAggregator, bound: Bound, game: Game) -> None:
    slack = ROUNDING * ((game.y**2).sum() + (game.x**2).sum())
    for name, weights in _comparators(rule, game.x, game.y):
        claimed, regret = bound(game.x, game.y, weights), game.regret(weights)
        if claimed is not None and not regret <= claimed + slack:
            adversary = getattr(game.adversary, "__name__", game.adversary)
            raise AssertionError(
                f"{rule!r} has a regret of {regret:.6g} against the best {name}, {weights}, after "
                f"step {len(game.y):,} of a game with {adversary}, but its regret_bound is "
                f"{claimed:.6g}. Mend the update or the bound, or return None where the theorem "
                "does not apply."
            )
