"""The guarantees that concern the loop: the whole loop, standardization and the per-slot delay.

The loop is stepped against an adversary that sees each forecast before it picks the load.
"""

import copy
from types import SimpleNamespace

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from hplug_aggregators import BOA, MLPol, NLRidge
from hplug_core import Hierarchy, Registry
from hplug_core.engine.context import Context, Trace
from hplug_core.engine.lane import LaneStages
from hplug_core.engine.recipe import Method, Recipe
from hplug_core.engine.reconciliation.stage import Reconciliation
from hplug_core.engine.stage import Stretch
from hplug_core.engine.training import start_stages, training_of
from hplug_core.runtime.workers import Workers
from hplug_core.time.calendar import Calendar
from hplug_core.time.duration import Duration
from hplug_core.time.grid import Grid
from hplug_core.time.lanes import fixed_delay
from hplug_core.time.timeline import Timeline

REGISTRY = Registry()
TREE = Hierarchy.from_labels({"g": ["a", "b"]})[0]
SUMMING = TREE.summing.toarray()
TRAINING = 40


@attrs.frozen
class Frozen:
    """Never learns."""

    rule: object

    def start(self, nodes, features):
        return self.rule.start(nodes, features)

    def weights(self, state, x):
        return self.rule.weights(state, x)

    def update(self, state, x, y):
        pass


class Flipped(Frozen):
    """Learns the opposite of each target."""

    def update(self, state, x, y):
        self.rule.update(state, x, -y)


@attrs.frozen
class Game:
    loop: LaneStages
    base: np.ndarray
    y: np.ndarray
    aggregation: np.ndarray
    forecast: np.ndarray

    @property
    def x(self):
        return self.base @ self.loop.features.state["whitening"]

    @property
    def targets(self):
        return (self.y - self.base) / self.loop.features.state["scale"]

    @property
    def outputs(self):
        return (self.aggregation - self.base) / self.loop.features.state["scale"]


def start_loop(rule, rng, delay=1, scheme="delayed", trace=None):
    method = Method(features="all-nodes", scheme=scheme)
    rules, reconciler = REGISTRY.candidates(rule), REGISTRY.build("reconciler", "projection")
    timeline = Timeline(Calendar(Grid(0, Duration(3600))), TRAINING, delay)
    recipe = Recipe(
        (),
        tuple(rules),
        reconciler,
        method,
        (),
        feature_map=REGISTRY.build("feature-map", "all-nodes"),
        shift_rules=(),
        quantile_learners=(REGISTRY.build("distribution", "conformal"),),
    )
    context = Context(
        recipe,
        TREE,
        timeline,
        intake=SimpleNamespace(models=["base"]),
        workers=Workers(),
        trace=trace,
    )
    base = draw_base(rng, TRAINING)
    y = (base[:, 1:] + rng.uniform(-1, 1, (TRAINING, 2))) @ SUMMING.T
    (band,), history = fixed_delay(timeline), stretch(context, 0, base[:, :, None], y)
    training = training_of(context, band, history.lane, history, np.ones(TRAINING, dtype=bool))
    reconciliation = Reconciliation.fit(context, y, base)
    return start_stages(context, history.lane, training, reconciliation), context


def stretch(context, first, base, y):
    timeline, steps = context.timeline, range(first, first + len(y))
    lane = fixed_delay(timeline)[0].lanes[0]
    rows = lane.rows(timeline.issues(first, steps.stop), steps)
    errors = np.nan_to_num(y - base.mean(axis=2))
    return Stretch(lane, steps, rows, base, np.isnan(base), base[..., None][..., :0], {}, y, errors)


def advance(loop, context, base, y):
    learners = loop.aggregation.learners
    first = TRAINING + learners.learned + len(learners.y)
    return loop.forecast(context, stretch(context, first, base, y))


def draw_base(rng, steps):
    return rng.uniform(-1, 1, (steps, 2)) @ SUMMING.T + rng.uniform(-1, 1, (steps, 3))


def play(rule, seed, steps, spite, **scheme):
    """The load follows fixed coherent weights, plus `spite` away from the loop's own forecast."""
    rng = np.random.default_rng(seed)
    loop, context = start_loop(rule, rng, **scheme)
    truth = np.eye(3)[1:] + rng.choice([-0.3, 0.3], (2, 3))
    base, rows = draw_base(rng, steps), []
    for x in base[:, None, :, None]:
        leaves = truth @ x[0, :, 0]
        if spite:
            seen = advance(copy.deepcopy(loop), context, x, np.full((1, 3), np.nan))
            leaves = leaves - spite * np.sign(seen.forecast[0, 1:] - leaves)
        out = advance(loop, context, x, (SUMMING @ leaves)[None])
        rows.append((out.y[0], out.aggregation[0], out.forecast[0]))
    return Game(loop, base, *np.moveaxis(np.array(rows), 1, 0))


def standardized(game, weights):
    """Solve U = I + S u E for each node's u."""
    inputs = game.loop.features
    return (
        (weights - np.eye(3))
        / inputs.state["scale"][:, None]
        @ np.linalg.inv(inputs.state["whitening"])
    )


def best_coherent(game, radius=None):
    """The best constant coherent weights in hindsight, within the ball if there is one."""
    free = np.linalg.lstsq(game.base, game.y[:, 1:])[0].T
    if radius is None or np.abs(standardized(game, SUMMING @ free)).sum(axis=1).max() <= radius:
        return SUMMING @ free
    signs = np.array(np.meshgrid(*[[-1, 1]] * 3)).reshape(3, -1)

    def room(leaves):
        return (radius - standardized(game, SUMMING @ leaves.reshape(2, 3)) @ signs).ravel()

    def loss(leaves):
        return ((game.base @ (SUMMING @ leaves.reshape(2, 3)).T - game.y) ** 2).mean()

    best = minimize(loss, free.ravel(), constraints={"type": "ineq", "fun": room})
    assert best.success
    return SUMMING @ best.x.reshape(2, 3)


def ridge_bound(x, y, u, penalty):
    return penalty * u @ u + (y**2).max() * np.linalg.slogdet(np.eye(3) + x.T @ x / penalty)[1]


def whole_loop_excess(game, node_bound, radius=None):
    weights = best_coherent(game, radius)
    regret = ((game.y - game.forecast) ** 2).sum() - ((game.y - game.base @ weights.T) ** 2).sum()
    bounds = [node_bound(game.targets[:, i], u) for i, u in enumerate(standardized(game, weights))]
    return regret - game.loop.features.state["scale"] ** 2 @ bounds


def ridge_excess(wrap, seed, penalty, spite, steps=60):
    game = play(wrap(NLRidge(penalty=penalty)), seed, steps, spite)
    return whole_loop_excess(game, lambda y, u: ridge_bound(game.x, y, u, penalty))


def per_slot_excess(wrap, seed, delay, spite, steps=90):
    game = play(wrap(NLRidge(penalty=1)), seed, steps, spite, delay=delay, scheme="per-slot")
    excess = []
    for y, output in zip(game.targets.T, game.outputs.T, strict=True):
        u = np.linalg.lstsq(game.x, y)[0]
        regret = ((y - output) ** 2).sum() - ((y - game.x @ u) ** 2).sum()
        copies = [ridge_bound(game.x[s::delay], y[s::delay], u, 1) for s in range(delay)]
        excess.append(regret - sum(copies))
    return max(excess)


def as_is(rule):
    return rule


seeds, spites = st.integers(0, 10_000), st.sampled_from([0, 0.1, 1])


@settings(max_examples=12)
@given(seeds, st.sampled_from([0.1, 1, 10]), spites)
def test_the_whole_loop_stays_within_the_sum_of_the_ridge_bounds(seed, penalty, spite):
    assert ridge_excess(as_is, seed, penalty, spite) <= 1e-9


@pytest.mark.parametrize("rule", [MLPol, BOA])
@settings(max_examples=5)
@given(seeds, spites)
def test_the_whole_loop_stays_within_the_sum_of_the_convex_bounds(rule, seed, spite):
    radius, steps, k, size = 2, 80, 6, 4
    bound = 4 * radius * (radius + 1) * size**2
    game = play(rule(radius=radius, bound=bound), seed, steps, spite)
    assert max(np.abs(game.x).max(), np.abs(game.targets).max()) <= size
    log = np.log(1 + np.log(steps) / 2)
    root = np.sqrt(2 * np.log(k)) / (np.sqrt(2) - 1) + log / np.sqrt(np.log(k))
    limits = {
        MLPol: bound * np.sqrt(k * (steps + 1) * (1 + np.log(1 + steps))),
        BOA: bound * (np.sqrt(steps + 1) * root + 2 * np.log(k) + 2 * log + 1),
    }
    assert whole_loop_excess(game, lambda y, u: limits[rule], radius) <= 0
    # Those bounds are loose, so also check the sharp step: the nodes' own regrets suffice.
    regret = ((game.y - game.forecast) ** 2).sum()
    assert regret <= ((game.y - game.aggregation) ** 2).sum() + 1e-9


@settings(max_examples=10)
@given(seeds, st.integers(2, 4), spites)
def test_per_slot_regret_stays_within_the_sum_of_the_copies_bounds(seed, delay, spite):
    assert per_slot_excess(as_is, seed, delay, spite) <= 1e-9


@pytest.mark.parametrize("broken", [Frozen, Flipped])
def test_the_same_checks_catch_a_broken_rule(broken):
    assert ridge_excess(broken, seed=0, penalty=1, spite=0.1, steps=150) > 0
    assert per_slot_excess(broken, seed=0, delay=2, spite=0.1, steps=200) > 0


@settings(max_examples=10)
@given(seeds, spites)
def test_a_nodes_regret_is_its_squared_scale_times_the_standardized_regret(seed, spite):
    rule = NLRidge(penalty=1)
    game = play(rule, seed, 30, spite)
    # The standardized game is replayed by hand, so a wrong scale or whitening would show.
    state, outputs = rule.start(3, 3), []
    for x, y in zip(game.x[:, None], game.targets, strict=True):
        outputs.append((rule.weights(state, x) * x).sum(axis=1))
        rule.update(state, x, y)
    weights = np.linalg.lstsq(game.base, game.y)[0].T
    u = np.linalg.lstsq(game.x, game.targets)[0].T
    np.testing.assert_allclose(standardized(game, weights), u, atol=1e-9)
    original = (game.y - game.aggregation) ** 2 - (game.y - game.base @ weights.T) ** 2
    own = (game.targets - outputs) ** 2 - (game.targets - game.x @ u.T) ** 2
    scale = game.loop.features.state["scale"]
    np.testing.assert_allclose(original.sum(axis=0), scale**2 * own.sum(axis=0), atol=1e-9)


@pytest.mark.parametrize("scheme", ["delayed", "per-slot"])
def test_each_delay_scheme_follows_its_definition(scheme):
    rng, rule, delay, trace = np.random.default_rng(0), MLPol(radius=1), 3, Trace(node=1)
    loop, context = start_loop(rule, rng, delay, scheme, trace)
    base, y = draw_base(rng, 50), draw_base(rng, 50)
    y[7, 1] = np.nan
    result = advance(loop, context, base[:, :, None], y).aggregation
    game = Game(loop, base, y, result, result)
    x, targets = game.x[:, None], game.targets
    for t in range(50):
        learned = range(t - delay + 1) if scheme == "delayed" else range(t % delay, t, delay)
        for node in range(3):
            state = rule.start(1, 3)
            for s in (s for s in learned if not np.isnan(y[s, node])):
                rule.update(state, x[s], targets[s, [node]])
            expected = (rule.weights(state, x[t]) * x[t]).sum()
            assert game.outputs[t, node] == pytest.approx(expected, abs=1e-9)
    assert trace.weights[-1] @ base[-1] == pytest.approx(result[-1, 1])


def test_calibration_follows_the_least_delayed_error_up_to_one_delay_before():
    penalties, delay = [100, 1, 0.01], 4
    base = draw_base(np.random.default_rng(1), 120)
    y = 1.5 * base + np.random.default_rng(2).normal(0, 0.3, base.shape)
    y[10:14, 0] = np.nan

    def outputs(penalty):
        rule = {"use": "nl-ridge", "penalty": penalty}
        loop, context = start_loop(rule, np.random.default_rng(0), delay)
        return advance(loop, context, base[:, :, None], y)

    alone = np.array([outputs(penalty).aggregation for penalty in penalties])
    totals = np.nansum((alone - y) ** 2, axis=2).cumsum(axis=1)
    expected = np.r_[[0] * delay, totals.argmin(axis=0)[:-delay]]
    together = outputs(penalties)
    assert len(set(expected)) > 1
    assert list(together.choice) == list(expected)
    np.testing.assert_allclose(together.aggregation, alone[expected, np.arange(120)])


def test_whitened_training_features_have_unit_second_moments_and_errors_at_most_one():
    rng = np.random.default_rng(3)
    inputs = start_loop(NLRidge(), np.random.default_rng(3))[0].features
    base = draw_base(rng, TRAINING)
    y = (base[:, 1:] + rng.uniform(-1, 1, (TRAINING, 2))) @ SUMMING.T
    x = base @ inputs.state["whitening"]
    np.testing.assert_allclose(x.T @ x / TRAINING, np.eye(3), atol=1e-12)
    np.testing.assert_allclose(np.abs((y - base) / inputs.state["scale"]).max(axis=0), 1)
