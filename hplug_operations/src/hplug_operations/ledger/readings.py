"""Readings as Parquet files of ``unique_id, ds, y``, written and read some meters at a time."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path

import attrs
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from hplug_core import Array, MeterLoad, replacing

Positions = NDArray[np.intp]
ROWS_IN_GROUP = 2**18
CELLS_AT_ONCE = 2**24
"""A history has a file for each day, so it is read in large blocks: each one opens them all."""


def write_readings(load: MeterLoad, path: Path) -> tuple[pd.Timestamp, pd.Timestamp] | None:
    """Give the first and last step that has a reading. If none has, no file is left."""
    steps = len(load.times)
    size = min(max(ROWS_IN_GROUP // max(steps, 1), 1), len(load.meters))
    places = pa.array(np.arange(size, dtype=np.int32).repeat(steps))
    times = pa.array(load.times.as_unit("us")).take(np.tile(np.arange(steps), size))
    types = {
        "unique_id": pa.dictionary(pa.int32(), pa.string()),
        "ds": times.type,
        "y": pa.float64(),
    }
    schema = pa.schema([pa.field(name, kind, nullable=False) for name, kind in types.items()])
    has_reading = np.zeros(steps, bool)
    with (
        replacing(path) as draft,
        pq.ParquetWriter(draft, schema, write_statistics=["unique_id"]) as writer,
    ):
        for rows in _blocks(len(load.meters), size):
            values = load.read(rows)
            if not (is_read := ~np.isnan(values)).any():
                continue
            has_reading |= is_read.any(axis=0)
            names = pa.array(load.meters[rows[0] : rows[-1] + 1], pa.string())
            ids = pa.DictionaryArray.from_arrays(places[: values.size], names)
            table = pa.table([ids, times[: values.size], values.ravel()], schema=schema)
            writer.write_table(table if is_read.all() else table.filter(is_read.ravel()))
    if not has_reading.any():
        path.unlink()
        return None
    return load.times[has_reading][0], load.times[has_reading][-1]


def meters_in(files: Sequence[Path]) -> set[str]:
    meters: set[str] = set()
    for path in files:
        with pq.ParquetFile(path) as file:
            for group in range(file.num_row_groups):
                for ids in file.read_row_group(group, ["unique_id"])["unique_id"].chunks:
                    meters.update(ids.unique().to_pylist())
    return meters


def kept_readings(
    files: Sequence[Path], meters: tuple[str, ...], times: pd.DatetimeIndex
) -> MeterLoad:
    """The readings of these meters and steps, each from the last file that has it."""
    size = max(CELLS_AT_ONCE // max(len(times), 1), 1)

    @lru_cache(maxsize=1)
    def block(number: int) -> Array:
        names = meters[number * size : (number + 1) * size]
        values, index = np.full((len(names), len(times)), np.nan), pd.Index(names)
        for path in files:
            for batch in _batches(path, names[0], names[-1]):
                ids = batch["unique_id"]
                rows = index.get_indexer(ids.dictionary.to_pandas())[ids.indices.to_numpy()]
                steps = times.get_indexer(pd.DatetimeIndex(batch["ds"].to_pandas()))
                is_wanted = (rows >= 0) & (steps >= 0)
                values[rows[is_wanted], steps[is_wanted]] = batch["y"].to_numpy()[is_wanted]
        return values

    def read(rows: Positions) -> Array:
        numbers, places = np.divmod(rows, size)
        values = np.empty((len(numbers), len(times)))
        for number in np.unique(numbers).tolist():
            values[numbers == number] = block(number)[places[numbers == number]]
        return values

    return MeterLoad(meters, times, read)


def new_readings(load: MeterLoad, files: Sequence[Path], *, overrules: bool) -> MeterLoad:
    """Those that the files lack, and if the load `overrules` them, those that differ too."""
    if not files:
        return load
    kept = kept_readings(files, load.meters, load.times)

    def read(rows: Positions) -> Array:
        new, old = load.read(rows), kept.read(rows)
        return np.where(new == old if overrules else ~np.isnan(old), np.nan, new)

    return attrs.evolve(load, read=read)


def laid_over(kept: MeterLoad, added: MeterLoad) -> MeterLoad:
    """`kept` has all the meters of `added`."""
    places = pd.Index(added.meters).get_indexer(pd.Index(kept.meters))
    steps = kept.times.get_indexer(added.times)

    def read(rows: Positions) -> Array:
        values, has_more = kept.read(rows), places[rows] >= 0
        if has_more.any():
            cells = np.ix_(np.flatnonzero(has_more), steps[steps >= 0])
            new = added.read(places[rows][has_more])[:, steps >= 0]
            values[cells] = np.where(np.isnan(new), values[cells], new)
        return values

    return attrs.evolve(kept, read=read)


def between(load: MeterLoad, first: pd.Timestamp | None, stop: pd.Timestamp | None) -> MeterLoad:
    steps = slice(
        *(None if time is None else load.times.searchsorted(time) for time in (first, stop))
    )
    return MeterLoad(load.meters, load.times[steps], lambda rows: load.read(rows)[:, steps])


@attrs.frozen(eq=False)
class GapCounter:
    """Counts each meter's readings from `start` on as they are read, which spares a pass."""

    source: MeterLoad
    start: pd.Timestamp
    counts: NDArray[np.intp] = attrs.field(
        default=attrs.Factory(lambda self: np.zeros(len(self.source.meters), np.intp), True)
    )

    @property
    def load(self) -> MeterLoad:
        first = self.source.times.searchsorted(self.start)

        def read(rows: Positions) -> Array:
            values = self.source.read(rows)
            self.counts[rows] = np.count_nonzero(~np.isnan(values[:, first:]), axis=1)
            return values

        return attrs.evolve(self.source, read=read)

    def gaps(self, meters: tuple[str, ...], steps: int) -> pd.DataFrame:
        """``meter, steps``: those that had fewer than this many, once all of `load` was read."""
        counts = self.counts
        if meters != self.source.meters:
            counts = np.r_[counts, 0][pd.Index(self.source.meters).get_indexer(pd.Index(meters))]
        rows = np.flatnonzero(counts < steps)
        return pd.DataFrame({"meter": [meters[row] for row in rows], "steps": steps - counts[rows]})


def blocks_of(load: MeterLoad) -> Iterator[Positions]:
    return _blocks(len(load.meters), CELLS_AT_ONCE // 8 // max(len(load.times), 1))


def _blocks(count: int, size: int) -> Iterator[Positions]:
    size = max(size, 1)
    return (np.arange(first, min(first + size, count)) for first in range(0, count, size))


def _batches(path: Path, first: str, last: str) -> Iterator[pa.RecordBatch]:
    """Those that may hold a meter from `first` to `last`."""
    with pq.ParquetFile(path) as file:
        for group in range(file.num_row_groups):
            ids = file.metadata.row_group(group).column(0).statistics
            if not (ids and ids.has_min_max) or (ids.min <= last and ids.max >= first):
                yield from file.read_row_group(group, use_threads=False).to_batches()
