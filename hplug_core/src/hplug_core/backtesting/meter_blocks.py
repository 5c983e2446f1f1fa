"""The tasks of a block of meters: forecast each one, and then make them add up.

Between the tasks, all that leaves the block is what it adds to each of the hierarchy's leaves.
"""

from pathlib import Path

import attrs
import numpy as np
import pandas as pd
from scipy import sparse

from hplug_core.engine.reconciliation.signs import first_negative
from hplug_core.files.load.aligned import Aligned
from hplug_core.files.parts import write_parquet
from hplug_core.forecasts.days import Days
from hplug_core.forecasts.outputs import Issued
from hplug_core.hierarchy import Hierarchy
from hplug_core.meters.as_sent import AsSent
from hplug_core.meters.roster import NEVER
from hplug_core.protocols import Array, Indices, Mask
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
    follows_signs: bool
    """Whether a meter that has never been negative is kept from going below zero."""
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
    floored: Mask
    """(rows, meters): where the forecast must not be negative."""

    def terms(self, nonnegative: bool) -> Array:
        """Each meter's forecast, its variance up to a factor, and 1: (3, rows, meters)."""
        outputs = self.issued.outputs
        forecast = outputs.forecast[:, _METERS]
        width = outputs.margins[:, :, 0, _METERS].sum(axis=1)
        forecast = forecast.clip(0) if nonnegative else forecast
        return np.stack([forecast, width**2, np.ones(width.shape)])

    def by_leaf(self, terms: Array) -> tuple[Indices, Array]:
        """The leaves that the meters are in, and their sums of these terms: (3, rows, leaves)."""
        distinct, which = np.unique(self.leaves, return_inverse=True)
        members = sparse.csr_array((np.ones(len(which)), (np.arange(len(which)), which)))
        return distinct, np.stack([term @ members for term in terms])

    def shared_out(self, nonnegative: bool, leaf_forecasts: Array, leaf_terms: Array) -> Array:
        """The meters' forecasts, each with its share of its leaf's gap: (rows, meters)."""
        wanted = leaf_forecasts[:, self.leaves]
        total, variances, count = leaf_terms[:, :, self.leaves]
        forecast, variance, _ones = self.terms(nonnegative)
        share = np.divide(variance, variances, out=1 / count, where=variances > 0)
        if nonnegative:  # Taking away in proportion leaves nothing negative.
            np.divide(forecast, total, out=share, where=total > wanted.clip(0))
        return np.asarray(forecast + share * (wanted - total))

    def floor_terms(self, forecast: Array) -> Array:
        """How far a floored meter is below zero, how far above, and 1 for any other meter."""
        floored = self.floored
        return np.stack([(-forecast).clip(0) * floored, forecast.clip(0) * floored, ~floored])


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
    order = engine.meters.membership[_METERS].indices - 1
    floored = np.full((len(issued.rows), len(order)), common.nonnegative)
    if common.follows_signs:
        load = source.read(np.arange(source.count), source.offset, source.stop).T
        negative_from = first_negative(load, np.arange(source.offset, source.stop))
        floored = issued.rows.cutoffs[:, None] < negative_from[order]
    forecasts = Unreconciled(
        block.number, engine.hierarchy, issued, trained.as_sent, block.leaves[order], floored
    )
    return forecasts, forecasts.by_leaf(forecasts.terms(common.nonnegative))


def measure_floors(
    block: Unreconciled, common: BlockSetting, leaf_forecasts: Array, leaf_terms: Array
) -> tuple[Indices, Array]:
    """The block's leaves, and their sums of `floor_terms` once the gaps are shared out."""
    forecast = block.shared_out(common.nonnegative, leaf_forecasts, leaf_terms)
    return block.by_leaf(block.floor_terms(forecast))


def finish_block(
    block: Unreconciled,
    common: BlockSetting,
    leaf_forecasts: Array,
    leaf_terms: Array,
    leaf_floors: Array,
) -> dict[int | None, Errors]:
    """Write the block's tables, and give its errors, pooled, by days ahead.

    `leaf_forecasts` is (rows, leaves). `leaf_terms` and `leaf_floors` have their sums of `terms`
    and of `floor_terms` over all blocks.
    """
    recipe, timeline, ids = common.problem.recipe, common.problem.timeline, block.hierarchy.ids
    forecast = block.shared_out(common.nonnegative, leaf_forecasts, leaf_terms)
    # What raises meters to zero is taken from the leaf's other floored meters, in proportion. Any
    # rest comes from those that export.
    below, above, exporters = leaf_floors[:, :, block.leaves]
    taken = np.minimum(below, above)
    kept = 1 - np.divide(taken, above, out=np.zeros(above.shape), where=above > 0)
    rest = (below - taken) / np.maximum(exporters, 1)
    final = block.issued.outputs.forecast.copy()
    final[:, _METERS] = np.where(block.floored, forecast * kept, forecast - rest)
    least = np.full(final.shape, -np.inf)
    least[:, _METERS][block.floored] = 0
    issued = _moved(block.issued, final, timeline.grid, least)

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


def _moved(issued: Issued, forecast: Array, grid: Grid, least: Array) -> Issued:
    """With this forecast. The bounds, quantiles and days move along with it, down to `least`."""
    outputs, forecast = issued.outputs, forecast.clip(least)
    shift, margins = forecast - outputs.forecast, outputs.margins.copy()
    margins[:, 0] = np.minimum(margins[:, 0], (forecast - least)[:, None])
    quantiles = (outputs.quantiles + shift[:, None]).clip(least[:, None])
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
        least = least[starts[which], None]
        bounds, quantiles = (
            (values + moves[:, :, None]).clip(least[:, None])
            for values in (days.bounds, days.quantiles)
        )
        point = (days.forecast + moves).clip(least)
        days = Days(days.rows, days.y, point, bounds, quantiles, days.peak_steps)
        wholes = attrs.evolve(wholes, days=days)
    return Issued(rows, outputs, wholes)
