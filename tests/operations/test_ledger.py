"""What is recorded, and that the scores are of that."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import town
from hplug_core import Forecaster, InputError
from hplug_operations import Ledger, compare_states, history, refit
from mornings import LOAD, WEATHER, Desk, morning, readings, study

HOT = WEATHER + 10


@pytest.fixture
def desk(tmp_path):
    return Desk.fitted(tmp_path)


def mape_of_tomorrow(issued, until):
    rows = pd.concat(issued.values()).query("unique_id == 'total'")
    rows = rows[(rows["ds"].dt.date > rows["issued"].dt.date) & (rows["ds"] < until)]
    return (rows.set_index("ds")["forecast"] / LOAD.sum(axis=1) - 1).abs().mean()


def test_a_correction_changes_neither_the_record_nor_what_is_scored(desk, hplug, tmp_path):
    desk.update(readings(1) * 1.15)
    issued = {1: desk.open().forecast(WEATHER)}
    desk.update(readings(2, first=1))
    issued |= {2: desk.open().forecast(WEATHER)} | desk.run([3])

    out, weather = tmp_path / "out.csv", tmp_path / "weather.parquet"
    WEATHER.to_parquet(weather)
    again = ("forecast", desk.state, "--weather", weather, "--out", out, "--issued", morning(1))
    _, said, notes = hplug(*again)
    assert "recomputed" in said
    assert "as issued" not in said
    assert "not recorded" in notes
    assert not np.allclose(pd.read_csv(out)["forecast"], issued[1]["forecast"], rtol=0.01)

    assert hplug("history", desk.state, "--issued", "2021-10-27 09:00", "--out", out)[0] == 0
    assert list(pd.read_csv(out)) == [*issued[1], "revision", "model"]
    expected = pd.concat(issued.values(), ignore_index=True).assign(revision=1, model=1)
    pd.testing.assert_frame_equal(history(desk.state), expected)
    status = json.loads(hplug("status", desk.state, "--json")[1])
    assert status["scored"] == "issued"
    assert status["levels"]["total"]["mape"] == pytest.approx(mape_of_tomorrow(issued, morning(3)))
    assert "corrected 96" in hplug("history", desk.state)[1]
    assert "nearest is" in hplug("history", desk.state, "--issued", "2021-10-20", "--out", out)[2]


def test_an_issue_is_revised_until_the_next_cutoff_and_a_rerun_is_no_revision(desk):
    desk.run([1])
    desk.open().forecast(WEATHER)
    desk.open(record=False).forecast(HOT)
    desk.update(readings(2).iloc[:-1])
    revised = desk.open().forecast(WEATHER + 1, issued=morning(1))
    desk.update(readings(2))
    assert desk.open().issue(HOT, issued=morning(1)).is_recomputed

    ledger = Ledger(desk.state)
    assert ledger.issues()["revision"].tolist() == [1, 2]
    assert history(desk.state, latest=True)["forecast"].equals(revised["forecast"])
    first, second = ledger.issue(revision=1), ledger.issue(morning(1))
    assert np.allclose(second.used.weather - first.used.weather, 1)
    assert Forecaster.load(first.state).end == morning(1)


def test_the_tables_hold_the_forecast_its_weather_and_what_was_set_aside_or_missing(desk):
    load = readings(1).copy()
    load.iloc[-3, 0], load.iloc[-2:, 1] = 1e6, np.nan
    desk.update(load)
    weather = WEATHER.copy()
    weather.loc[morning(2)] = -999
    issue = desk.open().issue(weather)

    rows = desk.query("select * from hplug_forecasts")
    assert (rows[["forecast", "lower", "upper"]].values == issue.forecasts[town.FINAL].values).all()
    assert (pd.to_datetime(rows["ds"], utc=True) == issue.forecasts["ds"]).all()
    used = desk.query("select * from hplug_inputs where variable = 'temperature'")["value"]
    assert used[0] == WEATHER["temperature"][morning(1)]
    assert used.min() > -20
    flagged = desk.query("select value from hplug_flagged")["value"].tolist()
    assert flagged == Ledger(desk.state).issue().flagged["value"].tolist() == [1e6, -999]
    assert desk.query("select meter, steps from hplug_gaps").values.tolist() == [["m1", 2]]
    assert Ledger(desk.state).issue().notices == issue.notices != []
    total = desk.query("select y from hplug_loads where event = 2 and unique_id = 'total'")["y"]
    assert total[0] == pytest.approx(LOAD.loc["2021-10-27 00:00"].sum())


def test_a_bad_weather_feed_shows_in_the_scores_and_its_alarms_last(tmp_path):
    """Each forecast covers a week, and the feed goes wrong within the state's own backtest."""
    periods = {"train": ["2021-09-06", "2021-10-10"], "delay": "7d"}
    weekly = Desk(tmp_path / "town.hplug")
    plain = study(schedule=None, features=town.Linear(("temperature", "load(lag=7d)")))
    plain = plain.with_overrides({"periods": periods})
    Forecaster.fit(plain, until="2021-10-22").save(weekly.state)

    def alarms():
        forecaster = weekly.open()
        return " ".join(forecaster.check(now=forecaster.end))

    assert alarms() == ""
    for week in range(5):
        with Forecaster.editing(weekly.state) as forecaster:
            steps = forecaster.forecast(HOT, trust_weather=True)["ds"].unique()
            forecaster.update(LOAD.loc[steps], WEATHER)
        if week in (0, 4):
            assert 'steady bias at the level "total": too low' in alarms()
            assert 'jumped at the level "total"' in alarms()
    assert weekly.open().status().levels["total"]["mape"] > 0.1

    issued = weekly.open().forecast(WEATHER.shift(7 * 24, freq="h"))
    weekly.open().report(tmp_path / "live.html")
    page = (tmp_path / "live.html").read_text()
    assert "forecasts that were issued" in page
    assert f"covers <time>{issued['ds'][0]:%Y-%m-%d %H:%M}" in page

    shutil.rmtree(weekly.ledger)
    assert weekly.open().status().levels["total"]["mape"] < 0.05
    assert alarms() == ""


def test_a_state_without_its_ledger_just_works_and_says_that_it_recomputes(desk, hplug):
    shutil.rmtree(desk.ledger)
    assert "recomputed" in hplug("status", desk.state)[1]
    desk.update(readings(1), record=False)
    desk.open().forecast(WEATHER, record=False)
    assert not desk.ledger.exists()
    desk.run([2])
    assert [event.kind for event in Ledger(desk.state).events()] == ["found", "update", "issue"]
    assert history(desk.state)["model"].unique().tolist() == [1]


def test_a_package_keeps_its_own_events(desk):
    ledger = Ledger(desk.state)
    event = ledger.append("note", {"text": "'); drop table hplug_events; --", "at": morning(1)})
    assert ledger.events("note") == [event]
    assert event.details["text"].startswith("'); drop")
    with pytest.raises(InputError, match="Only hplug"):
        ledger.append("issue", {})


def test_a_challenger_is_scored_against_the_champion_on_what_each_issued(desk, hplug, tmp_path):
    rival = Desk.fitted(tmp_path / "rival")
    refit(rival.state, overrides={"segmentation": []})
    with pytest.raises(InputError, match="no recorded forecast"):
        compare_states(desk.state, rival.state)
    good, bad = desk.run([1, 2, 3]), rival.run([1, 2], WEATHER + 3)
    del good[3]

    code, said, notes = hplug("compare", desk.state, rival.state, "--out", tmp_path / "out")
    assert code == 0
    assert "higher" in said
    assert "north" in notes
    table = pd.read_csv(tmp_path / "out/comparison.csv").query("days_ahead == 1")
    expected = [mape_of_tomorrow(issued, morning(3)) for issued in (good, bad)]
    assert table["mape"].tolist() == pytest.approx(expected)
    assert table["gain_on_first"].iloc[1] < 0
