"""Which columns give the time, and how they combine into stamps."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence

import attrs
import numpy as np
import pandas as pd
import pyarrow as pa

from hplug_core.errors import InputError, listing
from hplug_core.files.cells.clock import Stamps, are_short
from hplug_core.files.cells.dates import Dates, has_date, strptime
from hplug_core.files.cells.identifiers import distinct, label_list, read_labels
from hplug_core.files.cells.stamps import TIME_OF_DAY, from_text, from_typed, is_compact
from hplug_core.files.cells.zones import offset_seconds, show_offset, zone_of
from hplug_core.files.formats.table import HEAD_CELLS, Table, is_number_type
from hplug_core.files.headings import means_issue, means_meter, means_place, means_time, plain
from hplug_core.files.job import Job
from hplug_core.protocols import Indices
from hplug_core.time.duration import DAY

PERIODS_A_DAY = {
    **dict.fromkeys((23, 24, 25), 24),
    **dict.fromkeys((46, 48, 50), 48),
    **dict.fromkeys((92, 96, 100), 96),
    144: 144,
    288: 288,
}
"""How many periods a usual day has, from the number of a day's last one."""

_START = re.compile(r"\b(start\w*|begin\w*|from|von|début)\b")
_END = re.compile(r"\b(end|ending|to|until|bis|fin|he)\b")
_HOUR = re.compile(r"(hour|hr|he|time|hhmm|stunde|heure|hora)( (ending|beginning|of day))?")
_PERIOD = re.compile(r"(settlement |trading |time )?(period|slot|interval)|sp|half ?hour")
_ZONE = re.compile(r"time ?zone|tz|(utc |gmt )?offset")
_DECLARED = re.compile(r"(?<![a-z])(utc|gmt)(?![a-z/])( ?[-+]\d\d?(:\d\d)?)?", re.IGNORECASE)
_ISSUED = ("issued", "available at")
_FORECASTS = ("forecasts", "weather", "weather_forecasts")
_MIDNIGHT = re.compile(r"[T ]0?0:00(:00(\.0+)?)?(Z|[-+][\d:]+)?$")


@attrs.frozen
class TimeColumns:
    """The columns of a table that together give each row's time."""

    date: tuple[int, ...]
    """The column of stamps or dates; or those of the year, the month and perhaps the day."""
    clock: tuple[int, ...] = ()
    """The column of times of day, of hours (perhaps with one of minutes), or of periods."""
    zone: tuple[int, ...] = ()
    periods: int | None = None
    """How many periods a day has, when the clock column numbers them from one."""
    counts_hours: bool = False
    """Whether the clock column has whole hours from 1, which may be the clock's or a count."""
    is_hhmm: bool = False
    """Whether the clock column writes 01:30 as the number 130."""
    ends: bool | None = None
    """Whether the columns' names say that they mark the ends of intervals."""
    offset: int | None = None
    """The seconds ahead of UTC that a name such as "Time (UTC+1)" declares."""
    spare: tuple[int, ...] = ()
    """Further columns of times, which hold neither ids nor values."""
    issue: "TimeColumns | None" = None
    """The columns that say when each row's forecast was made."""
    is_cutoff: bool = False
    """Whether `issue` gives the last time that the forecast knew, as in Nixtla's tables."""

    @property
    def positions(self) -> tuple[int, ...]:
        return (*self.date, *self.clock, *self.zone)

    def read(self, arrays: Sequence[pa.Array], dates: Dates, job: Job) -> tuple[Indices, Stamps]:
        """Each row's position among the distinct stamps, and those stamps."""
        if len(arrays) == 1 and _stores_times(arrays[0].type):
            at, values = distinct(arrays[0])
            stamps = from_typed(values)
        else:
            at, rows = _combinations(arrays)
            stamps = from_text([self.text(row) for row in rows], dates, job)
            if self.periods:
                stamps = self._add_periods(stamps, [row[len(self.date)] for row in rows], job)
        if self.offset is not None and stamps.zone is None:
            ticks = stamps.ticks - np.timedelta64(self.offset, "s")
            zone = zone_of({self.offset})
            stamps = attrs.evolve(stamps, ticks=ticks, aware=np.ones_like(stamps.aware), zone=zone)
            job.note("time zones", f"read its times as {show_offset(self.offset)}, as it declares.")
        return at, stamps if stamps.ends is not None else attrs.evolve(stamps, ends=self.ends)

    def text(self, cells: Sequence[str]) -> str:
        """One row's cells as a single stamp."""
        if len(cells) == 1:
            return cells[0]
        date = "-".join(filter(None, cells[: len(self.date)]))
        clock = cells[len(self.date) :][: len(self.clock)]
        if self.periods:
            return date
        if clock:
            time = ":".join(cell.zfill(2) for cell in clock) if all(clock) else "?"
            if time.isdigit():
                time = f"{time[:-2] or 0}:{time[-2:]}" if self.is_hhmm else f"{time}:00"
            date = f"{_MIDNIGHT.sub('', date)} {time}" if date else ""
        return f"{date} {cells[-1]}".strip() if self.zone and date else date

    def _add_periods(self, days: Stamps, cells: list[str], job: Job) -> Stamps:
        numbers = [int(cell) if _is_count(cell) else 0 for cell in cells]
        length = np.timedelta64(DAY // (self.periods or 1), "s")
        elapsed = (np.array(numbers, dtype=int) - (0 if self.ends else 1)) * length
        since = np.where(numbers, elapsed, np.timedelta64("NaT", "s"))
        return attrs.evolve(days.later(since, job.timezone, elapsed=True), ends=bool(self.ends))


def find_time_columns(table: Table, job: Job) -> TimeColumns:
    names = {i: plain(table.columns[i]) for i in table.kept()}
    made = _issue_columns(table, names, job) if job.role in _FORECASTS else {}
    time = _find({i: name for i, name in names.items() if i not in made}, table, job)
    if not made:
        return time
    # "issue_hour" is then the hour of "issue_date".
    clocks = {i: "hour" for i, name in made.items() if name.endswith(" hour")}
    return attrs.evolve(
        time,
        spare=(*time.spare, *made),
        issue=_find(made | clocks, table, job),
        is_cutoff="cutoff" in made.values(),
    )


def settle_hours(time: TimeColumns, table: Table, dates: Dates, job: Job) -> TimeColumns:
    """Hours from 1 count elapsed time if the shortest day has 1 to 23, or the longest 1 to 25."""
    if not time.counts_hours:
        return time
    hours: dict[str, set[int]] = defaultdict(set)
    for arrays in table.batches([*time.date, *time.clock]):
        for *date, hour in _combinations(arrays)[1]:
            if _is_count(hour):
                hours["-".join(date)].add(int(hour))
    last = max(map(max, hours.values()), default=0)
    # The clock itself skips one of the first four hours.
    short = [
        day for day, day_hours in hours.items() if 24 not in day_hours and day_hours >= {1, 2, 3, 4}
    ]
    is_elapsed = last == 25
    if short and job.timezone:
        days = from_text(short, dates, job)
        is_elapsed |= bool(are_short(days, job.timezone).any())
    name = table.columns[time.clock[0]]
    if is_elapsed:
        job.note("periods", f'read "{name}" as counting each day\'s elapsed hours from 1.')
        return attrs.evolve(time, periods=24, ends=True)
    if job.role == "load" and not (last == 24 or time.ends or job.options.stamps):
        raise InputError(
            f'the column "{name}" has neither 0 nor 24, so hour 1 could start '
            'or end at 01:00. Set stamps = "start" or "end".'
        )
    return time


def _issue_columns(table: Table, names: dict[int, str], job: Job) -> dict[int, str]:
    """The columns that say when a forecast was made.

    The usual names come first, then similar ones, then GRIB's "time" beside a "valid_time", and
    last a cutoff.
    """
    tests: list[Callable[[str], bool]] = [
        lambda name: name in _ISSUED,
        means_issue,
        lambda name: name == "time" and "valid time" in names.values(),
        lambda name: name == "cutoff" and job.role == "forecasts",
    ]
    given = table.find(job.options.time) if job.options.time else None
    for test in tests:
        made = {
            i: name for i, name in names.items() if test(name) and (i != given or name == "time")
        }
        if any(names[i] in _ISSUED or _holds_dates(table, i, _head(table, i), job) for i in made):
            return made
    return {}


def _find(names: dict[int, str], table: Table, job: Job) -> TimeColumns:
    """The time that these columns give."""
    texts = [i for i in names if not is_number_type(table.type_of(i))]
    texts = [i for i in texts if i not in table.plain_numbers or _ZONE.fullmatch(names[i])]
    written = {i: _head(table, i) for i in texts if not means_meter(names[i])}
    dated = [i for i, cells in written.items() if _holds_dates(table, i, cells, job)]
    timed = [i for i, cells in written.items() if _most(cells, TIME_OF_DAY.match)]
    date = _date_columns(table, names, dated, job)
    time = TimeColumns(date, spare=(*dated, *timed))
    has_times = _has_times(table, date[0])
    if not has_times:
        time = _with_clock(time, table, names, timed, job)
    zones = [i for i in written if _ZONE.fullmatch(names[i])]
    if zones and (has_times or time.clock) and not time.periods:
        known = _most(
            written[zones[0]], lambda cell: offset_seconds(cell, job.options.timezone) is not None
        )
        bare = not re.search(r":\d\d.*(Z|[-+]\d\d:?\d\d)$", _head(table, date[0])[0])
        time = attrs.evolve(time, zone=(zones[0],) if known and bare else ())
    words = " ".join(names[i] for i in (*time.date, *time.clock))
    declared = _DECLARED.search(" ".join(table.columns[i] for i in (*time.date, *time.clock)))
    offset = offset_seconds(declared[0], None) if declared else None
    if offset is None and table.offset is not None and (has_times or time.clock):
        offset = table.offset if job.timezone else None
        if not job.timezone and job.role != "load":
            job.note(
                "time zones",
                f"its times are in {show_offset(table.offset)}, and were matched to the load's as "
                "they are. If the load keeps another clock, set timezone.",
            )
    has_end = any(_END.search(names[i]) for i in time.spare)
    ends = time.ends
    if ends is None and _END.search(words):
        ends = True
    elif ends is None and _START.search(words) and has_end:
        ends = False
    return attrs.evolve(time, ends=ends, offset=offset, spare=(*time.spare, *zones))


def _date_columns(
    table: Table, names: dict[int, str], dated: list[int], job: Job
) -> tuple[int, ...]:
    if given := job.options.time:
        # The option is the load's; a study's other files use it if they have such a column.
        position = table.require(given, "time") if job.role == "load" else table.find(given)
        if position is not None and position in names:
            return (position,)
    if dated:
        return (_choose(dated, table, names) if len(dated) > 1 else dated[0],)
    by_name = {name: i for i, name in reversed(names.items())}
    if "year" in by_name and "month" in by_name:
        return tuple(by_name[part] for part in ("year", "month", "day") if part in by_name)
    named = [i for i, name in names.items() if i < 100 and (means_time(name) or name in _ISSUED)]
    compact = [
        i
        for i, name in names.items()
        if i < 100 and not (means_meter(name) or means_place(name))
        if _most(_head(table, i), is_compact)
    ]
    # A number that never changes is more likely an id than a date.
    varied = [i for i in compact if len(distinct(table.sample(i))[1]) > 1]
    candidates = [i for i in compact if i in named] or varied or named or compact
    if not candidates:
        raise InputError(
            f"none of the columns {listing(table.columns[i] for i in names)} holds dates. "
            "Set time to the column that does, and date_format if they are unusual."
        )
    return (candidates[0],)


def _choose(candidates: list[int], table: Table, names: dict[int, str]) -> int:
    """Narrow several columns of times down to one, or ask."""
    variety = {i: len(distinct(table.sample(i))[1]) for i in candidates}
    for is_better in (
        lambda i: names[i] == "ds",
        lambda i: re.search(r"\b(valid|target)\b", names[i]),
        lambda i: names[i] != "cutoff" and 2 * variety[i] > max(variety.values()),
        lambda i: _START.search(names[i]),
        lambda i: not _END.search(names[i]),
        lambda i: re.search(r"\b(utc|gmt)\b", names[i]),
        lambda i: names[i] in ("timestamp", "datetime", "date time"),
    ):
        candidates = list(filter(is_better, candidates)) or candidates
    if len(candidates) > 1:
        columns = [table.columns[i] for i in candidates]
        raise InputError(
            f'{listing(columns)} could each give the time. Set time = "{columns[0]}", for instance.'
        )
    return candidates[0]


def _with_clock(
    time: TimeColumns, table: Table, names: dict[int, str], timed: list[int], job: Job
) -> TimeColumns:
    """Add the column that splits each date into steps, if there is one."""
    if timed:
        starts = [i for i in timed if not _END.search(names[i])] or timed
        return attrs.evolve(time, clock=(starts[0],))
    for i, name in names.items():
        # On its own, "hh" can be a household.
        is_hour = bool(_HOUR.fullmatch(name)) or (name, names[time.date[0]]) == ("hh", "yyyymmdd")
        if i in time.date or not (is_hour or _PERIOD.fullmatch(name)):
            continue
        numbers = {int(cell) for cell in read_labels(table.sample(i))[1] if _is_count(cell)}
        # HE, HR and SP are places too, which can head a column of daily readings.
        dates = table.sample(time.date[-1])
        if not numbers or (len(name) == 2 and 2 * len(distinct(dates)[1]) > len(dates)):
            continue
        if is_hour and max(numbers) <= 24:
            minutes = [j for j, other in names.items() if other in ("minute", "min")]
            is_count = not (0 in numbers or minutes or _START.search(name))
            is_count &= job.role != "load" or job.options.stamps != "start"
            return attrs.evolve(time, clock=(i, *minutes[:1]), counts_hours=is_count)
        if is_hour and 100 <= max(numbers) <= 2400:
            return attrs.evolve(time, clock=(i,), is_hhmm=True)
        if 0 in numbers or max(numbers) not in PERIODS_A_DAY:
            raise InputError(
                f'the column "{table.columns[i]}" runs from {min(numbers)} to {max(numbers)}, '
                "which does not show how long a period is. Give the times of day instead."
            )
        periods = PERIODS_A_DAY[max(numbers)]
        job.note(
            "periods", f'read "{table.columns[i]}" as counting {periods} periods a day from 1.'
        )
        # Hours close as they do in a file without the longest day, so that such files can join.
        ends = is_hour and periods == 24 and job.role == "load" and job.options.stamps != "start"
        return attrs.evolve(time, clock=(i,), periods=periods, ends=ends)
    return time


def _combinations(arrays: Sequence[pa.Array]) -> tuple[Indices, list[tuple[str, ...]]]:
    at, labels = read_labels(arrays[0])
    rows: list[tuple[str, ...]] = [(label,) for label in labels]
    for array in arrays[1:]:
        codes, labels = read_labels(array)
        at, pairs = pd.factorize(at * len(labels) + codes)
        rows = [(*rows[pair // len(labels)], labels[pair % len(labels)]) for pair in pairs.tolist()]
    return at, rows


def _head(table: Table, position: int) -> list[str]:
    sample = table.sample(position)
    cells = [] if pa.types.is_nested(sample.type) else label_list(sample.slice(0, HEAD_CELLS))
    return list(filter(None, cells)) or [""]


def _holds_dates(table: Table, position: int, cells: list[str], job: Job) -> bool:
    form = job.options.date_format
    return _stores_times(table.sample(position).type) or _most(
        cells, lambda cell: has_date(cell) or (form and not cell.isdigit() and strptime(cell, form))
    )


def _has_times(table: Table, position: int) -> bool:
    """Whether a column of stamps gives times of day itself."""
    sample = table.sample(position)
    return any(
        TIME_OF_DAY.search(_MIDNIGHT.sub("", cell))
        for rows in (sample.slice(0, 3), sample)
        for cell in label_list(distinct(rows)[1].slice(0, 200))
    )


def _most(cells: list[str], test: Callable[[str], object]) -> bool:
    """Whether a third of the cells pass: a short file can have a row of units and a footer."""
    return 3 * sum(1 for cell in cells if test(cell)) >= len(cells)


def _is_count(cell: str) -> bool:
    return cell.isascii() and cell.isdigit() and len(cell) <= 4


def _stores_times(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return bool(pa.types.is_timestamp(kind) or pa.types.is_date(kind))
