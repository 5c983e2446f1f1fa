"""Slips in each rule's source, and proof that the tests of the rules catch every one."""

import inspect
import sys

import numpy as np
import pytest

from aggregators.by_hand import assert_steps
from aggregators.proofs import PROOFS, broken
from hplug_aggregators import hplug_aggregators

RULES = {name: rule for name, rule in hplug_aggregators().items() if hasattr(rule, "weights")}
SQUARE = {"regularizer": "square"}

# fmt: off
MUTANTS = [
    # The rule, the slip, the text and what replaces it, and a form whose proof it must break.
    ("ml-pol", "E for E²", "float(self.bound) ** 2", "float(self.bound)", {"bound": 8}),
    ("ml-pol", "stuck", "if self.bound is None:\n", "if False:\n", {}),
    ("ml-pol", "no V", '(ceiling + state["squares"])', "ceiling", {}),
    ("ml-pol", "no V, bounded", '(ceiling + state["squares"])', "ceiling", {"bound": 8}),
    ("ml-pol", "no B", '(ceiling + state["squares"])', '(1e-30 + state["squares"])', {}),
    ("ml-pol", "latest B", 'np.maximum(state["ceiling"], ', "np.maximum(0, ", {}),
    ("ml-pol", "size of R", 'np.maximum(state["regret"], 0)', 'abs(state["regret"])', {}),
    ("ml-pol", "backwards", "learn(state, regrets)", "learn(state, -regrets)", {}),
    ("ml-pol", "no prior", "asarray(prior * ", "asarray(", None),
    ("boa", "correction added", 'regrets - state["rate"]', 'regrets + state["rate"]', {"bound": 8}),
    ("boa", "no correction", '- state["rate"] * regrets**2', "", {"bound": 8}),
    ("boa", "no factor η", "tilt(prior * rate,", "tilt(prior,", {"bound": 8}),
    ("boa", "rate of 1/E", "4 * self.bound**2", "self.bound**2", {"bound": 8}),
    ("boa", "no ln k", "squares / math.log(max(experts, 2))", "squares", {"bound": 8}),
    ("boa", "another constant", "CAUTION = 2.2", "CAUTION = 2", None),
    ("ml-prod", "no logarithm", "np.log1p(rate * regrets) / rate", "regrets", None),
    ("ml-prod", "no factor η", "tilt(prior * rate,", "tilt(prior,", None),
    ("ml-prod", "rate of 1/√B", "4 * ceiling", "ceiling", None),
    ("ml-prod", "no V", '(ceiling + state["squares"])', "ceiling", None),
    ("ml-prod", "latest B", 'np.maximum(state["ceiling"], ', "np.maximum(0, ", None),
    ("ewa", "tenfold rate", "prior, rate *", "prior, 10 * rate *", {"rate": 0.02}),
    ("ewa", "tenfold own rate", "prior, rate *", "prior, 10 * rate *", {}),
    ("ewa", "half rate", "prior, rate *", "prior, rate / 2 *", {"rate": 0.02}),
    ("ewa", "backwards", '["regret"] += ', '["regret"] -= ', {}),
    ("ewa", "latest S", '["spread"] += ', '["spread"] = ', {}),
    ("ewa", "no prior", "tilt(prior,", "tilt(prior > 0,", None),
    ("fixed-share", "no sharing", 'self.share * state["prior"] + (1 - self.share) * ', "",
     {"rate": 0.05, "share": 0.002}),
    ("fixed-share", "no memory", 'tilt(state["weights"]', 'tilt(state["prior"]',
     {"rate": 0.05, "share": 0.002}),
    ("fixed-share", "double rate", "rate * regrets)", "2 * rate * regrets)",
     {"rate": 0.05, "share": 0.002}),
    ("fixed-share", "S never fades", "*= 1 - self.share", "*= 1", None),
    ("ogd", "backwards", '"] + step', '"] - step', {}),
    ("ogd", "constant step", '"] += 1\n', '"][:] = 1\n', {"rate": 0.05}),
    ("ogd", "step of 1/t", "rate / np.sqrt(", "rate / (", {"rate": 0.05}),
    ("ogd", "clipped", 'onto_simplex(state["weights"] + step * regrets)',
     'np.maximum(state["weights"] + step * regrets, 0)', {}),
    ("ftrl", "backwards", "pull = rate", "pull = -rate", {}),
    ("ftrl", "last step only", '["regret"] += ', '["regret"] = ', SQUARE),
    ("ftrl", "rate of 1/S", "1 / np.sqrt(spread)", "1 / spread", {}),
    ("ftrl", "always entropy", 'if self.regularizer == "entropy":', "if True:", SQUARE),
    ("ftrl", "no prior", "prior + pull", "pull", None),
    ("ridge", "sums never fade", 'self.forgetting * state["gram"]', 'state["gram"]', None),
    ("ridge", "moments never fade", 'self.forgetting * state["mom', 'state["mom', None),
    ("ridge", "unpenalized prior", '"] + self._penalty * prior', '"] + prior', None),
    ("ridge", "double penalty", "+= self._penalty +", "+= 2 * self._penalty +", None),
    ("nl-ridge", "plain ridge", "_with_row(state, x, np", "_with_row(state, 0 * x, np", None),
    ("nl-ridge", "squared penalty", "math.sqrt(self._penalty)", "self.penalty", None),
    ("nl-ridge", "backwards", "_with_row(state, x, y)\n", "_with_row(state, x, -y)\n", None),
    ("kalman", "no drift", "explained + step", "explained", None),
    ("kalman", "never surer", "- explained + step", "+ step", None),
    ("kalman", "noise of 1", "spread = noise +", "spread = 1 +", None),
    ("kalman", "latest size", '= state["squares"] + squares', "= squares", None),
    ("kalman", "zeros counted", "np.where(squares > 0, x.shape[1], 0)", "x.shape[1]", None),
    ("kalman", "backwards", '["weights"] += ', '["weights"] -= ', None),
]
# fmt: on
LOSING = {
    ("ml-pol", "stuck"),
    ("ml-pol", "no V"),
    ("ml-pol", "no V, bounded"),
    ("ml-pol", "E for E²"),
    ("ewa", "tenfold rate"),
    ("ewa", "tenfold own rate"),
}
"""Those that lose enough to break the theorem itself."""


def mutated(name, text, replacement):
    source = inspect.getsource(sys.modules[RULES[name].__module__])
    assert source.count(text) == 1
    exec(source.replace(text, replacement), namespace := {"__name__": __name__})
    return namespace[RULES[name].__name__]


def cases(keep):
    return [pytest.param(*m, id=f"{m[0]}: {m[1]}") for m in MUTANTS if keep(m)]


@pytest.mark.parametrize("name", RULES)
def test_each_rule_takes_the_steps_worked_by_hand_and_has_mutants(name):
    assert_steps(name, RULES[name])
    assert len(cases(lambda mutant: mutant[0] == name)) >= 3


@pytest.mark.parametrize(("name", "slip", "text", "replacement", "form"), cases(bool))
def test_a_mutant_is_killed(name, slip, text, replacement, form):
    mutant = mutated(name, text, replacement)
    with pytest.raises(AssertionError, match="Not equal"):
        assert_steps(name, mutant)
    if form is not None:
        assert form in PROOFS[name][1]
        with np.errstate(all="ignore"):
            assert "step" in broken(name, mutant(**form), steps=100)
            if (name, slip) in LOSING:
                assert "theorem" in broken(name, mutant(**form), steps=600)
