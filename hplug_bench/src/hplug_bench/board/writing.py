"""A board's files, and its page."""

import json
from collections.abc import Collection
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from hplug_bench.board.leaderboard import Leaderboard
from hplug_bench.board.regret import regret_svg
from hplug_bench.board.standings import TaskOutcome
from hplug_bench.board.tables import (
    TITLES,
    as_latex,
    as_markdown,
    kinds_of,
    ratios_text,
    standings_text,
)
from hplug_bench.datasets.building import DATA_SETS
from hplug_core import replacing_files, write_csv

PAGE = "board.html"


def write_board(board: Leaderboard, out: Path, marked: Collection[str]) -> None:
    """The files replace earlier ones only once all are ready. `marked` entries stand out."""
    about = {"quick": board.quick, "skipped": board.skipped, "versions": board.versions}
    texts = {
        "board.md": as_markdown(board),
        "board.tex": as_latex(board),
        "board.json": json.dumps(about, indent=2),
        PAGE: _page(board, marked),
    }
    with replacing_files(out) as draft:
        write_csv(board.results, draft / "results.csv")
        write_csv(board.standings, draft / "standings.csv")
        write_csv(board.tests, draft / "tests.csv")
        for name, text in texts.items():
            (draft / name).write_text(text, encoding="utf-8")


def _page(board: Leaderboard, marked: Collection[str]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("hplug_bench.board"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    used = sorted({each.task.data_set for each in board.outcomes if each.task.data_set})
    return environment.get_template(PAGE).render(
        board=board,
        marked=marked,
        sections=[_section(board, kind, marked) for kind in kinds_of(board)],
        setbacks=board.results[board.results["status"] != "ok"].to_dict("records"),
        data_sets=[DATA_SETS[name] for name in used],
    )


def _section(board: Leaderboard, kind: str, marked: Collection[str]) -> dict[str, Any]:
    outcomes = [outcome for outcome in board.outcomes if outcome.task.kind == kind]
    entries = list(board.standings.loc[board.standings["kind"] == kind, "entry"])
    tests = board.tests[board.tests["task"].isin([outcome.name for outcome in outcomes])]
    won = tests[tests["significant"].astype(bool) & (tests["gain"] > 0)]
    results = board.results[board.results["kind"] == kind]
    best = results[results["rank"] == results.groupby("task")["rank"].transform("min")]
    return {
        "title": TITLES[kind],
        "entries": entries,
        "standings": standings_text(board, kind),
        "ratios": ratios_text(board, kind),
        "best": set(zip(best["entry"], best["task"], strict=True)),
        "wins": won.groupby(["entry", "against"]).size().to_dict(),
        "tasks": [_task(outcome, tests, entries, marked) for outcome in outcomes],
    }


def _task(
    outcome: TaskOutcome, tests: pd.DataFrame, entries: list[str], marked: Collection[str]
) -> dict[str, Any]:
    rows = tests[tests["task"] == outcome.name].to_dict("records")
    return {
        "name": outcome.name,
        "summary": outcome.task.summary,
        "data_set": outcome.task.data_set,
        "first": outcome.losses.index[0].date(),
        "last": outcome.losses.index[-1].date(),
        "oracle": outcome.oracles[-1],
        "figure": regret_svg(outcome, entries, marked),
        "entries": list(outcome.losses[outcome.finishers].mean().sort_values().index),
        "tests": {
            (row["entry"], row["against"]): row for row in rows if np.isfinite(row["p_holm"])
        },
    }
