"""A variable that barely moved in training is held to what was seen."""

import numpy as np
import pandas as pd
import pytest

import town
from hplug_core import Forecaster, backtest

MOVE = town.at("2021-11-01")


def study(first, second, later, **tables):
    price = pd.Series(first, town.TIMES, name="price")
    price["2021-10-01":], price[MOVE:] = second, later
    data = {"covariates": price.to_frame(), "known_ahead": ["price"]}
    return town.study(data, features=town.Echo(("price",)), **tables)


@pytest.mark.parametrize(
    ("prices", "shown"),
    [
        ((0.25, 0.2501, 0.32), 0.2501),
        ((0.25, 0.2501, 0.1), 0.25),
        ((0.0, 0.0001, 0.07), 0.0001),
        ((0.25, 0.26, 0.27), 0.27),
        ((0.1, 0.3, 2.0), 2.0),
        ((0.0, 0.0, 1.0), 1.0),
    ],
)
def test_any_generator_is_shown_the_held_value(prices, shown):
    result = backtest(study(*prices, aggregator="none", intervals={"levels": []}))
    np.testing.assert_allclose(result.wide("benchmark")["total"][MOVE:], shown)
    assert town.told(result.notices, '"price" reaches', "held") == (shown != prices[-1])


def test_a_saved_state_holds_it_too(tmp_path):
    moved, still = study(0.25, 0.2501, 0.32), study(0.25, 0.2501, 0.2501)
    Forecaster.fit(moved, until="2021-10-31").save(tmp_path / "state.hplug")
    forecaster = Forecaster.load(tmp_path / "state.hplug")
    expected = forecaster.forecast(covariates=still.data.covariates)
    town.assert_same(forecaster.forecast(covariates=moved.data.covariates), expected)
