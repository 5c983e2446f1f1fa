"""No forecast that cannot be: shifts corrected once, nothing negative, and intervals with width."""

import attrs
import numpy as np
import pandas as pd
import pytest

from hplug_core import Forecaster, Study, backtest, forecast

TIMES = pd.date_range("2024-01-01", periods=24 * 70, freq="h", name="time")
EXPORT = pd.Timestamp("2024-03-02 12:00")
NEXT_ISSUE = pd.Timestamp("2024-03-03 09:00")


def home(rng):
    hour = TIMES.hour.to_numpy()
    peaks = 0.5 * np.exp(-(((hour - 19) / 2.5) ** 2)) + 0.25 * np.exp(-(((hour - 8) / 1.5) ** 2))
    return pd.Series(0.3 + peaks + rng.normal(0, 0.08, len(TIMES)), TIMES).clip(lower=0.05)


def chargers():
    """Charger "a" starts to export at `EXPORT`."""
    rng, load = np.random.default_rng(0), pd.DataFrame(0.0, TIMES, ["a", "b", "c"])
    for meter in range(3):
        for day in np.flatnonzero(rng.random(70) < 0.35):
            start = 24 * day + rng.integers(17, 22)
            load.iloc[start : start + 3, meter] = 7.2
    load.loc[(TIMES >= EXPORT) & (TIMES.hour == 12), "a"] = -3.0
    return load


def study(**tables):
    return Study(
        data={"load": chargers()},
        periods={"train": ["2024-01-01", "2024-02-25"], "evaluate": ["2024-02-26", "2024-03-08"]},
        schedule={"issue": "09:00", "days_ahead": 1},
        cleaning={"screen": False},
        intervals={"quantiles": [0.1, 0.5], "paths": 5},
        **tables,
    )


def lowest(table):
    return table.filter(regex="^forecast").min(axis=None)


@pytest.fixture(scope="module")
def floored():
    return backtest(study())


@pytest.mark.parametrize("days", [3, 5])
def test_an_empty_home_is_forecast_at_its_standby_load(days):
    rng = np.random.default_rng(0)
    load = home(rng)
    load.iloc[-24 * days :] = 0.15 + rng.normal(0, 0.02, 24 * days)
    table = forecast(load.to_frame("a"), workers=1, overrides={"reconciler.nonnegative": False})
    assert table["forecast"].mean() == pytest.approx(0.15, abs=0.03)
    assert table["forecast"].between(0.07, 0.23).all()


def test_nothing_is_negative_until_an_issue_knows_of_an_export(floored):
    for table in (floored.forecasts, floored.daily, floored.paths):
        freed = (table["issued"] > EXPORT) & table["unique_id"].isin(["total", "meter=a"])
        assert lowest(table[~freed]) == 0
    first = floored.forecasts.query("issued == @NEXT_ISSUE")
    assert lowest(first.query("unique_id == 'meter=a'")) < 0
    assert lowest(first.query("unique_id == 'total'")) < 0


def test_floored_forecasts_and_paths_add_up(floored):
    for table, keys in ((floored.forecasts, []), (floored.paths, ["path"])):
        wide = table.pivot(index=["issued", "ds", *keys], columns="unique_id", values="forecast")
        np.testing.assert_allclose(wide.sum(axis=1), 2 * wide["total"], atol=1e-9)


def test_turned_off_it_changes_only_the_leaves_that_were_negative(floored):
    free = backtest(study(reconciler={"nonnegative": False})).forecasts
    leaves = free["unique_id"].isin(["meter=b", "meter=c"])
    before, after = free.loc[leaves, "forecast"], floored.forecasts.loc[leaves, "forecast"]
    assert before.min() < 0
    np.testing.assert_allclose(after, before.clip(lower=0), atol=1e-12)


def test_a_fixed_node_keeps_its_forecast_while_the_others_stay_above_zero():
    table = backtest(study(reconciler={"fixed": ["meter=a"]})).forecasts
    fixed = table[table["unique_id"] == "meter=a"]
    np.testing.assert_allclose(fixed["forecast"], fixed["aggregation"], atol=1e-6)
    assert lowest(table[(table["unique_id"] == "meter=b") & (table["issued"] > EXPORT)]) == 0


def test_a_saved_state_is_freed_as_the_backtest_is(floored, tmp_path):
    Forecaster.fit(study(), until="2024-02-29").save(tmp_path / "state")
    forecaster = Forecaster.load(tmp_path / "state")
    forecaster.update(chargers()["2024-03-01":"2024-03-03 08:00"])
    live = forecaster.forecast().set_index(["unique_id", "ds"]).filter(regex="^forecast")
    issue = floored.forecasts.query("issued == @NEXT_ISSUE").set_index(["unique_id", "ds"])
    np.testing.assert_allclose(live, issue.loc[live.index, live.columns], atol=1e-9)


@pytest.mark.parametrize(("gap", "after"), [(25, 1), (100, 1), (100, 3)])
def test_an_interval_has_width_after_a_long_gap(gap, after):
    load = home(np.random.default_rng(0)).to_frame("a")
    later = load.iloc[: 24 * after].shift(70 + gap, freq="D")
    table = forecast(pd.concat([load, later]), workers=1)
    assert (table["forecast-hi-90"] - table["forecast-lo-90"]).min() > 0.1


def test_an_export_at_night_frees_tomorrows_hours_too():
    load = chargers()
    load.loc["2024-03-03 03:00", "b"] = -3.0
    table = backtest(attrs.evolve(study(), data={"load": load})).forecasts
    tomorrow = table.query("unique_id == 'meter=b' and issued == @NEXT_ISSUE").tail(15)
    assert lowest(tomorrow) < 0
