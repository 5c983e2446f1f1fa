"""Holidays that the user adds to the country's."""

import datetime as dt
import re
from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from hplug_core.errors import InputError, counted, listing
from hplug_core.files.cells.clock import Stamps, Ticks
from hplug_core.files.cells.dates import has_date
from hplug_core.files.cells.identifiers import label_list
from hplug_core.files.cells.numbers import NumberReader
from hplug_core.files.formats.sources import Source, SourceTables
from hplug_core.files.formats.table import Table
from hplug_core.files.headings import plain
from hplug_core.files.job import Job, about
from hplug_core.files.options import ReadOptions
from hplug_core.files.rows import DatedRows, dates_of
from hplug_core.files.time_columns import TimeColumns
from hplug_core.protocols import Mask

_LABELS = {
    "name": re.compile(r"(holiday |event )?name|holiday|event|title|description|summary|label"),
    "region": re.compile(r"(region|subdivision|state|province|canton|county|division)( code)?"),
}
_LAST_DAY = re.compile(r"(end|to|until|last)( (date|day))?")
_DAY_OFF = re.compile(
    r".*\b(holidays?|off|closed|closure|non ?working|feiertag|férié|festivo)\b.*|flag"
)
_WORKING = re.compile(r"(is )?((work(ing)?|business) ?day|working|open)")
_YES = ("1", "1.0", "true", "t", "yes", "y", "x")
_NO = ("0", "0.0", "false", "f", "no", "n", "")
_WINDOWS = {"lower window": -1, "upper window": 1}
"""Prophet's columns for the days before and after a holiday, with the sign of each."""


def read_holidays(
    source: Source | dt.date | Sequence[dt.date | str], options: ReadOptions
) -> pd.DataFrame:
    """Distinct rows of ``date``, ``name`` and ``region``, sorted. Text is ``""`` where absent."""
    given: list[Any] = list(source) if isinstance(source, list | tuple) else [source]
    parts = [item for item in given if not _is_date(item)]
    if days := [str(item) for item in given if _is_date(item)]:
        parts.append(pd.DataFrame({"date": days}))
    holidays: set[tuple[dt.date, str, str]] = set()
    if parts:
        tables = SourceTables(parts, "holidays", options)
        dates = dates_of(tables)
        for table in tables:
            with about(table.name):
                holidays.update(_read(table, DatedRows(table, tables.job, dates), tables.job))
    frame = pd.DataFrame(sorted(holidays), columns=["date", *_LABELS], dtype=object)
    return frame.astype(dict.fromkeys(_LABELS, "str"))


def _is_date(item: object) -> bool:
    if isinstance(item, str):
        return has_date(item) or bool(re.fullmatch(r"\d+[-/.]\d+[-/.]\d+", item))
    return isinstance(item, dt.date | np.datetime64)


def _read(table: Table, rows: DatedRows, job: Job) -> list[tuple[dt.date, str, str]]:
    times = {*rows.time.positions, *rows.time.spare}
    free = {i: plain(name) for i, name in enumerate(table.columns) if i not in times}
    flags = _flags(free, rows)
    windows = [i for i in free if free[i] in _WINDOWS]
    labels = _label_columns(table, {i: free[i] for i in free if i not in (*flags, *windows)}, job)
    last = [i for i in rows.time.spare if _LAST_DAY.fullmatch(plain(table.columns[i]))][:1]
    last = [i for i in last if i not in rows.time.positions]
    if unused := rows.unused([*labels.values(), *last, *flags, *windows]):
        job.note("columns", f"left out {listing(unused)}: not a date, a name or a region.")
    batch = rows.whole([*labels.values(), *last])
    starts = ends = _days(batch.stamps, job)[batch.at]
    if last:
        at, stamps = rows.other_times(batch.arrays[-1:], TimeColumns((last[0],)), may_lack=True)
        ends = np.where(np.isnat(stamps.ticks)[at], starts, _days(stamps, job)[at])
        if (ends < starts).any():
            raise InputError(f"the holiday of {starts[ends < starts][0]} ends before it starts.")
        job.note("ranges", f'read "{table.columns[last[0]]}" as the last day of each holiday.')
    for position in windows:
        days = _window(table, rows, position, job)
        starts, ends = starts + np.minimum(days, 0), ends + np.maximum(days, 0)
    is_off = np.any(list(flags.values()), axis=0) if flags else np.ones(len(starts), dtype=bool)
    if not is_off.all():
        count = counted(np.count_nonzero(~is_off), "row")
        columns = listing(table.columns[i] for i in flags)
        job.note("flags", f"left out {count}: no day off according to {columns}.")
    texts = dict(zip(labels, map(label_list, batch.arrays), strict=False))
    names, regions = (texts.get(key, [""] * len(starts)) for key in _LABELS)
    return [
        (day, name, region)
        for start, end, name, region in compress(
            zip(starts, ends, names, regions, strict=True), is_off
        )
        for day in np.arange(start, end + np.timedelta64(1, "D")).tolist()
    ]


def _flags(free: dict[int, str], rows: DatedRows) -> dict[int, Mask]:
    """The columns of yes and no that say whether a row is a day off, and which rows are."""
    flags = {}
    for position, name in free.items():
        if _DAY_OFF.fullmatch(name) or _WORKING.fullmatch(name):
            cells = [cell.lower() for cell in label_list(rows.whole([position]).arrays[0])]
            if any(cells) and set(cells) <= {*_YES, *_NO}:
                flags[position] = np.isin(cells, _YES) != bool(_WORKING.fullmatch(name))
    return flags


def _window(table: Table, rows: DatedRows, position: int, job: Job) -> Ticks:
    """How many days each holiday reaches back, or on."""
    column = table.columns[position]
    days = np.nan_to_num(
        NumberReader(table, job).read(rows.whole([position]).arrays, [position])[0]
    )
    sign = _WINDOWS[plain(column)]
    if not np.isin(sign * days, np.arange(367)).all():
        raise InputError(f'"{column}" must hold whole days from 0 to {366 * sign}.')
    job.note("windows", f'lengthened each holiday by the days in "{column}".')
    return np.asarray(days.astype(np.int64), "m8[D]")


def _label_columns(table: Table, free: dict[int, str], job: Job) -> dict[str, int]:
    """Columns go by their names. A lone other column of words names the holidays."""
    labels = {}
    for key, pattern in _LABELS.items():
        named = [i for i in free if free[i] == key] or [
            i for i in free if pattern.fullmatch(free[i])
        ]
        if named:
            labels[key] = named[0]
    numbers = NumberReader(table, job)
    words = [i for i in free if i not in labels.values() and numbers.share(i) < 0.5]
    if "name" not in labels and len(words) == 1:
        job.note("columns", f'read "{table.columns[words[0]]}" as the names of the holidays.')
        labels["name"] = words[0]
    return labels


def _days(stamps: Stamps, job: Job) -> Ticks:
    """Midnight names its own day in any zone. Other instants fall on the local day."""
    for zone in (None, job.options.timezone):
        clock = stamps.on_the_clock(zone).ticks
        if not (clock > clock.astype("M8[D]")).any():
            break
    else:
        job.note("times", "left out the times of day: a holiday lasts the whole day.")
    return clock.astype("M8[D]")
