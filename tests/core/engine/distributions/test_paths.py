"""Paths: they add up, keep the errors' dependence, and are written in parts."""

import shutil

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist

import town
from hplug_core import InputError, backtest
from hplug_core.results import issue_tables as tables

NORTH, SOUTH = "region=north", "region=south"
SHORT = {"evaluate": ["2021-10-27", "2021-11-01"]}


def run(paths=40, data=None, periods=SHORT, **tables):
    return backtest(town.study(data, periods, intervals={"paths": paths}, **tables))


def by_node(paths):
    return paths.pivot(index=["issued", "ds", "path"], columns="unique_id", values="forecast")


@pytest.fixture(scope="module")
def result():
    return run(periods=None)


def test_each_forecast_has_its_paths_which_add_up_and_all_differ(result):
    wide, keys = by_node(result.paths), ["issued", "unique_id", "ds"]
    assert list(result.paths) == [*keys, "path", "forecast"]
    assert len(result.paths) == result.path_rows == 40 * len(result.forecasts)
    distinct = result.paths.groupby(keys)["forecast"].nunique()
    assert (distinct.loc[pd.MultiIndex.from_frame(result.forecasts[keys])] == 40).all()
    np.testing.assert_allclose(wide["total"], wide[NORTH] + wide[SOUTH], rtol=1e-12)


def test_the_seed_settles_the_paths():
    first, again, other = (run(5, seed=seed).paths for seed in (1, 1, 2))
    assert first.equals(again)
    assert (first["forecast"] != other["forecast"]).all()


@pytest.mark.parametrize("schedule", [town.DAILY, None], ids=["schedule", "delay"])
def test_paths_keep_the_size_and_dependence_of_the_errors(schedule):
    rng, load = np.random.default_rng(5), town.load()
    swing = np.repeat(rng.normal(0, 3, len(load)), 8)[: len(load), None] * [1, 1, -2, -2]
    result = run(
        30, {"load": load + swing}, {"evaluate": ["2021-11-01", "2021-11-10"]}, schedule=schedule
    )
    table = result.forecasts.query("ds >= '2021-11-01 00:00+00:00'")
    keys = ["issued", "ds"] if schedule else ["ds"]
    forecast, y = (
        table.pivot(index=keys, columns="unique_id", values=c) for c in ("forecast", "y")
    )
    wide = result.paths.pivot(index=[*keys, "path"], columns="unique_id", values="forecast")
    moves, errors = (wide - forecast).dropna(), y - forecast
    assert moves[NORTH].corr(moves[SOUTH]) == pytest.approx(
        errors[NORTH].corr(errors[SOUTH]), abs=0.1
    )
    hourly = moves[SOUTH].corr(moves[SOUTH].groupby("path").shift())
    assert hourly == pytest.approx(errors[SOUTH].autocorr(), abs=0.1)
    np.testing.assert_allclose(moves.std(), errors.std(), rtol=0.3)


def test_paths_honour_nonnegative_and_fixed_and_no_bound_is_negative():
    load = town.load()
    load[["m0", "m1"]] = (load[["m0", "m1"]] - 36).clip(lower=0)
    reconciler = {"use": "wls", "nonnegative": True, "fixed": ["total"]}
    intervals = {"paths": 20, "quantiles": [0.01]}
    result = backtest(town.study({"load": load}, SHORT, reconciler=reconciler, intervals=intervals))
    wide, total = by_node(result.paths), result.forecasts.query("unique_id == 'total'")
    assert wide.min(axis=None) == 0
    np.testing.assert_allclose(wide["total"], total["forecast"].repeat(20))
    np.testing.assert_allclose(wide["total"], wide[NORTH] + wide[SOUTH])
    assert (result.forecasts[["forecast-lo-90", "forecast-q-1"]].min() == 0).all()
    assert (result.daily[["forecast-lo-90", "forecast-q-1"]].min() >= 0).all()


def test_gaps_a_dead_node_and_a_week_of_training_leave_no_hole():
    load = town.load()
    load[["m0", "m1"]] = 0.0
    load.iloc[24 * 44 : 24 * 46, 2] = np.nan
    periods = {"train": ["2021-10-11", "2021-10-17"], "evaluate": ["2021-10-20", "2021-10-26"]}
    result = run(10, {"load": load}, periods, features=town.Linear(("load",)))
    wide = by_node(result.paths)
    assert np.isfinite(wide).all(axis=None)
    assert np.isfinite(result.daily[town.FINAL]).all(axis=None)
    scatter = wide.groupby(["issued", "ds"]).std()
    assert scatter[NORTH].mean() < scatter[SOUTH].mean() / 10
    assert scatter[SOUTH].min() > 0


def test_path_scores_follow_their_definitions(result):
    keys, crps, energy = ["issued", "unique_id", "ds"], [], []
    table = result.paths.pivot(index=keys, columns="path", values="forecast")
    errors = table.sub(result.forecasts.set_index(keys)["y"], axis=0).reset_index()
    errors = errors[errors["ds"].dt.day != errors["issued"].dt.day].query(
        "ds >= '2021-10-27 00:00+01:00'"
    )
    for _, issue in errors.groupby("issued"):
        of_issue = issue.drop(columns=keys).to_numpy()
        energy.append(np.linalg.norm(of_issue, axis=0).mean() - pdist(of_issue.T).mean() / 2)
        crps += [np.abs(row).mean() - pdist(row[:, None]).mean() / 2 for row in of_issue]
    row = result.path_scores.query("level == 'all' and days_ahead == 1").iloc[0]
    assert (row["crps"], row["energy_score"]) == pytest.approx((np.mean(crps), np.mean(energy)))


@pytest.mark.parametrize("rows", [100, 20_000])
def test_parts_are_small_and_make_the_whole(rows):
    result = run(10)
    parts = list(result.paths_in_parts(rows // 5))
    assert len(parts) > 1
    assert max(map(len, parts)) <= max(rows // 5, 10 * 40)
    assert pd.concat(parts, ignore_index=True).equals(result.paths)


def test_the_files_are_written_and_a_later_run_leaves_none_behind(result, tmp_path):
    result.write(tmp_path, report=False)
    for name in ("paths", "daily"):
        written = pd.read_parquet(tmp_path / f"{name}.parquet")
        pd.testing.assert_frame_equal(written, getattr(result, name), check_dtype=False)
    assert len(pd.read_csv(tmp_path / "path_scores.csv")) == len(result.path_scores)
    plain = run(0, schedule=None)
    plain.write(tmp_path, report=False)
    assert not [*tmp_path.glob("path*"), *tmp_path.glob("daily*")]
    with pytest.raises(InputError, match="paths = 200"):
        plain.paths_in_parts()


def test_the_size_is_told_first_and_a_full_disk_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "NOTEWORTHY_BYTES", 0)
    result = run(10)
    assert town.told(result.notices, f"about {result.path_rows:,} rows")
    usage = shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(InputError, match=r"Lower \[intervals\] paths"):
        result.write(tmp_path)
    assert not list(tmp_path.iterdir())
