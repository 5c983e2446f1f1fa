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
    times = pa.array(load.times.as_unit("us"))
    labels = pa.dictionary(pa.int32(), pa.string())
    schema = pa.schema({"unique_id": labels, "ds": times.type, "y": pa.float64()})
    has_reading = np.zeros(len(times), bool)
    options = {"use_dictionary": ["unique_id", "ds"], "write_statistics": ["unique_id"]}
    with replacing(path) as draft, pq.ParquetWriter(draft, schema, **options) as writer:
        for rows in _blocks(len(load.meters), ROWS_IN_GROUP // max(len(times), 1)):
            values = load.read(rows)
            is_read = ~np.isnan(values)
            if is_read.any():
                has_reading |= is_read.any(axis=0)
                meters, steps = np.nonzero(is_read)
                names = pa.array(load.meters[rows[0] : rows[-1] + 1], pa.string())
                ids = pa.DictionaryArray.from_arrays(meters.astype(np.int32), names)
                writer.write_table(
                    pa.table([ids, times.take(steps), values[is_read]], schema=schema)
                )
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


def count_gaps(load: MeterLoad, meters: Sequence[str], steps: int) -> pd.DataFrame:
    """``meter, steps``: those of `meters` that have fewer than this many readings in the load."""
    counts = [(~np.isnan(load.read(rows))).sum(axis=1) for rows in blocks_of(load)]
    sent = pd.Series(np.concatenate(counts), pd.Index(load.meters))
    lacking = steps - (sent if load.meters == meters else sent.reindex(meters, fill_value=0))
    return lacking[lacking > 0].rename_axis("meter").reset_index(name="steps")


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
