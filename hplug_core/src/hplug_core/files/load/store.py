"""Collecting readings as they come, and handing them back by meter."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import groupby

import attrs
import numpy as np
import pandas as pd

from hplug_core.errors import InputError
from hplug_core.files.cells.clock import Ticks
from hplug_core.files.cells.numbers import Floats
from hplug_core.files.load.pieces import Cells, Codes, DensePiece, Scatter, rows_of
from hplug_core.protocols import Array, Indices, Mask
from hplug_core.runtime.spool import Spool, Spooled
from hplug_core.time.grid import MOST_STEPS

MOST_METERS = 5_000_000
MEMORY = 400 * 2**20
"""The bytes of readings that stay in memory."""


def check_size(meters: int, times: int) -> None:
    if meters > MOST_METERS:
        raise InputError(f"it has over {MOST_METERS:,} meters. Is meter the column of ids?")
    if times > MOST_STEPS:
        raise InputError(
            f"it has over {MOST_STEPS:,} different times. Use a shorter period or longer steps."
        )


class Collector:
    """Takes batches in any order. The meters of each must be sorted and distinct."""

    def __init__(self) -> None:
        self.table = 0
        """The number of the table that is being read."""
        self._spool = Spool(MEMORY, InputError)
        self._meters: dict[str, int] = {}
        self._pieces: list[tuple[Codes, DensePiece | Scatter]] = []
        self._last_meters: tuple[Sequence[str], Codes] = ([], np.zeros(0, dtype=np.int32))
        self._times = pd.Index([], dtype=np.int64)
        self._rows = np.zeros(0, dtype=np.int64)
        self._last_codes = np.zeros(0, np.int32)
        self._last_times: Spooled = self._last_codes

    def add_block(
        self,
        meters: Sequence[str],
        times: Ticks,
        values: Floats,
        reload: Callable[[Indices], Floats] | None = None,
    ) -> None:
        """Add `values`, (meters, distinct times). `reload` can fetch rows again from their file."""
        rows = np.where(np.isnan(values).all(axis=0), 0, len(meters))
        self._keep_block(meters, self._code_times(times, rows), values, reload)

    def add_cells(
        self,
        meters: Sequence[str],
        meter_at: Indices,
        times: Ticks,
        time_at: Indices,
        values: Floats,
    ) -> None:
        """Add one reading per row, given by its positions among `meters` and `times`."""
        if not (times[1:] > times[:-1]).all():
            times, merged = np.unique(times, return_inverse=True)
            time_at = merged[time_at]
        rows = np.bincount(time_at, minlength=len(times))
        known = ~np.isnan(values)
        if not known.all():
            meter_at, time_at, values = meter_at[known], time_at[known], values[known]
            rows[np.bincount(time_at, minlength=len(times)) == 0] = 0
        codes = self._code_times(times, rows)
        if len(meters) * len(times) <= 2 * len(values):
            block = np.full((len(meters), len(times)), np.nan, values.dtype)
            block.ravel()[meter_at * len(times) + time_at] = values
            if block.size - np.count_nonzero(np.isnan(block)) == len(values):
                self._keep_block(meters, codes, block)
                return
        # NumPy sorts 16-bit keys by radix, in linear time.
        order = np.argsort(meter_at.astype(np.min_scalar_type(len(meters))), kind="stable")
        bounds = np.r_[0, np.bincount(meter_at, minlength=len(meters)).cumsum()].astype(np.int32)
        piece = Scatter(
            bounds,
            self._spool.keep(codes[time_at[order]]),
            self._spool.keep(values[order]),
            self.table,
        )
        self._pieces.append((self._code_meters(meters), piece))

    def finish(self) -> "Store":
        meters = sorted(self._meters)
        pieces = [(codes, piece) for codes, piece in self._pieces if len(codes)]
        if meters != list(self._meters):
            rank = np.empty(len(meters), dtype=np.int32)
            rank[[self._meters[meter] for meter in meters]] = np.arange(len(meters))
            for codes in {id(codes): codes for codes, _ in pieces}.values():
                codes[:] = rank[codes]
        return Store(tuple(meters), self._times.to_numpy().view("M8[us]"), self._rows, pieces)

    def _keep_block(
        self,
        meters: Sequence[str],
        codes: Codes,
        values: Floats,
        fetch: Callable[[Indices], Floats] | None = None,
    ) -> None:
        if not np.array_equal(codes, self._last_codes):  # A wide file's blocks share them.
            self._last_codes = codes
            self._last_times = self._spool.keep(codes)
        if fetch is None or self._spool.has_room(values):
            fetch = partial(rows_of, self._spool.keep(values))
        piece = DensePiece(self._last_times, fetch, self.table)
        self._pieces.append((self._code_meters(meters), piece))

    def _code_meters(self, meters: Sequence[str]) -> Codes:
        """The batches of a file that is sorted by time all have the same meters, and share."""
        if meters is self._last_meters[0] or meters == self._last_meters[0]:
            return self._last_meters[1]
        codes = [self._meters.setdefault(meter, len(self._meters)) for meter in meters]
        check_size(len(self._meters), 0)
        self._last_meters = meters, np.array(codes, dtype=np.int32)
        return self._last_meters[1]

    def _code_times(self, times: Ticks, rows: Indices) -> Codes:
        ticks = pd.Index(times.view(np.int64))
        codes = self._times.get_indexer(ticks)
        if (new := codes < 0).any():
            codes[new] = len(self._times) + np.arange(new.sum())
            self._times = self._times.append(ticks[new])
            self._rows = np.r_[self._rows, np.zeros(new.sum(), dtype=np.int64)]
        check_size(0, len(self._times))
        self._rows[codes] += rows
        return codes.astype(np.int32)


@attrs.define(eq=False)
class Store:
    """Some meters' readings, in the pieces in which they were read."""

    meters: tuple[str, ...]
    times: Ticks
    """The time that each code stands for."""
    rows_per_time: Indices
    """Zero for a time at which every row is blank."""
    _pieces: list[tuple[Codes, DensePiece | Scatter]]
    """Each piece, with the positions of its meters, which ascend. Later pieces stand."""
    _spans: Codes = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        self._spans = np.array([meters[[0, -1]] for meters, _ in self._pieces]).reshape(-1, 2)

    @classmethod
    def join(cls, times: Ticks, *stores: "Store") -> "Store":
        """One store of all their readings, in which the codes stand for these `times`."""
        meters = sorted({meter for store in stores for meter in store.meters})
        row_of = {meter: row for row, meter in enumerate(meters)}
        ticks = pd.Index(times.view(np.int64))
        pieces = []
        for table, store in enumerate(stores):
            rows = np.array([row_of[meter] for meter in store.meters], np.int32)
            codes = ticks.get_indexer(pd.Index(store.times.view(np.int64))).astype(np.int32)
            for members, piece in store._pieces:
                recoded = attrs.evolve(piece, times=codes[piece.times[:]], table=table)
                pieces.append((rows[members], recoded))
        return cls(tuple(meters), times, np.zeros(len(times), np.intp), pieces)

    def between(self, first: str = "", last: str | None = None) -> "Store":
        """The meters from `first` to `last`, in memory, so that they can be sent."""
        start = bisect_left(self.meters, first)
        stop = len(self.meters) if last is None else bisect_right(self.meters, last)
        holders = self._holders(np.arange(start, stop))
        pieces = [(rows.astype(np.int32), piece.only(members)) for piece, members, rows in holders]
        return Store(self.meters[start:stop], self.times, self.rows_per_time, pieces)

    def by_table(self) -> Iterator["Store"]:
        """A store for each table that was read, with the same meters and codes."""
        for _, pieces in groupby(self._pieces, key=lambda entry: entry[1].table):
            yield Store(self.meters, self.times, self.rows_per_time, list(pieces))

    def assemble(self, rows: Indices, column_of: Indices, width: int) -> Array:
        """These meters, ascending and distinct, with each time code in its column (-1: nowhere)."""
        out = np.full((len(rows), width), np.nan)
        for piece, members, places in self._holders(rows):
            piece.paste(members, out, places, column_of)
        return out

    def cells(self, rows: Indices) -> Iterator[Cells]:
        """Every reading of these meters as it was given, a piece at a time."""
        for piece, members, places in self._holders(rows):
            at, times, values = piece.cells(members)
            yield places[at], times, values

    def count(self, rows: Indices, times: Mask) -> int:
        """The number of readings that were given for these meters and time codes."""
        return sum(piece.count(members, times) for piece, members, _ in self._holders(rows))

    def may_repeat(self) -> tuple[Indices, Mask]:
        """The meters, and the time codes, that could have two readings."""
        by_meter, by_time = np.zeros(len(self.meters), np.intp), np.zeros(len(self.times), np.intp)
        for meters, piece in self._pieces:
            by_meter[meters] += 1 if isinstance(piece, DensePiece) else np.diff(piece.bounds)
            np.add.at(by_time, piece.times[:], 1)
        return np.flatnonzero(by_meter > 1), by_time > 1

    def _holders(self, rows: Indices) -> Iterator[tuple[DensePiece | Scatter, Indices, Indices]]:
        """The pieces that have some of `rows`: their positions in the piece, and in `rows`."""
        if not len(rows):
            return
        wanted = rows.astype(np.int32)
        for i in np.flatnonzero((self._spans[:, 0] <= rows[-1]) & (self._spans[:, 1] >= rows[0])):
            meters, piece = self._pieces[i]
            members = meters.searchsorted(wanted).clip(max=len(meters) - 1)
            if len(places := np.flatnonzero(meters[members] == wanted)):
                yield piece, members[places], places
