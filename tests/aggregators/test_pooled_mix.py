"""The default rule: what it drops, what it pools, and what it corrects."""

import numpy as np
import pandas as pd
import pytest

import town
from hplug_aggregators import PooledMix
from hplug_core import Hierarchy, Row, backtest

NODES = ["total", "region=north", "region=south"]
HIERARCHY, _ = Hierarchy.from_labels({"region": ["north", "south"]})
NO_PAST = {"errors": np.zeros((700, 3))}
BREAKS, MENDED = town.at("2021-10-28"), town.at("2021-11-06")


def truth():
    load = town.load()
    sums = [load.sum(axis=1), load[["m0", "m1"]].sum(axis=1), load[["m2", "m3"]].sum(axis=1)]
    return pd.concat(sums, axis=1, keys=NODES)


def run(**errors):
    """Outside forecasts that miss the load by these errors, each (steps, nodes)."""
    columns = {name: (truth() + error).unstack() for name, error in errors.items()}
    table = pd.DataFrame(columns).rename_axis(["unique_id", "ds"]).reset_index()
    periods = {"evaluate": ["2021-10-20", "2021-11-27"]}
    return backtest(town.study({"forecasts": table}, periods, features=(), method=None))


def noise(seed, size=1.0):
    return np.random.default_rng(seed).normal(0, size, (len(town.TIMES), 3))


def weights_after(rule, errors, y):
    state = rule.start(HIERARCHY, ["a", "b", "c"][: errors.shape[2]], np.ones(3))
    for experts in errors:
        row = Row(experts=experts, past=NO_PAST)
        rule.predict(state, row)
        rule.update(state, row, y)
    return rule.expert_weights(state, row)


@pytest.mark.parametrize("fault", [8, 1000])
def test_the_best_expert_is_dropped_within_days_of_breaking_and_returns_when_mended(fault):
    broken = ((town.TIMES >= BREAKS) & (town.TIMES < MENDED))[:, None]
    result = run(best=noise(0, 0.7) + fault * broken, second=noise(1), third=noise(2))
    spell = "2021-10-31", "2021-11-05"
    assert town.error(result, "total", *spell) < 1
    weight = result.weights["best"]
    assert weight[:BREAKS].iloc[-1] > 0.4
    assert weight[spell[0] : spell[1]].max() == 0
    assert weight.iloc[-1] > 0.1


def test_it_beats_the_best_expert_while_others_sleep_and_wake():
    sleepy = np.where((town.TIMES.hour < 12)[:, None], np.nan, noise(1))
    result = run(steady=noise(0), sleepy=sleepy, poor=noise(2, 2))
    squares = ((result.wide("aggregation") - result.wide("y")) ** 2).mean(axis=1)
    asleep = squares.index.hour < 12
    assert squares[asleep].mean() == pytest.approx(0.8, abs=0.1)  # 1 / (1 + 1/4)
    assert squares[~asleep].mean() == pytest.approx(0.44, abs=0.07)  # 1 / (1 + 1 + 1/4)


def test_a_lone_forecast_loses_its_bias_at_each_time_of_day():
    habit = 5 * np.sin(2 * np.pi * town.TIMES.hour.to_numpy() / 24)[:, None] + 3
    assert town.error(run(operator=habit + noise(0))) < 1.3


def test_a_node_that_is_never_observed_learns_from_the_others():
    errors = np.dstack([noise(0, 0.5), noise(1, 1.5)])[:120]
    y = np.array([0, 0, np.nan])
    np.testing.assert_allclose(weights_after(PooledMix(pooling=0), errors, y)[2], 0.5)
    assert weights_after(PooledMix(), errors, y)[2, 0] > 0.8


def test_an_expert_and_its_copy_share_the_weight_of_one():
    errors = np.dstack([noise(0), noise(0), noise(1)])[:240]
    weights = weights_after(PooledMix(), errors, np.zeros(3))
    np.testing.assert_allclose(weights, [[0.25, 0.25, 0.5]] * 3, atol=0.06)
