"""What a generator is shown: lags, the calendar, node weather and filled load."""

import attrs
import numpy as np
import pandas as pd
import pytest

from hplug_core import InputError, Study, backtest
from hplug_core.meters.gaps import fill_training

TIMES = pd.date_range("2021-03-01", "2021-05-09 23:30", freq="30min", tz="Europe/London")
PERIODS = {"train": ["2021-03-01", "2021-03-21"], "evaluate": ["2021-03-23", "2021-05-09"]}
RAMP = pd.DataFrame({"a": np.arange(len(TIMES), dtype=float)}, TIMES)
NAN = np.nan
UNSCREENED = {"cleaning": {"screen": False}}


@attrs.frozen
class Echo:
    """Forecasts one variable, which shows it in the benchmark."""

    name: str

    def variables(self, setting):
        return [self.name]

    def fit(self, x, y):
        return {}

    def predict(self, fitted, x):
        return x[self.name]


def run(name, load=RAMP, tables=None, **data):
    data = {"load": load, "country": "GB"} | data
    bare = {"features": Echo(name), "aggregator": "none", "intervals": {"levels": []}}
    tables = {"periods": PERIODS} | bare | (tables or {})
    return backtest(Study(data=data, **tables))


def shown(name, node="total", **data):
    return run(name, **data).wide("benchmark")[node]


@pytest.mark.parametrize(
    ("name", "behind"),
    [
        ("load", 48),
        ("load(lag=7d)", 336),
        ("load(mean=1d)", 48 + 23.5),
        ("load(lag=2d, mean=7d, every=1d)", 96 + 3 * 48),
    ],
)
def test_lags_are_in_elapsed_time_across_a_clock_change(name, behind):
    values = shown(name)
    np.testing.assert_allclose(RAMP["a"][values.index] - values, behind)


@pytest.mark.parametrize("day", ["2021-03-29", "2021-04-03", "2021-04-05", "2021-04-06"])
def test_like_days_are_weighed_by_kind_and_age_at_the_same_time_on_the_clock(day):
    def is_off(date):
        return date.day_of_week > 4 or f"{date:%m-%d}" in ("04-02", "04-05")

    today, ago = pd.Timestamp(f"{day} 12:00"), np.arange(1, 22)
    dates = today - pd.to_timedelta(ago, "D")
    alike = np.array([is_off(date) == is_off(today) for date in dates])
    weights = np.where(alike, np.where(ago % 7, 1, 2), 0.02) * 0.5 ** (ago / 3)
    values = RAMP["a"][dates.tz_localize("Europe/London")]
    actual = shown("load(like=3d)")[today.tz_localize("Europe/London")]
    assert actual == pytest.approx(np.average(values, weights=weights))


def test_slots_and_weekdays_follow_the_local_clock():
    slot = shown("slot")
    assert list(slot["2021-03-28"][:4]) == [0, 1, 4, 5]
    assert (slot.at_time("12:00") == 24).all()
    assert set(shown("weekday")["2021-03-29"]) == {0}


def test_holidays_include_those_that_most_subdivisions_keep():
    def dates(name, **data):
        values = shown(name, **data)
        return sorted(set(values[values == 1].index.strftime("%m-%d")))

    assert dates("holiday") == ["04-02", "04-05", "05-03"]
    assert dates("holiday", subdivision="SCT") == ["04-02", "05-03"]
    assert dates("bridge", country="PL") == []
    assert dates("bridge", country="JP") == ["04-30"]


def weather_of(values, times=TIMES[::2], **keys):
    return pd.DataFrame({"timestamp": times, **keys, "temperature": values})


def test_weather_is_interpolated_and_held_for_three_hours_at_most():
    weather = weather_of(np.arange(0.0, len(TIMES), 2))
    values = shown("temperature", tables=UNSCREENED, weather=weather.iloc[:-2])
    np.testing.assert_allclose(values, RAMP["a"][values.index].clip(upper=len(TIMES) - 6))
    with pytest.raises(InputError, match="for 1 step: 2021-05-09 23:30"):
        shown("temperature", tables=UNSCREENED, weather=weather.iloc[:-3])


@pytest.mark.parametrize("every", [1, 2])
def test_the_papers_smoothing_keeps_its_half_life_at_any_step(every):
    weather = weather_of(1.0 * (TIMES >= "2021-04-01"), TIMES)
    values = shown("temperature(smooth=346.4h)", weather=weather, load=RAMP.iloc[::every])
    assert values["2021-04-01":].iloc[200 // every - 1] == pytest.approx(1 - 0.999**200, rel=1e-5)


def test_a_nodes_weather_weighs_regions_by_their_training_load():
    load = pd.DataFrame({"a": 1.0, "b": 3.0, "c": 4.0}, TIMES)
    load.loc["2021-03-22":, "a"] = 50
    meters = pd.DataFrame({"meter": ["a", "b", "c"], "region": ["N", "S", "unserved"]})
    weather = pd.concat([weather_of(0.0, region="N"), weather_of(8.0, region="S")])
    result = run("temperature", load, meters=meters, weather=weather)
    assert list(result.wide("benchmark").iloc[0]) == [(3 * 8 + 4 * 4) / 8, 0, 8, 4]
    assert any('"unserved"' in notice for notice in result.notices)


def test_unmapped_stations_are_averaged_or_chosen_for_each_node():
    rng = np.random.default_rng(0)
    stations = {name: rng.normal(10, 3, len(TIMES)) for name in "xyz"}
    weather = pd.concat(weather_of(v, TIMES, station=name) for name, v in stations.items())
    load = pd.DataFrame({"a": stations["z"] ** 2, "b": -stations["x"] - stations["y"]}, TIMES)
    table = pd.DataFrame(stations, TIMES)
    mean = shown("temperature", "meter=a", load=load, weather=weather)
    np.testing.assert_allclose(mean, table.mean(axis=1)[mean.index])
    best = run("temperature", load, {"method": {"stations": "best"}}, weather=weather).wide(
        "benchmark"
    )
    np.testing.assert_allclose(best["meter=a"], table["z"][best.index])
    np.testing.assert_allclose(best["meter=b"], table[["x", "y"]].mean(axis=1)[best.index])


def test_daily_load_takes_the_days_mean_of_any_weather_column():
    weather = pd.DataFrame({"timestamp": TIMES, "Wind": RAMP["a"].to_numpy()})
    values = shown("wind", load=RAMP.resample("D").sum(), weather=weather)
    np.testing.assert_allclose(values, RAMP["a"].resample("D").mean()[values.index])


@pytest.mark.parametrize(
    ("series", "filled"),
    [
        ([1, NAN, NAN, 4, 5, 6], [1, 2, 3, 4, 5, 6]),
        ([1, 2, NAN, NAN, NAN, 9], [1, 2, 1, 2, 1, 9]),
        ([NAN, NAN, NAN, 4, 5, NAN], [5, 4, 5, 4, 5, 4]),
        ([NAN, 3, NAN, NAN, NAN, NAN], [3, 3, 3, 3, 3, 3]),
        ([NAN] * 6, [0] * 6),
    ],
)
def test_training_gaps_are_interpolated_if_short_and_else_taken_a_season_away(series, filled):
    load = np.array([series], dtype=float)
    fill_training(load, short=2, season=2)
    assert list(load[0]) == filled


def test_a_meters_gaps_are_filled_alike_alone_and_beside_others():
    random = np.random.default_rng(0)
    load = np.where(random.random((50, 30)) < random.random((50, 1)), NAN, random.random((50, 30)))
    alone = load.copy()
    for row in alone:
        fill_training(row[None], short=2, season=7)
    fill_training(load, short=2, season=7)
    assert (load == alone).all()


def test_later_gaps_come_from_the_past_and_hide_a_node_only_beyond_the_share():
    load = pd.DataFrame({"big": 1e6, "small": RAMP["a"]}, TIMES)
    gap = TIMES[2000]
    load.loc[gap, "small"] = np.nan
    y = run("load", load).wide("y").loc[gap]
    assert y["total"] == 1e6 + 2000 - 336
    assert np.isnan(y["meter=small"])
    assert np.isnan(
        run("load", load, {"cleaning": {"filled_share": 0}}).wide("y").loc[gap, "total"]
    )


def test_the_papers_cleaning_drops_meters_by_their_training_gaps_and_small_groups():
    load = pd.DataFrame(1.0, TIMES, ["gappy", "later", "fine", "alone"])
    load.iloc[10:16, 0] = load.iloc[2000:2100, 1] = np.nan
    meters = pd.DataFrame({"meter": load.columns, "fuel": ["gas", "gas", "gas", "oil"]})
    cleaning = {"max_missing": 5, "min_group": {"fuel": 2}}
    result = run("load", load, {"cleaning": cleaning}, meters=meters)
    assert result.run["cleaning"]["dropped_meters"] == {
        "max_missing": ["gappy"],
        "min_group.fuel": ["alone"],
    }
    assert result.wide("y")["total"].max() == 2
