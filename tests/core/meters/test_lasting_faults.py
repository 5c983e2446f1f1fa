"""Faults that last, and real changes that look like them."""

import numpy as np
import pandas as pd
import pytest

import town
from hplug_core import Forecaster, InputError, backtest, inspect_load
from hplug_core.meters.screening import Screen
from hplug_core.time.duration import HOUR, Duration
from town import at, told

LOAD, WEATHER = town.load(6), town.weather()
DATA = {"load": LOAD, "meters": town.meters(6)}
DAY = np.arange(365 * 24) / 24
NOISE = np.random.default_rng(0).normal(1, 0.04, len(DAY))
PLANT = 100 * (1 + 0.3 * np.sin(2 * np.pi * DAY)) * np.where(DAY % 7 >= 5, 0.85, 1) * NOISE
HOME = 0.1 * NOISE + np.random.default_rng(1).exponential(0.6, len(DAY)) ** 2
SOLAR = np.maximum(np.sin(2 * np.pi * (DAY - 0.25)), 0).round(3) * NOISE


def during(first, days):
    return (first <= DAY) & (first + days > DAY)


def set_aside(values, training, piece=10_000):
    """Which of a year's hourly values are, if the first days are `training`."""
    screen, series = Screen.start(1, Duration(HOUR)), np.zeros(1, np.intp)
    codes = [screen.judge(series, values[None, : 24 * training], 0, hindsight=True)]
    for first in range(24 * training, len(values), piece):
        codes.append(screen.judge(series, values[None, first : first + piece], first))
    return np.hstack(codes)[0] > 0


def scaled(first, last, factor, columns=("m0",)):
    load = LOAD.copy()
    load.loc[first:last, list(columns)] *= factor
    return load


def run(load, **tables):
    return backtest(town.study(DATA | {"load": load}, **tables))


def issue_of(result, time):
    return result.forecasts[result.forecasts["issued"] == at(time)]


@pytest.mark.parametrize(("first", "days"), [(100.4, 4), (100.4, 40), (30, 300), (0, 250)])
@pytest.mark.parametrize("factor", [1000, 100, 0.001])
@pytest.mark.parametrize("load", [PLANT, HOME, SOLAR], ids=["plant", "home", "solar"])
def test_an_episode_in_another_unit_is_a_fault_in_training_however_long(load, factor, first, days):
    wrong = during(first, days)
    found = set_aside(np.where(wrong, factor, 1) * load, 365)
    assert found[wrong & (load > 0.1)].mean() > 0.98
    assert not found[~during(first - 1, days + 2)].any()


def test_a_tenfold_rise_that_is_over_in_weeks_is_a_fault_in_training():
    wrong = during(100.4, 20)
    assert (set_aside(np.where(wrong, 10, 1) * PLANT, 365) == wrong).all()


REAL = {
    "shutdown": np.where(during(100, 14), 0.08, 1) * PLANT,
    "standby": np.where(during(100, 60), 0.2 * NOISE, HOME * 30),
    "closed": np.where(during(100, 60), 0, PLANT),
    "campaign": np.where(during(100, 90), 20, 1) * PLANT,
    "irrigation": NOISE + 150 * during(100, 90) * (DAY % 1 > 0.5) * NOISE,
    "heating": PLANT * 20 ** np.cos(2 * np.pi * DAY / 365),
    "new customer": np.where(DAY > 345, 10, 1) * PLANT,
}


@pytest.mark.parametrize("change", REAL)
def test_a_shutdown_or_a_season_is_no_fault_in_training(change):
    assert not set_aside(REAL[change], 365).any()


@pytest.mark.parametrize(("factor", "days"), [(1000, 200), (100, 60), (10, 30), (0.001, 200)])
def test_another_unit_is_not_believed_live_however_the_feed_is_cut(factor, days):
    wrong = during(100.4, days)
    for piece in (10_000, 67):
        assert (set_aside(np.where(wrong, factor, 1) * PLANT, 60, piece) == wrong).all()


def test_a_home_in_watts_is_not_believed_live():
    wrong = during(100.4, 50)
    assert (set_aside(np.where(wrong, 1000, 1) * HOME, 60) == wrong).all()


def test_solar_in_watts_is_not_believed_live():
    wrong = during(100.4, 50)
    assert set_aside(np.where(wrong, 1000, 1) * SOLAR, 60)[wrong & (SOLAR > 0.1)].all()


@pytest.mark.parametrize("training", [60, 365])
def test_an_empty_home_that_gets_a_tenant_is_believed(training):
    empty = 0.001 * (NOISE > 1.04)
    found = set_aside(np.where(DAY < 100, empty, HOME), training)
    assert not found[(DAY < 100) | (DAY >= 106)].any()


def test_a_tenfold_rise_is_believed_once_it_has_outlasted_the_habits():
    found = set_aside(np.where(DAY >= 100, 10, 1) * PLANT, 60)
    assert found[during(100, 35)].all()
    assert not found[DAY >= 141].any()


def test_a_plant_that_reopens_is_believed_after_five_days():
    found = set_aside(np.where(during(100, 60), 0.02, 1) * PLANT, 60)
    assert not found[DAY >= 166].any()


@pytest.mark.parametrize("training", [60, 365])
@pytest.mark.parametrize("factor", [1000, 6, 0])
def test_many_spikes_in_a_month_are_still_spikes(factor, training):
    spikes = np.isin(np.arange(len(DAY)), 2400 + 98 * np.arange(8))
    assert (set_aside(np.where(spikes, factor, 1) * PLANT, training) == spikes).all()


def test_habits_are_those_of_the_last_35_days():
    load = np.where(during(70, 6), 0, PLANT) * np.where(during(160, 2), 8, 1)
    for training in (60, 150):
        assert set_aside(load, training)[during(160, 2)].all()


@pytest.mark.parametrize("days", [("2021-09-20", "2021-09-29"), ("2021-10-28", "2021-11-05")])
def test_days_in_watts_are_named_and_do_what_a_gap_would(days):
    load = scaled(*days, 1000)
    result = run(load)
    town.assert_same(result.forecasts, run(scaled(*days, np.nan)).forecasts)
    assert told(result.notices, '"m0"', "1,000 times too large", "change of unit")
    assert inspect_load(load).to_dict()["suspect"] == len(result.flagged)
    clean = run(LOAD)
    for node, first in (("total", "2021-11-08"), ("region=south", None)):
        assert town.error(result, node, first) < 1.5 * town.error(clean, node, first)


def test_a_meter_in_watts_keeps_the_alarm_on_and_the_backtests_numbers(tmp_path):
    load = scaled("2021-10-28", None, 1000)
    Forecaster.fit(town.study(DATA), until="2021-10-27").save(tmp_path / "state")
    for part in (load["2021-10-28":"2021-11-01 13:00"], load["2021-11-01":"2021-11-09 08:00"]):
        with Forecaster.editing(tmp_path / "state") as forecaster:
            notices = forecaster.update(part, WEATHER).notices
        assert told(notices, "change of unit")
        assert told(notices, "--trust m0")
    assert told(forecaster.check(now="2021-11-09 09:00"), '"m0"', "implausible scale")
    town.assert_same(forecaster.forecast(WEATHER), issue_of(run(load), "2021-11-09 09:00"))


@pytest.mark.parametrize(
    ("factor", "meters", "trust"), [(4, ["m0"], "m0"), (0, ["m0"], ["m0"]), (10, list(LOAD), "*")]
)
def test_a_trusted_change_is_believed_from_its_start(factor, meters, trust, tmp_path):
    load = scaled("2021-11-01", None, factor, meters)
    forecaster = Forecaster.fit(town.study(DATA | {"load": load}), until="2021-11-01")
    update = forecaster.update(load["2021-11-02":"2021-11-02 08:00"], WEATHER, trust=trust)
    assert told(update.notices, "Trusted", "2021-11-01 00:00")
    forecaster.save(tmp_path / "state")
    forecaster = Forecaster.load(tmp_path / "state")
    forecaster.update(load["2021-11-02":"2021-11-13 08:00"], WEATHER)
    assert not forecaster.status().suspect_meters
    unscreened = run(load, cleaning={"screen": False})
    town.assert_same(forecaster.forecast(WEATHER), issue_of(unscreened, "2021-11-13 09:00"), 1e-6)


def test_trust_covers_neither_an_earlier_spike_nor_another_meter():
    load = scaled("2021-11-01", None, 5, ["m0", "m1"])
    load.loc[at("2021-10-25 12:00"), "m0"] = 5000
    forecaster = Forecaster.fit(town.study(DATA | {"load": load}), until="2021-11-01")
    with pytest.raises(InputError, match='--trust names "m00"'):
        forecaster.update(load.loc["2021-11-01"], trust="m00")
    forecaster.update(load.loc["2021-11-01"], trust="m0")
    assert forecaster.status().suspect_meters == {"m0": 1, "m1": 24}


def test_a_jump_on_little_data_is_refused_until_the_gap_is_accepted():
    forecaster = Forecaster.fit(town.study(DATA), until="2021-10-18")
    for stray in (LOAD.loc[[at("2021-11-07 09:00")]], LOAD.loc["2021-10-27", ["m0"]]):
        with pytest.raises(InputError, match=r"jumps from 2021-10-18 23:00.*--accept-gap"):
            forecaster.update(stray, WEATHER)
    after = LOAD["2021-11-12 09:00":"2021-11-13 08:00"]
    with pytest.raises(InputError, match="--accept-gap"):
        forecaster.update(after, WEATHER)
    forecaster.update(after, WEATHER, accept_gap=True)
    load = pd.concat([LOAD[:"2021-10-18"], LOAD["2021-11-12 09:00":]])
    town.assert_same(forecaster.forecast(WEATHER), issue_of(run(load), "2021-11-13 09:00"))


def test_a_retired_meter_that_speaks_again_is_announced():
    load = scaled("2021-10-28", "2021-11-05", np.nan)
    study = town.study(DATA | {"load": load}, cleaning={"retire": "5d"})
    forecaster = Forecaster.fit(study, until="2021-11-05")
    notices = forecaster.update(load["2021-11-06":"2021-11-06 08:00"], WEATHER).notices
    assert told(notices, "Heard again from 1 retired meter", '"m0"')


def test_the_command_accepts_a_gap_and_trusts_a_meter(hplug, tmp_path):
    Forecaster.fit(town.study(DATA), until="2021-10-18").save(tmp_path / "state")
    LOAD.loc["2021-11-14"].to_parquet(tmp_path / "day.parquet")
    WEATHER.to_parquet(tmp_path / "weather.parquet")
    update = ("update", tmp_path / "state", "--load", tmp_path / "day.parquet")
    update += ("--weather", tmp_path / "weather.parquet")
    code, _, refusal = hplug(*update)
    assert code == 2
    assert "--accept-gap" in refusal
    _, out, notes = hplug(*update, "--accept-gap", "--trust", "m0", "--trust", "m1")
    assert "2021-11-14 23:00" in out
    assert 'Trusted "m0", "m1"' in notes


@pytest.mark.parametrize("days_ahead", [1, 3])
def test_a_retired_meter_is_in_the_first_forecast_that_knows_it_is_back(days_ahead):
    north = ["m0", "m1", "m2"]
    tables = {"cleaning": {"retire": "5d"}, "schedule": town.DAILY | {"days_ahead": days_ahead}}
    load = scaled("2021-10-25", "2021-11-05", np.nan, north)
    result = run(load, **tables)
    forecaster = Forecaster.fit(town.study(DATA | {"load": load}, **tables), until="2021-11-05")
    forecaster.update(load["2021-11-06":"2021-11-06 08:00"], WEATHER)
    table = forecaster.forecast(WEATHER)
    town.assert_same(table, issue_of(result, "2021-11-06 09:00"))
    for issue in (table, forecaster.forecast(WEATHER, issued="2021-11-07 09:00")):
        for node, meters in (("total", list(LOAD)), ("region=north", north)):
            rows = issue[issue["unique_id"] == node]
            truth = LOAD.loc[rows["ds"], meters].sum(axis=1)
            np.testing.assert_allclose(rows["forecast"], truth, rtol=0.25)
            assert (rows["forecast-hi-90"] > rows["forecast-lo-90"]).all()
    gone = run(scaled("2021-10-25", None, np.nan, north), **tables)
    town.assert_same(issue_of(result, "2021-11-05 09:00"), issue_of(gone, "2021-11-05 09:00"))
