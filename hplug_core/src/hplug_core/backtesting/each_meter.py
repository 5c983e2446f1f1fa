"""A forecast for every meter, under those of the groups, for more meters than one machine holds.

The groups keep their forecasts. A leaf's meters then share its gap to their sum by their variances,
which is weighted least squares with the groups fixed, and needs only sums over the meters.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import attrs
import numpy as np
import pandas as pd

from hplug_core.backtesting.meter_blocks import (
    TABLES,
    BlockSetting,
    MeterBlock,
    finish_block,
    forecast_block,
    measure_floors,
)
from hplug_core.engine.reconciliation.signs import follows_signs
from hplug_core.errors import InputError
from hplug_core.files.load.aligned import Aligned
from hplug_core.meters.sources import in_blocks, partition_rows
from hplug_core.plugins.registry import Registry
from hplug_core.protocols import Array, Indices
from hplug_core.results.results import Results
from hplug_core.runtime.atomic import replacing_files
from hplug_core.runtime.progress import track
from hplug_core.runtime.workers import current_workers
from hplug_core.scores.accuracy import Errors
from hplug_core.study.defaults import build_feature_map
from hplug_core.study.loading import LoadedStudy, Problem
from hplug_core.study.tables import Structure

BLOCK = 256
"""The meters that are run together, and share a calibration. Fixed, so that no result depends on
the workers."""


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
    """Lend a folder that the workers see. Its tables then take the place of those in this one."""
    names = {path.name for path in folder.glob("[!.]*")}
    if others := names - set(TABLES):
        raise InputError(f'{folder} holds "{min(others)}", and would be replaced. Choose another.')
    with replacing_files(folder.resolve(), [f"{table}/" for table in TABLES]) as draft:
        if not current_workers().all_find(draft.is_dir, True):
            raise InputError(f"Not every worker sees {folder}. Choose a folder that they share.")
        yield draft


def forecast_each_meter(result: Results, folder: Path) -> pd.DataFrame:
    """Write the meters' tables in parts, and give their pooled accuracy."""
    loaded, meters, hierarchy = result._loaded, result._trained.engine.meters, result.hierarchy
    sources, rows = loaded.sources, result._issued.rows
    source = Aligned.of(sources.readings, meters.ids, loaded.timeline.grid)
    common = BlockSetting(
        problem=_without_meters(loaded),
        average=_average_meter(source),
        stop=int(rows.targets.max()) + 1,
        rows=len(rows),
        scored=result._scored,
        nonnegative=loaded.recipe.nonnegative,
        follows_signs=follows_signs(loaded.recipe),
        folder=folder,
    )
    leaves = meters.membership[-hierarchy.leaves :].tocsc().indices.astype(np.intp)
    places = sources.attributes.index.get_indexer(pd.Index(meters.ids))
    blocks = (
        MeterBlock(
            number=number,
            attributes=sources.attributes.iloc[places[members]],
            dates=None if sources.dates is None else sources.dates[places[members]],
            leaves=leaves[members],
        )
        for number, members in enumerate(partition_rows(source.count, BLOCK))
    )

    readings = source.split(BLOCK)
    setting = readings.shared(common)
    unreconciled, block_sums = readings.map_and_keep(forecast_block, blocks, setting)
    wanted = result._issued.outputs.forecast[:, -hierarchy.leaves :]
    sums = _added(track(block_sums, "Forecasting meters", len(readings.parts)), wanted.shape)
    arguments = setting, readings.shared(wanted), readings.shared(sums)
    floors = _added(unreconciled.map(measure_floors, *arguments), wanted.shape)
    errors = list(unreconciled.map(finish_block, *arguments, readings.shared(floors)))

    levels = common.problem.recipe.levels
    tables = [
        Errors.added([block[days] for block in errors]).by_node(levels, np.array([True]))
        for days in common.scored
    ]
    table = pd.concat(tables, ignore_index=True).assign(days_ahead=np.array(list(common.scored)))
    table.insert(0, "nodes", source.count)
    table.insert(0, "level", "each meter")
    return table if loaded.timeline.schedule else table.drop(columns="days_ahead")


def _added(block_sums: Iterable[tuple[Indices, Array]], shape: tuple[int, ...]) -> Array:
    """The blocks' terms, summed by leaf: (3, rows, leaves)."""
    sums = np.zeros((3, *shape))
    for leaves, terms in block_sums:
        sums[:, :, leaves] += terms
    return sums


def _average_meter(source: Aligned) -> Array:
    """The mean of the readings at each step."""
    partitions = source.split()
    sums = track(partitions.map(_total_and_count), "Averaging meters", len(partitions.parts))
    total, count = sum(sums, np.zeros((2, source.readings.steps)))
    return np.asarray(total / np.where(count > 0, count, np.nan))


def _total_and_count(source: Aligned) -> Array:
    sums = np.zeros((2, source.readings.steps))
    for meters in in_blocks(source.count):
        values = source.read(meters, source.offset, source.stop)
        sums += np.nansum(values, axis=0), (~np.isnan(values)).sum(axis=0)
    return sums


def _without_meters(loaded: LoadedStudy) -> Problem:
    """What is left of the study for a block, in which no meter's forecast moves another's."""
    sources, recipe, method = loaded.sources, loaded.recipe, loaded.recipe.method
    sources = attrs.evolve(
        sources,
        readings=sources.readings.without_meters(),
        attributes=sources.attributes.iloc[:0].copy(),
        tables=attrs.evolve(sources.tables, forecasts=None),
        dates=None,
        labels={},
    )
    recipe = attrs.evolve(
        recipe,
        reconciler=Registry().build("reconciler", "bottom-up"),
        method=attrs.evolve(method, features="own-history"),
        feature_map=build_feature_map("own-history", Registry()),
        levels=recipe.levels or (90.0,),
        paths=0,
    )
    cleaning = attrs.evolve(loaded.cleaning, max_missing=None, min_group={})
    return Problem(sources, loaded.timeline, loaded.bands, recipe, Structure(), cleaning)
