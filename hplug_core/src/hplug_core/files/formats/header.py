"""Finding the row that names the columns, below titles, export details and group names."""

import re
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

from hplug_core.errors import InputError, counted
from hplug_core.files.cells.dates import has_date
from hplug_core.files.formats.titles import declared_offset
from hplug_core.files.headings import means_meter, means_time, plain
from hplug_core.files.job import Job, quoted

HEAD_ROWS = 100
"""The header must lie within this many rows of the top."""

Row = Sequence[str]
_EDGE = 12


class Header(NamedTuple):
    """Where a table's data begin, and what its columns are called."""

    top: int
    """The number of rows above the data."""
    names: list[str]
    offset: int | None = None
    """The seconds ahead of UTC that the lines above it declare."""


def find_header(rows: Sequence[Row], job: Job) -> Header:
    """The fullest row that has no date in it, preferring one with a familiar column name."""
    head = _Head(rows, has_times=job.role not in ("meters", "matrix"))
    if not head.widest:
        raise InputError("the file is empty.")
    header = head.find_dates() if job.role == "load" else None
    if header is None:
        header = head.find()
    if job.role == "holidays" and (header is None or any(map(has_date, chain(*rows[:header])))):
        return Header(0, [f"column {i + 1}" for i in range(max(map(len, rows)))])
    if header is None:
        raise InputError("no row names the columns. Add a first row such as timestamp,meter,value.")
    if above := [cells for cells in head.filled[:header] if cells]:
        lines = counted(len(above), "line")
        job.note("titles", f"skipped {lines} above the header, from {quoted(above[0][0])}.")
    offset = declared_offset(rows[:header], job) if head.has_times else None
    return Header(header + 1, list(rows[header]), offset)


def familiarity(cells: Row) -> int:
    """2 if a cell reads like the name of a time column, 1 for a meter column, and 3 for both."""
    names = [cell for cell in ends(cells) if not re.search(r"[,;|\t]|:\s|:$", cell)]
    has_time = any(means_time(cell) and len(plain(cell).split()) <= 4 for cell in names)
    has_meter = any(map(means_meter, names))
    return (2 if has_time else 0) + (1 if has_meter else 0)


class _Head:
    """The first rows of a file."""

    def __init__(self, rows: Sequence[Row], *, has_times: bool) -> None:
        self.filled = [list(filter(None, map(str.strip, row))) for row in rows]
        self.widest = max(map(len, self.filled), default=0)
        self._rows = rows
        self.has_times = has_times
        self._dates = [sum(map(has_date, ends(cells))) for cells in self.filled]
        self._dated = [count > 0 for count in self._dates]

    def find_dates(self) -> int | None:
        """The header that has dates for names: a full row, with far more of them than the next."""
        for i, cells in enumerate(self.filled):
            is_full = self._dated[i] and len(cells) + 1 >= self.widest
            if not is_full or _has_number([cell for cell in ends(cells) if not has_date(cell)]):
                continue
            if below := [j for j in range(i + 1, len(self.filled)) if _has_number(self.filled[j])]:
                usual = sorted(self._dates[j] for j in below)[len(below) // 2]
                is_title = any(familiarity(self.filled[j]) >= 2 for j in range(i + 1, below[0]))
                return i if self._dates[i] > 2 * usual and not is_title else None
        return None

    def find(self) -> int | None:
        rows = [i for i, cells in enumerate(self.filled) if cells]
        candidates = [i for i in rows if not self._dated[i]]
        if not candidates:
            # A meter's id can look like a date.
            return rows[0] if means_time(self.filled[rows[0]][0]) else None
        best = max(self._last_block(candidates) or candidates, key=self._merit)
        if self.has_times:
            best = self._below_details(best, candidates)
        if self._familiarity(best):
            return best
        if any(self._dated):
            return best if sum(self._dated[:best]) <= sum(self._dated[best:]) else None
        return self._top_of_block(best)

    def _last_block(self, candidates: list[int]) -> list[int]:
        """Export details can be a table of their own, which a blank row parts from the real one."""
        if not (self.has_times and any(self._dated)):
            return []
        body = self._dated.index(True)
        top = max((i for i in range(body) if not self.filled[i]), default=body)
        width = len(self.filled[body])
        block = [i for i in candidates if top < i < body and len(self.filled[i]) >= width]
        return [i for i in block if self._familiarity(i) >= 2 and sum(self._dated[body:][:3]) > 1]

    def _below_details(self, best: int, candidates: list[int]) -> int:
        """Export details can be wider than the table, whose own header then tops its dated rows."""
        for i in candidates:
            body = [j for j in range(i + 1, len(self.filled)) if self._dated[j]]
            if i > best + 1 and body[:2] == [i + 1, i + 2] and self._familiarity(i) >= 2:
                width = max(len(self.filled[j]) for j in body[:10])
                return i if width <= len(self.filled[i]) < len(self.filled[best]) else best
        return best

    def _merit(self, i: int) -> tuple[bool, int, bool, int]:
        cells = self.filled[i]
        familiar = self._familiarity(i) if 2 * len(cells) >= self.widest else 0
        width = len(set(cells))
        if not self._rows[i][0].strip():  # pandas leaves the name of its index blank.
            width += 1
        follows_its_like = i > 0 and len(self.filled[i - 1]) == len(cells)
        if follows_its_like and _has_number(cells):
            width -= 1
        precedes_blank = i + 1 < len(self.filled) and not self.filled[i + 1]
        return bool(familiar), min(width, self.widest), not precedes_blank, familiar

    def _familiarity(self, i: int) -> int:
        cells = self.filled[i]
        if self.has_times:
            return familiarity(cells)
        # The rows are words too, and a label can be "Day Street" or even "Meter".
        is_data = any(self.filled[:i]) and _has_number(cells) and not means_meter(cells[0])
        return any(map(means_meter, ends(cells))) and not is_data

    def _top_of_block(self, i: int) -> int:
        """A row of labels can be fuller than its header, so with no other clue take the first."""
        while i and 2 * len(self.filled[i - 1]) > len(self.filled[i]):
            if _has_number(self.filled[i - 1]) and not _has_number(self.filled[i]):
                break
            i -= 1
        return i


def _has_number(cells: Row) -> bool:
    return any(re.fullmatch(r"[-+\d.,]+", cell) for cell in ends(cells))


def ends(cells: Row) -> Row:
    """Times and ids sit at one end of a row, which can have many thousands of cells."""
    return cells if len(cells) <= 2 * _EDGE else [*cells[:_EDGE], *cells[-_EDGE:]]
