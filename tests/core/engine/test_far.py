"""Weeks and months ahead, on a simulated system with three steps a day."""

import numpy as np
import pandas as pd
import pytest

import town
from hplug_core import Forecaster, InputError, Study, backtest

TIMES = pd.date_range("2015-01-01", "2018-12-31 16:00", freq="8h", name="timestamp")
ISSUE = pd.Timestamp("2018-03-01")
MODEL = town.Linear(("temperature", "temperature(smooth=1d)", "day_off"))
SCHEDULE = {"issue": "7d", "days_ahead": 70, "beyond_weather": "past-years"}
ONCE = {"refit": "0d", "warm_start": "0d"}
STEPS = 3 * 71


def simulated():
    rng = np.random.default_rng(5)
    spells = pd.Series(rng.normal(size=len(TIMES))).ewm(halflife=5).mean().to_numpy()
    warmth = 10 - 8 * np.cos(2 * np.pi * TIMES.day_of_year.to_numpy() / 365) + 12 * spells
    usual = 100 - 2 * warmth - 10 * (TIMES.day_of_week > 4)
    load = usual[:, None] * [1, 2] + rng.normal(0, 2, (len(TIMES), 2))
    return pd.DataFrame(load, TIMES, ["m0", "m1"]), pd.DataFrame({"temperature": warmth}, TIMES)


LOAD, WEATHER = simulated()


def study(data=None, schedule=SCHEDULE, periods=None, **tables):
    own = {"load": LOAD, "meters": town.meters(2), "weather": WEATHER} | (data or {})
    defaults = {
        "features": MODEL,
        "segmentation": {"use": "qualitative", "by": "region"},
        "method": {"refit": "50d", "warm_start": "20d"},
        "intervals": {"quantiles": [0.1, 0.9], "paths": 28},
    }
    return Study(
        data={key: value for key, value in own.items() if value is not None},
        periods={"train": ["2015-01-01", "2017-12-31"], "evaluate": ["2018-01-01", "2018-06-30"]}
        | (periods or {}),
        schedule=schedule,
        **defaults | tables,
    )


def far_rows(table):
    return table[table["ds"] - table["issued"] > pd.Timedelta(days=20)]


def coverage(table):
    return table["y"].between(table["forecast-lo-90"], table["forecast-hi-90"]).mean()


@pytest.fixture(scope="module")
def result():
    return backtest(study())


@pytest.fixture(scope="module")
def state(tmp_path_factory):
    """It has seen nothing from `ISSUE` on, and was updated across a refit."""
    path = tmp_path_factory.mktemp("far") / "state.hplug"
    load, weather = town.before(LOAD, ISSUE), town.before(WEATHER, ISSUE)
    Forecaster.fit(study({"load": load, "weather": weather}), until="2018-02-10").save(path)
    for days in (12, 1, 0):
        with Forecaster.editing(path) as forecaster:
            forecaster.update(town.before(load, ISSUE - pd.Timedelta(days=days)), weather)
    return path


@pytest.fixture(scope="module")
def issue(state):
    return Forecaster.load(state).issue()


def test_a_state_gives_the_backtests_numbers_without_having_seen_the_future(result, issue):
    for name in ("forecasts", "daily", "weekly", "monthly"):
        table = getattr(result, name)
        town.assert_same(getattr(issue, name), table[table["issued"] == ISSUE])
    assert len(issue.forecasts) == 3 * STEPS


def test_earlier_years_give_calibrated_steps_days_and_weeks(result):
    for table in (result.forecasts, result.daily, result.weekly):
        assert 0.8 < coverage(far_rows(table)) < 0.98


def test_a_months_sum_is_that_of_its_steps_and_its_peak_lies_above_theirs(issue):
    steps = issue.forecasts.query("unique_id == 'total'").set_index("ds")["forecast"]
    months = issue.monthly.query("unique_id == 'total'").set_index(["measure", "ds"])["forecast"]
    by_month = steps[:"2018-04"].resample("MS")
    np.testing.assert_allclose(months["sum"], by_month.sum())
    assert (months["peak"] > by_month.max()).all()
    assert set(issue.weekly["ds"].dt.day_name()) == {"Monday"}


def test_paths_add_up_and_each_follows_one_years_weather(issue):
    paths = issue.paths.pivot(index=["path", "ds"], columns="unique_id", values="forecast")
    np.testing.assert_allclose(paths["total"], paths.filter(like="region").sum(axis=1))
    moves = paths["total"] - paths["total"].groupby("ds").transform("mean")
    firsts = TIMES.get_loc(ISSUE) - 3 * np.arange(340, 1120)
    years = np.diff(WEATHER["temperature"].to_numpy()[firsts[:, None] + range(STEPS)])
    for path in (0, 1, 20):
        assert np.corrcoef(np.diff(moves[path]), years)[0, 1:].min() < -0.7


def test_weather_that_is_given_counts_as_far_as_it_reaches(state, issue):
    week = town.between(WEATHER, ISSUE, ISSUE + pd.Timedelta(days=5))
    given, blind = Forecaster.load(state).forecast(week), issue.forecasts
    days = (blind["ds"] - ISSUE).dt.days
    given_width, blind_width = (t["forecast-hi-90"] - t["forecast-lo-90"] for t in (given, blind))
    assert given_width[days == 4].mean() < 0.8 * blind_width[days == 4].mean()
    np.testing.assert_allclose(given["forecast"][days > 40], blind["forecast"][days > 40], 1e-5)


def test_an_issue_tells_of_the_mean_weather_that_it_used(issue):
    used = issue.used.weather["temperature"]
    assert used["2018-05":].mean() > used["2018-03-08":"2018-03-20"].mean() + 4


def test_the_commands_write_weeks_and_months(hplug, state, result, tmp_path):
    flags = [(f"--{name}", tmp_path / f"{name}.csv") for name in ("out", "weekly", "monthly")]
    assert hplug("forecast", state, *(part for flag in flags for part in flag))[0] == 0
    assert pd.read_csv(tmp_path / "monthly.csv")["ds"].nunique() == 2
    assert pd.read_csv(tmp_path / "weekly.csv")["ds"].nunique() == 9
    assert set(result.monthly_scores["measure"]) == {"sum", "peak"}


def test_with_no_weather_the_far_intervals_are_calibrated_too():
    schedule = {"issue": "28d", "days_ahead": 90}
    year = {"evaluate": ["2018-01-01", "2018-12-31"]}
    seasons = {"use": "gam", "terms": "rich", "knots": 5}
    result = backtest(study({"weather": None}, schedule, year, features=seasons, method=ONCE))
    assert 0.8 < coverage(far_rows(result.forecasts)) < 0.97


def test_a_year_ahead_works_from_three_years_and_the_default_recipe():
    schedule = SCHEDULE | {"days_ahead": 364}
    three_years = {"train": ["2015-01-05", "2017-12-31"]}
    default = study(schedule=schedule, periods=three_years, features=(), method=ONCE)
    issue = Forecaster.fit(default, until="2017-12-31").issue()
    total = issue.forecasts.query("unique_id == 'total'").assign(y=LOAD["2018":].sum(axis=1).values)
    assert 0.8 < coverage(total) < 0.97
    assert issue.monthly["ds"].nunique() == 12


def test_weather_from_before_the_load_supplies_the_years():
    short = {"train": ["2017-07-03", "2017-12-31"]}
    issue = Forecaster.fit(study(periods=short), until="2017-12-31").issue()
    total = issue.forecasts.query("unique_id == 'total'")
    assert coverage(total.assign(y=LOAD["2018":].sum(axis=1).values[:STEPS])) > 0.75
    with pytest.raises(InputError, match="needs a year of weather"):
        Forecaster.fit(study({"weather": WEATHER["2017-07":]}, periods=short))


def test_a_far_lane_goes_with_meters_that_differ_in_latency():
    schedule = SCHEDULE | {"latency": {"m0": "0h", "default": "2d"}}
    forecaster = Forecaster.fit(study(schedule=schedule), until="2018-01-10")
    issue = forecaster.issue()
    assert issue.forecasts["forecast"].notna().all()
    assert issue.monthly["ds"].dt.month.unique().tolist() == [2]
    assert len(issue.paths) == 28 * len(issue.forecasts)


def test_a_short_issue_has_no_months_and_says_why(caplog):
    issue = Forecaster.fit(study(schedule={"issue": "00:00"}), until="2017-12-31").issue(WEATHER)
    assert issue.monthly.empty
    assert "days_ahead = 61" in caplog.text


def test_quantiles_do_not_oscillate_under_a_long_fixed_delay():
    periods = {"train": ["2015-01-01", "2015-12-31"], "evaluate": ["2016-04-01", "2017-12-31"]}
    plain = {"aggregator": "none", "method": ONCE, "intervals": {"quantiles": [0.1, 0.9]}}
    table = backtest(study(None, None, periods | {"delay": "90d"}, **plain)).forecasts
    errors = (table["y"] - table["forecast"]).abs().mean()
    assert (table["forecast-q-90"] - table["forecast-q-10"]).max() < 8 * errors
