"""The search for a counter-example to a rule's declared regret bound."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from hplug_core.protocols import Array, OnlineAggregator
from hplug_core.rules import hindsight
from hplug_core.testing.games import ADVERSARIES, Adversary, Game, play
from hplug_core.testing.strategies import adversaries, feature_rows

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
    bound: Bound | None = getattr(rule, "regret_bound", None)
    prior = getattr(rule, "prior", None)
    features = len(prior) if isinstance(prior, tuple) else None
    if bound is None or not (sizes := _sizes(rule, bound, features or 2)):
        return False

    @settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        report_multiple_bugs=False,
        suppress_health_check=list(HealthCheck),
    )
    @given(feature_rows(features), adversaries(), st.sampled_from(sizes))
    def search(x: Array, adversary: Adversary, size: float) -> None:
        for game in play(rule, x, list(dict.fromkeys([adversary, *ADVERSARIES])), size):
            _judge(rule, bound, game)

    search()
    signs = np.random.default_rng(0).choice([-1.0, 1.0], size=(steps, 1))
    for game in play(rule, signs * _opposed(features or 2), size=sizes[0]):
        _judge(rule, bound, game)
    return True


def _opposed(features: int) -> Array:
    return np.resize([1.0, -1.0], (1, features))


def _sizes(rule: OnlineAggregator, bound: Bound, features: int) -> list[float]:
    """The largest size of data that the theorem covers, which is where it is tightest.

    If it covers all, a few ordinary sizes; if none, none.
    """
    inside = np.eye(features)[0] * (getattr(rule, "radius", None) or 1.0)
    for size in SIZES:
        if bound(size * _opposed(features), np.array([size]), inside) is not None:
            return [1.0, 1 / 32, 32.0] if size == SIZES[0] else [float(size)]
    return []


def _comparators(rule: OnlineAggregator, x: Array, y: Array) -> Iterator[tuple[str, Array]]:
    """The best weights of each class. The rule's own ``radius`` and ``penalty`` set two."""
    yield "expert", hindsight.best_expert(x, y)
    yield "convex weights", hindsight.best_convex(x, y)
    radius = getattr(rule, "radius", None) or 1.0
    yield f"weights in the L1 ball of radius {radius:g}", hindsight.best_in_ball(x, y, radius)
    yield "linear weights", hindsight.best_linear(x, y)
    # Against a bound with a term in the squared norm, the hardest weights are the ridge solution.
    penalty, features = getattr(rule, "penalty", None) or 1.0, x.shape[1]
    padded = np.vstack([x, np.sqrt(penalty) * np.eye(features)]), np.pad(y, (0, features))
    yield f"weights under a penalty of {penalty:g}", hindsight.best_linear(*padded)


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
