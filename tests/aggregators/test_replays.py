"""Each compiled replay against its rule's plain methods."""

import io

import attrs
import numba
import numpy as np
import pytest

from hplug_aggregators import (
    BOA,
    EWA,
    FTRL,
    OGD,
    FixedShare,
    Kalman,
    MLPol,
    MLProd,
    NLRidge,
    Ridge,
)
from hplug_aggregators.kernels import launch
from hplug_core import replay_plainly
from hplug_core.runtime.workers import Workers, using

NODES, FEATURES, STEPS, DELAY = 19, 11, 40, 3
PRIOR = tuple(range(1, FEATURES + 1))
SELF_TUNING = [
    MLPol(),
    BOA(),
    EWA(),
    FixedShare(),
    MLProd(),
    OGD(),
    FTRL(),
    FTRL(regularizer="square"),
]
TUNED = [MLPol(bound=9), BOA(bound=3), EWA(rate=0.3), FixedShare(rate=0.3), OGD(rate=0.05)]
TUNED += [FTRL(rate=0.05, regularizer="square")]
CONVEX = [attrs.evolve(rule, radius=r) for rule in SELF_TUNING + TUNED for r in (None, 0.7)]
LINEAR = [NLRidge(), NLRidge(penalty=0.01), Ridge(), Kalman(drift=0.01, variance=2)]
LINEAR += [Ridge(penalty=3, forgetting=0.9, prior=PRIOR), Kalman(prior=PRIOR)]
OPTIONS = [
    {"prior": PRIOR},
    {"prior": PRIOR, "radius": 2, "gradient": False},
    {"loss": "absolute"},
    {"loss": "percentage"},
    {"loss": "percentage", "gradient": False},
    {"loss": "pinball", "quantile": 0.8, "radius": 1},
    {"loss": "pinball", "quantile": 0.8, "gradient": False},
]
both_layouts = pytest.mark.parametrize("width", [1, NODES], ids=["shared", "per-node"])


def short(rule):
    given = attrs.asdict(rule, filter=lambda field, value: value != field.default)
    return "-".join([type(rule).__name__, *given])


def stream(width, nodes=NODES, features=FEATURES):
    random = np.random.default_rng(0)
    x, y = random.normal(size=(STEPS + DELAY, width, features)), random.normal(size=(STEPS, nodes))
    y[7] = 0
    return x[:STEPS], y, x[DELAY:]


def assert_replays_agree(rule, x, y, ahead):
    fast, plain = (rule.start(y.shape[1], x.shape[2]) for _ in range(2))
    expected = replay_plainly(rule, plain, x, y, ahead)
    np.testing.assert_allclose(rule.replay(fast, x, y, ahead), expected, rtol=1e-9, atol=1e-10)
    assert fast.keys() == plain.keys()
    for key in plain:
        np.testing.assert_allclose(fast[key], plain[key], rtol=1e-9, atol=1e-10, strict=True)


@both_layouts
@pytest.mark.parametrize("rule", CONVEX + LINEAR, ids=short)
def test_replay_equals_the_plain_methods(rule, width):
    assert_replays_agree(rule, *stream(width))


@pytest.mark.parametrize("width", [1, 3], ids=["shared", "per-node"])
@pytest.mark.parametrize("rule", [*CONVEX[: 2 * len(SELF_TUNING)], *LINEAR[:4]], ids=short)
def test_replay_equals_the_plain_methods_with_as_many_features_as_the_paper(rule, width):
    assert_replays_agree(rule, *stream(width, nodes=3, features=135))


@both_layouts
@pytest.mark.parametrize("gradient", [True, False])
@pytest.mark.parametrize(
    "rule", [rule for rule in CONVEX if hasattr(rule.replay, "takes_gaps")], ids=short
)
def test_a_replay_that_takes_gaps_learns_nothing_from_them(rule, gradient, width):
    x, y, ahead = stream(width)
    y[np.random.default_rng(1).random(y.shape) < 0.2] = y[9] = np.nan
    assert_replays_agree(attrs.evolve(rule, gradient=gradient), x, y, ahead)


@pytest.mark.parametrize("options", OPTIONS, ids="-".join)
@pytest.mark.parametrize("rule", SELF_TUNING, ids=short)
def test_replay_honours_every_convex_option(rule, options):
    assert_replays_agree(attrs.evolve(rule, **options), *stream(NODES))


@pytest.mark.parametrize("rule", CONVEX + LINEAR[:4], ids=short)
def test_replay_copes_with_silence_and_with_a_single_feature(rule):
    assert_replays_agree(rule, *stream(1, nodes=1, features=1))
    x, y, ahead = (rows.copy() for rows in stream(NODES))
    x[:4], y[:2], y[:, 3], x[:, 5], x[:, :, 2] = 0, 0, 0, 0, 0
    assert_replays_agree(rule, x, y, ahead)


def test_boa_replay_keeps_the_prior_of_an_expert_with_no_regret():
    x = np.tile([0.0, 1.0, 2.0], (5, 1, 1))
    assert_replays_agree(BOA(prior=(1, 2, 1)), x, np.tile([2.0, 1.0], (5, 1)), x**2)


@pytest.mark.parametrize("rule", [EWA(rate=1e4), FixedShare(rate=1e4)], ids=short)
def test_replay_survives_exponents_that_would_overflow(rule):
    assert_replays_agree(rule, *stream(1))


def test_replay_lets_experts_sleep():
    x, y, ahead = (rows.copy() for rows in stream(NODES))
    x[5:9, :, 2] = ahead[5:9, :, 1] = np.nan
    rule = MLPol()
    assert_replays_agree(rule, x, y, ahead)
    assert np.isfinite(rule.replay(rule.start(NODES, FEATURES), x, y, ahead)).all()


def test_a_subclass_with_its_own_formula_is_not_given_its_parents_kernel():
    class Squared(MLPol):
        def mixture(self, state, prior):
            return super().mixture(state, prior) ** 2

    class Halved(Ridge):
        def weights(self, state, x):
            return super().weights(state, x) / 2

    class Deaf(NLRidge):
        def update(self, state, x, y):
            super().update(state, x, 0 * y)

    for rule in Squared(), Halved(), Deaf():
        assert_replays_agree(rule, *stream(1))


def test_an_own_loss_is_replayed_too():
    x, y, ahead = stream(1)
    own, named = MLPol(loss=lambda forecast, y: (forecast - y) ** 2), MLPol()
    found, expected = (r.replay(r.start(NODES, FEATURES), x, y, ahead) for r in (own, named))
    np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize("rule", [Ridge(), NLRidge(), Kalman(drift=0.01)], ids=short)
def test_nodes_that_shared_their_features_can_go_their_own_ways(rule):
    fast, plain = (rule.start(NODES, FEATURES) for _ in range(2))
    for rows in stream(1), stream(NODES), stream(1):
        expected = replay_plainly(rule, plain, *rows)
        np.testing.assert_allclose(rule.replay(fast, *rows), expected, atol=1e-10)


def saved_and_loaded(values):
    np.save(file := io.BytesIO(), values)
    file.seek(0)
    return np.load(file)


@both_layouts
@pytest.mark.parametrize("rule", [*CONVEX, BOA(gradient=False), *LINEAR], ids=short)
def test_cuts_threads_views_and_saving_change_no_bit(rule, width, monkeypatch):
    rows = stream(width)
    with using(Workers(1)):
        expected = rule.replay(whole := rule.start(NODES, FEATURES), *rows)
    monkeypatch.setattr(launch, "WORK_PER_THREAD", 1)
    views = [np.asfortranarray(values) for values in rows]
    for view in views:
        view.flags.writeable = False
    state, pieces = rule.start(NODES, FEATURES), []
    with using(Workers(3)):
        for cut in slice(1), slice(1, 1), slice(1, 2), slice(2, 29), slice(29, None):
            pieces.append(rule.replay(state, *(view[cut] for view in views)))
            state = {key: saved_and_loaded(values) for key, values in state.items()}
    np.testing.assert_array_equal(np.vstack(pieces), expected)
    np.testing.assert_equal(state, whole)


@pytest.mark.parametrize("rule", CONVEX + LINEAR, ids=short)
def test_a_nodes_neighbours_change_no_bit(rule):
    rows, part = stream(NODES), np.s_[:, 5:8]
    together = rule.replay(rule.start(NODES, FEATURES), *rows)
    apart = rule.replay(rule.start(3, FEATURES), *(values[part] for values in rows))
    np.testing.assert_array_equal(apart, together[part])


@pytest.mark.parametrize("unit", [1e-20, 1e20])
@pytest.mark.parametrize("rule", [*CONVEX[: 2 * len(SELF_TUNING)], Kalman(drift=0.01)], ids=short)
def test_self_tuning_rules_are_free_of_units(rule, unit):
    rows = stream(1)
    expected = rule.replay(rule.start(NODES, FEATURES), *rows)
    for replay in type(rule).replay, replay_plainly:
        scaled = replay(rule, rule.start(NODES, FEATURES), *(unit * values for values in rows))
        np.testing.assert_allclose(scaled / unit, expected, atol=1e-10)


@pytest.mark.parametrize(
    "rule", [MLPol(), MLPol(radius=1), NLRidge(), Ridge(), Kalman()], ids=short
)
def test_a_block_that_does_not_fit_the_state_is_refused(rule):
    x, y, ahead = stream(1)
    for rows in (x[1:], y, ahead[1:]), (x, y, ahead[:, :, 1:]):
        with pytest.raises(ValueError, match="must both be"):
            rule.replay(rule.start(NODES, FEATURES), *rows)
    for rows in (x, y[:, 1:], ahead), (x[:, :, 1:], y, ahead[:, :, 1:]):
        with pytest.raises(ValueError, match="has shape"):
            rule.replay(rule.start(NODES, FEATURES), *rows)


@both_layouts
@pytest.mark.parametrize(
    "rule", [*SELF_TUNING, MLPol(radius=1), NLRidge(), Ridge(), Kalman()], ids=short
)
def test_a_damaged_state_is_refused_by_its_check_and_by_the_kernel(rule, width):
    rows, state = stream(width), rule.start(NODES, FEATURES)
    rule.check_state(state, NODES, FEATURES)
    rule.replay(state, *rows)
    rule.check_state(state, NODES, FEATURES)
    for key, values in state.items():
        wrong = [values[..., 1:], values[1:], values[0], values.astype(str), values.tolist()]
        others = {name: state[name] for name in state if name != key}
        for damaged in others, *(others | {key: value} for value in wrong):
            with pytest.raises(ValueError, match=key):
                rule.check_state(damaged, NODES, FEATURES)
            with pytest.raises(ValueError, match=key):
                rule.replay(damaged, *rows)


def double(values):
    values[0] *= 2


def cut(path, size):
    path.write_bytes(path.read_bytes()[:size])


def block(path, _):
    """Nobody, not even root, can read a folder as a file or rename a file onto it."""
    path.unlink()
    path.mkdir()


@pytest.mark.parametrize(("damage", "size"), [(cut, 0), (cut, 40), (block, None)])
@pytest.mark.parametrize("files", ["*.nbi", "*.nbc"])
def test_a_damaged_cache_costs_only_a_compilation(files, damage, size, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    compiled = launch.kernel(launch.VECTOR)
    compiled(double)
    (path,) = tmp_path.rglob(files)
    damage(path, size)
    compiled(double)(values := np.ones(1))
    assert values[0] == 2
    assert bool(compiled(double).stats.cache_hits) == (damage is cut)
