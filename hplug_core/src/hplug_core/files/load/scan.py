"""Reading a table of each layout."""

from collections.abc import Sequence
from functools import partial

import attrs
import numpy as np
import pyarrow as pa

from hplug_core.errors import InputError
from hplug_core.files.cells.clock import place, show
from hplug_core.files.cells.dates import Dates
from hplug_core.files.cells.identifiers import Roll, clean
from hplug_core.files.cells.numbers import Floats, NumberReader
from hplug_core.files.formats.table import BATCH_CELLS, Table
from hplug_core.files.job import about, quoted
from hplug_core.files.load.intake import Receiver
from hplug_core.files.load.layout import FILE_NAME, find_layout
from hplug_core.files.load.slots import Slots
from hplug_core.files.load.units import units_of
from hplug_core.files.rows import DatedRows, TimedRows
from hplug_core.protocols import Indices, Mask


class Scan:
    """One pass through a table, which hands its readings to a receiver."""

    def __init__(self, table: Table, dates: Dates, receiver: Receiver) -> None:
        self._table = table
        self._receiver = receiver
        self._job = receiver.job
        self._numbers = NumberReader(table, self._job)
        self.rows = DatedRows(table, self._job, dates, self._job.options.where)
        self._layout = find_layout(table, self.rows, self._numbers, self._job)
        self._direction = 0
        self._ids = Roll()

    @property
    def guesses_meters(self) -> bool:
        """Whether each column or row of numbers is a meter only because nothing says otherwise."""
        is_wide = self._layout.kind == "wide" or self._table.is_melted
        return is_wide and not self._job.options.layout

    @property
    def units(self) -> set[str]:
        """Those that the table's format or its headers state."""
        headers = [self._table.columns[position] for position in self._layout.values]
        return units_of([self._table.units.get(header, header) for header in headers])

    def run(self, *, may_reload: bool) -> None:
        """With `may_reload`, columns that do not fit in memory are read again when needed."""
        layout = self._layout
        if layout.kind == "wide":
            self._wide(may_reload)
        else:
            ids = [] if layout.meter is None else [layout.meter]
            for rows in self.rows.batches([*layout.values, *ids]):
                self._direction += rows.direction
                self._stacked(rows)
        self._receiver.flush(self._direction)

    def describe(self) -> dict[str, str]:
        columns, layout = self._table.columns, self._layout
        first, last = map(self._table.label, (layout.values[0], layout.values[-1]))
        return {
            **self._table.details,
            "layout": layout.kind,
            "time": ", ".join(columns[position] for position in self.rows.time.positions),
            **({} if layout.meter is None else {"meter": columns[layout.meter]}),
            "value": first if len(layout.values) == 1 else f"{first} ... {last}",
            **({"decimal": self._numbers.mark} if self._numbers.mark else {}),
        }

    def _wide(self, may_reload: bool) -> None:
        if not self._table.by_column:
            for rows in self.rows.batches(self._layout.values):
                self._direction += rows.direction
                stamps = rows.stamps.take(rows.at)
                instants = self._receiver.place(stamps)
                values = self._numbers.read(rows.arrays, self._layout.values)
                row_of = {position: i for i, position in enumerate(self._layout.values)}
                for group in self._groups(len(row_of)):
                    part = values[[row_of[position] for position in group]]
                    self._receiver.add_block(self._names(group), stamps, instants, part)
        elif len((rows := self.rows.whole([])).at):
            self._direction = rows.direction
            stamps = rows.stamps.take(rows.at)
            instants = self._receiver.place(stamps)
            # Arrow's buffers are several times the size of what it reads.
            for group in self._groups(max(BATCH_CELLS // 4 // len(rows.at), 1)):
                fetch = partial(self._columns, np.array(group), rows.kept)
                values = fetch(np.arange(len(group)))
                reload = fetch if may_reload else None
                self._receiver.add_block(self._names(group), stamps, instants, values, reload)

    def _groups(self, size: int) -> list[list[int]]:
        """The meters' columns by name, in groups within which no name repeats."""
        columns = self._table.columns
        groups: list[list[int]] = [[]]
        for position in sorted(self._layout.values, key=columns.__getitem__):
            last = groups[-1]
            if len(last) == size or (last and columns[last[-1]] == columns[position]):
                groups.append([])
            groups[-1].append(position)
        return groups

    def _names(self, positions: Sequence[int]) -> list[str]:
        return [self._table.columns[position] for position in positions]

    def _columns(self, group: Indices, kept: Mask | None, members: Indices) -> Floats:
        positions = group[members].tolist()
        with about(self._table.name):
            arrays = self._table.whole(positions)
            if kept is not None:
                mask = pa.array(kept)
                arrays = [array.filter(mask) for array in arrays]
            return self._numbers.read(arrays, positions)

    def _stacked(self, rows: TimedRows) -> None:
        """A batch of the long or the daily layout, where each row names its meter."""
        layout = self._layout
        values = self._numbers.read(rows.arrays[: len(layout.values)], layout.values)
        if layout.meter is None:
            meter_at, meters = np.zeros(len(rows.at), dtype=np.intp), [self._lone_meter()]
        else:
            meter_at, meters = self._ids.read(rows.arrays[-1])
        if not meters[0]:
            named = meter_at > 0
            if (orphans := ~named & ~np.isnan(values).all(axis=0)).any():
                time = show(rows.stamps.ticks[rows.at[orphans.argmax()]])
                column = quoted(self._table.columns[layout.meter or 0])
                raise InputError(f"the row for {time} has a reading but no id in {column}.")
            meters, meter_at, values = meters[1:], meter_at[named] - 1, values[:, named]
            rows = attrs.evolve(rows, at=rows.at[named])
        if layout.slots:
            self._daily(layout.slots, rows, meters, meter_at, values)
        else:
            instants = self._receiver.place(rows.stamps)
            self._receiver.add_cells(meters, meter_at, rows.stamps, instants, rows.at, values[0])

    def _daily(
        self, slots: Slots, rows: TimedRows, meters: list[str], meter_at: Indices, values: Floats
    ) -> None:
        timezone = self._job.options.timezone
        days, count = len(rows.stamps.ticks), len(slots.positions)
        stamps = rows.stamps.take(np.repeat(np.arange(days), count)).later(
            np.tile(slots.since_midnight, days), timezone, elapsed=slots.elapsed
        )
        stamps = attrs.evolve(stamps, ends=slots.ends)
        at = (rows.at[:, None] * count + np.arange(count)).ravel()
        if timezone and slots.prefix is not None and not slots.elapsed:
            values = _on_the_clock(values, rows, place(stamps, timezone).skipped.reshape(days, -1))
        meter_at, values = np.repeat(meter_at, count), values.T.ravel()
        if slots.elapsed:
            # The spare slots of a day that is not the longest would spill into the next day.
            next_days = rows.stamps.later(np.ones(days, "m8[D]"), timezone, elapsed=False)
            limits = np.repeat(place(next_days, timezone).early, count)
            wanted = (stamps.ticks < limits)[at] | ~np.isnan(values)
            meter_at, at, values = meter_at[wanted], at[wanted], values[wanted]
        self._direction = 1  # Within a row, time runs forward whatever the order of the days.
        self._receiver.add_cells(meters, meter_at, stamps, self._receiver.place(stamps), at, values)

    def _lone_meter(self) -> str:
        if self._job.options.meter == FILE_NAME:
            return clean(self._table.stem)
        name = self._table.columns[self._layout.values[0]]
        return name if name and self._layout.kind == "long" else "load"


def _on_the_clock(values: Floats, rows: TimedRows, skipped: Mask) -> Floats:
    """Numbered slots can run on through the hour that the clocks skip, and leave the last blank."""
    for day in np.flatnonzero(skipped.any(axis=1)):
        lost = int(skipped[day].sum())
        counted_on = (rows.at == day) & np.isnan(values[-lost:]).all(axis=0)
        counted_on &= np.nan_to_num(values[skipped[day]]).any(axis=0)
        values[np.ix_(~skipped[day], counted_on)] = values[:-lost, counted_on]
        values[np.ix_(skipped[day], counted_on)] = np.nan
    return values
