"""Holidays that the user adds to the country's."""

import datetime as dt
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hplug_core.errors import InputError, listing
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

_LABELS = {
    "name": re.compile(r"(holiday |event )?name|holiday|event|title|description|summary|label"),
    "region": re.compile(r"(region|subdivision|state|province|canton|county|division)( code)?"),
}
_LAST_DAY = re.compile(r"(end|to|until|last)( (date|day))?")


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
    labels = _label_columns(table, rows, job)
    last = [i for i in rows.time.spare if _LAST_DAY.fullmatch(plain(table.columns[i]))][:1]
    last = [i for i in last if i not in rows.time.positions]
    if unused := rows.unused([*labels.values(), *last]):
        job.note("columns", f"left out {listing(unused)}: not a date, a name or a region.")
    batch = rows.whole([*labels.values(), *last])
    starts = ends = _days(batch.stamps, job)[batch.at]
    if last:
        at, stamps = rows.other_times(batch.arrays[-1:], TimeColumns((last[0],)), may_lack=True)
        ends = np.where(np.isnat(stamps.ticks)[at], starts, _days(stamps, job)[at])
        if (ends < starts).any():
            raise InputError(f"the holiday of {starts[ends < starts][0]} ends before it starts.")
        job.note("ranges", f'read "{table.columns[last[0]]}" as the last day of each holiday.')
    texts = dict(zip(labels, map(label_list, batch.arrays), strict=False))
    names, regions = (texts.get(key, [""] * len(starts)) for key in _LABELS)
    return [
        (day, name, region)
        for start, end, name, region in zip(starts, ends, names, regions, strict=True)
        for day in np.arange(start, end + np.timedelta64(1, "D")).tolist()
    ]


def _label_columns(table: Table, rows: DatedRows, job: Job) -> dict[str, int]:
    """Columns go by their names. A lone other column of words names the holidays."""
    times = {*rows.time.positions, *rows.time.spare}
    free = {i: plain(name) for i, name in enumerate(table.columns) if i not in times}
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
