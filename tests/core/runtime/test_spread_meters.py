"""Reading, screening, segmenting and summing on the workers."""

import logging
import os
from pathlib import Path

import pandas as pd
import pytest

import estate
import town
from hplug_core import Forecaster, InputError, backtest
from hplug_core.backtesting import each_meter, meter_blocks
from hplug_core.files.load import pieces
from hplug_core.meters import sources

QUICK = {"features": "seasonal-naive", "aggregator": "none"}


@pytest.fixture(autouse=True)
def small_partitions(monkeypatch):
    monkeypatch.setattr(sources, "PARTITION", estate.PARTITION)


def test_the_workers_read_and_sum_and_give_the_local_numbers(client, tmp_path, monkeypatch, caplog):
    study = estate.study(estate.by_meter(tmp_path / "load"), **QUICK)
    local = backtest(study)
    monkeypatch.delattr(pieces.DensePiece, "paste")
    caplog.clear()
    with caplog.at_level(logging.WARNING, "hplug"):
        remote = backtest(study, scheduler=client)
    estate.assert_alike(remote, local, 1e-12)
    assert len(remote.flagged)
    assert any("Retired" in notice for notice in remote.notices)
    assert caplog.messages == remote.notices == local.notices


def test_files_that_are_split_by_time_are_regrouped_by_meter(client, tmp_path):
    data = {"step": "2h", "resample": "sum"}
    cleaning = {"max_missing": 20, "retire": "3d"}
    study = estate.study(estate.by_week(tmp_path / "load"), data, cleaning=cleaning, **QUICK)
    remote = backtest(study, scheduler=client)
    estate.assert_alike(remote, backtest(study))
    assert remote.cleaning["duplicates_merged"] == 5 * (
        len(list((tmp_path / "load").iterdir())) - 1
    )
    assert len(remote.cleaning["dropped_meters"]["max_missing"]) == 2
    assert any("among meters" in notice and "duplicate" in notice for notice in remote.notices)


@pytest.mark.parametrize(
    "task", ["scan", "join", "with_notes", "on_partition", "sum_partition", "summed"]
)
def test_a_worker_killed_while_it_holds_readings_changes_nothing(client, kill, tmp_path, task):
    study = estate.study(estate.by_meter(tmp_path / "load"), **QUICK)
    kill(lambda sent: sent[-1][0] == task)
    estate.assert_alike(backtest(study, scheduler=client), backtest(study), 1e-12)


def test_each_meters_forecast_stays_on_the_workers_and_survives_the_death_of_one(
    client, kill, tmp_path, monkeypatch
):
    monkeypatch.setattr(each_meter, "BLOCK", 6)
    tables = {"features": "ar", "schedule": {"issue": "09:00"}} | town.ONE_PENALTY
    study = estate.study(estate.by_meter(tmp_path / "load"), **tables)
    local = backtest(study, each_meter=tmp_path / "local")
    monkeypatch.delattr(pieces.DensePiece, "paste")
    monkeypatch.delattr(meter_blocks.Unreconciled, "terms")
    kill(lambda sent: sent[-1][0] == "finish_block")
    remote = backtest(study, scheduler=client, each_meter=tmp_path / "remote")
    pd.testing.assert_frame_equal(remote.meter_accuracy, local.meter_accuracy, rtol=1e-9)
    for name in meter_blocks.TABLES:
        parts = (pd.read_parquet(tmp_path / where / name) for where in ("remote", "local"))
        pd.testing.assert_frame_equal(*parts, rtol=1e-9, atol=1e-9)


def test_a_state_fitted_on_the_workers_goes_on_like_a_local_one(client, tmp_path, monkeypatch):
    study, tables = estate.study(estate.by_meter(tmp_path / "load"), **QUICK), []
    for scheduler in (client, None):
        Forecaster.fit(study, until="2009-10-28", scheduler=scheduler).save(tmp_path / "state")
        forecaster = Forecaster.load(tmp_path / "state")
        forecaster.update(estate.load().loc["2009-10-29":])
        tables.append(forecaster.forecast())
    pd.testing.assert_frame_equal(*tables, rtol=1e-12)


def test_a_conflict_between_two_files_is_refused_as_it_is_locally(client, tmp_path):
    folder = estate.by_meter(tmp_path / "load")
    (estate.load().iloc[:3, [19]] + 1).to_parquet(tmp_path / "load" / "again.parquet")
    messages = []
    for scheduler in (client, None):
        with pytest.raises(InputError, match="3 conflicts") as caught:
            backtest(estate.study(folder, **QUICK), scheduler=scheduler)
        messages.append(str(caught.value))
    assert messages[0] == messages[1]


@pytest.mark.skipif(not Path("/proc/self/cwd").exists(), reason="needs Linux's /proc")
@pytest.mark.parametrize("blind", [1, 2])
def test_files_that_any_worker_lacks_are_read_here_with_a_notice(
    client, tmp_path, monkeypatch, blind
):
    """The load's path leads through each process's own working folder."""
    estate.by_meter(tmp_path / "load")
    study = estate.study("/proc/self/cwd/load", **QUICK)
    client.wait_for_workers(2)
    folders = client.run(os.getcwd)
    monkeypatch.chdir(tmp_path)
    try:
        for worker in sorted(folders)[blind:]:
            client.run(os.chdir, tmp_path, workers=[worker])
        remote = backtest(study, scheduler=client)
    finally:
        for worker, folder in folders.items():
            client.run(os.chdir, folder, workers=[worker])
    assert sum("not all of them see" in notice for notice in remote.notices) == 1
    estate.assert_alike(remote, backtest(study))


def test_a_url_is_read_by_the_workers_and_without_them(client, bucket, sent, tmp_path):
    folder = estate.by_meter(tmp_path / "load")
    bucket.put(folder, "meters/load", recursive=True)
    bucket.pipe("meters/load/_SUCCESS", b"")
    bucket.pipe("meters/table.csv", estate.meters().to_csv(index=False).encode())
    local, data = backtest(estate.study(folder, **QUICK)), {"meters": "s3://meters/table.csv"}
    remote = backtest(estate.study("s3://meters/load", data, **QUICK), scheduler=client)
    estate.assert_alike(remote, local, 1e-12)
    assert sum(name == "scan" for name, _ in sent) == 3
    estate.assert_alike(backtest(estate.study("s3://meters/load/*.parquet", **QUICK)), local)
    with pytest.raises(InputError, match="s3://meters/lod: there is no such file"):
        backtest(estate.study("s3://meters/lod", **QUICK))


def test_a_url_of_no_known_kind_is_named():
    pytest.importorskip("fsspec")
    with pytest.raises(InputError, match=r"nowhere://load: fsspec cannot open.*nowhere"):
        backtest(estate.study("nowhere://load", **QUICK))
