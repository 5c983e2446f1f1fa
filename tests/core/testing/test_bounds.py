"""The search refutes false bounds, spares true ones, and says how near it came."""

import attrs
import numpy as np
import pytest

from hplug_aggregators import BOA, NLRidge
from hplug_core import InputError, replay_plainly
from hplug_core.testing import attack_regret_bound, conformance_checks, contrarian, play

QUICKLY = {"examples": 3, "steps": 300}


@pytest.mark.parametrize("ignored", [np.s_[2:], 0, 13, -1], ids=str)
def test_a_rule_that_ignores_any_of_many_experts_is_refuted(ignored):
    class Partial(BOA):
        def mixture(self, state, prior):
            mass = super().mixture(state, prior)
            if mass.shape[1] > 20:
                mass[:, ignored] = 0
            return mass + 1e-300

    with pytest.raises(AssertionError, match="a game of 24 features"):
        attack_regret_bound(Partial(bound=8), examples=1, steps=800)


def test_a_bound_that_forgets_the_prior_is_refuted():
    class Careless(BOA):
        def expert_bound(self, prior, steps, largest):
            return super().expert_bound(np.full(len(prior), 1 / len(prior)), steps, largest)

    with pytest.raises(AssertionError, match=r"prior=\(0\.9"):
        attack_regret_bound(Careless(bound=8), examples=1)


@pytest.mark.parametrize("patience", [0, 50])
def test_a_bound_for_one_node_is_not_refuted_by_what_other_nodes_teach(patience):
    class Pooled(NLRidge):
        """Alone, it is NL-Ridge. Among others, it soon learns from their mean target."""

        def update(self, state, x, y):
            state["steps"] = state.get("steps", np.zeros(1)) + 1
            super().update(state, x, np.full_like(y, y.mean()) if state["steps"] > patience else y)

    class Boastful(Pooled):
        def joint_regret_bound(self, x, y, comparator):
            return sum(self.regret_bound(x, *node) for node in zip(y.T, comparator, strict=True))

    assert 0.9 < attack_regret_bound(Pooled(), **QUICKLY) <= 1
    with pytest.raises(AssertionError, match="joint_regret_bound is"):
        attack_regret_bound(Boastful(), **QUICKLY)


@attrs.frozen(kw_only=True)
class Joint(NLRidge):
    factor: float = 1.0
    regret_bound = None

    def joint_regret_bound(self, x, y, comparator):
        log_det = np.log1p(np.linalg.svdvals(x) ** 2).sum()
        return self.factor * ((comparator**2).sum() + (y**2).sum(axis=1).max() * log_det)


def test_a_joint_bound_is_held_against_the_sum_over_the_nodes():
    assert 0.9 < attack_regret_bound(Joint(), **QUICKLY) <= 1
    with pytest.raises(AssertionError, match="joint_regret_bound is"):
        attack_regret_bound(Joint(factor=0.8), **QUICKLY)


@attrs.frozen
class Delayed:
    """Gradient descent on weights in [-1, 1], whose regret grows with the delay."""

    rate: float = 0.02
    allows_for_delay: bool = True

    def start(self, nodes, features):
        return {"weights": np.zeros((nodes, features))}

    def weights(self, state, x):
        return state["weights"]

    def update(self, state, x, y):
        error = (state["weights"] * x).sum(axis=1) - y
        state["weights"] = np.clip(state["weights"] - self.rate * 2 * error[:, None] * x, -1, 1)

    def regret_bound(self, x, y, comparator, delay=1):
        if np.abs(comparator).max() > 1 or max(np.abs(x).max(), np.abs(y).max()) > 1:
            return None
        # The weights that forecast are `late` steps behind those whose gradient is followed.
        late = delay - 1 if self.allows_for_delay else 0
        gradient = 2 * (np.abs(x).sum(axis=1) + np.abs(y)).max() * np.linalg.norm(x, axis=1).max()
        drift = self.rate * len(y) * gradient**2 * (0.5 + late)
        return comparator @ comparator / (2 * self.rate) + drift


def test_a_bound_that_takes_a_delay_is_attacked_under_one():
    assert attack_regret_bound(Delayed(), **QUICKLY) <= 1
    with pytest.raises(AssertionError, match="under a delay of 16"):
        attack_regret_bound(Delayed(allows_for_delay=False), **QUICKLY)


def test_a_game_has_the_delay_of_a_replay():
    rule, x = NLRidge(), np.random.default_rng(0).uniform(-1, 1, (20, 2))
    (game,) = play(rule, x, [contrarian], delay=3)
    expected = replay_plainly(rule, rule.start(1, 2), x[:-3, None], game.y[:-3, None], x[3:, None])
    np.testing.assert_allclose(game.forecasts, [0, 0, 0, *expected[:, 0]])
    with pytest.raises(InputError, match="at least 1"):
        play(rule, x, delay=0)


def test_the_verdict_says_how_near_the_worst_game_came():
    class Loose(NLRidge):
        def regret_bound(self, x, y, comparator):
            return 4 * super().regret_bound(x, y, comparator)

    (check,) = (check for check in conformance_checks(Loose()) if check.name == "regret-bound")
    check()
    assert check.run().status == "passed"
    assert check.run().reason == "the worst game came to 25% of the bound"
