"""A rule learns nothing at a node that is unobserved, whoever wrote it."""

import attrs
import numpy as np
import pytest

from hplug_core import Registry
from hplug_core.engine.aggregation.learners import Learners
from hplug_core.plugins.discovery import is_joint_aggregator
from hplug_core.runtime.workers import Workers

REGISTRY = Registry()


@attrs.frozen
class Flat:
    """Keeps all its nodes in one row, and counts its steps for them all."""

    def start(self, nodes, features):
        return {"weights": np.zeros(nodes * features), "steps": np.zeros(1)}

    def weights(self, state, x):
        return state["weights"].reshape(-1, x.shape[1])

    def update(self, state, x, y):
        state["steps"] += 1
        error = (self.weights(state, x) * x).sum(axis=1) - y
        state["weights"] -= (error[:, None] * x).ravel() / (3 + state["steps"])


NAMES = [
    entry.name
    for entry in REGISTRY.entries
    if entry.kind == "aggregator" and not is_joint_aggregator(entry.factory)
]
OTHERS = [{"use": "ridge", "forgetting": 0.9}, {"use": "ml-pol", "gradient": False}, Flat()]


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("spec", [*NAMES, *OTHERS], ids=str)
def test_each_node_gets_the_forecasts_of_a_rule_that_skipped_its_gaps(spec, shared, compiled):
    rng, rules = np.random.default_rng(0), REGISTRY.candidates(spec)[:1]
    x, y = rng.normal(size=(40, 1 if shared else 3, 2)), rng.normal(size=(40, 3))
    y[5:15, 0] = y[12:20, 2] = y[30] = np.nan
    learners = Learners.start(rules, 3, x.shape[1:], 1, 1)
    parts = [learners.forecast(rules, x[s], y[s], Workers(), compiled)[0] for s in np.s_[:13, 13:]]
    rule = rules[0].instance
    for node in range(3):
        state, expected = rule.start(1, 2), []
        for row, target in zip(x[:, [0 if shared else node]], y[:, [node]], strict=True):
            expected.append((rule.weights(state, row) * row).sum())
            if not np.isnan(target):
                rule.update(state, row, target)
        np.testing.assert_allclose(np.vstack(parts)[:, node], expected, atol=1e-9)
