import doctest
import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from hplug_core import InputError, coherent_oracle, oracle
from hplug_core.rules import hindsight, oracles
from hplug_core.runtime.notices import collect_notices
from hplug_core.testing import feature_rows

KINDS = ["expert", "convex", "l1-ball", "linear"]
RANDOM = np.random.default_rng(0)
EXPERTS = pd.DataFrame(5 + RANDOM.normal(size=(60, 4)), columns=list("abcd"))
Y = EXPERTS @ [1.2, 0.6, -0.7, 0] + 0.3 * RANDOM.normal(size=60)
RELAY = EXPERTS.where(np.arange(60)[:, None] // 15 == np.arange(4))
DOZING = EXPERTS.where(RANDOM.random((60, 4)) < 0.7)


def test_the_docstring_example_runs():
    assert doctest.testmod(oracles) == (0, 2)


@given(feature_rows(), st.sampled_from([0.01, 1, 1024]))
def test_no_direction_improves_on_the_constrained_oracles(rows, radius):
    x, y = rows, np.cos(np.arange(len(rows))) / 4 + rows[:, 0] - rows[:, -1] / 2
    weights = hindsight.best_convex(x, y)
    slope = x.T @ (x @ weights - y)
    assert weights.min() >= 0
    assert weights.sum() == pytest.approx(1)
    assert slope @ weights - slope.min() < 1e-10
    weights = hindsight.best_in_ball(x, y, radius)
    slope = x.T @ (x @ weights - y)
    assert np.abs(weights).sum() <= radius * (1 + 1e-12)
    assert slope @ weights / radius + np.abs(slope).max() < 1e-9


def test_a_wild_expert_costs_the_others_no_precision():
    tame = oracle(EXPERTS, Y)
    wild = oracle(EXPERTS.assign(e=-1e14), Y)
    np.testing.assert_allclose(wild.forecasts, tame.forecasts, atol=1e-10)


@pytest.mark.parametrize("kind", KINDS[1:])
@pytest.mark.parametrize("loss", ["absolute", "percentage", "pinball"])
def test_piecewise_linear_oracles_match_the_primal_programme(loss, kind):
    x, steps = EXPERTS.to_numpy(), len(Y)
    under, over = {"absolute": (1, 1), "percentage": (1 / Y.abs(),) * 2, "pinball": (0.8, 0.2)}[
        loss
    ]
    signed = x if kind == "convex" else np.hstack([x, -x])
    cost = np.r_[np.zeros(signed.shape[1]), under * np.ones(steps), over * np.ones(steps)]
    total = (cost == 0) * 1.0
    limits = {
        "convex": ([total, -total], [1, -1]),
        "l1-ball": ([total], [1.5]),
        "linear": (None,) * 2,
    }
    best = linprog(cost, *limits[kind], np.hstack([signed, np.eye(steps), -np.eye(steps)]), Y).fun
    found = oracle(EXPERTS, Y, kind, radius=1.5, loss=loss, quantile=0.8)
    assert found.losses().sum() == pytest.approx(best, rel=1e-9)


@pytest.mark.parametrize("loss", ["square", "percentage"])
@pytest.mark.parametrize("kind", KINDS)
def test_oracles_are_free_of_units(kind, loss):
    expected = oracle(EXPERTS, Y, kind, loss=loss).weights
    for unit in 1e-30, 1e30:
        weights = oracle(unit * EXPERTS, unit * Y, kind, loss=loss).weights
        np.testing.assert_allclose(weights, expected, atol=1e-9)


def test_each_wider_class_does_better():
    totals = [oracle(EXPERTS, Y, kind, radius=1.5).losses().sum() for kind in KINDS]
    assert totals[0] == pytest.approx((EXPERTS.sub(Y, axis=0) ** 2).sum().min())
    assert (np.diff(totals) < 0).all()
    assert totals[-1] == pytest.approx(np.linalg.lstsq(EXPERTS, Y)[1][0])


def test_regret_is_aligned_by_label_and_signed_weights_skip_incomplete_steps():
    with collect_notices() as notices:
        best = oracle(EXPERTS.assign(b=EXPERTS.b.drop(3)), Y.drop(4)[::-1], "linear")
    assert notices == ["The linear oracle leaves out 1 step where an expert sleeps."]
    expected = ((EXPERTS.a - Y) ** 2 - (EXPERTS @ best.weights - Y) ** 2).drop([3, 4, 5]).cumsum()
    regret = best.regret(EXPERTS.a.drop(5)[::-1])
    pd.testing.assert_series_equal(regret, expected, check_names=False)
    with pytest.raises(InputError, match="none of the oracle's steps"):
        best.regret(EXPERTS.a.rename(lambda label: label + 100))


@pytest.mark.parametrize("experts", [EXPERTS, DOZING], ids=["awake", "sleeping"])
def test_the_shifting_oracle_is_the_best_of_all_sequences(experts):
    experts, y = experts[:7], EXPERTS[:7].mean(axis=1)
    losses = (experts.sub(y, axis=0) ** 2).fillna(np.inf).to_numpy()
    paths = np.array(list(itertools.product(range(4), repeat=7)))
    totals, changes = losses[np.arange(7), paths].sum(axis=1), (np.diff(paths) != 0).sum(axis=1)
    least = [totals[changes <= shifts].min() for shifts in range(7)]
    free = oracle(experts, y, "shifting")
    assert len(free.by_shifts) > 3
    np.testing.assert_allclose(free.by_shifts, least[: len(free.by_shifts)])
    assert free.losses().sum() == pytest.approx(totals.min())
    for shifts in np.flatnonzero(np.isfinite(least)):
        best = oracle(experts, y, "shifting", shifts=shifts)
        assert best.losses().sum() == pytest.approx(least[shifts])
        assert (best.sequence != best.sequence.shift()).sum() - 1 <= shifts
        assert best.forecasts.tolist() == [experts.at[*cell] for cell in best.sequence.items()]
        assert best.weights["a"] == (best.sequence == "a").mean()


@pytest.mark.parametrize("unit", [1, 1e9])
@pytest.mark.parametrize("loss", ["square", "absolute"])
def test_the_convex_oracle_finds_weights_hidden_among_sleeping_experts(loss, unit):
    awake = DOZING.notna() * np.array([1, 0.5, 1, 1])
    shares = awake * [0.1, 0.2, 0.7, 1e-20]
    y = unit * (shares * EXPERTS).sum(axis=1) / shares.sum(axis=1)
    best = oracle(unit * EXPERTS.assign(never=np.nan), y, awake=awake, loss=loss)
    np.testing.assert_allclose(best.weights, [0.1, 0.2, 0.7, 0, 0], atol=1e-4)
    np.testing.assert_allclose(best.forecasts, y.dropna(), rtol=1e-4)


def test_the_mean_of_the_others_stands_in_for_a_sleeping_best_expert():
    experts = pd.DataFrame({"a": [1, np.nan, 1], "b": [5, 2, 5], "c": [7, 6, 7]})
    best = oracle(experts, pd.Series([1, 1, 1]), "expert")
    assert best.weights.tolist() == [1, 0, 0]
    assert best.forecasts.tolist() == [1, 4, 1]


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("kind", [*KINDS, "shifting"])
def test_an_own_loss_finds_what_the_exact_solvers_find(kind, unit):
    def pinball(forecast, y):
        return np.maximum(0.8 * (y - forecast), 0.2 * (forecast - y))

    given = unit * EXPERTS, unit * Y, kind
    exact = oracle(*given, radius=1.5, loss="pinball", quantile=0.8).losses().sum()
    assert oracle(*given, radius=1.5, loss=pinball).losses().sum() == pytest.approx(exact, rel=1e-3)


def test_the_coherent_oracle_is_the_best_map_through_the_leaves():
    summing = pd.DataFrame({"unique_id": list("dcab"), "a": [1, 1, 1, 0], "b": [1, 1, 0, 1]})
    matrix = summing.set_index("unique_id").loc[EXPERTS.columns].to_numpy()
    y = EXPERTS + np.random.default_rng(1).normal(size=EXPERTS.shape)
    leaves = np.linalg.lstsq(np.kron(matrix, EXPERTS), y.to_numpy().T.ravel())[0].reshape(2, 4)
    best = coherent_oracle(EXPERTS, y[list("cbda")], summing)
    np.testing.assert_allclose(best.weights.loc[EXPERTS.columns], matrix @ leaves, atol=1e-10)
    excess = (EXPERTS - y) ** 2 - (best.forecasts - y) ** 2
    np.testing.assert_allclose(best.regret(EXPERTS), excess.sum(axis=1).cumsum())
    with pytest.raises(InputError, match='only one has "d"'):
        coherent_oracle(EXPERTS, y, summing[1:])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"kind": "convx"}, 'Did you mean "convex"'),
        ({"loss": "squared"}, 'Did you mean "square"'),
        ({"radius": 0}, "radius must be above 0"),
        ({"quantile": 1}, "quantile must lie"),
        ({"experts": EXPERTS.assign(e=np.nan), "kind": "linear"}, "there is none"),
        ({"experts": EXPERTS * np.nan}, "there is none"),
        ({"shifts": 2}, 'Use the kind "shifting"'),
        ({"kind": "shifting", "shifts": -1}, "shifts must be"),
        ({"kind": "shifting", "shifts": 1, "experts": RELAY}, "takes 3 shifts"),
    ],
)
def test_a_bad_request_is_explained(given, message):
    with pytest.raises(InputError, match=message):
        oracle(**{"experts": EXPERTS, "y": Y} | given)
