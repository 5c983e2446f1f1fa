"""The rows of a table that have a time, without the units, totals and remarks around them."""

import re
from collections.abc import Collection, Iterator, Sequence

import attrs
import numpy as np
import pyarrow as pa

from hplug_core.errors import InputError, counted, suggestion
from hplug_core.files.cells.clock import Stamps
from hplug_core.files.cells.dates import Dates
from hplug_core.files.cells.identifiers import clean, compact, label_list, read_labels
from hplug_core.files.formats.sources import SourceTables
from hplug_core.files.formats.table import Table
from hplug_core.files.headings import means_nothing, means_total
from hplug_core.files.job import Job, about, quoted
from hplug_core.files.time_columns import TimeColumns, find_time_columns, settle_hours
from hplug_core.protocols import Indices, Mask

YEARS = (1700, 2200)
"""Stamps outside these years are typing errors or placeholders."""

_MOST_MARGIN = 50
_BROKEN_DATE = re.compile(r"\d+([-/.:]|$)|\d+ \w+ \d")


@attrs.frozen(eq=False)
class TimedRows:
    """A batch of rows that all have a time."""

    stamps: Stamps
    """The distinct stamps."""
    at: Indices
    """Each row's position among them."""
    arrays: list[pa.Array]
    kept: Mask | None
    """Which rows of the table's batch these are; None for all."""

    @property
    def direction(self) -> int:
        """Positive if time mostly runs down the rows, and negative if it runs up."""
        ticks = self.stamps.ticks[self.at[:100_000]].view(np.int64)
        return int(np.sign(np.diff(ticks)).sum())


def dates_of(tables: SourceTables) -> Dates:
    def everything() -> Iterator[str]:
        for table in tables:
            with about(table.name):
                time = find_time_columns(table, tables.job)
                for arrays in table.batches([part.date[0] for part in (time, time.issue) if part]):
                    for array in arrays:
                        yield from read_labels(array)[1]

    return Dates(tables.job, everything)


def common_zone(zones: set[str | None], job: Job) -> str | None:
    """The option, or else the zone that all the stamps point to."""
    if job.options.timezone or len(zones) == 1:
        return job.options.timezone or next(iter(zones))
    cure = 'Set timezone to the place\'s zone, such as "Europe/Paris".'
    if None in zones:
        raise InputError(f"some of its stamps have a UTC offset, and others do not. {cure}")
    job.note("time zones", f"its offsets name no zone, so days and hours are UTC's. {cure}")
    return "UTC"


class DatedRows:
    """Reads one table. Rows with no time are skipped at its top and bottom, and above a header that
    comes again. Elsewhere they are refused."""

    def __init__(self, table: Table, job: Job, dates: Dates, where: Sequence[str] = ()) -> None:
        self.time = settle_hours(find_time_columns(table, job), table, dates, job)
        self.conditions: dict[int, set[str]] = {}
        for column, _, value in (condition.partition("=") for condition in where):
            wanted = self.conditions.setdefault(table.require(column, "where"), set())
            wanted.add(clean(value).casefold())
        self._table, self._job, self._dates = table, job, dates
        self._started = False
        self._footer: str | None = None
        self._last: tuple[list[pa.Array], tuple[Indices, Stamps]] | None = None

    def batches(self, positions: Sequence[int]) -> Iterator[TimedRows]:
        read = self._restart(positions)
        for arrays in self._table.batches(read):
            rows = self._select(arrays, read)
            if len(rows.at):
                yield rows

    def whole(self, positions: Sequence[int]) -> TimedRows:
        read = self._restart(positions)
        return self._select(self._table.whole(read), read)

    def sample(self) -> tuple[Indices, Stamps]:
        return self._read_times([self._table.sample(i) for i in self.time.positions])

    def other_times(
        self, arrays: Sequence[pa.Array], time: TimeColumns, *, may_lack: bool
    ) -> tuple[Indices, Stamps]:
        """Read the cells of a second time, such as that of a forecast's issue."""
        at, stamps = time.read(arrays, self._dates, self._job)
        if len(lacking := np.flatnonzero(np.isnat(stamps.ticks)[at])):
            cells = zip(*(label_list(array.take(lacking)) for array in arrays), strict=True)
            if stamp := next(filter(None, map(time.text, cells)), ""):
                raise self._unreadable(stamp, time)
            if not may_lack:
                column = quoted(self._table.columns[time.date[0]])
                raise InputError(f"some rows have a blank {column}. Give each its time.")
        return at, _in_range(stamps)

    def unused(self, used: Collection[int]) -> list[str]:
        """The names of the other columns, but for blank nameless ones and numbers of rows."""
        names = []
        for i in sorted(set(self._table.kept()) - {*used, *self.time.positions}):
            if not means_nothing(name := self._table.columns[i]):
                names.append(name)
                continue
            cells = list(filter(None, label_list(self._table.sample(i).slice(0, 1000))))
            if not all(map(str.isdecimal, cells)) or 2 * len(set(cells)) < len(cells):
                names.append(name or f"column {i + 1}")
        return names

    def explain_emptiness(self) -> str:
        for position, wanted in self.conditions.items():
            labels = read_labels(self._table.sample(position))[1]
            if not wanted & {label.casefold() for label in labels}:
                column = self._table.columns[position]
                value = min(wanted)
                hint = suggestion(value, labels)
                return f'no row has "{value}" in "{column}", as where asks. {hint}'
        if self.conditions:
            return "no row meets all the conditions of where."
        return "there are no rows with a time below the header."

    def _restart(self, positions: Sequence[int]) -> list[int]:
        """Begin a pass from the top, and give all the columns that it must read."""
        self._started = False
        self._footer = None
        return [*self.time.positions, *self.conditions, *positions]

    def _read_times(self, arrays: list[pa.Array]) -> tuple[Indices, Stamps]:
        """The sample of a small table is all of it, so remember the last answer."""
        if self._last is None or self._last[0] != arrays:
            self._last = arrays, self.time.read(arrays, self._dates, self._job)
        return self._last[1]

    def _select(self, arrays: list[pa.Array], positions: list[int]) -> TimedRows:
        times, tests = len(self.time.positions), len(self.conditions)
        at, stamps = self._read_times(arrays[:times])
        kept = np.ones(len(at), dtype=bool)
        for array, wanted in zip(arrays[times:], self.conditions.values(), strict=False):
            codes, labels = read_labels(array)
            kept &= np.array([label.casefold() in wanted for label in labels], dtype=bool)[codes]
        if self._footer is not None or np.isnat(stamps.ticks).any():
            dated = ~np.isnat(stamps.ticks)[at]
            self._check_margins(dated, kept, arrays, positions)
            kept &= dated
        self._started |= bool(kept.any())
        arrays = arrays[times + tests :]
        if kept.all():
            return TimedRows(_in_range(stamps), at, arrays, None)
        at, used = compact(at[kept], len(stamps.ticks))
        mask = pa.array(kept)
        arrays = [array.filter(mask) for array in arrays]
        return TimedRows(_in_range(stamps.take(used)), at, arrays, kept)

    def _check_margins(
        self, dated: Mask, wanted: Mask, arrays: list[pa.Array], positions: list[int]
    ) -> None:
        """Refuse rows with no time, unless they lie at the top, the bottom or above a header."""
        undated = np.flatnonzero(~dated)
        seen = np.cumsum(dated)
        columns = [label_list(array.take(undated)) for array in arrays[:50]]
        header = [self._table.columns[i] for i in positions[:50]]
        times = len(self.time.positions)
        skipped = []
        above = 0  # The dated rows above this one.
        run = 0  # The rows skipped since the last of those.
        for row, cells in zip(undated, zip(*columns, strict=True), strict=True):
            if seen[row] > above:
                self._refuse_footer()
                above = seen[row]
                run = 0
            is_inside = self._started or above > 0
            if list(cells[:times]) == header[:times] and any(cells):
                if is_inside and any(
                    cell not in ("", name) for cell, name in zip(cells, header, strict=True)
                ):
                    raise InputError(
                        f"its header comes again with other names, as {quoted(', '.join(cells))}. "
                        "Save each table as a file of its own."
                    )
                self._footer = None
            elif any(cells) and wanted[row]:
                stamp = self.time.text(cells[:times])
                run += 1
                skipped.append(next(filter(None, cells)))
                is_broken = _BROKEN_DATE.match(stamp) and not any(map(means_total, cells))
                if is_broken or run > _MOST_MARGIN or not (dated.any() or self._started):
                    raise self._unreadable(stamp or ", ".join(cells))
                if is_inside and self._footer is None:
                    self._footer = stamp or ", ".join(cells)
        if np.count_nonzero(dated) > above:
            self._refuse_footer()
        if skipped:
            rows = counted(len(skipped), "row")
            self._job.note("footers", f"skipped {rows} with no time, from {quoted(skipped[0])}.")

    def _refuse_footer(self) -> None:
        if self._footer is not None:
            raise self._unreadable(self._footer)

    def _unreadable(self, stamp: str, time: TimeColumns | None = None) -> InputError:
        column = self._table.columns[(time or self.time).date[0]]
        form = self._job.options.date_format
        cure = f'check date_format = "{form}"' if form else 'set date_format, such as "%d/%m/%Y"'
        return InputError(
            f"no time can be read from {quoted(stamp)} in the column {quoted(column)}. "
            f"Correct or remove the row, or {cure}."
        )


def _in_range(stamps: Stamps) -> Stamps:
    low, high = (np.datetime64(str(year), "us") for year in YEARS)
    if (outside := (stamps.ticks < low) | (stamps.ticks >= high)).any():
        day = stamps.ticks[outside][0].astype("M8[D]")
        raise InputError(f"the date {day} is not between {YEARS[0]} and {YEARS[1]}. Correct it.")
    return stamps
