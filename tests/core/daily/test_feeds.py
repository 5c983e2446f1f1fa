"""Daily operation on untidy feeds."""

import numpy as np
import pandas as pd
import pytest

import world
from hplug_core import Forecaster, InputError, backtest

LOAD, WEATHER = world.load(), world.weather()
COLUMNS = ["forecast", "forecast-lo-90", "forecast-hi-90"]
RECIPE = {"features": "gam", "aggregator": {"use": "nl-ridge", "penalty": [1024, 1]}}


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    path = tmp_path_factory.mktemp("state") / "fitted.hplug"
    Forecaster.fit(world.study(**RECIPE), until="2009-10-21").save(path)
    return path


@pytest.fixture
def forecaster(fitted):
    return Forecaster.load(fitted)


def days(first, last=None):
    return LOAD.loc[first : last or first].copy()


def outlook(fitted, *files):
    forecaster = Forecaster.load(fitted)
    for file in files:
        forecaster.update(file, WEATHER)
    return forecaster.forecast(WEATHER)


def told(update, words):
    return any(words in notice for notice in update.notices)


@pytest.mark.parametrize("recipe", [world.PAPER, {}], ids=["paper", "default"])
def test_day_by_day_through_files_equals_the_backtest_across_a_clock_change(recipe, tmp_path):
    recipe = recipe | {"periods": {"evaluate": (world.EVALUATE[0], "2009-11-04")}}
    expected, path = backtest(world.study(**recipe)).forecasts, tmp_path / "state"
    Forecaster.fit(world.study(**recipe, cleaning={"revise": "2d"}), until="2009-10-21").save(path)
    sizes = []
    for day in pd.date_range("2009-10-22", "2009-11-03").strftime("%F"):
        start, end = world.at(day), world.at(day) + pd.DateOffset(days=1)
        with Forecaster.editing(path) as forecaster:
            forecaster.update(days(day), WEATHER[WEATHER["timestamp"].between(start, end)])
        ahead = Forecaster.load(path).forecast(WEATHER[WEATHER["timestamp"] >= end])
        assert ahead["ds"].nunique() == 48
        assert ahead["ds"].min() == end
        world.assert_same(ahead, expected[expected["ds"].isin(ahead["ds"])], 1e-10, COLUMNS)
        sizes.append(path.stat().st_size)
    # The window for corrections moves weekly, and from the first refit on it keeps older models.
    assert sizes[-1] == pytest.approx(sizes[-8], rel=0.02)


def test_forecasting_leaves_the_state_unchanged(forecaster, fitted, tmp_path):
    first = forecaster.forecast(WEATHER)
    forecaster.save(tmp_path / "after")
    assert (tmp_path / "after").read_bytes() == fitted.read_bytes()
    pd.testing.assert_frame_equal(forecaster.forecast(WEATHER), first)


def test_the_same_file_sent_twice_changes_nothing(forecaster, tmp_path):
    forecaster.update(days("2009-10-22"), WEATHER)
    forecaster.save(tmp_path / "once")
    again = forecaster.update(days("2009-10-22"), WEATHER)
    forecaster.save(tmp_path / "twice")
    assert (again.steps, again.revised) == (0, 0)
    assert again.repeated == days("2009-10-22").count().sum()
    assert told(again, "Nothing new")
    assert (tmp_path / "once").read_bytes() == (tmp_path / "twice").read_bytes()


def test_overlapping_files_and_several_days_at_once_equal_one_day_at_a_time(fitted):
    expected = outlook(fitted, days("2009-10-22"), days("2009-10-23"), days("2009-10-24"))
    overlapping = days("2009-09-20", "2009-10-23"), days("2009-10-23", "2009-10-24")
    world.assert_same(outlook(fitted, *overlapping), expected, 1e-12, COLUMNS)
    world.assert_same(outlook(fitted, days("2009-10-22", "2009-10-24")), expected, 1e-12, COLUMNS)


def test_a_skipped_day_is_a_day_of_missing_readings(forecaster, fitted):
    update = forecaster.update(days("2009-10-23"), WEATHER)
    assert update.steps == 96
    assert told(update, "No meter has a reading for 48 steps, the first at 2009-10-22 00:00")
    blank = pd.concat([days("2009-10-22") * np.nan, days("2009-10-23")])
    world.assert_same(forecaster.forecast(WEATHER), outlook(fitted, blank), 0, COLUMNS)


def test_a_missing_meter_is_filled_from_its_past_and_shown_as_silent(forecaster, fitted):
    gone = LOAD.columns[4]
    update = forecaster.update(days("2009-10-22").drop(columns=gone), WEATHER)
    assert update.absent_meters == (gone,)
    assert forecaster.status().silent_meters[gone] == world.at("2009-10-22")
    blank = days("2009-10-22").assign(**{gone: np.nan})
    world.assert_same(forecaster.forecast(WEATHER), outlook(fitted, blank), 0, COLUMNS)
    forecaster.update(days("2009-10-23"), WEATHER)
    assert gone not in forecaster.status().silent_meters


def test_an_unknown_meter_is_named_and_left_out(forecaster, fitted):
    update = forecaster.update(days("2009-10-22").assign(newcomer=5.0), WEATHER)
    assert update.unknown_meters == ("newcomer",)
    assert told(update, '"newcomer"')
    world.assert_same(forecaster.forecast(WEATHER), outlook(fitted, days("2009-10-22")), 0, COLUMNS)


def test_revised_readings_are_counted_and_the_first_value_can_stand(forecaster, fitted):
    revised = days("2009-10-21", "2009-10-22")
    revised.iloc[:3, 2] += 1
    update = forecaster.update(revised, WEATHER, keep_first=True)
    assert (update.revised, update.steps) == (3, 48)
    assert told(update, f'3 revised or late readings of "{LOAD.columns[2]}"')
    world.assert_same(forecaster.forecast(WEATHER), outlook(fitted, days("2009-10-22")), 0, COLUMNS)


def test_blank_rows_at_the_end_of_a_file_are_not_observations(forecaster):
    file = days("2009-10-22", "2009-10-23")
    file.iloc[40:] = np.nan
    assert forecaster.update(file, WEATHER).steps == 40


def test_fit_stops_at_the_last_reading_of_a_file_that_ends_in_blank_rows():
    load = LOAD.copy()
    load.loc["2009-11-02 10:00":] = np.nan
    status = Forecaster.fit(world.study({"load": load}, **world.QUICK)).status()
    assert status.last_observation == world.at("2009-11-02 09:30")


@pytest.mark.parametrize("step", ["2h", "1d"])
def test_resampled_steps_that_span_two_files_are_held_until_they_are_whole(step, tmp_path):
    load, cut = LOAD.interpolate().bfill(), 36 * 48 + 7
    resampled = {"step": step, "resample": "sum", "weather": None}
    expected = backtest(world.study(resampled | {"load": load}, **world.QUICK)).forecasts
    study = world.study(resampled | {"load": load.iloc[:cut]}, **world.QUICK)
    Forecaster.fit(study).save(tmp_path / "state")
    for first in range(cut, cut + 10 * 33, 33):
        for _ in range(2):
            before = (tmp_path / "state").read_bytes()
            with Forecaster.editing(tmp_path / "state") as forecaster:
                forecaster.update(load.iloc[first : first + 33])
        assert (tmp_path / "state").read_bytes() == before
    ahead = forecaster.forecast()
    assert ahead["ds"].min() >= world.at("2009-10-26")
    world.assert_same(ahead, expected[expected["ds"].isin(ahead["ds"])], 1e-10, COLUMNS)


def test_a_daily_step_needs_weather_all_through_the_day():
    study = world.study({"step": "1d", "resample": "sum"}, **RECIPE)
    forecaster = Forecaster.fit(study, until="2009-10-21")
    with pytest.raises(InputError, match="for 1 step: 2009-10-22"):
        forecaster.forecast(WEATHER[WEATHER["timestamp"] <= world.at("2009-10-22 06:00")])


def test_a_short_file_is_read_as_the_training_load_was_or_as_told(hplug, tmp_path):
    def write(frame, name, dates):
        local = (frame.fillna(0) / 100 + 1).tz_localize(None)
        local.to_csv(tmp_path / name, sep=";", decimal=",", date_format=dates, float_format="%.3f")
        return tmp_path / name

    history = LOAD[:"2009-11-01"].copy()
    history.iloc[0, 0] = -50  # Only "0,500" shows that the comma does not mark thousands.
    study = world.study({"load": write(history, "all.csv", "%d/%m/%Y %H:%M")}, **world.QUICK)
    Forecaster.fit(study).save(tmp_path / "state")
    update = ("update", tmp_path / "state", "--load")
    _, out, notes = hplug(*update, write(days("2009-11-02"), "day.csv", "%d/%m/%Y %H:%M"))
    assert "2009-11-02 23:30" in out
    assert 'decimal = ","' in notes
    american = write(days("2009-11-03"), "day.csv", "%m/%d/%Y %H:%M")
    assert "2009-11-03 23:30" in hplug(*update, american, "--set", "data.date_format=%m/%d/%Y")[1]
    assert Forecaster.load(tmp_path / "state").forecast()["forecast"].max() < 20


def test_a_file_of_one_row_is_enough(forecaster):
    assert forecaster.update(days("2009-10-22").iloc[:1], WEATHER).steps == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda day: day.shift(365, freq="D"), "jumps from 2009-10-21 23:30"),
        (lambda day: day.shift(10, freq="min"), "do not fit the study's steps"),
        (lambda day: day.rename({day.index[9]: world.at("2009-10-27")}), "to 2009-10-27 00:00"),
        (lambda day: day.add_prefix("x"), "none of the state's meters"),
    ],
)
def test_a_wrong_file_is_refused_and_changes_nothing(forecaster, fitted, tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        forecaster.update(change(days("2009-10-22")), WEATHER)
    forecaster.save(tmp_path / "after")
    assert (tmp_path / "after").read_bytes() == fitted.read_bytes()


def test_a_failed_update_leaves_the_object_as_it_was(forecaster):
    before = forecaster.forecast(WEATHER)
    with pytest.raises(InputError, match="weather has no"):
        forecaster.update(
            days("2009-10-22"), WEATHER[WEATHER["timestamp"] < world.at("2009-10-22")]
        )
    pd.testing.assert_frame_equal(forecaster.forecast(WEATHER), before)


@pytest.mark.parametrize(
    ("first", "last", "missing"),
    [
        (
            "2009-10-22 00:00",
            "2009-10-22 12:00",
            "17 steps: 2009-10-22 15:30.* to 2009-10-22 23:30",
        ),
        (
            "2009-10-22 15:00",
            "2009-10-23 00:00",
            "19 steps: 2009-10-22 02:30.* to 2009-10-22 11:30",
        ),
    ],
)
def test_a_forecast_names_the_steps_that_the_weather_misses(forecaster, first, last, missing):
    with pytest.raises(InputError, match=missing):
        forecaster.forecast(WEATHER[WEATHER["timestamp"].between(world.at(first), world.at(last))])


def test_a_forecast_with_no_weather_asks_for_it(forecaster):
    with pytest.raises(InputError, match=r"weather is missing for 2009-10-22 00:00.*--weather"):
        forecaster.forecast()


def test_status_gives_the_backtests_recent_errors_and_coverage():
    result = backtest(world.study(**RECIPE))
    status = Forecaster.fit(world.study(**RECIPE)).status()
    y = result.wide("y").iloc[-14 * 48 :]
    assert status.last_observation == y.index[-1]
    for name in ("benchmark", "forecast"):
        errors = ((y - result.wide(name)) ** 2).sum(axis=1, min_count=1)
        assert status.errors[name] == pytest.approx(errors.mean())
    low, high = (result.wide(f"forecast-{side}-90").loc[y.index] for side in ("lo", "hi"))
    assert status.coverage[90] == pytest.approx(
        ((low <= y) & (y <= high)).sum().sum() / y.count().sum()
    )
    assert list(status.calibrated) == ["penalty"]


def test_base_forecasts_from_a_table_run_day_by_day(tmp_path):
    periods = {"train": ("2009-10-05", "2009-10-18"), "evaluate": ("2009-10-22", "2009-10-24")}
    nodes = backtest(world.study(periods=periods, **world.QUICK)).hierarchy.ids
    noise = np.random.default_rng(0).uniform(0, 2, (len(LOAD), len(nodes)))
    given = pd.DataFrame(noise, LOAD.index.rename("ds"), pd.Index(nodes, name="unique_id"))
    given = given.stack().rename("vendor").reset_index()
    study = world.study({"forecasts": given, "weather": None}, periods)
    expected = backtest(study).forecasts
    Forecaster.fit(study, until="2009-10-21").save(tmp_path / "state")
    forecaster = Forecaster.load(tmp_path / "state")
    forecaster.update(days("2009-10-22"), forecasts=given)
    ahead = forecaster.forecast(forecasts=given)
    world.assert_same(ahead, expected[expected["ds"].isin(ahead["ds"])], 1e-10, COLUMNS)
    with pytest.raises(InputError, match="--forecasts"):
        forecaster.forecast()


def test_the_commands_fit_update_forecast_and_report(hplug, tmp_path):
    study, state = world.write_study(tmp_path, '[[features]]\nuse = "gam"\n'), tmp_path / "state"
    assert hplug("fit", study, "--state", state, "--until", "2009-10-21")[0] == 0
    for name in ("load.parquet", "meters.csv", "study.toml"):
        (tmp_path / name).unlink()
    days("2009-10-22").to_csv(tmp_path / "day.csv")
    weather = ("--weather", tmp_path / "weather.parquet")
    code, out, _ = hplug("update", state, "--load", tmp_path / "day.csv", *weather)
    assert (code, out.startswith("Learned 48 steps")) == (0, True)
    for name in ("ahead.csv", "ahead.parquet"):
        assert hplug("forecast", state, "--out", tmp_path / name, *weather)[0] == 0
    table = pd.read_parquet(tmp_path / "ahead.parquet")
    assert list(table) == ["unique_id", "ds", *COLUMNS]
    np.testing.assert_allclose(pd.read_csv(tmp_path / "ahead.csv")[COLUMNS], table[COLUMNS])
    assert "2009-10-22 23:30" in hplug("status", state)[1]
    assert '"last_observation": "2009-10-22 23:30' in hplug("status", state, "--json")[1]
    assert hplug("forecast", state, "--out", weather[1], *weather)[0] == 2
    assert hplug("forecast", state, "--out", tmp_path / "ahead.xlsx", *weather)[0] == 2


@pytest.mark.parametrize(
    ("until", "message"),
    [("2009-10-01", "before the end"), ("2010-01-01", "outside the load"), ("soon", "not a date")],
)
def test_a_wrong_until_is_refused(until, message):
    with pytest.raises(InputError, match=message):
        Forecaster.fit(world.study(**world.QUICK), until=until)
