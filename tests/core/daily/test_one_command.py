"""``hplug update --out``: a day's update and its forecast in one command."""

import shutil

import pandas as pd
import pytest

import town
from hplug_core import Forecaster
from town import at

DAY = town.between(town.load(), at("2021-10-28"), at("2021-10-29 09:00"))


def start(folder, runs=None):
    study = town.study({"weather_forecasts": runs}, intervals={"paths": 3})
    Forecaster.fit(study, until="2021-10-27").save(folder / "a.hplug")
    DAY.to_csv(folder / "day.csv")
    return shutil.copy(folder / "a.hplug", folder / "b.hplug")


@pytest.mark.parametrize("has_runs", [False, True])
def test_it_writes_what_update_and_forecast_do(has_runs, hplug, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    start(tmp_path, town.runs() if has_runs else None)
    town.runs().to_csv("runs.csv", index=False)
    town.before(town.weather(), at("2021-10-29 09:00" if has_runs else "2021-11-02")).to_csv(
        "w.csv"
    )
    files = ["--load", "day.csv", "--weather", "w.csv"] + [
        "--weather-forecasts",
        "runs.csv",
    ] * has_runs

    def outputs(name):
        return [
            x for kind in ("out", "daily", "paths") for x in (f"--{kind}", f"{name}-{kind}.csv")
        ]

    assert hplug("update", "a.hplug", *files, *outputs("a"))[0] == 0
    assert hplug("update", "b.hplug", *files)[0] == 0
    assert (
        hplug("forecast", "b.hplug", *["--weather", "w.csv"] * (not has_runs), *outputs("b"))[0]
        == 0
    )
    for a, b in zip(outputs("a")[1::2], outputs("b")[1::2], strict=True):
        pd.testing.assert_frame_equal(pd.read_csv(a), pd.read_csv(b))
    assert set(pd.read_csv("a-out.csv")["issued"].map(pd.Timestamp)) == {at("2021-10-29 09:00")}


def test_a_notice_on_a_file_that_both_jobs_read_is_given_once(hplug, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    start(tmp_path)
    town.weather()["2021-10-27":"2021-10-30"].tz_localize(None).to_csv("w.csv")
    files = "--load", "day.csv", "--weather", "w.csv"
    code, _, error = hplug("update", "a.hplug", *files, "--out", "next.csv")
    assert (code, error.count("its times name no zone")) == (0, 1)


def test_readings_are_kept_when_the_forecast_fails(hplug, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    start(tmp_path)
    town.before(town.weather(), at("2021-10-29 09:00")).to_csv("w.csv")
    update = "update", "a.hplug", "--load", "day.csv", "--weather", "w.csv"
    assert "go with --out" in hplug(*update, "--daily", "days.csv")[2]
    assert hplug(*update, "--out", "day.csv")[0] == 2
    assert Forecaster.load("a.hplug").status().last_observation == at("2021-10-27 23:00")
    code, said, error = hplug(*update, "--out", "next.csv")
    assert (code, "Learned 33 steps" in said, "readings are saved" in error) == (2, True, True)
    assert Forecaster.load("a.hplug").status().last_observation == DAY.index[-1]


def test_no_forecast_is_written_from_a_state_that_could_not_be_saved(hplug, tmp_path, monkeypatch):
    def full_disk(*_):
        raise OSError("No space left on device")

    monkeypatch.chdir(tmp_path)
    start(tmp_path)
    town.weather().to_csv("w.csv")
    update = "update", "a.hplug", "--load", "day.csv", "--weather", "w.csv", "--out", "next.csv"
    with monkeypatch.context() as patch:
        patch.setattr("hplug_core.state.file.write_archive", full_disk)
        code, said, error = hplug(*update)
    assert (bool(code), said, "is unchanged" in error) == (True, "", True)
    assert not (tmp_path / "next.csv").exists()
    assert hplug(*update)[0] == 0


def test_a_run_that_comes_late_names_the_issue_that_it_lacks_weather_for(hplug, tmp_path):
    Forecaster.fit(town.study(), until="2021-10-27").save(tmp_path / "state")
    town.before(town.weather(), at("2021-10-29")).to_csv(tmp_path / "w.csv")
    command = (
        "forecast",
        tmp_path / "state",
        "--weather",
        tmp_path / "w.csv",
        "--out",
        tmp_path / "o.csv",
    )
    assert "for the issue of 2021-10-28 09:00" in hplug(*command)[2]
    assert hplug(*command, "--issued", "2021-10-27 09:00")[0] == 0


def test_a_load_file_is_forecast_at_any_issue_time_and_with_paths(hplug, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    town.before(town.load(1), at("2021-10-01")).to_parquet("load.parquet")
    flags = "--issued", "2021-09-30 09:00", "--out", "next.parquet", "--paths", "paths.parquet"
    assert hplug("forecast", "load.parquet", *flags)[0] == 0
    paths = pd.read_parquet("paths.parquet")
    assert (set(paths["issued"]), paths["path"].nunique()) == ({at("2021-09-30 09:00")}, 200)
