"""``hplug bench``."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click import option

import hplug_bench
from hplug_core import InputError, counted, say, say_table

if TYPE_CHECKING:
    from hplug_bench import Leaderboard

PATH = click.Path(path_type=Path)
NAMES: dict[str, Any] = {"multiple": True, "metavar": "NAME"}
ONLY_IN = {
    "rules": ("rules", "reconcilers", "quantile_learners", "kinds", "quick", "lists"),
    "recipes": ("study", "settings", "data"),
}
"""The options that only one suite takes."""


@click.command
@option("--out", type=PATH, metavar="DIR", help="The board's folder. A later run goes on from it.")
@option(
    "--rule", "rules", help="Add this rule, instead of running all that are installed.", **NAMES
)
@option("--reconciler", "reconcilers", help="Add this reconciler.", **NAMES)
@option("--quantile-learner", "quantile_learners", help="Add this quantile learner.", **NAMES)
@option("--task", "tasks", help="Only this task, or one made from this study file.", **NAMES)
@option(
    "--kind",
    "kinds",
    type=click.Choice(["rule", "reconciler", "quantiles"]),
    multiple=True,
    help="Only the tasks of this kind.",
)
@option("--quick", is_flag=True, help="Score five weeks, and leave out the slowest tasks.")
@option("--list", "lists", is_flag=True, help="List the tasks, and run nothing.")
@option(
    "--suite",
    type=click.Choice(list(ONLY_IN)),
    default="rules",
    help="With recipes, score a whole recipe beside published records.",
)
@option("--study", type=PATH, metavar="FILE", help="With recipes: the study whose recipe to score.")
@option("--set", "settings", multiple=True, metavar="KEY=VALUE", help="With recipes: change a key.")
@option("--data", type=PATH, metavar="DIR", help="With recipes: sets that cannot be downloaded.")
@option(
    "--mirror",
    type=PATH,
    metavar="DIR",
    help="Files called by their SHA-256, tried before any download. Also HPLUG_MIRROR.",
)
@option("--workers", type=int, help="The most cores to use; all by default.")
@option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address.")
def bench(out: Path | None, suite: str, **options: Any) -> None:
    """Rank rules, reconcilers and quantile learners on public data."""
    flags = {each.name: each.opts[0] for each in click.get_current_context().command.params}
    for other in ONLY_IN.keys() - {suite}:
        for name in ONLY_IN[other]:
            if options.pop(name):
                raise InputError(f"{flags[name]} goes with --suite {other}, not with {suite}.")
    if options.pop("lists", False):
        _say_tasks()
    elif out is None:
        raise InputError("--out must name a folder for the board, as in --out board.")
    elif suite == "recipes":
        _score_recipes(out, **options)
    else:
        _say_board(hplug_bench.run_board(out, progress=True, **options), out)


def _say_tasks() -> None:
    rows = [
        (name, task.kind, task.data_set or "-", task.summary)
        for name, task in hplug_bench.installed_tasks().items()
    ]
    say_table(("task", "kind", "data", "what it is"), rows, labels=4)


def _say_board(board: "Leaderboard", out: Path) -> None:
    from hplug_bench.board.tables import kinds_of, standings_text
    from hplug_bench.board.writing import PAGE

    for kind in kinds_of(board):
        table = standings_text(board, kind)
        say_table(table.headings, table.rows, table.title)
    setbacks = board.results[board.results["status"] != "ok"]
    for (entry, status), rows in setbacks.groupby(["entry", "status"]):
        verb = "failed on" if status == "failed" else "cannot take"
        task, message = rows[["task", "message"]].iloc[0]
        say(f"{entry} {verb} {counted(len(rows), 'task')}. On {task}: {message}")
    say(f"Wrote {out / 'results.csv'}. Open {out / PAGE}.")


def _score_recipes(out: Path, settings: tuple[str, ...], **options: Any) -> None:
    from hplug_core import parse_overrides

    overrides = parse_overrides(settings)
    table = hplug_bench.score_recipes(out, overrides=overrides, progress=True, **options)
    columns = ["task", "entry", "measure", "status", "error", "rank"]
    rows = [
        (*labels, *("-" if math.isnan(figure) else f"{figure:,.6g}" for figure in (error, rank)))
        for *labels, error, rank in table[columns].itertuples(index=False)
    ]
    say_table(columns, rows, labels=4)
    for task, message in table.loc[
        table["message"].fillna("") != "", ["task", "message"]
    ].to_numpy():
        say(f"{task}: {message}")
    say(f"Wrote {out / 'results.csv'} and {out / 'results.md'}.")
