"""The page that every backtest writes."""

import json
import re
import sys

import numpy as np
import pandas as pd
import pytest

import hplug_core
import town
from core.report.cases import LABELS, Page, simulated_load, study_of
from hplug_core.report import explorer, page
from hplug_core.report.wording import percent

TABLES = {"forecasts.parquet", "summing.csv", "nodes.csv", "segments.csv", "run.json"}
TABLES |= {"scores.csv", "significance.csv"}


@pytest.fixture
def report_of(tmp_path, monkeypatch):
    """Backtests a study and reads its page. Any fault in drawing is raised."""
    monkeypatch.setenv("HPLUG_TRACEBACK", "1")

    def run(study):
        hplug_core.report.write_report(hplug_core.backtest(study), tmp_path / "report.html")
        found = Page(tmp_path / "report.html")
        assert not {"nan", "nan%", "inf", "None"} & set(found.text.split() + found.drawn)
        return found

    return run


def test_the_page_opens_with_the_answer_and_has_every_figure(result, written):
    found = Page(written / "report.html")
    overall = result.significance.set_index(["strategy", "level"]).loc["forecast", "all"]
    total, opening = result.accuracy.set_index("level").loc["total"], found.text[:400]
    assert (
        f"off by {total['mape']:.1%}, against {total['naive_error']:.1%} for last week" in opening
    )
    assert f"covered {result.interval_scores['coverage'][0]:.1%}" in opening
    method = found.text.partition("What the method adds")[2][:300]
    assert percent(abs(overall["gain"]), "") in method
    assert ("is significant" if overall["significant"] else "is not significant") in method
    assert "leaves" not in [*found.drawn, *found.text.split()]
    assert found.tags.count("svg") == len(page.FIGURES)
    assert len(pd.read_csv(written / "significance.csv")) == len(result.significance)


def test_the_page_says_whether_days_and_quantiles_are_calibrated(report_of):
    study, tomorrow = (
        town.study(intervals={"quantiles": [0.3]}),
        "level == 'all' and days_ahead == 1",
    )
    text, result = report_of(study).text, hplug_core.backtest(study)
    peak = result.daily_scores.query(f"{tomorrow} and measure == 'peak'")["coverage"].item()
    assert f"90.0%{peak:.1%}" in text.partition("sum and peak")[2][:200]
    assert f"30.0%{result.quantile_scores.query(tomorrow)['hit_rate'].item():.1%}" in text


def test_the_page_admits_its_weather_and_its_intervals(written):
    text = Page(written / "report.html").text
    assert "Observed weather stands in for forecast weather" in text
    assert "Interval bounds do not add up" in text


def test_the_page_names_the_worst_day_and_the_nodes_that_were_not_learned_from(result, written):
    text, y = Page(written / "report.html").text, result.wide("y").iloc[result.warm_up :]
    errors = (result.wide("forecast") / y - 1)["total"].abs().resample("D").mean()
    assert (
        f"{errors.idxmax():%a %Y-%m-%d}{errors.max():.1%}" in text.partition("worst days")[2][:90]
    )
    assert f"not learned from at some steps: {y.isna().any().sum()}" in text
    assert f"total{y['total'].notna().mean():.1%}" in text


def test_the_chart_library_keeps_its_licence(written):
    assert "Copyright (c) 2022 Leon Sorokin" in (written / "report.html").read_text("utf-8")


def test_labels_stay_text(written):
    found = Page(written / "report.html")
    assert "b" not in found.tags
    assert found.tags.count("script") == 2  # The data, and the code.
    assert any(LABELS[0] in name for name in found.data["ids"])
    assert "<b>area</b>" in found.text
    for label in LABELS[1:6]:
        assert f"{label} (2)" in found.drawn
    assert "bell\\x07\\u202e (2)" in found.drawn
    assert max(map(len, found.drawn)) < 80


def test_the_page_refers_to_nothing_outside_itself(written):
    attributes = Page(written / "report.html").attributes
    targets = [value for name, value in attributes if name.endswith(("href", "src"))]
    assert targets
    assert all(target.startswith(("#", "data:")) for target in targets)


@pytest.mark.filterwarnings("error")
class TestAwkwardStudies:
    def test_five_minutes_with_no_segmentation_intervals_or_calibration(self, report_of):
        load = simulated_load(3, 288 * 18, "5min")
        rule = {"use": "ridge", "penalty": 1.0}
        found = report_of(study_of(load, aggregator=rule, intervals={"levels": []}))
        assert "nothing was calibrated" in found.text
        assert "not two segmentations" in found.text
        assert "bounds do not add up" not in found.text
        assert "Observed weather" not in found.text
        assert "No weather was used" in found.text

    def test_a_schedule_with_weather_runs_an_outside_forecast_and_a_spike(self, report_of):
        load, total = town.load(), town.load().sum(axis=1)
        load.loc["2021-11-02 10:00", "m1"] = 1e6
        outside = pd.DataFrame({"unique_id": "total", "ds": total.index, "<i>": total.array * 1.04})
        data = {"load": load, "weather_forecasts": town.runs(), "forecasts": outside}
        found = report_of(town.study(data))
        assert "The outside forecast <i> is off by 4.0%" in found.text[:500]
        assert "The weather is as it was forecast" in found.text
        assert "Observed weather" not in found.text
        assert "m1too high12021-11-02 10:00" in found.text
        assert [view["name"] for view in found.data["views"]] == ["the day before", "the same day"]

    def test_months_with_no_total_a_dead_node_and_a_short_evaluation(self, report_of):
        load = simulated_load(3, 52, "MS").assign(m00000=0.0)
        names = pd.Index(["pair", *load.columns], name="unique_id")
        summing = pd.DataFrame(np.r_[[[0, 1, 1]], np.eye(3)], names, load.columns)
        periods = {"train": ["2021-01-01", "2024-12-31"], "evaluate": ["2025-01-01", "2025-04-30"]}
        found = report_of(study_of(load, hierarchy={"summing": summing}, periods=periods))
        assert "too short to test" in found.text
        assert "Forecasts of pair" in found.drawn

    def test_an_evaluation_with_no_error_to_gain_on(self, report_of):
        load = simulated_load(3, 140, "D") * 0
        periods = {"train": ["2021-01-01", "2021-03-10"], "evaluate": ["2021-04-01", "2021-04-30"]}
        assert "No gain can be measured" in report_of(study_of(load, periods=periods)).text

    def test_a_thousand_nodes_make_a_small_page_that_admits_its_caps(self, report_of, tmp_path):
        found = report_of(study_of(simulated_load(1000, 140, "D"), method={"features": "per-node"}))
        static = re.sub(
            "(?s)<script.*?</script>", "", (tmp_path / "report.html").read_text("utf-8")
        )
        assert len(static.encode()) < 300_000
        assert all(found.data["views"][0]["blocks"])
        assert "first 15 of 1,001 nodes" in found.text
        assert "By meter: the 16 largest of 1,000" in found.drawn

    def test_a_page_over_its_budget_keeps_the_worst_nodes_and_says_what_it_left_out(
        self, report_of, monkeypatch
    ):
        for name, value in {"MOST_BYTES": 12_000, "MOST_NODES": 40, "COARSEST": 1}.items():
            monkeypatch.setattr(explorer, name, value)
        load = simulated_load(60, 140, "D")
        load.iloc[::2, -1] *= 1.5
        found = report_of(study_of(load, method={"features": "per-node"}))
        blocks = dict(zip(found.data["ids"], found.data["views"][0]["blocks"], strict=True))
        assert blocks["total"]
        assert blocks[f"meter={load.columns[-1]}"]
        assert len(json.dumps(found.data)) < 12_500
        assert "It lists 40 of the 61 nodes" in found.text
        assert f"only {sum(map(bool, blocks.values()))} of them can be drawn" in found.text


def test_without_the_extra_the_report_is_skipped_with_a_notice(
    result, tmp_path, monkeypatch, caplog
):
    (tmp_path / "report.html").write_text("from an earlier run")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    result.write(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {*TABLES, "intervals.csv", "flagged.csv"}
    assert "Skipped report.html, for want of matplotlib" in caplog.text


def test_a_figure_that_fails_costs_only_itself(result, tmp_path, monkeypatch, caplog):
    def fail(*arguments):
        raise ArithmeticError("no room")

    monkeypatch.setattr("hplug_core.report.canvas.panels", fail)
    result.write(tmp_path)
    text = Page(tmp_path / "report.html").text
    assert text.count("This figure could not be drawn") == len(page.FIGURES)
    assert "Diebold-Mariano" in text
    assert "plot_gains, which could not be made: ArithmeticError: no room" in caplog.text


def test_an_interruption_while_drawing_leaves_the_tables(result, tmp_path, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr("hplug_core.report.canvas.panels", interrupt)
    with pytest.raises(KeyboardInterrupt):
        result.write(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} >= TABLES
