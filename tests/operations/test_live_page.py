"""The top of the live page, in a browser."""

import shutil

import pandas as pd
import pytest

import desk
from desk import FILES, NORTH, WEATHER
from hplug_core import Forecaster
from hplug_operations import adjust

REASON = "<b>works</b> & tests"


@pytest.fixture(scope="module")
def morning(tmp_path_factory):
    folder = tmp_path_factory.mktemp("live")
    state = desk.new_state(folder)
    Forecaster.load(state).forecast(**FILES)
    adjust(state, NORTH, "2021-10-22 10:00", "2021-10-22 14:00", add=-12, reason=REASON)
    limits = pd.DataFrame({"unique_id": ["total", NORTH], "upper": [150, 1000]})
    _, issue = desk.morning(state, 21, weather=WEATHER - 3, limits=limits)
    Forecaster.load(state).report(folder / "live.html", now="2021-10-21 09:30")
    return state, issue.forecasts.query("unique_id == 'total'")[-24:], folder / "live.html"


@pytest.mark.parametrize("width", [390, 1280])
def test_it_opens_on_tomorrow_as_it_was_issued(morning, width):
    api = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    if not (chromium := shutil.which("chromium")):
        pytest.skip("Chromium is not installed")
    _, tomorrow, path = morning
    with api.sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page()
        page.set_viewport_size({"width": width, "height": 900})
        page.goto(path.as_uri())
        (heading,) = page.locator("h1").all_inner_texts()
        assert f"Tomorrow, Friday 22 October: a peak of {tomorrow['forecast'].max():.0f}" in heading
        assert f"{tomorrow['forecast'].sum():,.0f}" in page.inner_text("#peaks")
        assert "temperature\t+1" in page.inner_text("#change")
        assert page.locator("#risks tbody th").all_inner_texts() == ["total"]
        assert REASON in page.inner_text("#adjustments")
        assert page.locator("figure svg").first.bounding_box()["y"] < 500
        assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_it_says_that_a_later_adjustment_is_not_in_the_issue_shown(morning, tmp_path):
    state = shutil.copytree(morning[0].parent, tmp_path / "copy") / morning[0].name
    adjust(state, NORTH, "2021-10-22 15:00", "2021-10-22 16:00", add=-1, reason="late news")
    Forecaster.load(state).report(tmp_path / "live.html")
    assert (tmp_path / "live.html").read_text().count("entered after this issue") == 1


def test_it_does_not_judge_the_intervals_on_one_morning(morning):
    assert "too early to judge the intervals" in morning[2].read_text()


def test_status_speaks_a_forecasters_language(morning, hplug, tmp_path):
    code, text, _ = hplug("status", morning[0])
    assert (code, REASON in text) == (0, True)
    Forecaster.fit(desk.study(aggregator=None), until="2021-10-21").save(tmp_path / "state")
    code, of_calibrated, _ = hplug("status", tmp_path / "state")
    assert code == 0
    text += of_calibrated
    assert not [word for word in ("benchmark", "gain", "calibrated", "penalty") if word in text]
