"""Workbooks: xlsx, xlsm, xlsb, xls and ods."""

import datetime as dt
import io
from collections.abc import Sequence
from pathlib import Path

import pyarrow as pa
from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook

from hplug_core.errors import InputError, listing, suggestion
from hplug_core.files.cells.dates import has_date
from hplug_core.files.formats.header import HEAD_ROWS, familiarity, find_header
from hplug_core.files.formats.streams import File
from hplug_core.files.formats.table import MemoryTable, Table
from hplug_core.files.job import Job

_HALF_SECOND = dt.timedelta(seconds=0.5)


def read_workbook(file: File, job: Job) -> Table:
    source = file.seekable()
    content = io.BytesIO(Path(source).read_bytes()) if isinstance(source, str) else source
    try:
        with CalamineWorkbook.from_filelike(content) as book:
            sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
            heads = {name: _head(sheets[name]) for name in sheets if sheets[name].height}
            sheet = _choose(heads, job)
            rows = sheets[sheet].to_python()
    except CalamineError as error:
        raise InputError(f"cannot be read as a workbook ({error}). Save it again.") from None
    top, names, offset = find_header(heads[sheet], job)
    body = rows[top:]
    columns = zip(*body, strict=True) if body else [()] * len(names)
    arrays = [_array(column) for column in columns]
    table = MemoryTable(file.name, names, arrays, format="Excel", sheet=sheet)
    table.offset = offset
    return table


def _head(sheet: CalamineSheet) -> list[list[str]]:
    return [[_text(cell) for cell in row] for row in sheet.to_python(nrows=HEAD_ROWS)]


def _choose(heads: dict[str, list[list[str]]], job: Job) -> str:
    """The option names the load's sheet. Others go by their role, so one book can hold them all."""
    sheets = list(heads)
    if not sheets:
        raise InputError("the workbook is empty.")
    by_case = {name.strip().casefold(): name for name in sheets}
    given = job.options.sheet
    if given and job.role == "load" and given.strip().casefold() not in by_case:
        raise InputError(f'no sheet called "{given}" holds data. {suggestion(given, sheets)}')
    preferred = (given, job.role) if job.role == "load" else (job.role, given)
    for name in preferred:
        if name and name.strip().casefold() in by_case:
            return by_case[name.strip().casefold()]
    sheets = [name for name in sheets if _is_table(heads[name])] or sheets
    if len(sheets) > 1:
        cure = f'Set sheet = "{sheets[0]}"' if job.role == "load" else f'Name one "{job.role}"'
        raise InputError(f"the sheets {listing(sheets)} all hold data. {cure}, for instance.")
    if others := [name for name in heads if name != sheets[0]]:
        job.note("sheets", f'read the sheet "{sheets[0]}", and not the notes in {listing(others)}.')
    return sheets[0]


def _is_table(head: list[list[str]]) -> bool:
    """Whether a sheet has a familiar header or dated rows, which one of notes has not."""
    rows = [cells for row in head if len(cells := list(filter(None, row))) > 1]
    dated = sum(any(map(has_date, cells)) for cells in rows)
    return len(rows) > 1 and (2 * dated > len(rows) or any(map(familiarity, rows[:-1])))


def _array(cells: Sequence[object]) -> pa.Array:
    if all(type(cell) in (int, float) or cell == "" for cell in cells):
        return pa.array([None if cell == "" else cell for cell in cells], pa.float64())
    return pa.array([_text(cell) for cell in cells], pa.string())


def _text(cell: object) -> str:
    """Times are rounded to the second: a sheet holds them as fractions of a day."""
    if isinstance(cell, dt.time):
        cell = dt.datetime.combine(dt.date.min, cell) - dt.datetime.min
    if isinstance(cell, dt.datetime) and cell.year <= 1900:
        cell = cell - dt.datetime(1899, 12, 31)
    if isinstance(cell, dt.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(cell, dt.datetime) and cell.year < dt.MAXYEAR:
        return (cell + _HALF_SECOND).isoformat(" ", "seconds")
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return str(cell)
