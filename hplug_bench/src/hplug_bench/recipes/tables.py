"""A recipe's scores beside the published records, as a table and as files."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Literal

import attrs
import pandas as pd

from hplug_bench.recipes.benchmarks import BENCHMARKS
from hplug_core import replacing_files, write_csv

COLUMNS = [
    *("task", "entry", "error", "ratio", "rank", "seconds"),
    *("measure", "status", "message", "source"),
]


@attrs.frozen
class RecipeScore:
    """How a recipe did on one benchmark."""

    status: Literal["ok", "failed", "not available", "not run"]
    error: float = math.nan
    seconds: float = math.nan
    message: str = ""


def records_table(entry: str, scores: Mapping[str, RecipeScore]) -> pd.DataFrame:
    """For each benchmark, the recipe's row and the published ones, best first."""
    tables = []
    for name, score in scores.items():
        benchmark = BENCHMARKS[name]
        published = [
            {"entry": rival, "error": error, "status": "published", "message": ""}
            for rival, error in benchmark.records.items()
        ]
        table = pd.DataFrame([{"entry": entry, **attrs.asdict(score)}, *published])
        table["task"], table["measure"] = name, benchmark.measure
        table["source"] = table["status"].map({"published": benchmark.source}).fillna("")
        table["ratio"] = table["error"] / min(benchmark.records.values())
        table["rank"] = table["error"].rank(method="min")
        tables.append(table.sort_values("error", kind="stable"))
    return pd.concat(tables, ignore_index=True)[COLUMNS]


def write_records(table: pd.DataFrame, out: Path) -> None:
    with replacing_files(out) as draft:
        write_csv(table.astype({"rank": "Int64"}), draft / "results.csv")
        (draft / "results.md").write_text(records_markdown(table), encoding="utf-8")


def records_markdown(table: pd.DataFrame) -> str:
    lines = []
    for name, rows in table.groupby("task", sort=False):
        benchmark = BENCHMARKS[str(name)]
        lines += [
            f"## {name}\n",
            f"| rank | entry | {benchmark.measure} | over the best record |",
            "|--:|---|--:|--:|",
        ]
        notes = [f"The records are from {benchmark.source}."]
        for row in rows.to_dict("records"):
            entry = _escaped(row["entry"])
            if row["status"] != "published":
                entry = f"**{entry}**"
                notes += [_escaped(row["message"])] if row["message"] else []
            if math.isnan(row["error"]):
                lines.append(f"| | {entry} | {row['status']} | |")
            else:
                error = _figure(row["error"])
                lines.append(f"| {row['rank']:.0f} | {entry} | {error} | {row['ratio']:.2f} |")
        lines += ["", *(f"{note}\n" for note in notes)]
    return "\n".join(lines)


def _figure(error: float) -> str:
    """About four significant digits, with no exponent."""
    return format(error, ".3f" if error < 10 else ".2f" if error < 1000 else ",.0f")


def _escaped(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&~$])", r"\\\1", " ".join(text.split()))
