"""Summing and constraint matrices."""

import numpy as np
import pandas as pd

from hplug_core.errors import InputError, listing
from hplug_core.files import headings
from hplug_core.files.cells.identifiers import label_list
from hplug_core.files.cells.numbers import NumberReader
from hplug_core.files.formats.sources import Source, SourceTables
from hplug_core.files.formats.table import Table
from hplug_core.files.job import Job, about, quoted
from hplug_core.files.options import ReadOptions


def read_matrix(source: Source) -> pd.DataFrame:
    """Floats with text labels. Rows are numbered from "1" if no column names them."""
    tables = SourceTables(source, "matrix", ReadOptions())
    with about(tables.job.name):
        if len(tables) > 1:
            raise InputError(f"a matrix must be one table, not {len(tables):,}.")
        (table,) = tables
        return _read(table, tables.job)


def _read(table: Table, job: Job) -> pd.DataFrame:
    numbers = NumberReader(table, job)
    key = _label_column(table, numbers)
    positions = [i for i, name in enumerate(table.columns) if name and i != key]
    remarks = [i for i in positions if headings.means_remark(table.columns[i])]
    if remarks := [i for i in remarks if numbers.share(i) == 0 and table.type_of(i) != "bool"]:
        job.note("columns", f"left out {listing(table.columns[i] for i in remarks)}, as remarks.")
        positions = [i for i in positions if i not in remarks]
    if not positions:
        raise InputError("it has no columns of numbers.")
    values = numbers.read(table.whole(positions), positions).T.astype(np.float64, copy=False)
    blank = np.isnan(values)
    labels = np.array(
        [""] * len(values) if key is None else label_list(table.whole([key])[0]), object
    )
    if (empty := blank.all(axis=1) & (labels == "")).any():
        values, blank, labels = values[~empty], blank[~empty], labels[~empty]
    if not len(values):
        raise InputError("there are no rows below the header.")
    if blank.any():
        job.note("blanks", "read its blank cells as 0.")
        values[blank] = 0
    # A node called "total" adds up each leaf once. A spreadsheet's total counts it once a level.
    counts_twice = values[-1].max() > 1 and values[:-1].max(initial=0) == 1
    is_sum = counts_twice and (values[-1] == values[:-1].sum(axis=0)).all()
    if is_sum and headings.means_total(labels[-1]):
        job.note("footers", f"skipped the last row, {quoted(labels[-1])}, as a total of the rest.")
        values, labels = values[:-1], labels[:-1]
    rows = pd.Index(range(1, len(values) + 1) if key is None else labels).astype("str")
    columns = pd.Index([table.columns[i] for i in positions], dtype="str")
    for kind, index in (("rows", rows), ("columns", columns)):
        if index.has_duplicates:
            raise InputError(
                f"several {kind} are called {listing(index[index.duplicated()].unique())}."
            )
    return pd.DataFrame(values, rows.rename("unique_id"), columns, copy=False)


def _label_column(table: Table, numbers: NumberReader) -> int | None:
    if (position := table.find("unique_id")) is not None:
        return position
    first = table.columns[0]
    is_flags = str(table.sample(0).type) == "bool"
    return 0 if headings.means_nothing(first) or (numbers.share(0) < 1 and not is_flags) else None
