"""The two tasks of a block of meters: forecast each one, and then make them add up.

Between the two, all that leaves the block is what it adds to each of the hierarchy's leaves.
"""

from pathlib import Path

import attrs
import numpy as np
import pandas as pd
from scipy import sparse

from hplug_core.files.load.aligned import Aligned
from hplug_core.files.parts import write_parquet
from hplug_core.forecasts.days import Days
from hplug_core.forecasts.outputs import Issued
from hplug_core.hierarchy import Hierarchy
from hplug_core.meters.as_sent import AsSent
from hplug_core.meters.roster import NEVER
from hplug_core.protocols import Array, Indices
from hplug_core.results.issue_tables import IssueTables
from hplug_core.results.step_tables import issued_table
from hplug_core.runtime.notices import muted
from hplug_core.runtime.workers import current_workers, using
from hplug_core.scores.accuracy import Errors
from hplug_core.study.fitting import fit_engine
from hplug_core.study.loading import Problem
from hplug_core.study.preparation import prepare
from hplug_core.time.grid import Grid

TABLES = ("forecasts", "daily", "scores")
_COLUMNS = ("y", "benchmark", "aggregation", "forecast")
_METERS = slice(2, None)
"""A block's first two nodes are its total and the average meter."""


@attrs.frozen(eq=False)
class BlockSetting:
    """What all blocks are run with."""

    problem: Problem
    """With no meters."""
    average: Array
    """The mean of all meters' readings. Every block has it as one more meter, with a blank id, so
    that it has a shape to lend to newcomers, and can tell silent meters from a silent feed."""
    stop: int
    rows: int
    """How many of the last forecasts are kept."""
    scored: dict[int | None, Indices | slice]
    nonnegative: bool
    folder: Path


@attrs.frozen(eq=False)
class MeterBlock:
    """What a study knows of one block's meters, beside their readings."""

    number: int
    attributes: pd.DataFrame
    dates: Indices | None
    leaves: Indices
    """The leaf of the hierarchy that each meter is in."""


@attrs.frozen(eq=False)
class Unreconciled:
    """A block's forecasts, before they are made to add up to the leaves'."""

    number: int
    hierarchy: Hierarchy
    issued: Issued
    as_sent: list[AsSent]
    leaves: Indices
    """For the meters in the order of their nodes."""

    def terms(self, nonnegative: bool) -> Array:
        """Each meter's forecast, its variance up to a factor, and 1: (3, rows, meters)."""
        outputs = self.issued.outputs
        forecast = outputs.forecast[:, _METERS]
        width = outputs.margins[:, :, 0, _METERS].sum(axis=1)
        forecast = forecast.clip(0) if nonnegative else forecast
        return np.stack([forecast, width**2, np.ones(width.shape)])


def forecast_block(
    source: Aligned, block: MeterBlock, common: BlockSetting
) -> tuple[Unreconciled, tuple[Indices, Array]]:
    """Also give the leaves that its meters are in, and their sums of `terms`: (3, rows, leaves)."""
    problem = _problem(block, source, common)
    # The groups' run has told of all these readings.
    with muted(), using(current_workers().local):
        prepared = prepare(problem, common.stop)
        trained = fit_engine(problem, prepared, common.stop, keeps_models=False)
    engine, issued = trained.engine, trained.issued[-common.rows :]
    leaves = block.leaves[engine.meters.membership[_METERS].indices - 1]
    forecasts = Unreconciled(block.number, engine.hierarchy, issued, trained.as_sent, leaves)
    distinct, which = np.unique(leaves, return_inverse=True)
    members = sparse.csr_array((np.ones(len(which)), (np.arange(len(which)), which)))
    return forecasts, (
        distinct,
        np.stack([term @ members for term in forecasts.terms(common.nonnegative)]),
    )


def finish_block(
    block: Unreconciled, common: BlockSetting, leaf_forecasts: Array, leaf_terms: Array
) -> dict[int | None, Errors]:
    """Write the block's tables, and give its errors, pooled, by days ahead.

    `leaf_forecasts` is (rows, leaves), and `leaf_terms` has their sums of `terms` over all blocks.
    """
    recipe, timeline, ids = common.problem.recipe, common.problem.timeline, block.hierarchy.ids
    wanted = leaf_forecasts[:, block.leaves]
    total, variances, count = leaf_terms[:, :, block.leaves]
    forecast, variance, _ones = block.terms(common.nonnegative)
    share = np.divide(variance, variances, out=1 / count, where=variances > 0)
    if common.nonnegative:  # Taking away in proportion leaves nothing negative.
        np.divide(forecast, total, out=share, where=total > wanted.clip(0))
    final = block.issued.outputs.forecast.copy()
    final[:, _METERS] = forecast + share * (wanted - total)
    issued = _moved(block.issued, final, timeline.grid, 0 if common.nonnegative else -np.inf)

    tables = {"forecasts": issued_table(issued, ids, timeline, recipe, _COLUMNS, _METERS)}
    for sent in block.as_sent:
        y = sent.laid_over(issued.outputs.y, issued.rows.targets, range(len(ids)))
        tables["forecasts"]["y"] = y[:, _METERS].T.ravel()
    wholes = IssueTables(recipe, block.hierarchy, timeline, issued)
    if wholes.days is not None and len(wholes.days.rows):
        tables["daily"] = wholes.daily(observed=True)
    errors = {days: Errors.of(issued[rows], timeline.grid) for days, rows in common.scored.items()}
    scores = {
        days: part.by_node(recipe.levels).set_axis(list(ids)) for days, part in errors.items()
    }
    tables["scores"] = pd.concat(scores.values()).reset_index(names="unique_id")
    if timeline.schedule:
        tables["scores"]["days_ahead"] = np.repeat(np.array(list(scores)), len(ids))
    for name, table in tables.items():
        (common.folder / name).mkdir(exist_ok=True)
        rows = table[table["unique_id"].isin(ids[_METERS])]
        write_parquet(iter([rows]), common.folder / name / f"part-{block.number:05}.parquet")
    return {days: part.summed(_METERS) for days, part in errors.items()}


def _problem(block: MeterBlock, source: Aligned, common: BlockSetting) -> Problem:
    values = source.read(np.arange(source.count), source.offset, source.stop)
    ids, dates = ["", *block.attributes.index], block.dates
    readings = source.readings.of_blocks([(ids, np.vstack([common.average, values]))])
    sources = attrs.evolve(
        common.problem.sources,
        readings=readings,
        attributes=block.attributes.reindex(ids, fill_value=""),
        dates=None if dates is None else np.vstack([[-NEVER, NEVER], dates]),
    )
    return attrs.evolve(common.problem, sources=sources)


def _moved(issued: Issued, forecast: Array, grid: Grid, least: float) -> Issued:
    """With this forecast. The bounds, quantiles and days move along with it, down to `least`."""
    outputs, forecast = issued.outputs, forecast.clip(least)
    shift, margins = forecast - outputs.forecast, outputs.margins.copy()
    margins[:, 0] = np.minimum(margins[:, 0], forecast[:, None] - least)
    quantiles = (outputs.quantiles + shift[:, None]).clip(least)
    outputs = attrs.evolve(outputs, forecast=forecast, margins=margins, quantiles=quantiles)
    wholes, rows = issued.wholes, issued.rows
    if wholes and (days := wholes.days):
        days = days[np.isin(days.rows.issued, rows.issued)]
        dates = grid.days_of(grid.seconds_at(rows.targets))
        starts = np.flatnonzero(np.r_[True, (np.diff(dates) != 0) | (np.diff(rows.issued) != 0)])
        keys = pd.MultiIndex.from_arrays([rows.issued[starts], rows.targets[starts]])
        which = keys.get_indexer(pd.MultiIndex.from_arrays([days.rows.issued, days.rows.targets]))
        peaks = (starts[which] - days.rows.targets)[:, None] + days.peak_steps
        sums = np.add.reduceat(shift, starts)[which]
        moves = np.stack([sums, np.take_along_axis(shift, peaks, 0)], axis=1)
        bounds, quantiles = (
            (values + moves[:, :, None]).clip(least) for values in (days.bounds, days.quantiles)
        )
        point = (days.forecast + moves).clip(least)
        days = Days(days.rows, days.y, point, bounds, quantiles, days.peak_steps)
        wholes = attrs.evolve(wholes, days=days)
    return Issued(rows, outputs, wholes)
