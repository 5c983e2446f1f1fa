"""A table as an Excel workbook. Its cells have no time zones, and text is never a formula."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xlsxwriter

from hplug_core import InputError, Issue, replacing
from hplug_operations.outputs.labels import (
    decimals,
    is_chance,
    label,
    node_labels,
    rounded,
    unit_suffix,
)

MOST_ROWS, MOST_COLUMNS = 1_048_575, 16_383
_TIME = "yyyy-mm-dd hh:mm"


def write_workbook(
    parts: Iterator[pd.DataFrame], path: Path, name: str, issue: Issue | None, is_wide: bool
) -> None:
    """A wide table has its plain labels and its digits already."""
    table = _gathered(parts, path)
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"in_memory": True, "nan_inf_to_errors": True}) as book:
        sheet = book.add_worksheet(name.capitalize()[:31])
        bold = book.add_format({"bold": True, "bottom": 1})
        patterns = {_TIME, "General", "0.0%", *map(_number_pattern, range(16))}
        styles = {pattern: book.add_format({"num_format": pattern}) for pattern in sorted(patterns)}
        columns = list(_columns(table, issue.unit if issue else None, is_wide))
        for position, (heading, cells, formats) in enumerate(columns):
            writers = {"M": sheet.write_datetime, "b": sheet.write_boolean}
            writers |= dict.fromkeys("fiu", sheet.write_number)
            write = writers.get(cells.dtype.kind, sheet.write_string)
            values = cells if cells.dtype.kind in writers else cells.astype(str)
            widest = (
                16 if cells.dtype.kind in writers else max(map(len, map(str, values)), default=0)
            )
            sheet.set_column(position, position, min(max(len(heading) + 2, widest), 50) + 1)
            sheet.write_string(0, position, heading, bold)
            rows = zip(values.tolist(), cells.notna(), formats, strict=True)
            for row, (value, is_there, pattern) in enumerate(rows, start=1):
                if is_there:
                    write(row, position, value, styles[pattern])
        sheet.freeze_panes(1, 1)
        sheet.autofilter(0, 0, len(table), len(columns) - 1)
        if issue is not None:
            _describe(book.add_worksheet("About"), issue)
    with replacing(path) as draft:
        draft.write_bytes(content.getvalue())


def _gathered(parts: Iterator[pd.DataFrame], path: Path) -> pd.DataFrame:
    held: list[pd.DataFrame] = []
    for part in parts:
        held.append(part)
        if sum(map(len, held)) > MOST_ROWS or len(part.columns) > MOST_COLUMNS:
            raise InputError(
                f"{path}: a sheet holds {MOST_ROWS:,} rows of {MOST_COLUMNS:,} columns at most. "
                "Write a .csv or .parquet file."
            )
    return pd.concat(held, ignore_index=True)


def _columns(
    table: pd.DataFrame, unit: str | None, is_wide: bool
) -> Iterator[tuple[str, "pd.Series[Any]", list[str]]]:
    """Each column's heading, cells and cells' formats."""
    shown = table if is_wide else rounded(table)
    if "unique_id" in table and not is_wide:
        shown["unique_id"] = table["unique_id"].map(node_labels(table["unique_id"].unique()))
    for column in table.columns:
        cells, formats = shown[column], ["General"] * len(table)
        heading = column if is_wide else label(column) + unit_suffix(table, column, unit)
        if cells.dtype.kind == "M":
            yield heading, cells.dt.tz_localize(None), [_TIME] * len(table)
            if heading == label("ds") and cells.dt.tz is not None:
                # It tells apart the two hours that share a time when the clocks go back.
                offsets = cells.dt.strftime("%z")
                yield "UTC offset", offsets.str[:3] + ":" + offsets.str[3:], formats
            continue
        if cells.dtype.kind == "f" and is_wide:
            exact = (n for n in range(16) if np.allclose(cells.round(n), cells, 1e-12, 0, True))
            formats = [_number_pattern(next(exact, 15))] * len(table)
        elif cells.dtype.kind == "f" and is_chance(column):
            formats = ["0.0%"] * len(table)
        elif cells.dtype.kind == "f":
            formats = list(map(_number_pattern, decimals(table, column)))
        yield heading, cells, formats


def _number_pattern(places: int) -> str:
    return f"#,##0.{'0' * places}".removesuffix(".")


def _describe(sheet: Any, issue: Issue) -> None:
    facts = [
        ("Issued", f"{issue.time:%Y-%m-%d %H:%M}"),
        ("Times", f"The start of each step, on the clock of {issue.time.tz or 'the readings'}"),
        ("Unit", issue.unit or "That of the readings"),
        *(("Note", notice) for notice in issue.notices),
    ]
    sheet.set_column(1, 1, 100)
    for row, (name, text) in enumerate(facts):
        sheet.write_string(row, 0, name)
        sheet.write_string(row, 1, text)
