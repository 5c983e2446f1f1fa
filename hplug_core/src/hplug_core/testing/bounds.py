"""The search for a counter-example to a rule's declared regret bound.

The games, with their features in brackets, and their steps:

- Found by hypothesis (1 to 5): up to 60.
- Against each adversary (2 that are opposed, and 24 of noise): 4,000, and 251.
- Each feature is the best in a short trial, and the rule's worst trial is played on (24): 2,000.
- The same with a prior that falls from 1 to 1e-12, if the rule takes a `prior` and has none (4):
  500.

A rule that is given a `prior` plays with that many features. A long game is also judged at a half
of its length, a quarter, and so on. Only a game with a state of its own can refute a bound for one
node. The regret is measured against the best expert, and the best convex, L1-ball, linear and ridge
weights, with the rule's `radius` and `penalty` if it has them.
"""

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import TypeAlias

import attrs
import numpy as np

from hplug_core.errors import InputError, counted
from hplug_core.plugins.capabilities import Capabilities
from hplug_core.plugins.parameters import construct, parameters_of
from hplug_core.protocols import Array, OnlineAggregator
from hplug_core.rules import hindsight
from hplug_core.testing.games import ADVERSARIES, Adversary, Backer, Game, play, play_together
from hplug_core.testing.strategies import search_games

Judge: TypeAlias = Callable[[Sequence[Game]], Iterator[float]]
"""Raises AssertionError if the nodes' games break the bound, or gives their shares of it."""

SIZES = 2.0 ** np.arange(30, -30, -0.125)
"""The sizes of data that a rule is asked about, largest first."""
ROUNDING = 1e-9
MANY_FEATURES = 24
UNEQUAL_PRIOR = np.geomspace(1, 1e-12, 4)
"""Steep, since most bounds pay only the logarithm of a prior weight."""
TRIAL_STEPS = 12
JOINT_NODES = len(ADVERSARIES)
LONG_DELAY = 16


def check_regret_bound(rule: OnlineAggregator, *, examples: int = 30, steps: int = 4000) -> bool:
    """Run `attack_regret_bound`, and return whether the rule claimed anything."""
    return attack_regret_bound(rule, examples=examples, steps=steps) is not None


def attack_regret_bound(
    rule: OnlineAggregator, *, examples: int = 30, steps: int = 4000
) -> float | None:
    """Raise AssertionError if some game breaks ``rule.regret_bound(x, y, comparator)``.

    That method is given a whole game, `x` of (steps, features) and `y` of (steps,), and constant
    weights of (features,). It returns a bound on the rule's summed squared error less theirs, or
    None if it claims nothing for that game or those weights. ``joint_regret_bound`` does the same
    for the sum over the nodes, with `y` of (steps, nodes) and weights of (nodes, features).
    Either is attacked under delays too if it has a parameter ``delay``.

    Hypothesis tries `examples` short games. Games of up to `steps` steps follow, because a bound
    that grows as the root of time is so loose at first that a rule which never learns stays within
    it. Returns the largest regret as a share of its bound, or None if the rule claimed nothing.
    """
    required_features = _required_features(rule)
    shares: list[float] = []
    for claim in _claims(rule):
        shares += _short_games(claim, required_features, examples)
        shares += _opposed_games(claim, required_features or 2, steps)
        shares += _crowded_games(claim, required_features or MANY_FEATURES, steps // 2)
    for claim in _claims(_with_unequal_prior(rule)):
        shares += _crowded_games(claim, len(UNEQUAL_PRIOR), steps // 8)
    return max(shares, default=None)


@attrs.frozen
class Claim:
    """One of a rule's bounds, under one delay."""

    rule: OnlineAggregator
    method: Callable[..., float | None]
    is_joint: bool
    delay: int | None
    """None if the method takes no delay."""

    def bound(self, x: Array, y: Array, weights: Array) -> float | None:
        """For `y` of (steps, nodes) and `weights` of (nodes, features)."""
        options = {} if self.delay is None else {"delay": self.delay}
        if self.is_joint:
            return self.method(x, y, weights, **options)
        return self.method(x, y[:, 0], weights[0], **options)

    @property
    def nodes(self) -> int:
        return JOINT_NODES if self.is_joint else 1

    def sizes(self, features: int) -> list[float]:
        """The largest size of data that the theorem covers, which is where it is tightest.

        If it covers all, a few ordinary sizes; if none, or the rule refuses so many features, none.
        """
        try:
            self.rule.start(self.nodes, features)
        except ValueError:
            return []
        inside = np.tile(np.eye(features)[0] * _parameter(self.rule, "radius"), (self.nodes, 1))
        for size in SIZES:
            x, y = size * _opposed(features), np.full((1, self.nodes), size)
            if self.bound(x, y, inside) is not None:
                return [1.0, 1 / 32, 32.0] if size == SIZES[0] else [float(size)]
        return []

    def play(self, x: Array, team: Sequence[Adversary], size: float) -> list[Game]:
        """One game for each node, from a new state. The team's members take the nodes in turn."""
        adversaries = [team[node % len(team)] for node in range(self.nodes)]
        return play_together(self.rule, x, adversaries, size, delay=self.delay or 1)

    def attack(
        self, x: Array, adversaries: Sequence[Adversary], size: float, judge: Judge
    ) -> list[float]:
        """Judge a game with each adversary apart. Against a joint bound, they also share one."""
        if self._nodes_seem_independent:
            # One state for all is several times faster, but only a game apart can refute a bound.
            games = play_together(self.rule, x, adversaries, size, delay=self.delay or 1)
            with suppress(AssertionError):
                return [share for game in games for share in judge([game])]
        teams: list[Sequence[Adversary]] = [[adversary] for adversary in adversaries]
        if self.is_joint:
            teams.append(adversaries)
        return [share for team in teams for share in judge(self.play(x, team, size))]

    @cached_property
    def _nodes_seem_independent(self) -> bool:
        features = _required_features(self.rule) or 2
        if self.is_joint or not (sizes := self.sizes(features)):
            return False
        setting = self.rule, _signs(TRIAL_STEPS, features), ADVERSARIES, sizes[0]
        together = [game.forecasts for game in play_together(*setting)]
        apart = [game.forecasts for game in play(*setting)]
        return np.allclose(together, apart, rtol=ROUNDING, atol=ROUNDING * sizes[0])

    def judge(self, games: Sequence[Game], steps: int | None = None) -> Iterator[float]:
        """The regret in the first steps as a share of the bound, for each comparator it covers."""
        x = games[0].x[:steps]
        y = np.column_stack([game.y[:steps] for game in games])
        forecasts = np.column_stack([game.forecasts[:steps] for game in games])
        slack = ROUNDING * ((y**2).sum() + (x**2).sum())
        best = [_comparators(self.rule, x, targets) for targets in y.T]
        for name in best[0]:
            weights = np.array([of_node[name] for of_node in best])
            if (claimed := self.bound(x, y, weights)) is None:
                continue
            regret = float(((forecasts - y) ** 2 - (x @ weights.T - y) ** 2).sum())
            if not regret <= claimed + slack:
                names = (getattr(game.adversary, "__name__", game.adversary) for game in games)
                delay = "" if self.delay is None else f" under a delay of {self.delay}"
                raise AssertionError(
                    f"{self.rule!r} has a regret of {regret:.6g} against the best {name}, "
                    f"{weights.squeeze().round(6).tolist()}, after step {len(x):,} of a game of "
                    f"{counted(x.shape[1], 'feature')}{delay} with {', '.join(map(str, names))}, "
                    f"but its {'joint_' * self.is_joint}regret_bound is {claimed:.6g}. Mend the "
                    "update or the bound, or return None where the theorem does not apply."
                )
            yield max(regret, 0.0) / claimed if claimed > slack else 0.0

    def judge_throughout(self, games: Sequence[Game]) -> Iterator[float]:
        """A rule may fall behind its bound and then catch up, so stop at each doubling too."""
        steps = len(games[0].y)
        for halvings in reversed(range(steps.bit_length())):
            yield from self.judge(games, steps >> halvings)


def _claims(rule: OnlineAggregator | None) -> Iterator[Claim]:
    if rule is None:
        return
    capabilities = Capabilities.of(rule)
    for method, is_joint in (
        (capabilities.regret_bound, False),
        (capabilities.joint_regret_bound, True),
    ):
        if method is None:
            continue
        delays: Sequence[int | None] = [None]
        if "delay" in inspect.signature(method).parameters:
            delays = sorted({1, LONG_DELAY, int(_parameter(rule, "delay"))})
        for delay in delays:
            yield Claim(rule, method, is_joint, delay)


def _required_features(rule: OnlineAggregator) -> int | None:
    prior = getattr(rule, "prior", None)
    return len(prior) if isinstance(prior, tuple) else None


def _with_unequal_prior(rule: OnlineAggregator) -> OnlineAggregator | None:
    """The same rule with a weight for each feature, if it takes a ``prior`` and has none."""
    names = parameters_of(type(rule))
    if "prior" not in names or getattr(rule, "prior", ()) is not None:
        return None
    given = {name: getattr(rule, name) for name in names if hasattr(rule, name)}
    prior = tuple((UNEQUAL_PRIOR / UNEQUAL_PRIOR.sum()).tolist())
    try:
        return construct(type(rule), given | {"prior": prior}, "it")
    except InputError:  # Its prior is of another kind.
        return None


def _short_games(claim: Claim, features: int | None, examples: int) -> list[float]:
    shares: list[float] = []

    def search(x: Array, adversary: Adversary, size: float) -> None:
        opponents = list(dict.fromkeys([adversary, *ADVERSARIES]))
        shares.extend(claim.attack(x, opponents, size, claim.judge))

    if sizes := claim.sizes(features or 2):
        search_games(search, features, sizes, examples)
    return shares


def _opposed_games(claim: Claim, features: int, steps: int) -> Iterator[float]:
    for size in claim.sizes(features)[:1]:
        x = _signs(steps, 1) * _opposed(features)
        yield from claim.attack(x, ADVERSARIES, size, claim.judge_throughout)


def _crowded_games(claim: Claim, features: int, steps: int) -> Iterator[float]:
    """Each feature is the best in short trials, and the worst trial is played to the end.

    The other features either say the opposite, which costs a convex rule the most, or are noise,
    which is of no use to a rule with signed weights.
    """
    if not (sizes := claim.sizes(features)):
        return
    trial_steps = TRIAL_STEPS + (claim.delay or 0)
    noise = _signs(max(steps, trial_steps), features)

    def rows(best: int, are_opposed: bool, length: int) -> Array:
        if are_opposed:
            return noise[:length, :1] * np.where(np.arange(features) == best, 1.0, -1.0)
        return noise[:length]

    def back(best: int, are_opposed: bool, length: int) -> list[Game]:
        return claim.play(rows(best, are_opposed, length), [Backer(best)], sizes[0])

    def late_error(trial: tuple[int, bool]) -> float:
        games = back(*trial, trial_steps)
        return sum(((game.forecasts - game.y)[-TRIAL_STEPS // 2 :] ** 2).sum() for game in games)

    trials = [(best, are_opposed) for best in range(features) for are_opposed in (True, False)]
    yield from claim.judge_throughout(back(*max(trials, key=late_error), steps))
    yield from claim.attack(noise[: 1 + steps // 16], ADVERSARIES, sizes[0], claim.judge_throughout)


def _parameter(rule: OnlineAggregator, name: str) -> float:
    """Its value, or 1 if the rule lacks it, leaves it unset or sets it to 0."""
    value = getattr(rule, name, None)
    return float(value) if value else 1.0


def _opposed(features: int) -> Array:
    return np.resize([1.0, -1.0], (1, features))


def _signs(steps: int, features: int) -> Array:
    return np.random.default_rng(0).choice([-1.0, 1.0], size=(steps, features))


def _comparators(rule: OnlineAggregator, x: Array, y: Array) -> dict[str, Array]:
    """The best weights of each class. The rule's own ``radius`` and ``penalty`` set two."""
    radius, penalty = _parameter(rule, "radius"), _parameter(rule, "penalty")
    # Against a bound with a term in the squared norm, the hardest weights are the ridge solution.
    padded_x = np.vstack([x, np.sqrt(penalty) * np.eye(x.shape[1])])
    padded_y = np.pad(y, (0, x.shape[1]))
    return {
        "expert": hindsight.best_expert(x, y),
        "convex weights": hindsight.best_convex(x, y),
        f"weights in the L1 ball of radius {radius:g}": hindsight.best_in_ball(x, y, radius),
        "linear weights": hindsight.best_linear(x, y),
        f"weights under a penalty of {penalty:g}": hindsight.best_linear(padded_x, padded_y),
    }
