"""Recipes on the public benchmarks. hamelin's data are simulated here."""

import importlib
import tomllib
from functools import partial

import attrs
import numpy as np
import pandas as pd
import pytest

from hplug_bench import score_recipes
from hplug_bench.recipes import benchmarks, running
from hplug_bench.recipes.benchmarks import BENCHMARKS
from hplug_bench.recipes.measures import DECILES
from hplug_core import InputError, Registry

RECIPE = """
features = "last-week"
aggregator = "none"
method = { refit = "400d", warm_start = "7d", follow_shifts = false }
cleaning = { screen = false }
schedule = { issue = "12:00", days_ahead = 3 }
"""
PLUGIN = """
import attrs
from hplug_core import hookimpl

@attrs.frozen
class LastWeek:
    fault: str = ""

    def variables(self, setting):
        if self.fault:
            raise RuntimeError(self.fault)
        return ["load(lag=7d)"]

    def fit(self, x, y):
        return {}

    def predict(self, fitted, x):
        return x["load(lag=7d)"]

@hookimpl
def hplug_feature_generators():
    return {"last-week": LastWeek}
"""


@pytest.fixture(scope="module")
def options(tmp_path_factory):
    data = tmp_path_factory.mktemp("data")
    folder = data / "hamelin"
    folder.mkdir()
    times = pd.date_range("2019", "2021-01-02", freq="h", tz="UTC", name="timestamp")
    values = 100 + np.random.default_rng(0).normal(size=(len(times), 3))
    pd.DataFrame(values[:, :2], times, ["a", "b"]).to_parquet(folder / "load.parquet")
    pd.DataFrame({"temperature": values[:, 2] - 90}, times).to_parquet(folder / "weather.parquet")
    (folder / "meters.csv").write_text("meter,use\na,homes\nb,pumps\n")
    (data / "mine.toml").write_text(RECIPE)
    registry = Registry()
    (data / "last_week.py").write_text(PLUGIN)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(data)
        registry.register(importlib.import_module("last_week"))
    return {"study": data / "mine.toml", "data": data, "registry": registry, "workers": 1}


@pytest.fixture(scope="module")
def board(options, tmp_path_factory):
    out = tmp_path_factory.mktemp("board")
    return out, score_recipes(out, tasks=["postcovid", "hamelin"], **options)


def own_rows(table):
    return table[table["status"] != "published"].set_index("task")


def test_a_recipe_runs_on_the_benchmarks_own_task_and_is_ranked(board, options):
    out, table = board
    rows = pd.read_parquet(out / "hamelin" / "forecasts.parquet").query("unique_id == 'total'")
    assert len(rows) == 366 * 24
    assert (rows["issued"] == rows["ds"].dt.normalize()).all()
    error = np.sqrt(((rows["y"] - rows["forecast"]) ** 2).mean())
    assert error == pytest.approx(2, rel=0.05)  # Two meters' noise, in two weeks.
    hamelin = table.query("task == 'hamelin'")
    assert list(hamelin["entry"]) == ["mine.toml", "Transformer", "XGBoost"]
    assert list(hamelin["rank"]) == [1, 2, 3]
    assert list(hamelin["error"]) == pytest.approx([error, 2664.54, 3168.89])
    assert list(hamelin["ratio"]) == pytest.approx(list(hamelin["error"] / 2664.54))
    written = pd.read_csv(out / "results.csv")
    assert list(written)[:6] == ["task", "entry", "error", "ratio", "rank", "seconds"]
    assert list(written["entry"]) == list(table["entry"])
    assert f"| 1 | **mine.toml** | {error:.3f} |" in (out / "results.md").read_text()


def test_a_set_that_cannot_be_downloaded_is_shown_as_not_available(board):
    row = own_rows(board[1]).loc["postcovid"]
    assert row["status"] == "not available"
    assert "--data" in row["message"]
    assert pd.isna(row["rank"])


def test_a_failure_is_shown_and_stops_nothing(options, tmp_path):
    overrides = {"features.fault": "<b>broken</b> | twice"}
    table = score_recipes(tmp_path, tasks=["hamelin", "postcovid"], overrides=overrides, **options)
    assert list(own_rows(table)["status"]) == ["failed", "not available"]
    assert "<b>broken</b>" in own_rows(table).loc["hamelin", "message"]
    assert r"\<b\>broken\</b\> \| twice" in (tmp_path / "results.md").read_text()


def test_a_finished_benchmark_runs_again_only_after_a_change(board, options, monkeypatch):
    out, table = board

    def interrupted(*_, **__):
        raise SystemExit

    monkeypatch.setattr(running, "backtest", interrupted)
    with pytest.raises(SystemExit):
        score_recipes(out, tasks=["hamelin"], overrides={"seed": 1}, **options)
    assert list(own_rows(pd.read_csv(out / "results.csv"))["status"]) == ["not run"]
    meters = options["data"] / "hamelin" / "meters.csv"
    before = meters.read_text()
    meters.write_text(before.replace("homes", "flats"))
    with pytest.raises(SystemExit):
        score_recipes(out, tasks=["hamelin"], **options)
    meters.write_text(before)
    again = score_recipes(out, tasks=["postcovid", "hamelin"], **options)
    pd.testing.assert_frame_equal(again, table)


def test_each_round_is_issued_by_a_fit_that_ends_the_day_before(options, tmp_path, monkeypatch):
    rounds = ("2020-01-03", "2020-01-05")
    changed = attrs.evolve(BENCHMARKS["hamelin"], rounds=rounds, score=lambda _, rows: len(rows))
    monkeypatch.setitem(BENCHMARKS, "hamelin", changed)
    table = score_recipes(tmp_path, tasks="hamelin", **options)
    assert own_rows(table).loc["hamelin", "error"] == 2 * 3 * 24
    for day in rounds:
        issued = pd.read_parquet(tmp_path / "hamelin" / f"{day}.parquet")["issued"]
        assert (issued == pd.Timestamp(day, tz="Europe/Berlin")).all()


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"tasks": ["hamlin"]}, 'Did you mean "hamelin"'),
        ({"overrides": {"schedule.issue": "09:00"}}, "fixed by each benchmark"),
        ({"overrides": {"method.refits": "7d"}}, "refits"),
        ({"data": "nowhere"}, "nowhere is not a folder"),
    ],
)
def test_a_mistake_is_refused_before_any_work(mistake, message, tmp_path):
    with pytest.raises(InputError, match=message):
        score_recipes(tmp_path, **{"tasks": ["hamelin"], **mistake})
    assert list(tmp_path.iterdir()) == []


def noisy_forecasts(nodes, issues):
    """Rows like hplug's, for each issue's time and the slice of steps that it forecasts."""
    parts = []
    for issued, steps in issues:
        wide = nodes.loc[steps].rename_axis("ds").reset_index()
        parts.append(wide.melt("ds", var_name="unique_id", value_name="y").assign(issued=issued))
    rows = pd.concat(parts, ignore_index=True)
    # The script finds a node by its load, so nodes with the same load need the same forecast.
    rows["forecast"] = rows["y"] * (1 + np.sin(rows["y"]) / 10)
    for level in DECILES:
        rows[f"forecast-q-{round(100 * level)}"] = rows["forecast"] * (0.9 + level / 5)
    return rows


@pytest.mark.parametrize("name", ["fev-gfc14", "fev-gfc12", "hamelin", "isone"])
def test_the_tasks_and_measures_are_those_of_an_independent_script(
    name, shared, tmp_path, monkeypatch
):
    monkeypatch.syspath_prepend(shared / "tools")
    import records

    folder, score = shared / "data" / name, BENCHMARKS[name].score
    ours = (benchmarks._STUDIES / f"{name}.toml").read_text()
    assert tomllib.loads(ours) == tomllib.loads((folder / "record.toml").read_text())
    load = pd.read_parquet(folder / "load.parquet").astype(float)
    nodes = load.add_prefix("region=").assign(total=load.sum(axis=1))
    if name == "hamelin":
        nodes = nodes.tz_convert("Europe/Berlin")
        issues = [(nodes.index[0], slice("2020", "2020"))]
    elif name == "isone":
        nodes["state=MA"] = load.filter(like="MASS").sum(axis=1)
        starts = pd.to_datetime(BENCHMARKS[name].rounds)
        issues = [(start, slice(start, start + pd.Timedelta(days=90))) for start in starts]
    else:
        nodes = nodes[["total"]] if name == "fev-gfc14" else nodes.drop(columns="total")
        starts = load.index[-2 * 168 :: 168]
        issues = [(start, slice(start, start + pd.Timedelta(hours=167))) for start in starts]
        # The script takes seconds for all the weeks.
        score = partial(score, weeks=2)
        assert BENCHMARKS[name].score.keywords == {"weeks": records.WINDOWS[name]}
        monkeypatch.setitem(records.WINDOWS, name, 2)
    rows = noisy_forecasts(nodes, issues)
    rows.to_parquet(tmp_path / "forecasts.parquet")
    for day in BENCHMARKS[name].rounds:
        rows[rows["issued"] == day].to_parquet(tmp_path / f"{day}.parquet")
    expected, *_ = records.score(folder, tmp_path).values()
    assert score(load, rows) == pytest.approx(expected, rel=1e-12)
    with pytest.raises(InputError, match="have no forecast"):
        score(load, rows[rows["ds"].dt.hour != 5])
