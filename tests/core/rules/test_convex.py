import doctest

import attrs
import numpy as np
import pytest

from hplug_core import ConvexRule, replay_plainly
from hplug_core.rules import convex
from hplug_core.rules.losses import loss_of, slope_of
from hplug_core.testing import check_regret_bound

NAN = np.nan


@attrs.frozen(kw_only=True)
class RegretMatching(ConvexRule):
    def mixture(self, state, prior):
        return prior * np.maximum(state["regret"], 0)

    def expert_bound(self, prior, steps, largest):
        return largest * np.sqrt(steps / prior.min())


@attrs.frozen(kw_only=True)
class Counting(ConvexRule):
    def memory(self, prior):
        return super().memory(prior) | {"steps": np.zeros(len(prior))}

    def learn(self, state, regrets):
        super().learn(state, regrets)
        state["steps"] += 1

    def mixture(self, state, prior):
        return self.tilt(prior, state["regret"])


def after(rule, x, y):
    state = rule.start(len(y), len(x[0]))
    rule.update(state, np.array(x, dtype=float), np.array(y, dtype=float))
    return state


def test_the_docstring_example_runs():
    assert doctest.testmod(convex) == (0, 5)


@pytest.mark.parametrize(
    ("loss", "expected"),
    [
        ("square", [9, 4]),
        ("absolute", [3, 2]),
        ("percentage", [0.75, 0.5]),
        ("pinball", [2.7, 0.2]),
    ],
)
def test_each_loss_has_its_value_and_slope(loss, expected):
    forecast, y = np.array([-7.0, -2.0]), np.array(-4.0)
    np.testing.assert_allclose(loss_of(loss, forecast, y, 0.9), expected)
    rise = loss_of(loss, forecast + 0.5, y, 0.9) - loss_of(loss, forecast - 0.5, y, 0.9)
    np.testing.assert_allclose(slope_of(loss, forecast, y, 0.9), rise)


def test_a_target_of_zero_teaches_the_percentage_loss_nothing():
    assert not after(RegretMatching(loss="percentage"), [[1, 3]], [0])["regret"].any()


def test_regrets_are_linearized_unless_the_gradient_trick_is_off():
    assert after(RegretMatching(), [[1, 3]], [5])["regret"].tolist() == [[-6, 6]]
    assert after(RegretMatching(gradient=False), [[1, 3]], [5])["regret"].tolist() == [[-7, 5]]


def test_the_prior_is_followed_over_the_experts_that_are_awake():
    rule = RegretMatching(prior=(1, 3, 4))
    weights = rule.weights(rule.start(2, 3), np.array([[1, 1, 1], [1, 1, NAN]]))
    assert weights.tolist() == [[1 / 8, 3 / 8, 1 / 2], [1 / 4, 3 / 4, 0]]


def test_a_sleeping_expert_has_no_regret():
    assert after(RegretMatching(), [[1, NAN, 3]], [5])["regret"].tolist() == [[-6, 0, 6]]


def test_a_confidence_multiplies_both_the_weight_and_the_regret():
    rule, x, awake = RegretMatching(), np.array([[0.0, 3.0, 9.0]]), np.array([[1, 0.5, 0]])
    state = rule.start(1, 3)
    np.testing.assert_allclose(rule.weights(state, x, awake), [[2 / 3, 1 / 3, 0]])
    rule.update(state, x, np.array([2.0]), awake)  # The forecast is 1, so the slope is -2.
    np.testing.assert_allclose(state["regret"], [[-2, 2, 0]])
    state["regret"][:] = 1, 4, 5
    np.testing.assert_allclose(rule.weights(state, x, awake), [[1 / 3, 2 / 3, 0]])


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_an_own_loss_has_its_slope_found_in_any_unit(unit):
    forecast, y = unit * np.array([1003.0, 998, 0, NAN]), unit * np.array([1000.0, 1000, 0, 1])
    slopes = slope_of(lambda f, y: np.abs(f - y) ** 3, forecast, y)
    np.testing.assert_allclose(slopes / unit**2, [27, -12, 0, NAN], rtol=1e-8)


def test_the_others_take_over_while_a_far_better_expert_sleeps():
    rule, state = Counting(), {"regret": np.array([[1e4, 0, np.log(3)]])}
    np.testing.assert_allclose(rule.weights(state, np.array([[NAN, 1, 1]])), [[0, 0.25, 0.75]])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("radius", [None, 2])
def test_a_node_learns_nothing_without_an_expert_or_a_target(radius):
    rule, x = Counting(radius=radius), np.array([[NAN, NAN], [1, 3], [1, 3]])
    state = after(rule, x, [5, NAN, 5])
    assert state["steps"].tolist() == [0, 0, 1]
    assert state["regret"].any(axis=1).tolist() == [False, False, True]
    assert np.isnan(rule.weights(state, x)).all(axis=1).tolist() == [True, False, False]


def test_the_lift_is_the_rule_on_the_features_and_their_opposites():
    random = np.random.default_rng(0)
    x = random.normal(size=(300, 1, 3))
    y, doubled = x @ [1, -0.5, 0], 2 * np.concatenate([x, -x], axis=2)
    lifted, plain = RegretMatching(radius=2, prior=(1, 2, 3)), RegretMatching(prior=(1, 2, 3) * 2)
    forecasts = replay_plainly(lifted, state := lifted.start(1, 3), x, y, x)
    expected = replay_plainly(plain, plain.start(1, 6), doubled[:20], y[:20], doubled[:20])
    np.testing.assert_allclose(forecasts[:20], expected, atol=1e-10)
    np.testing.assert_allclose(lifted.weights(state, x[0]), [[1, -0.5, 0]], atol=0.05)


@pytest.mark.parametrize(
    ("rule", "weights", "covered"),
    [
        (RegretMatching(), [0.4, 0.6], True),
        (RegretMatching(), [0.4, 0.5], False),
        (RegretMatching(), [-0.1, 1.1], False),
        (RegretMatching(radius=2), [-0.5, 1.5], True),
        (RegretMatching(radius=2), [-0.6, 1.5], False),
        (RegretMatching(loss="absolute"), [0.4, 0.6], False),
    ],
)
def test_a_bound_covers_only_the_weights_that_the_rule_can_reach(rule, weights, covered):
    assert (rule.regret_bound(np.eye(2), np.ones(2), np.array(weights)) is not None) == covered


def test_a_third_partys_theorem_is_checked_and_a_false_one_refuted():
    class Boastful(RegretMatching):
        def expert_bound(self, prior, steps, largest):
            return largest

    assert check_regret_bound(RegretMatching(), examples=10, steps=500)
    with pytest.raises(AssertionError, match="Mend the update or the bound"):
        check_regret_bound(Boastful(), examples=1, steps=500)
