"""Reading load on a cluster: a task scans each file, and others regroup the readings by meter."""

import zlib
from bisect import bisect_left, bisect_right
from collections import Counter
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
from hplug_core.files.load.reader import Survey, scan_tables, settle
from hplug_core.files.load.readings import Readings
from hplug_core.files.load.resampling import as_load
from hplug_core.files.load.spread import Notes, Relay, SpreadStore
from hplug_core.files.load.store import Store, check_size
from hplug_core.files.options import ReadOptions
from hplug_core.hierarchy.nodes import natural
from hplug_core.meters import sources as meter_sources
from hplug_core.protocols import Indices
from hplug_core.runtime.cluster import Cluster, Held, pick
from hplug_core.runtime.notices import notify
from hplug_core.runtime.placement import deal, in_turns
from hplug_core.runtime.progress import track

LARGEST_FILE = 2**30
"""A worker holds all the readings of the file that it scans."""
_SUMMARIES = 8
"""Fetched at a time. If the files are split by time, each names every meter."""

Stamp = tuple[int, int]
"""A Parquet file's size, and the checksum of its end, where its statistics are."""


@attrs.frozen(eq=False)
class _Scanned:
    meters: tuple[str, ...]
    times: Ticks
    rows_per_time: Indices
    survey: Survey
    notes: Notes


def spread_load(source: Source, options: ReadOptions, cluster: Cluster) -> Readings:
    """As `read_load`, but the readings stay on the workers, if those can read the files."""
    tables = SourceTables(source, "load", options)
    job, files = tables.job, tables.files
    stamps = [_stamp(file) for file in files]
    obstacle = _obstacle(tables, stamps, cluster)
    store: Store | SpreadStore
    if obstacle:
        store, survey = scan_tables(tables, may_reload=len(tables) == 1)
    else:
        store, survey = _scan_apart(tables, stamps, cluster)
    native = settle(store, survey, job, None)
    if obstacle and len(native.meters) > meter_sources.PARTITION:
        notify(f"The load is read and summed here, and not on the workers: {obstacle}")
    if isinstance(store, SpreadStore) and (options.step or options.cumulative):
        shells, store = store.changed(_as_load, native.shell(), job)
        return shells[0].around(store)
    with about(job.name):
        return as_load(native, job)


def _obstacle(tables: SourceTables, stamps: list[Stamp | None], cluster: Cluster) -> str | None:
    if len(stamps) < len(tables) or None in stamps:
        return "they read only Parquet files."
    for file, stamp in zip(tables.files, stamps, strict=True):
        if stamp and stamp[0] > LARGEST_FILE:
            return f"{file.name} is too large for one task. Split it into files under 1 GB."
    file = tables.files[-1].absolute()
    if not cluster.all_find(partial(_stamp, file), stamps[-1]):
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
    tables: SourceTables, stamps: Sequence[Stamp | None], cluster: Cluster
) -> tuple[SpreadStore, Survey]:
    job, files = tables.job, _start_scans(tables, stamps, cluster)
    names, times, counts = dict[str, str](), pd.Index([], dtype=np.int64), np.zeros(0, np.int64)
    surveys, kinds, kind_of = [], dict[tuple[str, ...], int](), []
    summaries = cluster.ask(pick, [(1, file) for file in files], _SUMMARIES)
    for scanned in track(summaries, "Reading", len(files)):
        for note in scanned.notes:
            job.note(*note)
        surveys.append(scanned.survey)
        # Files that are split by time repeat their meters, which are kept once.
        own = tuple(names.setdefault(meter, meter) for meter in scanned.meters)
        kind_of.append(kinds.setdefault(own, len(kinds)))
        ticks = pd.Index(scanned.times.view(np.int64))
        times = times.append(ticks[~ticks.isin(times)])
        counts = np.r_[counts, np.zeros(len(times) - len(counts), np.int64)]
        counts[times.get_indexer(ticks)] += scanned.rows_per_time
    with about(job.name):
        survey, meters = Survey.join(surveys), tuple(sorted(names))
        check_size(len(meters), len(times))

    instants, listed = times.to_numpy().view("M8[us]"), list(kinds)
    parts, workers = _regroup(files, [listed[kind] for kind in kind_of], meters, instants, cluster)
    return SpreadStore(
        meters, instants, counts, cluster, parts, workers, meter_sources.PARTITION
    ), survey


def _start_scans(
    tables: SourceTables, stamps: Sequence[Stamp | None], cluster: Cluster
) -> list[Held[tuple[Store, _Scanned]]]:
    """Files whose names follow each other often share a partition, so they share a worker too."""
    workers, started = sorted(deal(cluster.threads(), [{}] * len(stamps))), {}
    names = [natural(file.name) for file in tables.files]
    by_name = sorted(range(len(names)), key=names.__getitem__)
    for place in in_turns(workers):
        number = by_name[place]
        task = tables.only(number, Relay.of(tables.job)), stamps[number]
        started[number] = cluster.hold(_scan, task, on=workers[place])
    return [started[number] for number in sorted(started)]


def _regroup(
    files: list[Held[tuple[Store, _Scanned]]],
    rolls: list[tuple[str, ...]],
    meters: tuple[str, ...],
    times: Ticks,
    cluster: Cluster,
) -> tuple[list[Held[Store]], list[str]]:
    """Each partition's readings, and the worker that is dealt it. `rolls` are the files' meters."""
    size, homes = meter_sources.PARTITION, cluster.homes(files)
    spans = [
        (own[0], own[-1]) for own in (meters[n : n + size] for n in range(0, len(meters), size))
    ]
    sources, shares = [], []
    for first, last in spans:
        counts = (bisect_right(own, last) - bisect_left(own, first) for own in rolls)
        sources.append({n: count for n, count in enumerate(counts) if count})
        shares.append(Counter[str | None]())
        for n, count in sources[-1].items():
            shares[-1][homes[n]] += count
    parts, workers = {}, deal(cluster.threads(), shares)
    for part in in_turns(workers):
        span, own, home = spans[part], sources[part], workers[part]
        # A file is cut where it lies, unless it is at hand, and cheap to move if the task does.
        inputs = [
            files[n]
            if homes[n] == home and len(rolls[n]) <= 2 * size
            else cluster.hold(_cut, span, files[n])
            for n in own
        ]
        parts[part] = cluster.hold(_join, (span, times), *inputs, on=home)
    return [parts[part] for part in sorted(parts)], workers


def _scan(task: tuple[SourceTables, Stamp]) -> tuple[Store, _Scanned]:
    job = Relay.of(task[0].job)
    tables, stamp = task[0].only(0, job), task[1]
    if _stamp(tables.files[0]) != stamp:
        raise InputError(
            f"{tables.files[0].name} is not on a worker what it was on the client. Run again once "
            "it is no longer being written."
        )
    store, survey = scan_tables(tables, may_reload=False)
    scanned = _Scanned(store.meters, store.times, store.rows_per_time, survey, job.notes)
    return store.between(), scanned


def _cut(span: tuple[str, str], file: tuple[Store, object]) -> tuple[Store, None]:
    return file[0].between(*span), None


def _join(task: tuple[tuple[str, str], Ticks], *files: tuple[Store, object]) -> Store:
    return Store.join([store.between(*task[0]) for store, _ in files], task[1])


def _as_load(store: Store, shell: Readings, job: Job) -> tuple[Readings, Store]:
    load = as_load(shell.around(store), job)
    assert isinstance(load.store, Store)
    return load.shell(), load.store.between()
