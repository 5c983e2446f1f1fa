"""A forecast for every meter, in blocks, under the forecasts of the groups."""

import numpy as np
import pandas as pd
import pytest

import estate
import town
from hplug_core import InputError, backtest
from hplug_core.backtesting import each_meter

KEYS = ["issued", "ds"]
TABLES = {"schedule": town.DAILY, "intervals": {"quantiles": [0.05, 0.5]}, "features": "like-days"}
TABLES |= town.ONE_PENALTY


@pytest.fixture(autouse=True)
def two_blocks(monkeypatch):
    monkeypatch.setattr(each_meter, "BLOCK", 10)


def run(folder, load=None, **tables):
    load = estate.load() if load is None else load
    study = estate.study(load, segmentation=estate.BY_REGION, **TABLES | tables)
    result = backtest(study, each_meter=folder / "meters")
    return result, pd.read_parquet(folder / "meters" / "forecasts")


def assert_adds_up(result, table):
    region = ("region=" + estate.meters().set_index("meter")["region"]).add_prefix("meter=")
    sums = table.groupby([table["unique_id"].map(region), *KEYS])["forecast"].sum()
    groups = result.forecasts.set_index(["unique_id", *KEYS])["forecast"].drop("total", level=0)
    assert len(sums) == len(groups)
    np.testing.assert_allclose(sums, groups[sums.index], atol=1e-9)


def test_the_meters_add_up_to_groups_that_keep_their_forecasts(tmp_path, monkeypatch):
    monkeypatch.setattr(each_meter, "BLOCK", 6)
    result, table = run(tmp_path)
    alone = backtest(estate.study(estate.load(), segmentation=estate.BY_REGION, **TABLES))
    pd.testing.assert_frame_equal(result.forecasts, alone.forecasts)
    assert result.notices == alone.notices
    assert_adds_up(result, table)
    assert len(list((tmp_path / "meters" / "forecasts").iterdir())) == 4

    y = table.groupby(["ds", "unique_id"])["y"].first().unstack()
    np.testing.assert_allclose(y.iloc[:, 10], estate.load().iloc[:, 10][y.index])
    gone = table[(table["unique_id"] == y.columns[3]) & (table["ds"] >= town.at("2009-10-30"))]
    assert set(gone["forecast"]) == {0}
    np.testing.assert_allclose(table["forecast-q-5"], table["forecast-lo-90"], atol=1e-9)

    daily = pd.read_parquet(tmp_path / "meters" / "daily").query("measure == 'sum'")
    sums = table.groupby(["unique_id", "issued", table["ds"].dt.normalize()])["forecast"].sum()
    daily = daily.set_index(["unique_id", *KEYS])["forecast"]
    np.testing.assert_allclose(daily, sums[daily.index], atol=1e-9)

    scores = pd.read_parquet(tmp_path / "meters" / "scores").query("days_ahead == 1")
    own = table[(table["unique_id"] == y.columns[1]) & (table["ds"] >= "2009-10-24 00:00+01:00")]
    own = own[own["ds"].dt.date > own["issued"].dt.date]
    assert scores["mae"].iloc[1] == pytest.approx((own["forecast"] - own["y"]).abs().mean())
    pooled = result.meter_accuracy.query("days_ahead == 1").iloc[0]
    assert pooled["mae"] == pytest.approx(np.average(scores["mae"], weights=scores["observations"]))
    assert pooled["skill"] > 0.1
    assert 0.85 < pooled["coverage-90"] < 0.95


def test_no_meter_is_negative_if_the_reconciler_says_so(tmp_path):
    load = (estate.load() - estate.load().median()).clip(lower=0)
    free, floored = (TABLES["reconciler"] | {"nonnegative": asked} for asked in (False, True))
    assert run(tmp_path, load, reconciler=free)[1]["forecast"].min() < 0
    result, table = run(tmp_path, load, reconciler=floored)
    assert table.filter(like="forecast").min(axis=None) >= 0
    assert_adds_up(result, table)


def test_by_default_only_a_meter_that_has_exported_is_negative(tmp_path):
    load = (estate.load() - estate.load().median()).clip(lower=0)
    load.iloc[:, 1] -= load.iloc[:, 1].mean()
    result, table = run(tmp_path, load)
    lowest = table.groupby("unique_id")[["forecast", "forecast-lo-90"]].min().min(axis=1)
    assert list(lowest.index[lowest < 0]) == [f"meter={load.columns[1]}"]
    assert_adds_up(result, table)


def test_a_block_of_meters_that_all_come_late_is_forecast(tmp_path):
    load = estate.load()
    load.iloc[:-100, 10:] = np.nan
    assert_adds_up(*run(tmp_path, load))


def test_no_meters_forecast_depends_on_what_came_after_its_issue(tmp_path):
    load, issued = estate.load(), town.at("2009-10-28 09:00")
    load[issued:] *= 1.5
    tables = [run(tmp_path, own)[1].drop(columns="y") for own in (load, None)]
    pd.testing.assert_frame_equal(*(table[table["issued"] <= issued] for table in tables))


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"segmentation": []}, "each meter is a node already"),
        ({"hierarchy": {"shape": "side-by-side"}}, "each meter in one leaf"),
    ],
)
def test_a_hierarchy_that_cannot_hold_the_meters_is_refused(tmp_path, tables, words):
    with pytest.raises(InputError, match=words):
        backtest(estate.study(estate.load(), **tables), each_meter=tmp_path / "meters")
    assert not list(tmp_path.iterdir())


def test_the_command_shows_the_meters_errors_and_spares_other_files(hplug, tmp_path):
    estate.load().to_parquet(tmp_path / "load.parquet")
    command = "backtest", tmp_path / "load.parquet", "--out", tmp_path / "out", "--each-meter"
    groups = "--set", 'segmentation=[{use="random", clusters=2}]', "--set", "periods.delay=24h"
    code, said, _ = hplug(*command, *groups, "--no-report")
    assert (code, "each meter" in said) == (0, True)
    assert pd.read_parquet(tmp_path / "out" / "meters" / "scores")["unique_id"].nunique() == 20
    (tmp_path / "out" / "meters" / "mine.txt").touch()
    code, _, error = hplug(*command, *groups)
    assert (code, "mine.txt" in error) == (2, True)
