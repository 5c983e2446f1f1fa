"""MultiVAW against its dense formula, against NL-Ridge, and against adversaries."""

import numpy as np
import pytest

from hplug_aggregators.multi_vaw import MultiVAW
from hplug_aggregators.nl_ridge import NLRidge
from hplug_core import Hierarchy, InputError, Row

LABELS = {"region": list("NNSSW"), "tariff": list("ababa")}
CROSSED = Hierarchy.from_labels(LABELS)[0]
PAIR = Hierarchy.from_labels({"region": ["N", "S"]})[0]


def problem(hierarchy, steps=30):
    random = np.random.default_rng(0)
    y = hierarchy.bottom_up(10 + random.normal(size=(steps, hierarchy.size)))
    experts = y[:, :, None] + random.normal(size=(*y.shape, 2))
    return experts, y, random.uniform(0.5, 2, hierarchy.size)


def run(rule, hierarchy, experts, y, scale):
    state, forecasts = rule.start(hierarchy, ["a", "b"], scale), []
    for values, load in zip(experts, y, strict=True):
        forecasts.append(rule.predict(state, Row(experts=values)))
        rule.update(state, Row(experts=values), load)
    return np.array(forecasts)


def projection(hierarchy):
    summing = hierarchy.summing.toarray()
    return summing @ np.linalg.pinv(summing)


@pytest.mark.parametrize("shape", ["crossed", "side-by-side"])
@pytest.mark.parametrize("penalize", ["leaves", "nodes"])
def test_it_equals_the_dense_formula_with_gaps_and_sleepers(shape, penalize):
    hierarchy = Hierarchy.from_labels(LABELS, shape)[0]
    experts, y, scale = problem(hierarchy)
    experts[5:9, 2, 0] = y[12:15, [0, 3]] = y[20] = np.nan
    summing = hierarchy.summing.toarray()
    metric = summing.T @ summing if penalize == "nodes" else np.eye(hierarchy.leaves)
    a = 3 * np.kron(np.eye(experts[0].size), metric)
    b, expected = np.zeros(len(a)), []
    for values, load in zip(experts, y, strict=True):
        mean = np.nanmean(values, axis=1, keepdims=True)
        x = np.where(np.isnan(values), mean, values) / scale[:, None]
        big_x, offset = np.kron(x.reshape(1, -1), summing), projection(hierarchy) @ mean[:, 0]
        expected.append(offset + big_x @ np.linalg.solve(a + big_x.T @ big_x, b))
        if not np.isnan(load).all():
            b += big_x.T @ np.where(np.isnan(load), big_x @ np.linalg.solve(a, b), load - offset)
            a += big_x.T @ big_x
    forecasts = run(MultiVAW(penalty=3, penalize=penalize), hierarchy, experts, y, scale)
    np.testing.assert_allclose(forecasts, expected, rtol=1e-8)
    assert hierarchy.incoherence(forecasts) < 1e-12


@pytest.mark.parametrize(
    ("hierarchy", "penalize"),
    [
        (CROSSED, "nodes"),
        (Hierarchy(("total",), ("total",), ((),), PAIR.summing[:1, :1]), "leaves"),
    ],
)
def test_it_generalizes_nl_ridge_followed_by_a_projection(hierarchy, penalize):
    experts, y, scale = problem(hierarchy)
    ridge, expected = NLRidge(penalty=3), []
    state = ridge.start(hierarchy.size, experts[0].size)
    for values, load in zip(experts, y, strict=True):
        x, mean = (values / scale[:, None]).reshape(1, -1), values.mean(axis=1)
        expected.append(projection(hierarchy) @ (mean + ridge.weights(state, x) @ x[0]))
        ridge.update(state, x, load - mean)
    forecasts = run(MultiVAW(penalty=3, penalize=penalize), hierarchy, experts, y, scale)
    np.testing.assert_allclose(forecasts, expected, rtol=1e-9)


def share_of_bound(rule, hierarchy, experts, adversary):
    """The largest regret over its bound, against ridge regressions fitted in hindsight."""
    scale, rows = np.ones(hierarchy.size), [Row(experts=values) for values in experts]
    state, y, loss = rule.start(hierarchy, ["a"], scale), [], 0
    offsets = experts[:, :, 0] @ projection(hierarchy)
    for step, (row, offset) in enumerate(zip(rows, offsets, strict=True)):
        forecast = rule.predict(state, row)
        y.append(offset + adversary(step, forecast - offset, row.experts[:, 0]))
        loss += ((forecast - y[-1]) ** 2).sum()
        rule.update(state, row, y[-1])
    x, y, shares = experts[:, :, 0], np.array(y), []
    for penalty in (1e-6, rule.penalty / 3, rule.penalty, 1e6):
        weights = np.linalg.solve(x.T @ x + penalty * np.eye(len(scale)), x.T @ (y - offsets))
        comparator = offsets + x @ weights @ projection(hierarchy)
        bound = rule.regret_bound(hierarchy, scale, rows, y, comparator)
        shares.append((loss - ((comparator - y) ** 2).sum()) / bound)
    return max(shares)


ADVERSARIES = [
    lambda step, correction, x: np.where(correction > 0, -1.0, 1.0),
    lambda step, correction, x: np.full(len(x), -1.0 if correction[0] > 0 else 1.0),
    lambda step, correction, x: np.full(len(x), 1.0 if step < 75 else -1.0),
    lambda step, correction, x: np.tanh(x[::-1]),
]


@pytest.mark.parametrize("penalize", ["leaves", "nodes"])
def test_no_adversary_breaks_the_bound_and_one_comes_near(penalize):
    shares = []
    for hierarchy, penalty in [(PAIR, 0.01), (PAIR, 30), (CROSSED, 1)]:
        noise = np.random.default_rng(0).normal(size=(150, hierarchy.size, 1))
        growing = noise * 1.04 ** np.arange(150)[:, None, None]
        rule = MultiVAW(penalty=penalty, penalize=penalize)
        for experts in (noise, growing, np.ones_like(noise)):
            shares += [share_of_bound(rule, hierarchy, experts, each) for each in ADVERSARIES]
    assert 0.8 < max(shares) <= 1


def test_it_claims_nothing_outside_the_theorem():
    experts, y, scale = problem(PAIR)
    rows, mean = [Row(experts=values) for values in experts], experts.mean(axis=2)

    def bound(comparator):
        return MultiVAW().regret_bound(PAIR, scale, rows, y, comparator)

    assert bound(mean) is None  # It does not add up.
    assert bound(y) is None  # It is not linear in the experts.
    y[3] = np.nan
    assert bound(PAIR.bottom_up(mean)) > 0
    y[4, 0] = np.nan
    assert bound(PAIR.bottom_up(mean)) is None


def test_a_hierarchy_that_is_too_large_is_refused_with_the_cure():
    groups = [str(size) for size in range(1, 16) for _ in range(size)]
    labels = {"group": groups, "meter": [str(meter) for meter in range(len(groups))]}
    hierarchy = Hierarchy.from_labels(labels, "nested")[0]
    for experts, words in [(20, "136 nodes with 20 each"), (10, 'Set penalize = "nodes"')]:
        with pytest.raises(InputError, match=words):
            MultiVAW().start(hierarchy, ["a"] * experts, np.ones(hierarchy.size))
