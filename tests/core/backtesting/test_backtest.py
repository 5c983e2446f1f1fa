"""The backtest's outputs, on hierarchies of each shape and on awkward series."""

import io
import json
import sys

import numpy as np
import pandas as pd
import pytest

import world
from hplug_core import Study, backtest

REGION, TARIFF = ({"use": "qualitative", "by": name} for name in ("region", "tariff"))


def incoherence(result):
    forecast = result.wide("forecast").to_numpy()
    return np.abs(forecast - result.hierarchy.bottom_up(forecast)).max() / np.abs(forecast).max()


def test_the_command_writes_the_documented_files(hplug, tmp_path):
    out = tmp_path / "out"
    code, text, _ = hplug("backtest", world.write_study(tmp_path), "--out", out, "--no-report")
    assert code == 0
    assert "bottom_up" in text
    forecasts = pd.read_parquet(out / "forecasts.parquet")
    assert list(forecasts) == ["unique_id", "ds", "y", *world.NUMBERS]
    assert str(forecasts["ds"].dt.tz) == world.ZONE
    summing = pd.read_csv(out / "summing.csv", index_col="unique_id")
    assert summing.to_numpy().tolist() == [[1, 1], [1, 0], [0, 1]]
    assert list(summing.columns) == list(summing.index[1:])
    assert list(pd.read_csv(out / "nodes.csv")["size"]) == [12, 6, 6]
    assert list(pd.read_csv(out / "segments.csv")) == ["meter", "region"]
    run = json.loads((out / "run.json").read_text())
    assert len(run["study"]["aggregator"]["penalty"]) == 13
    assert run["cleaning"]["filled_readings"] == world.load().isna().sum().sum()
    assert run["timings"]["base forecasts"] > 0


def test_the_resolved_study_names_the_default_recipe_and_repeats_it():
    periods = {"train": ("2009-09-28", "2009-10-18"), "evaluate": ("2009-10-22", "2009-10-28")}
    result = backtest(world.study(periods=periods))
    tables = result.run["study"]
    experts = [table["use"] for table in tables["features"]]
    assert experts == ["gam", "like-days", "adapted-gam", "prior"]
    named = {key: tables[key] for key in ("features", "aggregator", "reconciler", "method")}
    world.assert_same(
        backtest(world.study(periods=periods, **named)).forecasts, result.forecasts, 0
    )


def test_scores_are_the_mean_summed_squared_error_of_the_evaluation_period():
    load = world.load().interpolate().bfill()
    result = backtest(world.study({"load": load}, **world.QUICK))
    errors = (result.wide("y") - result.wide("forecast")).loc[world.EVALUATE[0] :]
    scores = result.scores.set_index(["strategy", "level"])
    row, per_step = scores.loc["forecast", "all"], (errors**2).sum(axis=1)
    assert row["error"] == pytest.approx(per_step.mean())
    assert row["standard_error"] == pytest.approx(per_step.std() / np.sqrt(len(per_step)))
    assert row["mae"] == pytest.approx(errors.abs().mean(axis=None))
    assert row["gain"] == pytest.approx(1 - row["error"] / scores.loc["benchmark", "all"]["error"])
    assert scores.loc["forecast", "total"]["rmse"] == pytest.approx(
        (errors["total"] ** 2).mean() ** 0.5
    )
    np.testing.assert_allclose(result.wide("y")["total"], load.sum(axis=1)[result.times])


@pytest.mark.parametrize("shape", ["crossed", "nested", "side-by-side"])
def test_every_shape_adds_up_and_projection_never_hurts(shape):
    study = world.study(segmentation=[REGION, TARIFF], hierarchy={"shape": shape}, **world.QUICK)
    result = backtest(study)
    assert incoherence(result) < 1e-12
    y = result.wide("y").dropna()
    before, after = (((y - result.wide(s)) ** 2).sum(axis=1) for s in ("aggregation", "forecast"))
    assert (after <= before + 1e-9).all()


def test_with_no_segmentation_each_meter_is_a_leaf():
    result = backtest(world.study({"meters": None}, segmentation=[], **world.QUICK))
    assert (result.hierarchy.size, result.hierarchy.leaves) == (13, 12)


@pytest.mark.parametrize("recipe", [world.PAPER, {}], ids=["paper", "default"])
def test_constant_dead_identical_late_and_stopped_meters_get_the_right_answer(recipe):
    real = world.load().iloc[:, 3].interpolate()
    load = pd.DataFrame({"a": real, "twin": real, "dead": 0.0, "flat": 2.5, "never": np.nan})
    load = load.assign(late=real["2009-10-01":] / 100, stopped=real[:"2009-10-25"] / 100)
    load = load.drop(load.loc["2009-10-30 10:00":"2009-10-30 12:00"].index)
    result = backtest(world.study({"load": load, "meters": None}, segmentation=[], **recipe))
    y, base, mixed = (result.wide(name) for name in ("y", "benchmark", "aggregation"))
    assert np.isfinite(result.forecasts[world.NUMBERS]).all(axis=None)
    assert incoherence(result) < 1e-12
    np.testing.assert_allclose(mixed[["meter=dead", "meter=never"]], 0, atol=1e-9)
    np.testing.assert_allclose(mixed["meter=flat"], 2.5)
    np.testing.assert_allclose(base["meter=a"], base["meter=twin"])
    assert y.loc["2009-10-26":, "meter=stopped"].isna().all()
    assert (y.pop("meter=never") == 0).all()
    assert y.loc["2009-10-30 10:00":"2009-10-30 12:00"].isna().all(axis=None)
    assert y.loc["2009-11-01":, ["total", "meter=late"]].notna().all(axis=None)
    assert any('"stopped"' in notice and "silent" in notice for notice in result.notices)


@pytest.mark.parametrize(
    ("step", "steps", "train", "delay"),
    [
        ("5min", 288 * 16, 288 * 12, "24h"),
        ("7min", 3600, 2880, "24h"),
        ("h", 24 * 40, 24 * 28, "1h"),
        ("h", 24 * 60, 24 * 40, "8d"),
        ("D", 200, 120, "24h"),
        ("W-MON", 220, 170, "24h"),
        ("MS", 84, 60, "3mo"),
    ],
)
def test_steps_from_five_minutes_to_a_month_are_forecast_well(step, steps, train, delay):
    times = pd.date_range("2015-01-05", periods=steps, freq=step, tz="America/New_York")
    phase = {"D": times.day_of_week / 7, "W-MON": times.day_of_year / 365, "MS": times.month / 12}
    wave = np.sin(2 * np.pi * np.asarray(phase.get(step, (times.hour + times.minute / 60) / 24)))
    noise = np.random.default_rng(0).normal(0, 0.1, (steps, 2))
    load = pd.DataFrame(5 + wave[:, None] * [1, 2] + noise, times, ["a", "b"])
    days = times.date
    last = days[train - 1]
    periods = {
        "train": [days[0], last],
        "evaluate": [days[days > last][0], days[-1]],
        "delay": delay,
    }
    result = backtest(Study(data={"load": load, "country": "US"}, periods=periods))
    assert result.scores.query("strategy == 'forecast' and level == 'leaves'")["rmse"].item() < 0.25
    assert result.times[-1] == times[-1]


def test_labels_that_look_like_formulas_stay_text_in_csv_files(tmp_path):
    meters = world.meters().assign(region=["=1+1", "@x/y", "", "-2"] * 3)
    result = backtest(world.study({"meters": meters}, segmentation=REGION, **world.QUICK))
    result.write(tmp_path, report=False)
    labels = pd.read_csv(tmp_path / "segments.csv", keep_default_na=False)["region"]
    assert set(labels) == {"'=1+1", "'@x/y", "", "'-2"}
    assert set(result.segments["region"]) == set(meters["region"])
    ids = pd.read_csv(tmp_path / "summing.csv")["unique_id"]
    assert list(ids) == list(pd.read_parquet(tmp_path / "forecasts.parquet")["unique_id"].unique())


def test_keys_with_no_use_change_the_default_aggregator_and_reconciler():
    keys = {"aggregator.forgetting": 0.9, "reconciler.nonnegative": True}
    tables = backtest(world.study(features="ar").with_overrides(keys)).run["study"]
    assert (tables["aggregator"]["use"], tables["aggregator"]["forgetting"]) == ("ridge", 0.9)
    assert (tables["reconciler"]["use"], tables["reconciler"]["nonnegative"]) == (
        "projection",
        True,
    )


def test_scores_print_on_an_ascii_terminal(hplug, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding="ascii"))
    assert hplug("backtest", world.write_study(tmp_path), "--out", tmp_path, "--no-report")[0] == 0


def test_a_choice_on_the_edge_of_the_grid_is_reported():
    rule = {"use": "nl-ridge", "penalty": [1e12, 1e11, 1e10]}
    result = backtest(world.study(features="seasonal-naive", aggregator=rule))
    assert any("on the edge of its grid" in notice for notice in result.notices)


def test_the_demo_says_it_is_simulated_and_spares_a_users_files(hplug, tmp_path):
    code, text, notices = hplug("demo", "--out", tmp_path / "demo", "--households", 12)
    assert "days ahead" in text
    assert all(line.startswith("Note: Filled") for line in notices.splitlines())
    assert (code, "simulated" in text) == (0, True)
    assert (tmp_path / "demo/results/forecasts.parquet").is_file()
    assert Study.from_file(tmp_path / "demo/paper.toml").aggregator == {"use": "ml-pol"}
    (tmp_path / "meters.csv").write_text("mine")
    assert hplug("demo", "--out", tmp_path)[0] == 2
    assert (tmp_path / "meters.csv").read_text() == "mine"
