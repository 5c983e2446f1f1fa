"""Writing tables so that users' labels stay text."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import TextIO

import pandas as pd

from hplug_core.errors import InputError
from hplug_core.runtime.atomic import check_file, replacing

FORMULA = r"'*(?:\s*[=+\-@]|[\t\r])"
"""How a formula starts. Apostrophes before one get another, so that reading can take one off."""
_is_formula = re.compile(FORMULA).match


def as_text(label: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{label}" if isinstance(label, str) and _is_formula(label) else label


def unguard(cell: str) -> str:
    """Undo `as_text`."""
    return cell[1:] if cell.startswith("'") and _is_formula(cell[1:]) else cell


def write_csv(frame: pd.DataFrame, path: Path | TextIO, *, header: bool = True) -> None:
    """Write a table without its index, so that a spreadsheet runs no label as a formula."""
    text = frame.select_dtypes(exclude=["number", "bool", "datetime", "datetimetz"])
    safe = frame.copy(deep=False)
    for name in text:
        labels = text[name].to_numpy(object)
        if any(isinstance(label, str) and _is_formula(label) for label in labels):
            safe[name] = text[name].map(as_text)
    safe.rename(columns=as_text).to_csv(path, index=False, header=header, lineterminator="\n")


def check_table_path(path: Path, inputs: Iterable[str | Path | None] = ()) -> None:
    if path.resolve() in [Path(source).resolve() for source in inputs if source]:
        raise InputError(f"{path} is also an input. Write the table to another file.")
    if path.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"{path} must end in .csv or .parquet.")
    check_file(path)


def write_table(frame: pd.DataFrame, path: Path) -> None:
    """Write CSV or Parquet, as the name says, atomically."""
    check_table_path(path)
    with replacing(path) as draft:
        if path.suffix.lower() == ".csv":
            write_csv(frame, draft)
        else:
            frame.to_parquet(draft, index=False)
