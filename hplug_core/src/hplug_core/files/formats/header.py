"""Finding the row that names the columns, and what the titles above it say about the clock."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain, takewhile

from hplug_core.errors import InputError, counted
from hplug_core.files.cells.dates import has_date
from hplug_core.files.cells.zones import offset_seconds
from hplug_core.files.headings import means_meter, means_time, plain
from hplug_core.files.job import Job, quoted

HEAD_ROWS = 100
"""The header must lie within this many rows of the top."""

Row = Sequence[str]
_EDGE = 12
_UTC = r"(?:UTC|GMT)(?: ?[-+] ?\d\d?(?::?\d\d)?)?"
_SENTENCE = re.compile(
    rf"(?:time ?zone|time ?stamps?|times?)(?: are| is)?(?: given)?(?: in)?[ :=(]+({_UTC})\)?\.?$",
    re.IGNORECASE,
)
_PLACE = re.compile(r"\b(?:Africa|America|Asia|Atlantic|Australia|Europe|Indian|Pacific)/[\w/-]+")


def find_header(rows: Sequence[Row], job: Job) -> tuple[int, list[str], int | None]:
    """The number of rows above the data, the columns' names, and any seconds ahead of UTC.

    The header is the fullest row with no date in it, preferring one with a familiar column name.
    """
    head = _Head(rows, has_times=job.role not in ("meters", "matrix"))
    if not head.widest:
        raise InputError("the file is empty.")
    header = head.find_dates() if job.role == "load" else None
    if header is None:
        header = head.find()
    if job.role == "holidays" and (header is None or any(map(has_date, chain(*rows[:header])))):
        return 0, [f"column {i + 1}" for i in range(max(map(len, rows)))], None
    if header is None:
        raise InputError("no row names the columns. Add a first row such as timestamp,meter,value.")
    if above := [cells for cells in head.filled[:header] if cells]:
        lines = counted(len(above), "line")
        job.note("titles", f"skipped {lines} above the header, from {quoted(above[0][0])}.")
    offset = _declared_offset(rows[:header], job) if head.has_times else None
    return header + 1, list(rows[header]), offset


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


def _declared_offset(lines: Sequence[Row], job: Job) -> int | None:
    """Open-Meteo keeps one offset all through a file, whatever zone it names beside it."""
    seconds = _values(lines, "utc offset seconds")
    offsets = {int(cell) for cell in seconds if re.fullmatch(r"-?\d{1,5}", cell)}
    if not offsets:
        zones = [*_values(lines, "timezone"), *_values(lines, "time zone")]
        zones += [match[1] for line in lines for cell in line if (match := _SENTENCE.search(cell))]
        zones = [zone.replace(" ", "") for zone in zones if re.fullmatch(_UTC, zone, re.IGNORECASE)]
        offsets = {offset_seconds(zone, None) or 0 for zone in zones}
    if len(offsets) > 1:
        raise InputError("its title lines give several offsets from UTC. Export it all in UTC.")
    place = _PLACE.search(" ".join(cell for line in lines for cell in line))
    if place and not offsets and job.timezone not in (None, place[0]):
        job.note(
            "time zones",
            f"its title lines name {place[0]}, but stamps with no offset are read as "
            f"{job.timezone}. If those clocks differ, export it in UTC.",
        )
    return next((offset for offset in offsets if abs(offset) <= 18 * 3600), None)


def _values(lines: Sequence[Row], key: str) -> Iterator[str]:
    """The cells below a key in a table of details, or the one beside it in a list of them."""
    for row, line in enumerate(lines):
        for column in (i for i, cell in enumerate(line[:20]) if plain(cell) == key):
            if sum(1 for cell in line if cell.strip()) > 2:
                below = takewhile(any, lines[row + 1 :])
                yield from (cells[column].strip() for cells in below if len(cells) > column)
            else:
                yield from (cell.strip() for cell in line[column + 1 : column + 2])
