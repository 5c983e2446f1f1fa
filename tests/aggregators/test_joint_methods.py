"""The methods that see the whole hierarchy: against sums written out by hand, and in a study."""

import doctest
import math
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import town
from hplug_aggregators.by_slot import BySlot
from hplug_aggregators.mint_online import MinTOnline
from hplug_aggregators.multi_vaw import MultiVAW
from hplug_aggregators.specialists import Specialists
from hplug_core import Forecaster, Hierarchy, InputError, Registry, Row, backtest

PAIR = Hierarchy.from_labels({"region": ["N", "S"]})[0]
CROSSED = Hierarchy.from_labels({"region": list("NNSSW"), "tariff": list("ababa")})[0]
NAMES, SCALE, SHIFT = ["a", "b", "c"], np.array([2.0, 1.0, 0.5]), 0.3


@pytest.mark.parametrize("method", [BySlot, MinTOnline, MultiVAW, Specialists])
def test_the_example_in_its_docstring_runs(method):
    result = doctest.testmod(sys.modules[method.__module__])
    assert result.attempted
    assert not result.failed


def game(steps=60):
    """Rows with sleepers, a shift that is followed and a node with no expert; load with gaps."""
    random = np.random.default_rng(0)
    for step in range(steps):
        y = 10 + random.normal(size=3)
        experts = y[:, None] + random.normal(size=(3, 3)) * [0.5, 1, 2]
        experts[:, 1:][random.random((3, 2)) < 0.2] = np.nan
        so_far = np.nanmean(experts, axis=1) + SHIFT
        if step == 30:
            experts[1] = np.nan
        y[random.random(3) < 0.1] = np.nan
        row = Row(
            experts=experts,
            forecast=so_far,
            slot=int(random.choice([0, 1, 20, 47])),
            lead=float(random.choice([6, 30])),
            variables={"temperature": random.choice([-1, 0, 3, 5, 8, np.nan], 3)},
        )
        yield row, y


def mix_by_hand(row, node, masses, y):
    """The node's forecast, and the regret of each expert that has a mass."""
    if not masses:
        return row.forecast[node], {}
    x = row.experts[node] + SHIFT
    forecast = sum(mass * x[k] for k, mass in masses.items()) / sum(masses.values())
    slope = 0 if math.isnan(y[node]) else 2 * (forecast - y[node]) / SCALE[node] ** 2
    return forecast, {k: slope * (forecast - x[k]) for k in masses}


def test_by_slot_equals_a_sum_over_all_past_rows():
    rule, past = BySlot(smoothing=3, lead_smoothing=10, pooling=0.3), []
    state = rule.start(PAIR, NAMES, SCALE)
    rule.prepare(state, SimpleNamespace(day=48))
    for row, y in game():
        forecasts, new = rule.predict(state, row), []
        for node in range(3):
            sums = {k: np.zeros(2) for k in range(3) if not math.isnan(row.experts[node, k])}
            for old, other, k, regret in past:
                hours = min(abs(old.slot - row.slot), 48 - abs(old.slot - row.slot)) / 2
                nearness = math.exp(-hours / 3 - abs(old.lead - row.lead) / 10)
                if k in sums:
                    sums[k] += nearness * (0.7 * (other == node) + 0.1) * regret ** np.array([1, 2])
            masses = {k: max(r, 0) / (1 + v) for k, (r, v) in sums.items()}
            masses = masses if any(masses.values()) else dict.fromkeys(masses, 1)
            expected, regrets = mix_by_hand(row, node, masses, y)
            assert forecasts[node] == pytest.approx(expected, rel=1e-9)
            new += [(row, node, k, regret) for k, regret in regrets.items()]
        past += new
        rule.update(state, row, y)


def test_specialists_equal_multiplicative_updates_of_those_awake():
    conditions = {"a": "temperature>0", "b": "temperature >= 0 and temperature < 5"}
    rule, masses = Specialists(rate=0.05, awake=conditions), np.ones((3, 3))
    state = rule.start(PAIR, NAMES, SCALE)
    for row, y in game():
        forecasts = rule.predict(state, row)
        for node, degrees in enumerate(row.variables["temperature"]):
            holds = [degrees > 0, 0 <= degrees < 5, True]
            awake = [k for k in range(3) if holds[k] and not math.isnan(row.experts[node, k])]
            expected, regrets = mix_by_hand(row, node, {k: masses[node, k] for k in awake}, y)
            assert forecasts[node] == pytest.approx(expected, rel=1e-9)
            for k, regret in regrets.items():
                masses[node, k] *= math.exp(0.05 * regret)
        rule.update(state, row, y)


@pytest.mark.parametrize("condition", ["cold", "temperature < five", "0 < temperature < 5", 5])
def test_a_condition_that_cannot_be_read_is_refused(condition):
    spec = {"use": "hplug_aggregators.specialists:Specialists", "awake": {"a": condition}}
    with pytest.raises(InputError, match='as in "temperature < 5"'):
        Registry(discover=False).build("aggregator", spec)


def test_a_condition_for_an_unknown_expert_is_refused():
    with pytest.raises(InputError, match='Did you mean "frost"'):
        Specialists(awake={"frosty": "temperature < 5"}).start(PAIR, ["frost"], SCALE)


@pytest.mark.parametrize("shrinkage", [None, 0.2])
def test_mint_online_equals_generalized_least_squares_on_the_whole_history(shrinkage):
    random, nodes = np.random.default_rng(0), CROSSED.size
    errors = CROSSED.bottom_up(random.normal(size=(80, nodes))) + random.normal(size=(80, nodes))
    errors[random.random(errors.shape) < 0.1] = np.nan
    mint = MinTOnline(forgetting=0.97, shrinkage=shrinkage)
    fitted = mint.fit(CROSSED, errors[:50], np.zeros((50, nodes)))
    for row in errors[50:]:
        mint.update(fitted, CROSSED, row[None], np.zeros((1, nodes)))

    columns = np.zeros_like(errors)
    for node in range(nodes):
        known = ~np.isnan(errors[:, node])
        weights = 0.97 ** np.arange(known.sum())[::-1]
        columns[known, node] = errors[known, node] * np.sqrt(weights / weights.sum())
    unit = columns / np.linalg.norm(columns, axis=0)
    terms = np.array([unit[:, i] * unit[:, j] for i in range(nodes) for j in range(i)])
    share = shrinkage or (terms**2).sum() / (terms.sum(axis=1) ** 2).sum()
    assert 0 < share < 1
    covariance = columns.T @ columns
    inverse = np.linalg.inv((1 - share) * covariance + share * np.diag(np.diag(covariance)))
    summing, forecasts = CROSSED.summing.toarray(), random.normal(size=(4, nodes))
    leaves = np.linalg.solve(summing.T @ inverse @ summing, summing.T @ inverse @ forecasts.T)
    np.testing.assert_allclose(mint.reconcile(fitted, CROSSED, forecasts), (summing @ leaves).T)


@pytest.mark.parametrize(
    ("errors", "expected"),
    [([0, 1, 1], [8, 4, 4]), ([0, 0, 0], [6, 3, 3]), ([np.nan, 1, 1], [6, 3, 3])],
)
def test_mint_online_copes_with_nodes_that_never_erred_or_were_never_seen(errors, expected):
    mint = MinTOnline(shrinkage=1)
    fitted = mint.fit(PAIR, np.array([errors], float), np.zeros((1, 3)))
    np.testing.assert_allclose(mint.reconcile(fitted, PAIR, np.array([[8.0, 1, 1]])), [expected])


def test_mint_online_refuses_a_hierarchy_that_is_too_large():
    hierarchy = Hierarchy.from_labels({"meter": [str(meter) for meter in range(2000)]})[0]
    with pytest.raises(InputError, match=r'not 2,001\. Use "mint-shrink"'):
        MinTOnline().fit(hierarchy, np.ones((2, 2001)), np.zeros((2, 2001)))


COLD = {"town:Echo": "temperature(smooth=6h) < 9"}
STUDIES = {
    "multi-vaw": {"aggregator": "multi-vaw"},
    "by-slot": {"aggregator": "by-slot"},
    "specialists": {"aggregator": {"use": "specialists", "awake": COLD}},
    "mint-online": {"aggregator": "specialists", "reconciler": "mint-online"},
}


@pytest.mark.parametrize("name", STUDIES)
def test_it_learns_in_a_backtest_and_a_saved_state_gives_the_same_numbers(name, tmp_path):
    load, weather, state = town.load(), town.weather(), tmp_path / "state"
    load.loc["2021-10-26 03:00":"2021-10-26 20:00", "m0"] = np.nan
    features = [town.Linear(), town.Echo(("load(lag=7d)",))]
    periods = {"evaluate": ["2021-10-27", "2021-11-05"]}
    study = town.study({"load": load}, periods, features=features, **STUDIES[name])
    result = backtest(study)
    plain = (result.wide("benchmark") - result.wide("y"))["total"].iloc[result.warm_up :]
    assert town.error(result) < 0.9 * (plain**2).mean()

    Forecaster.fit(study, until="2021-10-26").save(state)
    for issued in map(town.at, ["2021-10-28 09:00", "2021-11-01 09:00"]):
        with Forecaster.editing(state) as forecaster:
            forecaster.update(town.before(load, issued), weather)
        issue = Forecaster.load(state).issue(weather)
        town.assert_same(issue.forecasts, result.forecasts[result.forecasts["issued"] == issued])
