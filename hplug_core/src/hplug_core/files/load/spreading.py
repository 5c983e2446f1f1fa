"""Reading load on the workers: a task scans each file, and others regroup the readings by meter."""

import zlib
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from functools import partial

import attrs
import numpy as np
import pandas as pd

from hplug_core.errors import InputError
from hplug_core.files.cells.clock import Ticks
from hplug_core.files.formats.sources import Source, SourceTables
from hplug_core.files.formats.streams import File
from hplug_core.files.job import Job, about
from hplug_core.files.load.partitioned import Notes, PartitionedStore, Relay, with_notes
from hplug_core.files.load.reader import Survey, read_load, scan_tables, settle
from hplug_core.files.load.readings import Readings
from hplug_core.files.load.resampling import as_load
from hplug_core.files.load.store import Store, check_size
from hplug_core.files.options import ReadOptions
from hplug_core.meters.sources import partition_rows
from hplug_core.protocols import Indices
from hplug_core.runtime.calls import Call
from hplug_core.runtime.notices import notify
from hplug_core.runtime.partitions import Partitions
from hplug_core.runtime.progress import track
from hplug_core.runtime.workers import current_workers

LARGEST_FILE = 2**30
"""A worker holds all the readings of the file that it scans."""

Stamp = tuple[int, int]
"""A Parquet file's size, and the checksum of its end, where its statistics are."""


@attrs.frozen(eq=False)
class _ScannedFile:
    """All that the client learns of a file."""

    meters: tuple[str, ...]
    times: Ticks
    rows_per_time: Indices
    survey: Survey
    notes: Notes


def spread_load(source: Source, options: ReadOptions) -> Readings:
    """As `read_load`, but the readings stay on the job's workers, if those can read the files."""
    if current_workers().are_local:
        return read_load(source, options)
    tables = SourceTables(source, "load", options)
    job = tables.job
    stamps = [_stamp(file) for file in tables.files]
    if obstacle := _obstacle(tables, stamps):
        store, survey = scan_tables(tables, may_reload=len(tables) == 1)
        native = settle(PartitionedStore.of(store), survey, job, None)
        if len(partition_rows(len(native.meters))) > 1:
            notify(f"The load is read and summed here, and not on the workers: {obstacle}")
        with about(job.name):
            return as_load(native, job)

    native = settle(*_scan_apart(tables, stamps), job, None)
    if not (options.step or options.cumulative):
        return native
    convert = partial(_as_load, native.without_meters(), Relay.of(job))
    stores, results = native.store.stores.map_and_keep(convert)
    load = native.store.tell(results, job)[0]
    return load.with_store(attrs.evolve(native.store, stores=stores))


def _obstacle(tables: SourceTables, stamps: list[Stamp | None]) -> str | None:
    """Why the workers cannot read these tables, if they cannot."""
    if len(stamps) < len(tables) or None in stamps:
        return "they read only Parquet files."
    for file, stamp in zip(tables.files, stamps, strict=True):
        if stamp and stamp[0] > LARGEST_FILE:
            return f"{file.name} is too large for one task. Split it into files under 1 GB."
    file = tables.files[-1].absolute()
    if not current_workers().all_find(partial(_stamp, file), stamps[-1]):
        return f"not all of them see {file.name}. Put it in a shared folder, or at a URL."
    return None


def _stamp(file: File) -> Stamp | None:
    """None if it is not a plain Parquet file."""
    with about(file.name), file.path.open("rb") as stream:
        size = stream.seek(0, 2)
        stream.seek(max(size - 2**16, 0))
        end = stream.read()
    return (size, zlib.crc32(end)) if end.endswith(b"PAR1") and not file.member else None


def _scan_apart(
    tables: SourceTables, stamps: Sequence[Stamp | None]
) -> tuple[PartitionedStore, Survey]:
    job = tables.job
    sources = [tables.only(number, Relay.of(job)) for number in range(len(tables))]
    files, scans = Partitions.on_workers(sources).map_and_keep(_scan, stamps)

    surveys, meters_by_file = [], []
    ids: dict[str, str] = {}
    lists: dict[tuple[str, ...], tuple[str, ...]] = {}
    rows_per_time = pd.Series([], pd.Index([], dtype="M8[us]"), np.int64)
    for scanned in track(scans, "Reading", len(tables)):
        for topic, text in scanned.notes:
            job.note(topic, text)
        surveys.append(scanned.survey)
        # Files that are split by time repeat their meters, which are kept once.
        file_meters = tuple(ids.setdefault(meter, meter) for meter in scanned.meters)
        meters_by_file.append(lists.setdefault(file_meters, file_meters))
        counts = pd.concat([rows_per_time, pd.Series(scanned.rows_per_time, scanned.times)])
        rows_per_time = counts.groupby(level=0, sort=False).sum()
    meters = tuple(sorted(ids))
    times = rows_per_time.index.to_numpy()
    with about(job.name):
        survey = Survey.join(surveys)
        check_size(len(meters), len(times))

    # A file is cut where it lies, so that only a partition's own readings move.
    partitions, joins = partition_rows(len(meters)), []
    for rows in partitions:
        first, last = meters[rows[0]], meters[rows[-1]]
        cuts = [
            Call(Store.between, file, first, last)
            for file, file_meters in zip(files.parts, meters_by_file, strict=True)
            if bisect_left(file_meters, first) < bisect_right(file_meters, last)
        ]
        joins.append(Call(Store.join, times, *files.with_parts(cuts).kept().parts))
    stores = files.with_parts(joins).kept()
    size = max(map(len, partitions), default=1)
    return PartitionedStore(meters, times, np.asarray(rows_per_time), stores, size), survey


def _scan(source: SourceTables, stamp: Stamp) -> tuple[Store, _ScannedFile]:
    job = Relay.of(source.job)
    tables = source.only(0, job)
    if _stamp(tables.files[0]) != stamp:
        raise InputError(
            f"{tables.files[0].name} is not on a worker what it was on the client. Run again once "
            "it is no longer being written."
        )
    store, survey = scan_tables(tables, may_reload=False)
    scanned = _ScannedFile(store.meters, store.times, store.rows_per_time, survey, job.notes)
    return store.between(), scanned


def _as_load(native: Readings, job: Job, store: Store) -> tuple[Store, tuple[Readings, Notes]]:
    """A store at the study's step, and the readings that describe it, with no meters."""

    def convert(store: Store, job: Job) -> Readings:
        return as_load(native.with_store(PartitionedStore.of(store)), job)

    load, notes = with_notes(convert, job, store)
    (converted,) = load.store.stores.values()
    return converted.between(), (load.without_meters(), notes)
