"""What each column of a load table is for."""

import re
from collections.abc import Sequence
from typing import Literal

import attrs
import numpy as np
import pandas as pd

from hplug_core.errors import InputError, counted, listing
from hplug_core.files import headings
from hplug_core.files.cells.identifiers import read_labels
from hplug_core.files.cells.numbers import NumberReader
from hplug_core.files.formats.table import Table
from hplug_core.files.job import Job
from hplug_core.files.load.slots import Slots, find_slots
from hplug_core.files.rows import DatedRows
from hplug_core.files.weather_names import recognize

FILE_NAME = "@file"
"""The value of the option `meter` that takes each file's name as its meter's id."""

_SERIAL = re.compile(r"(?=\d*[1-9])(0\d{3,}|\d{7,}(?<!000))", re.ASCII)
_ALSO_A_PLACE = re.compile(r"[a-z]+\d+|tas", re.IGNORECASE)
"""Transformer T2 and Tasmania are spelt like weather models' temperatures."""
_MOST_SEARCHED = 1000
_FEW_COLUMNS = 12
"""Among more columns than this, a name such as "Price Street" is only a name."""


@attrs.frozen
class Layout:
    """How a table holds its readings: a column for each meter, a row for each, or one a day."""

    kind: Literal["wide", "long", "daily"]
    values: tuple[int, ...]
    """The columns of readings."""
    meter: int | None = None
    """The column of ids. Without one, a long or daily table holds a single meter."""
    slots: Slots | None = None


def find_layout(table: Table, rows: DatedRows, numbers: NumberReader, job: Job) -> Layout:
    taken = {*rows.time.positions, *rows.time.spare}
    free = [i for i in table.kept() if i not in taken]
    layout = _Detective(table, rows, numbers, job).solve(free)
    used = {*layout.values, layout.meter, *rows.conditions}
    unused = [table.columns[i] for i in free if i not in used and table.columns[i]]
    if unused and not job.options.value:
        job.note("columns", f"left out {counted(len(unused), 'column')}: {listing(unused)}.")
    if offer := _weather_offer([*unused, *(table.columns[i] for i in sorted(table.dropped))]):
        job.note("weather", offer.lstrip())
    _note_assumptions(layout, table, job)
    return layout


def _note_assumptions(layout: Layout, table: Table, job: Job) -> None:
    if layout.meter is not None and not job.options.meter:
        name = table.columns[layout.meter]
        if not (headings.means_meter(name) or headings.means_place(name)):
            job.note("columns", f'read "{name}" as the ids. Set meter to confirm or change that.')
    if layout.slots and layout.slots.prefix and layout.meter is None and not job.options.layout:
        text = 'read its numbered columns as slots of the day. For meters, set layout = "wide".'
        job.note("layouts", text)


def _weather_offer(columns: list[str]) -> str:
    weather = [name for name in columns if recognize(name)]
    cure = "set weather to this same file"
    return f" To use {listing(weather)} as the weather, {cure}." if weather else ""


class _Detective:
    """Works out a table's layout from the options, its header and a sample of its rows."""

    def __init__(self, table: Table, rows: DatedRows, numbers: NumberReader, job: Job) -> None:
        self._table, self._rows, self._numbers = table, rows, numbers
        self._columns, self._options, self._job = table.columns, job.options, job
        self._at, stamps = rows.sample()
        self._dated = ~np.isnat(stamps.ticks)[self._at]
        clock = stamps.on_the_clock(job.options.timezone).ticks
        self._only_dates = not (clock > clock.astype("M8[D]")).any()
        self._times = int(np.count_nonzero(~np.isnat(stamps.ticks)))
        # A few repeats are a clock change or a duplicate. Many mean that a column tells rows apart.
        self._times_repeat = 3 * self._times <= 2 * self._dated.sum() and self._times > 0

    def solve(self, free: list[int]) -> Layout:
        options = self._options
        self._numbers.survey(free, self._dated)
        free = [i for i in free if not self._is_filler(i)]
        if slots := self._slots(free):
            others = [i for i in free if i not in slots.positions]
            return Layout("daily", slots.positions, self._meter(others, spare=0), slots)
        if options.layout == "daily":
            raise InputError(
                'layout = "daily" needs a column of dates and one for each slot, '
                'with names such as "00:30" or "h1".'
            )
        value = self._table.require(options.value, "value") if options.value else None
        if self._table.is_melted and value is None:
            value = len(self._columns) - 1
        free = [i for i in free if i != value]
        meter = (
            None if options.layout == "wide" else self._meter(free, spare=1 if value is None else 0)
        )
        if value is not None:
            return Layout("long", (value,), meter)
        numeric = [i for i in free if i != meter and i not in self._rows.conditions]
        numeric = list(filter(self._holds_readings, numeric))
        if not numeric:
            cure = "Set value to the one that should."
            for i in free[:_FEW_COLUMNS]:
                if unit := self._numbers.allow_unit(i):
                    cure = f'The cells of "{self._columns[i]}" carry the unit "{unit}". Remove it.'
            raise InputError(f"none of the columns {listing(self._columns)} holds readings. {cure}")
        if meter is not None or options.meter or options.layout == "long":
            return Layout("long", (self._value(numeric, meter),), meter)
        return Layout("wide", self._wide(numeric))

    def _slots(self, free: list[int]) -> Slots | None:
        options = self._options
        if options.layout in ("wide", "long") or options.value or not self._only_dates:
            return None
        slots = find_slots(self._columns, free)
        if slots is None or slots.is_certain or options.layout or options.meter:
            return slots
        if self._meter([i for i in free if i not in slots.positions], spare=1) is not None:
            return slots
        if not slots.prefix:
            raise InputError(
                f"its {len(slots.positions)} numbered columns could be the slots of a day or "
                'meters. Set layout = "daily" or "wide".'
            )
        return None

    def _meter(self, free: list[int], spare: int) -> int | None:
        """The column of ids among `free`, of which `spare` are needed for readings."""
        if given := self._options.meter:
            return None if given == FILE_NAME else self._table.require(given, "meter")
        if len(free) <= spare:
            return None
        certain = [i for i in free if headings.means_meter(self._columns[i])]
        if certain := [i for i in certain if not self._holds_measures(i)]:
            return self._only([i for i in certain if self._splits(i)] or certain)
        if spare and len(free) <= _FEW_COLUMNS:
            serials = list(filter(self._holds_serials, free))
            serials = [i for i in serials if self._splits(i) or not self._times_repeat]
            if serials and len(serials) < len(free):
                return self._only(serials)
        texts = [i for i in free if self._numbers.share(i) < 0.9]
        places = [i for i in free if headings.means_place(self._columns[i])]
        places = [i for i in places if i in texts or self._holds_codes(i)]
        others = [
            i
            for i in (texts if spare else free)
            if i not in self._rows.conditions and not headings.means_remark(self._columns[i])
        ]
        if self._times_repeat:
            splitting = list(filter(self._splits, places)) or list(filter(self._splits, others))
            return self._only(splitting or places)
        # With no two meters at one time so far, a lone label beside a lone number is an id.
        lone = [i for i in others if i in texts and len(free) == spare + 1]
        return self._only([i for i in places or lone if self._comes_in_runs(i)] or places)

    def _only(self, candidates: list[int]) -> int | None:
        if len(candidates) > 1:
            columns = [self._table.label(i) for i in candidates[:100]]
            raise InputError(
                f'{listing(columns)} could each name the meter. Set meter = "{columns[0]}", '
                "for instance."
            )
        return candidates[0] if candidates else None

    def _value(self, numeric: list[int], meter: int | None) -> int:
        if len(numeric) > 1:
            numeric = [i for i in numeric if self._numbers.share(i) > 0.5] or numeric
        named = [i for i in numeric if headings.means_reading(self._columns[i])]
        rivals = [self._columns[i] for i in numeric]
        rivals = [name for name in rivals if not headings.means_other_quantity(name)]
        if rivals and len(named) == 1 and self._columns[named[0]] in headings.other_flows(rivals):
            named = []  # Beside "Import", "Export kWh" is not the load for having a unit.
        exact = [i for i in named if self._columns[i] == "y"]
        for candidates in (numeric, named, exact):
            if len(candidates) == 1:
                return candidates[0]
        is_lone_id = meter is not None and not self._options.meter and self._variety(meter) == 1
        raise self._unclear_value(numeric, [self._columns[meter or 0]] if is_lone_id else ())

    def _wide(self, numeric: list[int]) -> tuple[int, ...]:
        columns = [self._columns[i] for i in numeric]
        if "" in columns:
            raise InputError(f"column {numeric[columns.index('')] + 1} has readings but no name.")
        if len(columns) == 1 or self._options.layout:
            return tuple(numeric)
        filled = [i for i in numeric if self._numbers.share(i) > 0]
        if len(filled) == 1 and headings.means_reading(self._columns[filled[0]]):
            return tuple(filled)
        is_few = len(columns) <= _FEW_COLUMNS
        is_odd = headings.means_other_quantity if is_few else headings.means_only_other_quantity
        if odd := list(filter(is_odd, columns)):
            raise self._unclear_value(numeric, odd)
        flows = headings.other_flows(columns) if is_few else []
        if any(map(headings.means_only_flow, flows)):
            raise self._unclear_value(numeric, flows)
        # Columns that share a name are duplicates, or conflict. "kWh" and "kW" are one meter's.
        measures = list(filter(headings.means_only_reading, columns))
        if len(measures) == 1 or len(set(measures)) > 1:
            raise self._unclear_value(numeric)
        blank = [self._columns[i] for i in numeric if is_few and i not in filled]
        weather = list(filter(recognize, columns)) if len(columns) <= _MOST_SEARCHED else []
        weather = [name for name in weather if not _ALSO_A_PLACE.fullmatch(name)]
        for names, doubt in (
            (blank, "it starts with no readings"),
            (weather, "it is named like weather"),
        ):
            if names:
                self._job.note(
                    "columns",
                    f"read {listing(names)} as a meter, though {doubt}. Set drop = "
                    f'[{listing(names)}] to leave it out, or layout = "wide" if it is a meter.',
                )
        return tuple(numeric)

    def _unclear_value(self, numeric: list[int], odd: Sequence[str] = ()) -> InputError:
        columns = [self._columns[i] for i in numeric]
        likely = max(
            numeric,
            key=lambda i: (
                self._columns[i] not in odd,
                not headings.flow_of(self._columns[i]),
                headings.means_reading(self._columns[i]),
            ),
        )
        shown = [*map(self._table.label, numeric[:5]), *columns[5:]]
        drop = (
            f"drop = [{listing(odd, _FEW_COLUMNS)}] to leave out what is not load, " if odd else ""
        )
        return InputError(
            f"it is not clear which of {listing(shown)} is the load. "
            f'Set value = "{self._table.label(likely)}", for instance, {drop}or layout = "wide" if '
            f"each is a meter.{_weather_offer(columns)}"
        )

    def _holds_readings(self, position: int) -> bool:
        """A blank column may be a meter with no readings, unless it is there for remarks."""
        share = self._numbers.share(position)
        return share > 0 or (np.isnan(share) and not headings.means_remark(self._columns[position]))

    def _labels(self, position: int) -> tuple[np.ndarray, list[str]]:
        codes, labels = read_labels(self._table.sample(position))
        return codes[self._dated], labels

    def _variety(self, position: int) -> int:
        return len(pd.unique(self._labels(position)[0]))

    def _splits(self, position: int) -> bool:
        """Whether the column tells apart rows that have the same time."""
        codes, labels = self._labels(position)
        return len(pd.unique(self._at[self._dated] * len(labels) + codes)) >= 1.4 * self._times

    def _holds_codes(self, position: int) -> bool:
        """Whether a column of numbers looks like ids: whole, and few."""
        codes, labels = self._labels(position)
        used = [labels[code] for code in pd.unique(codes)]
        few = (
            self._times_repeat
            or len(used) == 1
            or headings.plain(self._columns[position])[-3:] == " id"
        )
        return few and all(label.isdigit() for label in used)

    def _holds_serials(self, position: int) -> bool:
        """Whether it repeats long or zero-padded whole numbers, as no meter's readings would."""
        if self._numbers.share(position) != 1 or self._times < 3:
            return False
        # Writing out every reading as a label is slow, and most columns plainly do not repeat.
        sample = self._table.sample(position)
        if 2 * len(sample.unique()) > len(sample):
            return False
        codes, labels = self._labels(position)
        used = [labels[code] for code in pd.unique(codes)]
        is_repeated = 3 * len(used) <= len(codes) and (len(used) == 1 or self._times_repeat)
        return is_repeated and all(map(_SERIAL.fullmatch, used))

    def _holds_measures(self, position: int) -> bool:
        """Whether it has a different fraction at each time, as a meter called "Meter" would."""
        if self._times_repeat or self._variety(position) == 1:
            return False
        return self._numbers.share(position) == 1 and "." in "".join(self._labels(position)[1])

    def _comes_in_runs(self, position: int) -> bool:
        """Whether each label has one stretch of rows, as ids do and flags do not."""
        return int(np.count_nonzero(np.diff(self._labels(position)[0]))) < self._variety(position)

    def _is_filler(self, position: int) -> bool:
        """Whether the column repeats the calendar, numbers the rows, or is nameless and blank."""
        name = self._columns[position]
        is_id = headings.plain(name) == "id" and self._times > 1
        if not (is_id or headings.means_nothing(name)):
            return headings.means_calendar(name) and not self._options.layout
        codes, labels = self._labels(position)
        cells = [labels[code] for code in codes]
        if not all(map(str.isdecimal, cells)):
            return not any(cells)
        return len(set(cells)) == len(cells) or (bool(name) and not is_id)
