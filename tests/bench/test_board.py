"""The leaderboard, on a simulated town."""

import importlib
import json
import sys

import attrs
import numpy as np
import pandas as pd
import pytest

import town
from contenders import CALLS, Broken, Choosy, Counted, Follow
from hplug_bench import Task, installed_tasks, run_board
from hplug_core import InputError, Registry, backtest, builtin, hookimpl
from installing import declare

PERIODS = {"train": ["2021-09-06", "2021-10-17"], "evaluate": ["2021-10-19", "2021-10-24"]}
RULE = """
import numpy as np

class Fixed:
    def start(self, nodes, features):
        return {{"weights": np.tile({weights}, (nodes, 1))}}

    def weights(self, state, x):
        return state["weights"]

    def update(self, state, x, y):
        pass
"""


def study(**tables):
    experts = [Counted(), {"use": "seasonal-naive"}]
    usual = {"features": experts, "aggregator": "none", "method": {}, "schedule": None}
    return town.study(periods=PERIODS, **usual | tables)


def renamed(table):
    return table.set_axis([*table.columns[:3], "a-linear", "b-naive"], axis=1)


def sleepy(table):
    table = renamed(table)
    return table.assign(**{"a-linear": table["a-linear"].where(table["ds"].dt.hour < 12)})


@pytest.fixture(scope="module", autouse=True)
def cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HPLUG_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="module")
def tasks():
    return {
        "plain": Task(study(), edit=renamed),
        "sleepy": Task(study(), "<i>naps</i>", edit=sleepy),
    }


@pytest.fixture(scope="module")
def played(tasks, tmp_path_factory):
    out = tmp_path_factory.mktemp("board")
    rules = {"first": Follow(0), "=a_b|<&>$%": Follow(1), "broken": Broken, "choosy": Choosy}
    CALLS.clear()
    board = run_board(out, rules=rules, tasks=tasks, workers=2)
    return board, out, CALLS.count("fit")


@pytest.fixture
def study_file(tmp_path):
    town.load().to_parquet(tmp_path / "load.parquet")
    (tmp_path / "mine.toml").write_text(
        '[data]\nload = "load.parquet"\n'
        "[periods]\ntrain = [2021-09-06, 2021-10-10]\nevaluate = [2021-10-12, 2021-10-17]\n"
        '[[features]]\nuse = "seasonal-naive"\n[[features]]\nuse = "seasonal-naive"\nlag = "1d"\n'
        '[aggregator]\nuse = "none"\n[method]\nwarm_start = "0d"\n'
    )
    return tmp_path / "mine.toml"


def errors_of(board, task):
    return board.results[board.results["task"] == task].set_index("entry")["error"]


def held_out_backtest(**tables):
    """The experts are fitted without the last 14 days of training."""
    return backtest(
        study(**tables).with_overrides({"periods.train": ["2021-09-06", "2021-10-03"]}),
        experts=True,
    )


def test_errors_are_those_of_the_experts_own_backtest(played):
    result = held_out_backtest()
    table = renamed(result.experts).assign(y=result.forecasts["y"])
    table = table[table["ds"] >= town.at("2021-10-19")]
    table = table.assign(mean=(table["a-linear"] + table["b-naive"]) / 2)
    errors = errors_of(played[0], "plain")
    for entry, column in {"first": "a-linear", "mean": "mean"}.items():
        squares = (table[column] - table["y"]) ** 2
        assert errors[entry] == pytest.approx(squares.groupby(table["ds"]).sum().mean())
    assert errors["oracle-linear"] < errors["oracle-convex"] <= errors["oracle-expert"]
    assert errors["oracle-expert"] == pytest.approx(errors["first"])
    assert errors_of(played[0], "sleepy")["first"] > 1.2 * errors["first"]


def test_tasks_that_share_experts_fit_them_once_for_each_node(played):
    assert played[2] == 3


def test_results_have_ratios_and_ranks_and_show_what_did_not_finish(played):
    table = pd.read_csv(played[1] / "results.csv")
    assert list(table)[:6] == ["task", "entry", "error", "ratio", "rank", "seconds"]
    plain = table[table["task"] == "plain"].set_index("entry")
    assert plain["rank"].dropna().to_dict() == {"first": 1, "mean": 2, "'=a_b|<&>$%": 3}
    np.testing.assert_allclose(plain["ratio"], plain["error"] / plain.loc["mean", "error"])
    assert plain.loc[["broken", "choosy"], "status"].tolist() == ["failed", "unsuited"]
    assert "ZeroDivisionError" in plain.loc["broken", "message"]
    assert (plain.loc[["first", "mean"], "seconds"] > 0).all()


def test_standings_follow_from_the_results(played):
    board = played[0]
    standings = board.standings.set_index("entry")
    ratios = board.results.query("entry == 'first'")["ratio"]
    assert standings.loc["first", "skill"] == pytest.approx(1 - np.sqrt(ratios.prod()))
    low, skill, high = standings.loc["first", ["skill_low", "skill", "skill_high"]]
    assert 0 < low < skill < high < 1
    columns = ["mean_rank", "win_rate", "finished"]
    assert standings.loc["first", columns].tolist() == [1, 1, 2]
    assert standings.loc["broken", [*columns, "skill"]].tolist() == [4.5, 0.125, 0, 0]
    assert len(board.tests) == 2 * 3 * 2


def test_names_stay_text_and_the_page_needs_no_network(played):
    page, markdown, latex = (
        (played[1] / f"board.{suffix}").read_text("utf-8") for suffix in ("html", "md", "tex")
    )
    assert page.count("<svg") == 2
    assert "It needs ten experts." in page
    assert np.__version__ in page
    assert "=a_b|&lt;&amp;&gt;$%" in page
    for raw in ("<b>oops", "<i>naps", "<&>", "src=", 'href="http'):
        assert raw not in page
    assert r"| =a\_b\|\<\&\>\$% |" in markdown
    assert r"=a\_b\textbar{}\textless{}\&\textgreater{}\$\% &" in latex


def test_an_interrupted_run_resumes(tasks, tmp_path):
    options = {"rules": {"a": Follow(0), "b": Follow(1)}, "tasks": {"plain": tasks["plain"]}}
    CALLS[:] = [("interrupt", 1)]
    with pytest.raises(KeyboardInterrupt):
        run_board(tmp_path, workers=1, **options)
    CALLS.clear()
    board = run_board(tmp_path, workers=1, **options)
    assert CALLS == [1]
    assert (board.results["status"] == "ok").all()


def test_on_a_schedule_the_oracles_see_the_forecasts_that_are_scored(tmp_path):
    task = Task(study(schedule=town.DAILY), edit=renamed)
    errors = errors_of(run_board(tmp_path, rules={"first": Follow(0)}, tasks={"day": task}), "day")
    scores = held_out_backtest(schedule=town.DAILY).scores
    tomorrow = scores.query("strategy == 'benchmark' and level == 'all' and days_ahead == 1")
    assert errors["mean"] == pytest.approx(tomorrow["error"].item())
    assert errors["oracle-expert"] == pytest.approx(errors["first"])


def test_with_no_entry_named_every_installed_one_of_each_kind_runs(tmp_path):
    class Hooks:
        @hookimpl
        def hplug_aggregators(self):
            return {"mean": Follow}

    registry = Registry(discover=False)
    for plugin in (builtin, importlib.import_module("hplug_clustering"), Hooks()):
        registry.register(plugin)
    cold = study(method={"warm_start": "0d"})
    tasks = {kind: Task(cold, kind=kind) for kind in ("rule", "reconciler", "quantiles")}
    board = run_board(tmp_path, tasks=tasks, registry=registry)
    assert (board.results["status"] == "ok").all()
    assert {"rule mean", "follow-shifts", "mean"} <= set(errors_of(board, "rule").index)
    reconcilers, learners = errors_of(board, "reconciler"), errors_of(board, "quantiles")
    assert reconcilers["oracle-coherent"] < reconcilers["projection"] < reconcilers["mean"]
    assert {"bottom-up", "wls", "mint-shrink"} <= set(reconcilers.index)
    assert max(learners[["conformal", "oracle-offsets"]]) < learners["mean"]


def test_a_rule_joins_the_board_and_is_run_again_when_its_code_or_the_data_change(
    hplug, study_file, tmp_path, monkeypatch
):
    def run(*options):
        code, output, _ = hplug("bench", "--out", tmp_path / "out", "--task", study_file, *options)
        assert code == 0
        assert "Mean rank" in output
        return pd.read_csv(tmp_path / "out" / "results.csv").set_index("entry")["error"]

    def write_rule(weights):
        (tmp_path / "my_rule.py").write_text(RULE.format(weights=weights))
        monkeypatch.delitem(sys.modules, "my_rule", raising=False)

    monkeypatch.syspath_prepend(tmp_path)
    write_rule([1.0, 0.0])
    before = run("--rule", "my_rule:Fixed")
    assert before["my_rule:Fixed"] != pytest.approx(before["mean"])
    # Of another length, or Python would reuse the bytecode that it compiled within this second.
    write_rule([[0.5, 0.5]])
    after = run("--rule", "none")
    assert after[["my_rule:Fixed", "none"]].tolist() == pytest.approx([before["mean"]] * 2)
    (2 * town.load()).to_parquet(tmp_path / "load.parquet")
    assert run("--rule", "none")["my_rule:Fixed"] == pytest.approx(4 * before["mean"])


def test_a_plugin_adds_tasks_and_a_broken_one_stops_nothing(
    hplug, study_file, tmp_path, monkeypatch
):
    (tmp_path / "their_tasks.py").write_text(
        "from hplug_bench import Task\nfrom hplug_core import hookimpl\n"
        "@hookimpl\ndef hplug_tasks():\n"
        f"    theirs = Task({str(study_file)!r})\n"
        "    return dict(theirs=theirs, lost=Task('gone.toml'), paper=theirs)"
    )
    declare(tmp_path / "site", "their-tasks", {"their_tasks": "their_tasks"})
    for path in (tmp_path, tmp_path / "site"):
        monkeypatch.syspath_prepend(path)
    assert installed_tasks()["paper"].data_set == "gefcom2012"
    assert Registry().problems == []
    town.load().drop(town.TIMES[100:110]).to_parquet(tmp_path / "load.parquet")
    options = "--task", "theirs", "--task", "lost", "--rule", "none", "--quick"
    code, _, errors = hplug("bench", "--out", tmp_path / "out", *options)
    assert code == 0
    assert 'The task "lost" is left out' in errors
    assert town.told(errors.splitlines(), "theirs: ", "illed")
    assert set(pd.read_csv(tmp_path / "out" / "results.csv")["task"]) == {"theirs"}
    assert (
        "gone.toml" in json.loads((tmp_path / "out" / "board.json").read_text())["skipped"]["lost"]
    )


def test_a_cluster_gives_the_same_errors(played, tasks, tmp_path):
    distributed = pytest.importorskip("distributed")
    local = {"processes": False, "n_workers": 1, "dashboard_address": None}
    with distributed.Client(**local) as client:
        options = {"rules": {"first": Follow(0)}, "tasks": {"plain": tasks["plain"]}}
        board = run_board(tmp_path, scheduler=client, **options)
    assert errors_of(board, "plain")["first"] == errors_of(played[0], "plain")["first"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (("--rule", "mlpol"), 'Did you mean "ml-pol"?'),
        (("--task", "papr"), 'Did you mean "paper"?'),
        (("--task", "gone.toml"), "gone.toml"),
        (("--rule", "boa", "--task", "quantiles"), "None of these tasks is of the kind rule"),
        (("--rule", "boa", "--kind", "quantiles"), '"boa" needs a task of the kind rule'),
        (("--suite", "recipes", "--rule", "boa"), "--rule goes with --suite rules"),
        (("--set", "seed=1"), "--set goes with --suite recipes"),
        (("--workers", "0"), "workers must be at least 1"),
        (("--mirror", "nowhere"), "nowhere"),
    ],
)
def test_a_mistake_gets_one_message(hplug, tmp_path, options, words):
    code, _, errors = hplug("bench", "--out", tmp_path / "out", *options)
    assert (code, errors.count("\n")) == (2, 1), errors
    assert words in errors


def test_a_study_too_short_to_hold_days_out_is_refused(tmp_path):
    with pytest.raises(InputError, match="train has 42 days, and needs 60"):
        run_board(tmp_path, rules=["none"], tasks={"short": Task(study(), held_out=30)})


def test_the_tasks_are_listed_with_their_data(hplug):
    code, listed, _ = hplug("bench", "--list")
    assert code == 0
    assert ["paper", "rule", "gefcom2012"] in [line.split()[:3] for line in listed.splitlines()]


def test_on_real_data_a_week_late_the_mean_leaves_much_to_learn(shared, tmp_path):
    task = installed_tasks()["long-delay"]
    local = attrs.evolve(task, study=task.study(shared / "data" / task.data_set), data_set=None)
    board = run_board(tmp_path, rules=["by-slot"], tasks={"late": local}, quick=True)
    ratios = board.results.set_index("entry")["ratio"]
    assert len(board.outcomes[0].losses) == 35 * 24
    assert ratios["oracle-convex"] < 0.7
    assert ratios["by-slot"] < 1
