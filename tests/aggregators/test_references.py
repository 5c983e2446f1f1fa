"""The rules against R opera, direct solves, and their own docstrings."""

import doctest
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hplug_aggregators import BOA, FTRL, OGD, FixedShare, Kalman, NLRidge, Ridge, hplug_aggregators
from hplug_core import InputError, Registry, mix, replay_plainly

TRACES = pd.read_csv(Path(__file__).parents[1] / "data" / "opera_traces.csv")
COLUMNS = {
    "ml_pol": ("ml-pol", {}),
    "boa": ("boa", {}),
    "ml_pol_absolute": ("ml-pol", {"loss": "absolute"}),
    "ml_pol_pinball_0.9": ("ml-pol", {"loss": "pinball", "quantile": 0.9}),
    "ml_pol_no_gradient": ("ml-pol", {"gradient": False}),
    "ml_pol_b_sleeps": ("ml-pol", {}),
    "ewa_eta_0.05": ("ewa", {"rate": 0.05}),
    "fixed_share_eta_0.05_alpha_0.01": ("fixed-share", {"rate": 0.05, "share": 0.01}),
    "ridge_lambda_1": ("ridge", {"penalty": 1}),
}
RULES = {name: rule for name, rule in hplug_aggregators().items() if hasattr(rule, "weights")}


def experts_of(column):
    experts = TRACES[["a", "b", "c", "d"]]
    return experts.assign(b=experts.b.where(TRACES.b_awake == 1)) if "sleeps" in column else experts


@pytest.mark.parametrize("column", TRACES.columns[6:])
def test_mix_matches_opera(column):
    name, parameters = COLUMNS[column]
    forecasts = mix(experts_of(column), TRACES.y, name, **parameters).forecasts
    np.testing.assert_allclose(forecasts, TRACES[column], rtol=0, atol=1e-9)


@pytest.mark.parametrize("column", TRACES.columns[6:])
def test_replay_matches_opera(column):
    name, parameters = COLUMNS[column]
    rule = RULES[name](prior=(0.25,) * 4, **parameters)
    x, y = experts_of(column).to_numpy()[:, None], TRACES[["y"]].to_numpy()
    forecasts = rule.replay(rule.start(1, 4), x[:-1], y[:-1], x[1:])
    np.testing.assert_allclose(forecasts[:, 0], TRACES[column][1:], rtol=0, atol=1e-9)


@pytest.mark.parametrize("delay", [1, 5])
def test_nl_ridge_minimizes_its_objective(delay):
    random = np.random.default_rng(0)
    x, y, rule = (
        random.normal(size=(30 + delay, 4)),
        random.normal(size=(30, 3)),
        NLRidge(penalty=3),
    )
    state = rule.start(3, 4)
    for t in range(30):
        rule.update(state, x[t, None], y[t])
        design = np.vstack([x[: t + 1], x[t + delay], np.sqrt(3) * np.eye(4)])
        best = np.linalg.lstsq(design, np.vstack([y[: t + 1], np.zeros((5, 3))]))[0]
        np.testing.assert_allclose(rule.weights(state, x[t + delay, None]), best.T, atol=1e-12)


def faded_ridge(x, y, penalty, forgetting, prior):
    fade = np.sqrt(forgetting ** np.arange(len(y))[::-1])
    design = np.vstack([fade[:, None] * x, np.sqrt(penalty) * np.eye(x.shape[1])])
    return np.linalg.lstsq(design, np.append(fade * y, np.sqrt(penalty) * np.array(prior)))[0]


def test_ridge_fades_the_past_but_not_the_penalty():
    random = np.random.default_rng(0)
    x, y = random.normal(size=(80, 1, 3)), random.normal(size=(80, 1))
    rule = Ridge(penalty=5, forgetting=0.9, prior=(1, 0, -2))
    replay_plainly(rule, state := rule.start(1, 3), x, y, x)
    best = faded_ridge(x[:, 0], y[:, 0], 5, 0.9, rule.prior)
    np.testing.assert_allclose(rule.weights(state, x[0])[0], best, atol=1e-12)


@pytest.mark.parametrize("unit", [1, 1e6])
@pytest.mark.parametrize("width", [1, 2], ids=["shared", "per-node"])
@pytest.mark.parametrize("forgetting", [0.99, 1, None], ids=["forgetful", "ridge", "nl-ridge"])
def test_ridges_stay_sound_for_years_on_degenerate_features(forgetting, width, unit):
    random, steps, penalty = np.random.default_rng(0), 5 * 17_520, 4.0**-5
    a, b, noise = random.normal(size=(3, steps))
    dying = np.where(np.arange(steps) < 100, noise, 0)
    x = unit * np.column_stack([a, a, b, 0.3 * a - b, 0 * a, 0 * a + 0.1, 0 * a + 0.7, dying])
    y = unit * (a - b + 0.1 * noise)
    rule = Ridge(penalty=penalty, forgetting=forgetting) if forgetting else NLRidge(penalty=penalty)
    rows = np.broadcast_to(x[:, None], (steps, width, 8))
    state = rule.start(2, 8)
    forecasts = rule.replay(state, rows[:-1], np.column_stack([y, y])[:-1], rows[1:])
    past = (x[:-1], y[:-1]) if forgetting else (x, np.append(y[:-1], 0))
    best = x[-1] @ faded_ridge(*past, penalty, forgetting or 1, np.zeros(8))
    np.testing.assert_allclose(forecasts[-1], best, atol=1e-8 * unit, rtol=0)
    np.testing.assert_allclose(
        rule.weights(state, rows[-1]) @ x[-1], best, atol=1e-8 * unit, rtol=0
    )
    assert np.abs(forecasts[1000:, 0] - y[1001:]).max() < 0.6 * unit


@pytest.mark.parametrize("rule", [Ridge(), NLRidge()], ids=repr)
def test_nodes_that_share_features_share_one_matrix(rule):
    state = rule.start(50, 6)
    rule.update(state, np.ones((1, 6)), np.ones(50))
    rule.replay(state, np.ones((3, 1, 6)), np.ones((3, 50)), np.ones((3, 1, 6)))
    assert sum(values.size for values in state.values()) == 6 * 6 + 50 * 6


def test_kalman_gives_the_last_weights_of_the_likeliest_path():
    random, steps, rule = np.random.default_rng(0), 25, Kalman(drift=0.1, variance=2, prior=(1, -1))
    x, y = 50 * random.normal(size=(steps, 1, 2)), 50 * random.normal(size=(steps, 1))
    replay_plainly(rule, state := rule.start(1, 2), x, y, x)
    noise = np.sqrt(np.cumsum((x**2).mean(axis=2)) / np.arange(1, steps + 1))[:, None]
    seen = (np.eye(steps)[:, :, None] * x).reshape(steps, -1) / noise
    moved = np.kron(np.diff(np.eye(steps), axis=0), np.eye(2)) / np.sqrt(0.1)
    design = np.vstack([seen, moved, np.eye(2, 2 * steps) / np.sqrt(2)])
    wanted = np.r_[(y / noise)[:, 0], np.zeros(len(moved)), np.array([1, -1]) / np.sqrt(2)]
    np.testing.assert_allclose(
        rule.weights(state, x[0])[0], np.linalg.lstsq(design, wanted)[0][-2:]
    )


@pytest.mark.parametrize("width", [1, 2], ids=["shared", "per-node"])
def test_kalman_follows_turning_weights_for_years_on_degenerate_features(width):
    random, steps = np.random.default_rng(0), 5 * 17_520
    a, b, noise = random.normal(size=(3, steps))
    x = np.broadcast_to(np.column_stack([a, a, b, a - b, 0 * a])[:, None], (steps, width, 5))
    turn = np.arange(steps) / 3000
    y = np.column_stack([np.cos(turn) * a + np.sin(turn) * b + 0.1 * noise] * 2)
    errors = {}
    for rule in Kalman(drift=1e-4), Ridge():
        forecasts = rule.replay(rule.start(2, 5), x[:-1], y[:-1], x[1:])
        errors[type(rule)] = np.mean((forecasts - y[1:])[-10_000:] ** 2) / 0.1**2
    assert errors[Kalman] < 1.2
    assert errors[Ridge] > 50


@pytest.mark.parametrize("regularizer", ["entropy", "square"])
def test_ftrls_solver_finds_the_closed_forms(regularizer):
    given = experts_of("ml_pol_b_sleeps")[::3], TRACES.y, "ftrl"
    expected = mix(*given, regularizer=regularizer).weights
    found = mix(*given, regularizer=regularizer, constraints=lambda w: 2 - w).weights
    assert (expected.b == 0).any()
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_ftrl_takes_a_regularizer_and_constraints_of_the_users_own():
    x, y = np.tile([0.0, 1.0, 2.0], (6, 1, 1)), np.full((6, 1), 2.0)
    own, named = FTRL(regularizer=lambda w: w @ w, rate=0.1), FTRL(regularizer="square", rate=0.05)
    found, expected = (rule.replay(rule.start(1, 3), x, y, x) for rule in (own, named))
    np.testing.assert_allclose(found, expected, atol=1e-6)
    capped = FTRL(rate=10, constraints=lambda w: 0.6 - w)
    capped.replay(state := capped.start(1, 3), x, y, x)
    np.testing.assert_allclose(capped.weights(state, x[0]), [[0, 0.4, 0.6]], atol=1e-6)
    with pytest.raises(InputError, match="Loosen the constraints"):
        capped.weights(state, np.array([[np.nan, np.nan, 1]]))


def test_known_bound_boa_corrects_with_the_previous_rate():
    regrets, rule = np.random.default_rng(0).uniform(-2, 2, size=(60, 3)), BOA(bound=2)
    state, corrected, rate = rule.start(1, 3), 0, 0
    for t, r in enumerate(regrets, start=1):
        rule.learn(state, r[None])
        corrected += r - rate * r**2
        rate = np.minimum(1 / 4, np.sqrt(np.log(3) / (regrets[:t] ** 2).sum(axis=0)))
        mass = rate * np.exp(rate * corrected)
        np.testing.assert_allclose(rule.weights(state, np.ones((1, 3)))[0], mass / mass.sum())
    assert rate.max() < 1 / 4


def test_boa_leaves_an_expert_with_no_regret_at_its_prior():
    rule, x = BOA(prior=(1, 2, 1)), np.array([[0.0, 1.0, 2.0]])
    rule.update(state := rule.start(1, 3), x, np.array([2.0]))
    low, middle, high = rule.weights(state, x)[0]
    assert middle == pytest.approx(0.5)
    assert low < 0.25 < high


def test_ogd_survives_a_step_far_beyond_the_simplex():
    rule, x = OGD(rate=1), np.array([[1e9, 2e9, 3e9]])
    rule.update(state := rule.start(1, 3), x, np.array([5e9]))
    assert rule.weights(state, x).tolist() == [[0, 0, 1]]


def test_fixed_share_follows_a_change_of_best_expert():
    x, y = np.tile([0.0, 1.0], (1000, 1, 1)), (np.arange(1000) >= 900)[:, None] * 1.0
    rule = FixedShare()
    forecasts = rule.replay(rule.start(1, 2), x, y, x)[:, 0]
    assert forecasts[899] < 0.1
    assert forecasts[950] > 0.85


def settled_error(rule):
    """The late squared error on a constant mixture, in units of the noise's variance."""
    random = np.random.default_rng(0)
    x = random.normal(size=(3001, 1, 4))
    y = x @ [0.7, 0.3, 0, 0] + 0.1 * random.normal(size=(3001, 1))
    errors = rule.replay(rule.start(1, 4), x[:-1], y[:-1], x[1:]) - y[1:]
    return np.mean(errors[-1000:] ** 2) / 0.1**2


@pytest.mark.parametrize("name", [name for name in RULES if name != "fixed-share"])
def test_a_rule_learns_a_hidden_mixture_at_its_defaults(name):
    assert settled_error(RULES[name]()) < 2


@pytest.mark.parametrize("share", [0.01, 0.001])
def test_fixed_share_tunes_itself_close_to_its_best_rate(share):
    """Sharing has a lasting price at any rate, so the yardstick is the best rate in hindsight."""
    best = min(settled_error(FixedShare(rate=r, share=share)) for r in np.geomspace(0.01, 3, 20))
    assert settled_error(FixedShare(share=share)) < 1.1 * best


@pytest.mark.parametrize("name", RULES)
def test_the_docstring_example_runs(name):
    result = doctest.testmod(sys.modules[RULES[name].__module__])
    assert result.attempted
    assert not result.failed


@pytest.mark.parametrize("name", RULES)
def test_the_registry_calibrates_the_most_cautious_value_first(name):
    key, powers = (
        ("penalty", range(7, -6, -1)) if "ridge" in name else ("radius", (-7, *range(-5, 6)))
    )
    if name == "kalman":
        key, powers = "drift", range(-16, -5)
    values = [candidate.parameters[key] for candidate in Registry().candidates(name)]
    assert values == [4.0**power for power in powers]


@pytest.mark.parametrize(
    ("name", "key", "value"),
    [
        ("ml-pol", "bound", 0),
        ("ml-pol", "radius", -1),
        ("ml-pol", "prior", [1, 0]),
        ("boa", "loss", "huber"),
        ("boa", "quantile", 1),
        ("ewa", "rate", 0),
        ("fixed-share", "share", 0),
        ("ftrl", "regularizer", "cubic"),
        ("ftrl", "constraints", 0.5),
        ("kalman", "drift", 0),
        ("nl-ridge", "penalty", 0),
        ("ridge", "forgetting", 1.5),
    ],
)
def test_a_parameter_out_of_range_is_refused_by_name(name, key, value):
    with pytest.raises(InputError, match=key):
        Registry().build("aggregator", {"use": name, key: value})


@pytest.mark.parametrize("name", ["ml-pol", "ridge", "kalman"])
def test_a_prior_of_the_wrong_length_is_refused(name):
    with pytest.raises(InputError, match="prior"):
        RULES[name](prior=(1, 2)).start(1, 3)


def test_mixing_imports_neither_numba_nor_a_model_library():
    script = (
        "import sys, pandas as pd, hplug_aggregators as rules, hplug_core;"
        "hplug_core.mix(pd.DataFrame([[1, 2]]), pd.Series([1]), rules.MLPol).regret();"
        "print({'numba', 'sklearn', 'statsmodels'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
