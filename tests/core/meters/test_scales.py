"""A change of scale that was believed is followed, and taken back when it ends."""

import functools

import numpy as np
import pandas as pd
import pytest

import town
from hplug_core import Forecaster, backtest
from town import at

LOAD, METERS = town.load(4), town.meters(4)
START, END = at("2021-10-20 13:00"), at("2021-10-29 13:00")
DAY = pd.Timedelta(days=1)


def changed(factor, end=END):
    load = LOAD.copy()
    load.loc[(load.index >= START) & (load.index < end), "m0"] *= factor
    return load


def study(load):
    data = {"load": load, "meters": METERS}
    periods = {"evaluate": ["2021-10-19", "2021-11-14"]}
    return town.study(data, periods, segmentation=[{"use": "qualitative", "by": "meter"}])


@functools.cache
def run(factor, end=END):
    return backtest(study(changed(factor, end)))


def error(result, node, first, days):
    rows = result.forecasts
    rows = rows[(rows["unique_id"] == node) & rows["ds"].between(first, first + days * DAY)]
    assert rows["y"].count() > 12 * days
    return (rows["forecast"] - rows["y"]).abs().mean()


@pytest.mark.parametrize("factor", [4, 0.1, 0])
@pytest.mark.parametrize("node", ["total", "meter=m0"])
def test_two_days_after_a_fault_ends_the_error_is_near_the_clean_one(factor, node):
    after = END + 2 * DAY
    assert error(run(factor), node, after, 7) < 1.5 * error(run(1), node, after, 7)
    assert any('Took back the change of scale of "m0"' in text for text in run(factor).notices)


@pytest.mark.parametrize("factor", [4, 0.1, 0])
def test_a_healthy_meter_is_not_dragged_along(factor):
    assert error(run(factor), "meter=m1", START, 18) < 1.25 * error(run(1), "meter=m1", START, 18)


def test_a_change_that_lasts_is_forecast_once_it_is_believed():
    lasting, after = run(4, at("2030-01-01")), START + 7 * DAY
    assert error(lasting, "meter=m0", after, 10) < 1.25 * 4 * error(run(1), "meter=m0", after, 10)
    assert any("Believed a change of scale" in text for text in lasting.notices)


@pytest.mark.parametrize("factor", [4, 0])
def test_daily_running_gives_the_backtests_numbers_through_a_change(factor, tmp_path):
    load, weather, expected = changed(factor), town.weather(), run(factor).forecasts
    last = at("2021-10-22 09:00")
    forecaster = Forecaster.fit(study(town.before(load, last)))
    for day in ("10-25", "10-26", "10-29", "10-30", "11-03"):
        now = at(f"2021-{day} 09:00")
        forecaster.update(town.between(load, last, now), weather)
        forecaster.save(tmp_path / "state")
        forecaster, last = Forecaster.load(tmp_path / "state"), now
        issue, rows = forecaster.forecast(weather), expected[expected["issued"] == now]
        for column in ("forecast", "forecast-hi-90"):
            np.testing.assert_allclose(issue[column], rows[column], rtol=1e-7, atol=1e-9)
