"""Node fits and shards of a rule on a cluster."""

import logging
import pickle
import socket
import subprocess
import sys

import attrs
import numpy as np
import pytest

import estate
import world
from hplug_core import HplugError, InputError, PluginError, backtest
from hplug_core.engine.aggregation import learners
from hplug_core.runtime import cluster

distributed = pytest.importorskip("distributed", reason="Dask is not installed")
RECIPE = {
    "features": ["gam", "seasonal-naive"],
    "aggregator": {"use": "ml-pol", "radius": [0.1, 1]},
}


def test_the_cluster_gives_the_local_numbers_and_each_task_holds_only_its_own(
    client, sent, monkeypatch
):
    monkeypatch.setattr(learners, "SHARD", 4)
    study = world.study(**RECIPE, method={"features": "per-node"})
    remote = backtest(study, scheduler=client.scheduler.address)
    world.assert_same(remote.forecasts, backtest(study).forecasts, 0)
    tasks = [call.arguments[0] for _, call in sent]
    shards = [task for task in tasks if isinstance(task, learners.ShardTask)]
    fits = [task for task in tasks if not isinstance(task, learners.ShardTask)]
    # Nodes that hold the same meters are fitted once.
    assert len(fits) == 2 * len(np.unique(remote.hierarchy.summing.toarray(), axis=0))
    assert {task.x.shape[1] for task in shards} == {4, remote.hierarchy.size % 4 or 4}
    for task in fits:
        assert len(pickle.dumps(task)) < (len(task.views[0].columns) + 5) * task.load.nbytes


@pytest.mark.parametrize("when", [3, 40], ids=["during the fits", "during the loop"])
def test_a_worker_killed_midway_changes_nothing(client, kill, when):
    kill(lambda sent: len(sent) == when)
    study = world.study(**RECIPE)
    world.assert_same(backtest(study, scheduler=client).forecasts, backtest(study).forecasts, 0)


def test_a_plugins_fault_on_a_worker_reaches_the_user(client):
    @attrs.frozen
    class Faulty:
        def variables(self, setting):
            return ["load"]

        def fit(self, x, y):
            return {}

        def predict(self, fitted, x):
            return x["load"][1:]

    with pytest.raises(PluginError, match=r"Faulty.*of shape"):
        backtest(world.study(features=Faulty(), aggregator="none"), scheduler=client)


def test_an_address_with_no_scheduler_gets_a_clear_message(monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.2)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(InputError, match="No Dask scheduler answers"):
            backtest(world.study(**RECIPE), scheduler=address)


SCHEDULER = """
import asyncio
from distributed import Scheduler

async def serve():
    options = {"host": "127.0.0.1", "port": 0, "dashboard_address": "127.0.0.1:0"}
    async with Scheduler(dashboard=False, **options) as scheduler:
        print(scheduler.address, flush=True)
        await scheduler.finished()

asyncio.run(serve())
"""
WORKER = "--host 127.0.0.1 --nthreads 1 --no-nanny --no-dashboard --dashboard-address 127.0.0.1:0"


@pytest.fixture
def mortal_scheduler():
    """The process and the address of a scheduler with one worker, for one test alone."""
    quiet = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    with subprocess.Popen([sys.executable, "-c", SCHEDULER], **quiet) as scheduler:
        address = scheduler.stdout.readline().strip()
        command = [sys.executable, "-m", "dask", "worker", address, *WORKER.split()]
        with subprocess.Popen(command, **quiet) as worker:
            yield scheduler, address
            worker.kill()
            scheduler.kill()


@pytest.mark.parametrize(
    "moment", ["Client.run", "Client.nthreads", "Client.submit", "Future.result"]
)
def test_a_lost_scheduler_gets_one_clear_message(
    mortal_scheduler, tmp_path, monkeypatch, caplog, moment
):
    """Each is a way of using Dask. All come inside blocks that blame an OSError on a file."""
    scheduler, address = mortal_scheduler
    name, method = moment.split(".")
    kind = getattr(distributed, name)
    original = getattr(kind, method)

    def kill_first(*arguments, **options):
        scheduler.kill()
        scheduler.wait()
        return original(*arguments, **options)

    monkeypatch.setattr(kind, method, kill_first)
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 2)
    monkeypatch.setattr(logging.getLogger("distributed"), "handlers", [caplog.handler])
    study = estate.study(estate.by_meter(tmp_path / "load"))
    with pytest.raises(HplugError, match=r"^The connection to the Dask scheduler was lost"):
        backtest(study, scheduler=address, each_meter=tmp_path / "meters")
    assert "Traceback" not in caplog.text


def test_a_tasks_own_fault_is_not_taken_for_a_lost_scheduler(client, tmp_path):
    with cluster.open_cluster(client) as connection, pytest.raises(FileNotFoundError):
        list(connection.map(open, [tmp_path / "absent"]))
