"""Node fits and shards of a rule on a cluster."""

import pickle
import socket

import attrs
import pytest

import world
from hplug_core import InputError, PluginError, backtest
from hplug_core.engine.aggregation import learners
from hplug_core.runtime import cluster
from hplug_core.runtime.placement import deal, in_turns

pytest.importorskip("distributed", reason="Dask is not installed")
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
    shards = [task for _, task in sent if isinstance(task, learners.ShardTask)]
    fits = [task for _, task in sent if not isinstance(task, learners.ShardTask)]
    assert len(fits) == 2 * remote.hierarchy.size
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


def test_brief_tasks_go_as_one_to_each_worker_and_answer_in_order(client, sent):
    def even(divisor, number):
        if number % divisor:
            raise InputError(f"{number} is left over")
        return number // divisor

    client.wait_for_workers(2)
    with cluster.open_cluster(client) as own:
        workers = deal(own.threads(), [{}] * 12)
        numbers = [own.hold(abs, 2 * n, on=worker) for n, worker in enumerate(workers)]
        homes = set(own.homes(numbers))
        sent.clear()
        assert list(own.ask(even, [(2, held) for held in numbers])) == list(range(12))
        assert len(sent) == len(homes) <= 2
        assert list(own.ask(even, [(2, held) for held in numbers], together=5)) == list(range(12))
        with pytest.raises(InputError, match=r"^6 is left over"):
            list(own.ask(even, [(2 if n < 3 else 7, held) for n, held in enumerate(numbers)]))


def test_tasks_are_dealt_by_threads_and_stay_with_most_of_their_input():
    threads = {"a": 1, "b": 2}
    assert sorted(deal(threads, [{}] * 9)) == ["a"] * 3 + ["b"] * 6
    assert deal(threads, [{"a": 5}, {"a": 9}, {"a": 1, "b": 2}]) == ["b", "a", "b"]
    assert sorted(deal(threads, [{"gone": 1}, {None: 1}, {"b": 1}])) == ["a", "b", "b"]
    assert in_turns(["a", "a", "a", "b", "b"]) == [0, 3, 1, 4, 2]
