"""The files that a backtest writes."""

import json
from collections.abc import Sequence
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hplug_core import report as pages
from hplug_core.errors import InputError
from hplug_core.files.parts import write_parquet
from hplug_core.files.writing import write_csv
from hplug_core.hierarchy import Hierarchy
from hplug_core.plugins.extensions import Section
from hplug_core.report.extra import attempt
from hplug_core.results.issue_tables import check_room
from hplug_core.results.results import Results
from hplug_core.runtime.atomic import check_folder, replacing_files
from hplug_core.study.study import Study

MOST_DENSE_LEAVES = 2000
_OPTIONAL = (
    "summing.csv",
    "summing_sparse.csv",
    "intervals.csv",
    "quantiles.csv",
    "daily.parquet",
    "daily_scores.csv",
    "weekly.parquet",
    "weekly_scores.csv",
    "monthly.parquet",
    "monthly_scores.csv",
    "experts.parquet",
    "paths.parquet",
    "path_scores.csv",
    "report.html",
)
_ALWAYS = (
    "forecasts.parquet",
    "nodes.csv",
    "segments.csv",
    "scores.csv",
    "significance.csv",
    "flagged.csv",
    "run.json",
)


def check_output(study: Study, folder: Path) -> None:
    """Refuse a folder that cannot be written, or where an output would take an input's place."""
    check_folder(folder)
    for source in study.paths:
        for name in (*_ALWAYS, *_OPTIONAL):
            target = (folder / name).resolve()
            if target == source.resolve() or fnmatch(str(target), str(source.resolve())):
                raise InputError(
                    f"The output {folder / name} would be taken for the input {source}. "
                    "Choose another folder."
                )


def write_backtest(
    result: Results, folder: Path, report: bool, sections: Sequence[Section]
) -> None:
    added = {name: table for section in sections for name, table in section.tables.items()}
    check_room(result.path_rows, folder / "paths.parquet")
    with replacing_files(folder, [*_OPTIONAL, *(f"{name}.csv" for name in added)]) as draft:
        write_parquet(result.forecasts_in_parts(), draft / "forecasts.parquet")
        _write_summing(result.hierarchy, draft)
        tables = {
            "nodes": result.nodes,
            "segments": result.segments,
            "scores": result.scores,
            "significance": result.significance,
            "flagged": result.flagged,
        }
        if result.interval_levels:
            tables["intervals"] = result.interval_scores
        if result.quantile_levels:
            tables["quantiles"] = result.quantile_scores
        if result.has_daily:
            write_parquet(iter([result.daily]), draft / "daily.parquet")
            tables["daily_scores"] = result.daily_scores
        if result.has_weekly:
            write_parquet(iter([result.weekly]), draft / "weekly.parquet")
            tables["weekly_scores"] = result.weekly_scores
        if result.has_monthly:
            write_parquet(iter([result.monthly]), draft / "monthly.parquet")
            tables["monthly_scores"] = result.monthly_scores
        if (experts := result.experts) is not None:
            write_parquet(iter([experts]), draft / "experts.parquet")
        if result.path_rows:
            write_parquet(result.paths_in_parts(), draft / "paths.parquet")
            tables["path_scores"] = result.path_scores
        tables |= {name: table for name, table in added.items() if table is not None}
        for name, table in tables.items():
            write_csv(table, draft / f"{name}.csv")
        text = json.dumps(result.run, indent=2, default=str, ensure_ascii=False)
        (draft / "run.json").write_text(text + "\n", encoding="utf-8")
    # Last and apart, so that not even an interruption while drawing loses the tables.
    if report:
        attempt(lambda: pages.write_report(result, folder / "report.html", sections), "report.html")


def _write_summing(hierarchy: Hierarchy, folder: Path) -> None:
    ids = np.array(hierarchy.ids, dtype=object)
    summing: sparse.csr_array[Any] = hierarchy.summing
    if np.array_equal(summing.data, summing.data.round()):
        summing = summing.astype(np.int64).tocsr()
    leaves = ids[-hierarchy.leaves :]
    if hierarchy.leaves <= MOST_DENSE_LEAVES:
        table = pd.DataFrame(summing.toarray(), pd.Index(ids, name="unique_id"), leaves)
        write_csv(table.reset_index(), folder / "summing.csv")
    else:
        entries = summing.tocoo()
        columns = {
            "unique_id": ids[entries.row],
            "leaf": leaves[entries.col],
            "weight": entries.data,
        }
        write_csv(pd.DataFrame(columns), folder / "summing_sparse.csv")
