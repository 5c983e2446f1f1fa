"""Generators that read a history and forecast a horizon."""

import numpy as np
import pytest

import town
from hplug_core import Forecaster, InputError, PluginError, backtest
from town import SEEN, LastDay, at

LOAD, WEATHER, RUNS = town.load(), town.weather(), town.runs()


def test_it_is_shown_its_context_up_to_the_cutoff_and_the_latest_run():
    SEEN.clear()
    table = backtest(town.study({"weather_forecasts": RUNS}, features=LastDay())).forecasts
    known = LOAD[:"2021-11-02 08:00"].sum(axis=1).iloc[-100:]
    (history,) = (h for h in SEEN if np.isclose(h.load[0, -1], known.iloc[-1], rtol=1e-12))
    np.testing.assert_allclose(history.load[0], known)
    run = RUNS[RUNS["issued"] == at("2021-11-02")]["temperature"]
    np.testing.assert_allclose(history.future["temperature"][0], run.iloc[9:48])
    assert list(history.future["weekday"][0, 14:16]) == [1, 2]
    rows = table[(table["issued"] == at("2021-11-02 09:00")) & (table["unique_id"] == "total")]
    np.testing.assert_allclose(rows["benchmark"], LastDay().forecast(history, 39)[0])


@pytest.mark.parametrize(("train_weather", "offset"), [("forecast", 5), ("observed", 0)])
def test_the_past_weather_is_of_the_kind_that_models_train_on(train_weather, offset):
    runs = RUNS.assign(temperature=WEATHER["temperature"][RUNS["timestamp"]].to_numpy() + 5)
    tables = {
        "features": LastDay(),
        "aggregator": "none",
        "method": {"train_weather": train_weather},
    }
    backtest(town.study({"weather_forecasts": runs}, **tables))
    observed = WEATHER["temperature"][:"2021-11-14 08:00"].iloc[-100:]
    np.testing.assert_allclose(town.SEEN[-1].past["temperature"][0], observed + offset)


@pytest.mark.parametrize(
    ("data", "tables"),
    [({}, {}), ({"weather_forecasts": RUNS}, {}), ({}, {"schedule": None})],
    ids=["observed", "runs", "fixed delay"],
)
def test_daily_running_gives_the_backtests_numbers(data, tables, tmp_path):
    study = town.study(data, features=[town.Linear(), LastDay()], **tables)
    table = backtest(study).forecasts
    Forecaster.fit(study, until="2021-10-28").save(tmp_path / "state")
    for last in ("2021-10-29 08:00", "2021-10-29 20:00", "2021-11-01 08:00", "2021-11-02 08:00"):
        with Forecaster.editing(tmp_path / "state") as forecaster:
            forecaster.update(LOAD["2021-10-28":last], WEATHER[:last])
    ahead = Forecaster.load(tmp_path / "state").forecast(None if data else WEATHER)
    keys = [key for key in ("ds", "issued") if key in ahead]
    town.assert_same(ahead, table.merge(ahead[keys].drop_duplicates()))


def test_a_cache_spares_every_call_of_a_second_run(tmp_path):
    first = backtest(town.study(features=LastDay()), cache=tmp_path)
    SEEN.clear()
    town.assert_same(
        backtest(town.study(features=LastDay()), cache=tmp_path).forecasts, first.forecasts, 0
    )
    assert not SEEN


def test_default_stands_for_the_default_recipes_generators():
    def resolved(features):
        periods = {"train": ["2021-10-04", "2021-10-17"], "evaluate": ["2021-10-20", "2021-10-21"]}
        study = town.study(None, periods, features=features, aggregator="ridge", method=None)
        return backtest(study).run["study"]

    plain, added = resolved(()), resolved([{"use": "default"}, LastDay()])
    assert added["features"][:-1] == plain["features"]
    assert added["method"] == plain["method"]
    with pytest.raises(InputError, match='takes no keys, but has "knots"'):
        resolved({"use": "default", "knots": 3})


def test_a_forecast_of_the_wrong_shape_is_blamed():
    with pytest.raises(PluginError, match=r"LastDay.*of shape"):
        backtest(town.study(features=LastDay(broken=True)))
