"""The default rule on forecasts made elsewhere, and the default reconciler on small nodes."""

import numpy as np

import town
from hplug_core import Study, backtest

RNG = np.random.default_rng(0)
LOAD = town.load(2) * [100, 1]


def corrected(errors, **tables):
    """Each node's final error over that of its base forecast, which is this far off."""
    base = (LOAD.add_prefix("meter=").assign(total=LOAD.sum(axis=1)) + errors).rename_axis("ds")
    given = base.melt(var_name="unique_id", value_name="theirs", ignore_index=False).reset_index()
    data = {"load": LOAD, "forecasts": given, "timezone": town.ZONE}
    result = backtest(Study(data=data, periods=town.PERIODS, schedule=town.DAILY, **tables))
    return 1 - result.node_scores.set_index("unique_id")["gain"]


def test_an_error_that_depends_on_the_hour_is_learned():
    by_hour = np.cos(town.TIMES.hour.to_numpy() / 2)[:, None]
    errors = (3 * by_hour + RNG.normal(size=(len(LOAD), 3))) * [100, 1, 100]
    assert corrected(errors).max() < 0.25


def test_a_small_node_does_not_take_on_the_errors_of_a_large_one():
    errors = RNG.normal(size=(len(LOAD), 3)) * [100, 1, 100]
    assert corrected(errors)["meter=m1"] < 1.1
    assert corrected(errors, reconciler="projection")["meter=m1"] > 100
