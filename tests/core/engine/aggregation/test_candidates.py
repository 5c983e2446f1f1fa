"""A forecast follows the calibration's choices as the backtest does."""

import pandas as pd

import town
from hplug_core import Forecaster, backtest

PENALTIES = [1e4, 1e3, 300, 100, 30, 10, 1]


def test_a_forecast_equals_the_backtest_while_the_chosen_candidate_changes():
    rule, method = {"use": "ridge", "penalty": PENALTIES}, {"warm_start": "0d", "refit": "0d"}
    study = town.study(
        periods={"evaluate": ["2021-10-20", "2021-10-30"]}, aggregator=rule, method=method
    )
    result, load, weather = backtest(study), town.load(), town.weather()
    assert result.choices["2021-10-21":"2021-10-28"].nunique() > 2
    expected, forecaster = result.forecasts, Forecaster.fit(study, until="2021-10-18")
    for issued in pd.date_range("2021-10-20 09:00", periods=8, freq="D", tz=town.ZONE):
        forecaster.update(town.before(load, issued), weather)
        town.assert_same(forecaster.forecast(weather), expected[expected["issued"] == issued])
