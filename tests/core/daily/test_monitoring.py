"""What a running forecaster says of itself."""

import json
from pathlib import Path

import numpy as np
import pytest

import town
from core.report.cases import Page
from hplug_core import Forecaster, backtest
from town import at

LOAD, WEATHER = town.load(), town.weather()
FIGURES = ["observations", "mape", "wape", "mae", "bias", "skill", "coverage-90"]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("state") / "s.hplug"
    Forecaster.fit(town.study(), until="2021-11-10").save(path)
    return path


def fed(saved, load, last):
    forecaster = Forecaster.load(saved)
    forecaster.update(load.loc["2021-11-11":last], WEATHER)
    return forecaster


def test_the_figures_by_node_are_those_of_a_backtest_of_the_same_days(saved, hplug, tmp_path):
    fed(saved, LOAD, "2021-11-24").save(tmp_path / "s.hplug")
    code, text, _ = hplug("status", tmp_path / "s.hplug", "--json")
    status = json.loads(text, parse_constant=pytest.fail)
    assert (code, list(status["levels"])) == (0, ["total", "region"])
    recent = backtest(town.study(periods={"evaluate": ["2021-11-11", "2021-11-24"]}))
    for result, part in (
        (recent, lambda of_node: of_node),
        (backtest(town.study()), lambda o: o["backtest"]),
    ):
        for node, row in result.node_accuracy.set_index("unique_id").iterrows():
            of_node = part(status["nodes"][node])
            assert [of_node[key] for key in FIGURES] == pytest.approx(row[FIGURES].tolist())
    mape = status["levels"]["total"]["mape"]
    assert f"{mape:.1%} MAPE" in hplug("status", tmp_path / "s.hplug")[1]


def test_a_node_whose_load_neared_zero_in_the_backtest_keeps_its_wape():
    load = LOAD.copy()
    load.loc[load["2021-10-27":"2021-10-30"].index[::12], ["m0", "m1"]] = 0.01
    study = town.study({"load": load}, cleaning={"screen": False})
    north = Forecaster.fit(study, until="2021-11-20").status().nodes["region=north"]
    assert north["measure"] == "WAPE"
    assert north["backtest"]["relative_error"] == north["backtest"]["wape"]


def test_a_feed_that_misses_an_issue_is_stale(saved, hplug):
    def check(*flags):
        code, _, error = hplug("status", saved, "--check", *flags)
        return code, error

    assert check("--now", "2021-11-12 09:00") == (0, "")
    code, error = check("--now", "2021-11-12 13:00")
    assert (code, "37 hours ago, and the limit is 36 hours" in error) == (5, True)
    assert check("--now", "2021-11-12 13:00", "--max-age", "2d") == (0, "")
    assert check()[0] == 5
    assert "stale" in json.loads(hplug("status", saved, "--check", "--json")[1])["alarms"][0]
    for flags in (["--now", "noon"], ["--max-age", "long"], ["--jump", "0.5"]):
        code, error = check(*flags)
        assert (code, flags[1] in error) == (2, True)
    assert "goes with --check" in hplug("status", saved, "--jump", "3")[2]


def test_a_feed_that_goes_on_with_few_of_its_meters_is_stale(saved):
    load = LOAD.copy()
    load.loc["2021-11-11":, ["m0", "m1", "m2"]] = np.nan
    (alarm,) = fed(saved, load, "2021-11-12").check(now="2021-11-13")
    assert "3 of 3 nodes" in alarm


def test_errors_that_jump_raise_an_alarm_and_ordinary_ones_do_not(saved):
    assert fed(saved, LOAD, "2021-11-16").check(now="2021-11-17") == []
    load = LOAD.copy()
    load.loc["2021-11-16":] *= 1.4
    forecaster = fed(saved, load, "2021-11-16")
    assert town.told(forecaster.check(now=at("2021-11-17")), "jumped", '"total"')
    assert forecaster.check(now="2021-11-17", jump=50) == []


def test_the_page_shows_the_forecast_the_drift_and_the_feeds_faults(saved, hplug, tmp_path):
    load, state, page = LOAD.copy(), tmp_path / "s.hplug", tmp_path / "live.html"
    load.loc["2021-11-20":, "m0"] *= 1.8
    load.loc["2021-11-22 20:00":, "m3"] = np.nan
    load.loc["2021-11-18 10:00", "m2"] = 1e5
    (forecaster := fed(saved, load, "2021-11-23 08:00")).save(state)
    WEATHER.to_csv(weather := tmp_path / "weather.csv")
    assert hplug("report", state, "--out", page, "--weather", weather)[0] == 0
    text, total = Page(page).text, forecaster.status().levels["total"]
    assert (
        f"by {total['mape']:.1%}, against {total['backtest']['mape']:.1%} in the backtest" in text
    )
    highest = forecaster.forecast(WEATHER).query("unique_id == 'total'")["forecast"].max()
    assert f"highest value for total is {highest:.1f}" in text
    assert "region=north" in text.partition("times the backtest's error or more")[2][:90]
    for words in ("m32021-11-22 20:00", "Suspect meters: 1", "feed is stale", "Observed weather"):
        assert words in text

    code, _, notice = hplug("report", state, "--out", page)
    assert (code, "no latest forecast" in notice) == (0, True)
    assert "Pass it with --weather" in Page(page).text
    assert hplug("report", state, "--out", page, "--weather", tmp_path / "absent.csv")[0] == 2
    assert "not a page's name" in hplug("report", state, "--out", weather)[2]
    assert "is a table of data" in hplug("report", weather)[2]


def test_a_state_with_no_record_has_a_page(tmp_path, monkeypatch):
    monkeypatch.setenv("HPLUG_TRACEBACK", "1")
    folder = Path(town.__file__).parent / "data" / "format-1"
    Forecaster.load(folder / "paper.hplug").report(tmp_path / "p.html", folder / "weather.csv")
    text = Page(tmp_path / "p.html").text
    assert "no record of a backtest" in text
    assert "Its highest value" in text
    assert "nan" not in text.split()


def test_a_state_of_format_1_starts_its_record_at_its_next_update():
    folder = Path(town.__file__).parent / "data" / "format-1"
    forecaster = Forecaster.load(folder / "paper.hplug")
    assert forecaster.status().nodes["total"]["mape"] is None
    steps = forecaster.update(folder / "load.csv", folder / "weather.csv").steps
    total = forecaster.status().nodes["total"]
    assert (total["observations"], total["backtest"]["mape"]) == (steps, None)
