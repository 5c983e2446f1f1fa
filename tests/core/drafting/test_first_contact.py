"""From a load file to a study, a backtest or a forecast, with nothing typed but its name."""

import datetime as dt
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import town
from hplug_core import Forecaster, InputError, Study, backtest, draft_study, forecast
from hplug_core.drafting.groups import active_columns, choose_groups

QUICK = {"features.use": "ar"}
FLAGS = ["--meters", "meters.csv", "--weather", "weather.csv", "--timezone", town.ZONE]
FLAGS += ["--set", "features.use=ar"]
END = town.at("2021-10-04 09:00")


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    town.before(town.load(), END).to_csv("load.csv")
    town.meters().to_csv("meters.csv", index=False)
    town.weather().to_csv("weather.csv")


def test_a_load_file_stands_for_the_study_that_init_writes(files, hplug):
    code, _, said = hplug("init", "load.csv", *FLAGS, "--out", "plans/study.toml")
    assert code == 0
    study = Study.from_file("plans/study.toml")
    assert tomllib.loads(Path("plans/study.toml").read_text())["data"]["load"] == "../load.csv"
    assert (study.data.country, study.schedule.issue) == ("GB", ("09:00",))
    assert study.periods.train == (dt.date(2021, 9, 6), dt.date(2021, 9, 25))
    assert study.periods.evaluate == (dt.date(2021, 9, 27), dt.date(2021, 10, 3))

    assert hplug("backtest", "plans/study.toml", "--out", "a", "--no-report")[0] == 0
    code, _, again = hplug("backtest", "load.csv", *FLAGS, "--out", "b", "--no-report")
    assert again.startswith(said)
    assert '2 groups by "region"' in said
    assert "Scores are whole" not in again
    assert Path("a/scores.csv").read_text() == Path("b/scores.csv").read_text()

    assert hplug("fit", "plans/study.toml", "--state", "s.hplug")[0] == 0
    assert hplug("forecast", "s.hplug", "--weather", "weather.csv", "--out", "a.csv")[0] == 0
    assert hplug("forecast", "load.csv", *FLAGS, "--out", "b.csv")[0] == 0
    table = pd.read_csv("b.csv")
    town.assert_same(table, pd.read_csv("a.csv"))
    assert table["unique_id"].nunique() == 7
    assert [table["ds"].min(), table["ds"].max()] == [str(END), str(town.at("2021-10-05 23:00"))]


def test_three_weeks_of_one_meter_give_a_forecast_with_the_default_recipe():
    load = town.load()[["m0"]]
    table = forecast(load.iloc[: 21 * 24]).query("unique_id == 'total'").set_index("ds")
    assert list(table.index) == list(load.index[21 * 24 : 23 * 24])
    assert (table["forecast"] / load["m0"] - 1).abs().mean() < 0.1


def test_blank_rows_at_the_end_are_forecast_and_one_day_of_weather_is_enough():
    end, load = town.at("2021-10-04"), town.before(town.load(), town.at("2021-10-05"))
    load[load.index >= end] = np.nan
    weather = town.weather().loc[load.index]
    table = forecast(load, weather=weather, overrides={"features": town.Linear()})
    assert list(table["ds"].unique()) == list(load.index[-24:])
    with pytest.raises(InputError, match=r"weather ends at 2021-10-03 23:00.*--weather-forecasts"):
        forecast(load, weather=town.before(weather, end))


def test_periods_are_optional_and_keep_within_the_weather_and_until():
    data = {"load": town.load(), "weather": town.weather().loc["2021-09-13":"2021-11-21"]}
    study = Study(data=data, features=town.Linear(), schedule=town.DAILY | {"days_ahead": 3})
    result = backtest(study)
    assert town.told(result.notices, "2021-09-13 to 2021-11-01", "2021-11-05 to 2021-11-21")
    assert not town.told(result.notices, "Scores are whole")
    assert result.run["study"]["periods"]["train"][0] == dt.date(2021, 9, 13)
    early = Forecaster.fit(study, until="2021-10-20").status()
    assert early.last_observation == town.at("2021-10-20 23:00")


def test_months_get_a_delay_and_no_schedule():
    months = pd.date_range("2010-01-01", periods=96, freq="MS")
    load = pd.DataFrame({"a": 10 + np.sin(np.arange(96) / 6 * np.pi) + np.arange(96) % 5}, months)
    assert draft_study(load).study.schedule is None
    assert set(forecast(load, overrides=QUICK)["ds"]) == {pd.Timestamp("2018-01-01")}


def test_too_short_a_history_is_refused():
    with pytest.raises(InputError, match=r"6 whole days.*a week"):
        backtest(town.load().iloc[: 6 * 24])


def test_groups_come_from_labels_and_never_from_quantities_or_dates():
    n = np.arange(5000)
    columns = {"meter": n, "area": n % 90 * 1.5, "rooms": n % 40, "tariff": n % 3, "one": n * 0}
    columns |= {"copy": n % 3 + 7, "region": [f"r{i % 7}" for i in n], "fuel": n % 2}
    table = pd.DataFrame(columns).astype(str).assign(joined="2020-01-01", left="")
    tables, words = choose_groups(table, [])
    assert [part["by"] for part in tables["segmentation"]] == [["region"], ["tariff"]]
    assert "5,000 meters are not forecast one by one" in words
    assert choose_groups(table[["meter"]], [])[0] == {
        "segmentation": [{"use": "nmf", "clusters": 16}]
    }
    assert active_columns(table) == ["joined", "left"]
    assert active_columns(table.assign(left="no")) is None


def test_odd_names_stay_text_in_the_study(files, hplug):
    name, path = 'zone" \\ # [x]\x7f', 'it\'s [a] "load"\n[aggregator].csv'
    town.meters().rename(columns={"region": name}).to_csv("meters.csv", index=False)
    Path("load.csv").rename(path)
    assert hplug("init", path, "--meters", "meters.csv")[0] == 0
    study = Study.from_file("study.toml")
    assert (study.data.load, study.aggregator) == (path, None)
    assert (
        study.segmentation[0]["by"]
        == draft_study(path, meters="meters.csv").study.segmentation[0]["by"]
    )
    assert study.segmentation[0]["by"][0].startswith('zone" \\ # [x]')


def test_what_the_file_shows_is_written_and_what_it_cannot_is_asked_for(files, hplug):
    load = town.load().iloc[: 21 * 24].tz_localize(None)
    load.to_csv("load.csv", date_format="%d/%m/%Y %H:%M")
    assert hplug("init", "load.csv")[0] == 0
    assert Study.from_file("study.toml").data.date_format == "%d/%m/%Y"
    assert "--force" in hplug("init", "load.csv")[2]
    assert "not a study" in hplug("init", "load.csv", "--out", "meters.csv", "--force")[2]
    load.iloc[:24].to_csv("day.csv", date_format="%d/%m/%Y %H:%M")
    assert "--set data.date_format=" in hplug("init", "day.csv", "--force")[2]
    with pytest.raises(InputError, match="cannot hold a DataFrame"):
        draft_study(load).write("frame.toml")


def test_a_file_of_the_wrong_kind_is_named_as_what_it_is(files, hplug):
    hplug("init", "load.csv", *FLAGS, "--out", "plan")
    Path("saved").write_bytes(
        (Path(town.__file__).parent / "data/format-1/paper.hplug").read_bytes()
    )
    for command, words in {
        "status load.csv": "load.csv is a table of data, not a forecaster's state",
        "update load.csv --load saved": "load.csv is a table of data",
        "update saved --load plan": "plan is a study file, not a table",
        "fit load.csv --state s": "load.csv is a table of data, not a study file",
        "forecast plan --out t.csv": "plan is a study file, not a forecaster's state",
        "backtest saved --out o": "saved is a forecaster's state, not a study file",
        "init saved": "saved is a forecaster's state, not a table",
        "inspect plan": "plan is a study file",
        "backtest plan --out o --country GB": "--country goes with a load file",
        "forecast saved --out t.csv --timezone UTC": "--timezone goes with a load file",
    }.items():
        code, _, error = hplug(*command.split())
        assert (code, words in error) == (2, True), error


@pytest.mark.parametrize("day", ["14 Sep 2021", "September 14, 2021", "44453", "20210914"])
def test_the_days_on_which_meters_joined_are_found_however_they_are_written(day):
    meters = town.meters(2, joined=[day, ""], left=["", ""])
    draft = draft_study(town.load(2), meters=meters)
    assert draft.study.data.active == ("joined", "left")
    assert draft._sources.dates[0, 0] == 8 * 24
