"""A forecast for every meter, under those of the groups, for more meters than one machine holds.

The groups keep their forecasts. A leaf's meters then share its gap to their sum by their variances,
which is weighted least squares with the groups fixed, and needs only sums over the meters.
"""

import pickle
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import repeat
from pathlib import Path

import attrs
import numpy as np
import pandas as pd

from hplug_core.backtest.meter_blocks import (
    TABLES,
    Common,
    MeterBlock,
    finish_block,
    forecast_block,
)
from hplug_core.errors import InputError, WriteError
from hplug_core.files.load.aligned import Aligned
from hplug_core.meters.sources import in_blocks
from hplug_core.plugins.registry import Registry
from hplug_core.protocols import Array, Indices
from hplug_core.results.results import Results
from hplug_core.runtime.atomic import check_folder
from hplug_core.runtime.cluster import Held
from hplug_core.runtime.progress import track
from hplug_core.runtime.workers import current_workers
from hplug_core.scores.accuracy import Errors
from hplug_core.study.loading import LoadedStudy, Problem
from hplug_core.study.tables import Structure

BLOCK = 256
"""The meters that are run together, and share a calibration. Fixed, so that no result depends on
the workers."""
Pooled = dict[int | None, Errors]


def check_study(loaded: LoadedStudy) -> None:
    if loaded.structure.is_given or loaded.structure.shape == "side-by-side":
        raise InputError(
            "[hierarchy] must put each meter in one leaf, if each is to be forecast. Use "
            "segmentations that are crossed or nested."
        )
    if not loaded.segmenters:
        raise InputError(
            "[[segmentation]] is missing, so each meter is a node already. Name groups for the "
            "meters to add up to."
        )
    if not loaded.recipe.all_generators:
        raise InputError("[[features]] must name a generator, if each meter is to be forecast.")


@contextmanager
def replacing_tables(folder: Path) -> Iterator[Path]:
    """Give an empty folder that the workers see, which then takes the place of this one."""
    check_folder(folder)
    if folder.is_dir() and (other := {path.name for path in folder.iterdir()} - set(TABLES)):
        raise InputError(f'{folder} holds "{min(other)}", and would be replaced. Choose another.')
    folder = folder.resolve()
    draft = folder.with_name(f".{folder.name}-{uuid.uuid4().hex}")
    try:
        draft.mkdir(parents=True)
        if (cluster := current_workers().cluster) and not cluster.all_find(draft.is_dir, True):
            raise InputError(f"Not every worker sees {folder}. Choose a folder that they share.")
        yield draft
        shutil.rmtree(folder, ignore_errors=True)
        draft.rename(folder)
    except OSError as error:
        raise WriteError(f"{folder} cannot be written: {error}") from error
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def forecast_each_meter(result: Results, folder: Path) -> pd.DataFrame:
    """Write the meters' tables in parts, and give their pooled accuracy."""
    loaded, meters, hierarchy = result._loaded, result._trained.engine.meters, result.hierarchy
    sources, rows = loaded.sources, result._issued.rows
    source = Aligned.of(sources.readings, meters.ids, loaded.timeline.grid)
    total, count = np.zeros((2, sources.readings.steps))
    for own in source.each(_sums, repeat(None), "Averaging meters"):
        total, count = total + own[0], count + own[1]
    average, stop = total / np.where(count > 0, count, np.nan), int(rows.targets.max()) + 1
    problem, nonnegative = _without_meters(loaded), loaded.recipe.nonnegative
    common = Common(problem, average, stop, len(rows), result._scored, nonnegative, folder)

    leaves = meters.membership[-hierarchy.leaves :].tocsc().indices.astype(np.intp)
    places = sources.attributes.index.get_indexer(pd.Index(meters.ids))

    def blocks() -> Iterator[tuple[MeterBlock, range]]:
        for number, first in enumerate(range(0, source.count, BLOCK)):
            own = range(first, min(first + BLOCK, source.count))
            dates = None if sources.dates is None else sources.dates[places[own]]
            yield MeterBlock(number, sources.attributes.iloc[places[own]], dates, leaves[own]), own

    wanted = result._issued.outputs.forecast[:, -hierarchy.leaves :]
    run = _on_workers if source.cluster else _here
    parts = list(run(blocks(), source, common, wanted))
    tables = [
        Errors.added([part[days] for part in parts]).by_node(
            problem.recipe.levels, np.array([True])
        )
        for days in common.scored
    ]
    table = pd.concat(tables, ignore_index=True).assign(days_ahead=np.array(list(common.scored)))
    table.insert(0, "nodes", source.count)
    table.insert(0, "level", "each meter")
    return table if loaded.timeline.schedule else table.drop(columns="days_ahead")


def _sums(_: None, source: Aligned) -> Array:
    sums = np.zeros((2, source.readings.steps))
    for meters in in_blocks(range(source.count)):
        values = source.read(meters, source.offset, source.stop)
        sums += np.nansum(values, axis=0), (~np.isnan(values)).sum(axis=0)
    return sums


def _without_meters(loaded: LoadedStudy) -> Problem:
    """What is left of the study for a block, in which no meter's forecast moves another's."""
    sources, recipe, method = loaded.sources, loaded.recipe, loaded.recipe.method
    sources = attrs.evolve(
        sources,
        readings=sources.readings.shell(),
        attributes=sources.attributes.iloc[:0].copy(),
        tables=attrs.evolve(sources.tables, forecasts=None),
        dates=None,
        labels={},
    )
    recipe = attrs.evolve(
        recipe,
        reconciler=Registry().build("reconciler", "bottom-up"),
        method=attrs.evolve(method, features="own-history"),
        levels=recipe.levels or (90.0,),
        paths=0,
    )
    cleaning = attrs.evolve(loaded.cleaning, max_missing=None, min_group={})
    return Problem(sources, loaded.timeline, loaded.bands, recipe, Structure(), cleaning)


def _added(parts: Iterator[tuple[Indices, Array]], source: Aligned, wanted: Array) -> Array:
    sums = np.zeros((3, *wanted.shape))
    for leaves, own in track(parts, "Forecasting meters", -(-source.count // BLOCK)):
        sums[:, :, leaves] += own
    return sums


def _here(
    blocks: Iterator[tuple[MeterBlock, range]], source: Aligned, common: Common, wanted: Array
) -> Iterator[Pooled]:
    """One block at a time. Between its two tasks it waits on disk."""
    with tempfile.TemporaryFile() as spool:

        def parts() -> Iterator[tuple[Indices, Array]]:
            for block, rows in blocks:
                own, sums = forecast_block(block, source.part(rows), common)
                pickle.dump(own, spool)
                yield sums

        sums = wanted, _added(parts(), source, wanted)
        spool.seek(0)
        for _ in range(0, source.count, BLOCK):
            yield finish_block(None, pickle.load(spool), common, sums)


def _on_workers(
    blocks: Iterator[tuple[MeterBlock, range]], source: Aligned, common: Common, wanted: Array
) -> Iterator[Pooled]:
    cluster, waiting = source.cluster, []
    assert cluster
    shared = cluster.put(common)

    def start(block: MeterBlock, rows: range) -> Held[tuple[Indices, Array]]:
        both = source.hold(forecast_block, block, rows, shared)
        waiting.append(cluster.pick(both, 0))
        return cluster.pick(both, 1)

    parts = cluster.fetch(start(*block) for block in blocks)
    sums = cluster.put((wanted, _added(parts, source, wanted)))
    return cluster.fetch(cluster.hold(finish_block, None, own, shared, sums) for own in waiting)
