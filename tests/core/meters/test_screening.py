"""Suspect load and weather: what is set aside, what is not, and what is refused."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import town
import world
from hplug_core import Forecaster, InputError, backtest, inspect_load
from town import at, told

LOAD, WEATHER = town.load(6), town.weather()
DATA = {"load": LOAD, "meters": town.meters(6)}


def run(cleaning=None, **data):
    return backtest(town.study(DATA | data, cleaning=cleaning))


def spoiled(frame, first, last, change, columns=None):
    frame, columns = frame.copy(), columns or frame.columns[:1]
    frame.loc[first:last, columns] = change(frame.loc[first:last, columns])
    return frame


@pytest.fixture(scope="module")
def clean():
    return run()


FAULTS = {
    "sentinel": ("2021-11-02 07:00", "2021-11-02 07:00", lambda v: 999999, "sentinel"),
    "in training": ("2021-09-08 07:00", "2021-09-08 07:00", lambda v: 999999, "sentinel"),
    "spike": ("2021-11-02 07:00", "2021-11-02 07:00", lambda v: 10 * v, "too high"),
    "negative spike": ("2021-11-02 07:00", "2021-11-02 07:00", lambda v: -10 * v, "too low"),
    "zeros": ("2021-11-02", "2021-11-04", lambda v: 0, "too low"),
    "a tenth": ("2021-11-02", "2021-11-02", lambda v: v / 10, "too low"),
    "watts": ("2021-11-02", "2021-11-03", lambda v: v * 1000, "too high"),
}


@cache
def with_a_gap(first, last):
    return run(load=spoiled(LOAD, first, last, lambda v: np.nan))


@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_reading_is_listed_and_does_what_a_gap_would(fault, clean, tmp_path):
    first, last, change, reason = FAULTS[fault]
    load = spoiled(LOAD, first, last, change)
    result, gap = run(load=load), with_a_gap(first, last)
    town.assert_same(result.forecasts, gap.forecasts)
    assert town.error(result) < 1.5 * town.error(clean)
    assert told(result.notices, "Set aside", reason, '"m0"')
    result.write(tmp_path, report=False)
    listed = pd.read_csv(tmp_path / "flagged.csv")
    assert list(listed) == ["series", "ds", "value", "reason"]
    np.testing.assert_allclose(listed["value"], load.loc[first:last, "m0"])
    assert inspect_load(load).to_dict()["suspect"] == len(listed)


def test_the_screen_can_be_turned_off(clean):
    result = run({"screen": False}, load=spoiled(LOAD, *FAULTS["sentinel"][:3]))
    assert result.flagged.empty
    assert town.error(result) > 1000 * town.error(clean)


def test_a_stuck_meter_is_set_aside_once_it_has_stuck_for_longer_than_it_ever_does():
    flagged = run(load=spoiled(LOAD, "2021-11-02", "2021-11-02", lambda v: 33.3)).flagged
    assert set(flagged["reason"]) == {"stuck"}
    assert list(flagged["ds"]) == list(LOAD.loc["2021-11-02 03:00":"2021-11-02"].index)


def test_a_change_that_lasts_is_accepted_after_five_days_at_most():
    result = run(load=spoiled(LOAD, "2021-11-01", None, lambda v: 5 * v))
    assert at("2021-11-04") < result.flagged["ds"].max() < at("2021-11-06")


def test_kettles_idle_buildings_solar_export_and_a_heat_wave_are_no_faults():
    rng, hour = np.random.default_rng(0), LOAD.index.hour
    load = LOAD.assign(
        m0=0.1 + 3 * (rng.random(len(LOAD)) < 0.03) + rng.random(len(LOAD)) / 10,
        m1=LOAD["m1"] * (LOAD.index.day_of_week < 5),
        m2=LOAD["m2"] - 80 * np.sin(np.pi * hour / 24) ** 4 * rng.random(len(LOAD)),
        m3=LOAD["m3"] * (1 + 1.2 * np.exp(-(((np.arange(len(LOAD)) - 1400) / 30) ** 2))),
    )
    assert run(load=load).flagged.empty
    assert backtest(world.study(**world.QUICK)).flagged.empty


def test_a_day_of_homes_at_the_wrong_scale_is_told_from_the_whole_feed():
    load = spoiled(world.load(), "2009-11-02", "2009-11-02", lambda v: v / 10, list(world.load()))
    y = backtest(world.study({"load": load}, **world.QUICK)).wide("y")["total"]
    assert y["2009-11-02"].isna().mean() > 0.9
    assert y["2009-11-03 03:00":].notna().all()


def test_bad_weather_becomes_a_gap(clean):
    weather = spoiled(WEATHER, "2021-11-02 07:00", "2021-11-02 09:00", lambda v: 999.9)
    result = run(weather=weather)
    assert list(result.flagged["value"]) == [999.9] * 3
    assert town.error(result) < 1.05 * town.error(clean)


def test_weather_that_changes_its_unit_is_refused():
    with pytest.raises(InputError, match=r"2021-11-02.*Celsius to Fahrenheit"):
        run(weather=spoiled(WEATHER, "2021-11-02", None, lambda v: 1.8 * v + 32))


def test_expected_weather_is_refused_in_another_unit_and_announced_beyond_the_training(caplog):
    forecaster, ahead = Forecaster.fit(town.study(), until="2021-11-01"), WEATHER["2021-11-02":]
    for name, wrong in (("Kelvin", ahead + 273.15), ("Fahrenheit", 1.8 * ahead + 32)):
        with pytest.raises(InputError, match=f"Celsius to {name}"):
            forecaster.forecast(wrong)
    forecaster.forecast(ahead - 9)
    assert "beyond the" in caplog.text
    assert "far outside" not in caplog.text
    forecaster.forecast(ahead + 273.15, trust_weather=True)
    assert "far outside all that was observed" in caplog.text


def test_an_evaluation_that_is_all_set_aside_is_blamed_on_the_readings_not_the_dates():
    load = spoiled(LOAD, "2021-10-18", None, lambda values: 1000 * values, list(LOAD.columns))
    with pytest.raises(InputError, match=r"evaluate holds no observation.*set aside as suspect"):
        run(load=load)


def test_an_update_sets_aside_what_the_backtest_does():
    load = spoiled(LOAD, *FAULTS["zeros"][:3])
    forecaster, flagged = Forecaster.fit(town.study(DATA), until="2021-10-31"), []
    for first in range(1345, 1345 + 6 * 19, 19):
        flagged.append(forecaster.update(load.iloc[first : first + 19], WEATHER).flagged)
    assert list(pd.concat(flagged)["ds"]) == list(run(load=load).flagged["ds"])
    assert forecaster.status().suspect_meters == {"m0": 72}


def test_the_table_shows_a_suspect_as_it_was_sent_and_the_scores_leave_it_out(clean):
    load = spoiled(LOAD, "2021-11-02 12:00", "2021-11-02 12:00", lambda _: 999_999.0)
    load.loc["2021-11-02 13:00", "m0"] = np.nan
    result = run(load=load)
    y = result.forecasts.query("unique_id == 'total'").drop_duplicates("ds").set_index("ds")["y"]
    assert y[at("2021-11-02 12:00")] == pytest.approx(load.loc[at("2021-11-02 12:00")].sum())
    assert y.isna().sum() == 1
    assert result.scores["error"].max() < 1.5 * clean.scores["error"].max()
    parts = pd.concat(result.forecasts_in_parts(1), ignore_index=True)
    pd.testing.assert_frame_equal(parts, result.forecasts)


def test_a_segmenter_gets_the_same_repaired_load_each_time_it_reads():
    seen = []

    class Rereads:
        def segment(self, population):
            for meters in ([0, 1], [0, 1], [1, 0], [0, 1]):
                load = population.load(np.array(meters))
                seen.append(load[np.argsort(meters)].copy())
                load[:] = -1
            return ["all"] * len(population.meters)

    load = LOAD.copy()
    load.iloc[100, 0], load.iloc[200:203, 1] = 1e6, np.nan
    backtest(town.study(DATA | {"load": load}, segmentation=Rereads()))
    assert 0 < seen[0].min() < seen[0].max() <= LOAD.max(axis=None)
    for again in seen[1:]:
        np.testing.assert_array_equal(again, seen[0])
