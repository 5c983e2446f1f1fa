"""A forecast observes nothing, so it runs only the candidates that it can still choose."""

import pandas as pd

import town
from hplug_core import Forecaster, backtest
from hplug_core.pipeline.aggregation import learners

PENALTIES = [1e4, 1e3, 300, 100, 30, 10, 1]


def test_a_forecast_skips_the_other_candidates_and_still_equals_the_backtest(monkeypatch):
    rule, method = {"use": "ridge", "penalty": PENALTIES}, {"warm_start": "0d", "refit": "0d"}
    study = town.study(
        periods={"evaluate": ["2021-10-20", "2021-10-30"]}, aggregator=rule, method=method
    )
    expected, load, weather = backtest(study).forecasts, town.load(), town.weather()
    forecaster, run, counts = Forecaster.fit(study, until="2021-10-18"), [], []
    run_shard = learners.run_shard
    monkeypatch.setattr(
        learners, "run_shard", lambda task: run.append(task.rule) or run_shard(task)
    )
    for issued in pd.date_range("2021-10-20 09:00", periods=8, freq="D", tz=town.ZONE):
        forecaster.update(town.before(load, issued), weather)
        run.clear()
        town.assert_same(forecaster.forecast(weather), expected[expected["issued"] == issued])
        counts.append(len({rule.instance.penalty for rule in run}))
    assert max(counts) > 2, "the choice should change within some issue"
    assert min(counts) <= 2
