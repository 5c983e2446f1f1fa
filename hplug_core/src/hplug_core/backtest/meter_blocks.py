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
class Common:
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
    number: int
    attributes: pd.DataFrame
    dates: Indices | None
    leaves: Indices
    """The leaf of the hierarchy that each meter is in."""


@attrs.frozen(eq=False)
class Unreconciled:
    number: int
    hierarchy: Hierarchy
    issued: Issued
    as_sent: list[AsSent]
    leaves: Indices
    """For the meters in the order of their nodes."""

    def terms(self, nonnegative: bool) -> Array:
        """Each meter's forecast, its variance up to a factor, and 1: (3, rows, meters)."""
        outputs = self.issued.outputs
        forecast, width = (
            outputs.forecast[:, _METERS],
            outputs.margins[:, :, 0, _METERS].sum(axis=1),
        )
        forecast = forecast.clip(0) if nonnegative else forecast
        return np.stack([forecast, width**2, np.ones(width.shape)])


def forecast_block(
    block: MeterBlock, source: Aligned, common: Common
) -> tuple[Unreconciled, tuple[Indices, Array]]:
    """Also give the leaves that its meters are in, and their sums of `terms`: (3, rows, leaves)."""
    problem = _problem(block, source, common)
    # The groups' run has told of all these readings.
    with muted(), using(current_workers().local):
        prepared = prepare(problem, common.stop)
        trained = fit_engine(problem, prepared, common.stop, keeps_models=False)
    engine, issued = trained.engine, trained.issued[-common.rows :]
    leaves = block.leaves[engine.meters.membership[_METERS].indices - 1]
    own = Unreconciled(block.number, engine.hierarchy, issued, trained.as_sent, leaves)
    distinct, which = np.unique(leaves, return_inverse=True)
    members = sparse.csr_array((np.ones(len(which)), (np.arange(len(which)), which)))
    return own, (distinct, np.stack([term @ members for term in own.terms(common.nonnegative)]))


def finish_block(
    _: None, own: Unreconciled, common: Common, sums: tuple[Array, Array]
) -> dict[int | None, Errors]:
    """Write the block's tables, and give its errors, pooled, by days ahead.

    `sums` has each leaf's forecast, and its sums of `terms` over all blocks.
    """
    recipe, timeline, ids = common.problem.recipe, common.problem.timeline, own.hierarchy.ids
    wanted, (total, variances, count) = sums[0][:, own.leaves], sums[1][:, :, own.leaves]
    forecast, variance, _ones = own.terms(common.nonnegative)
    share = np.divide(variance, variances, out=1 / count, where=variances > 0)
    if common.nonnegative:  # Taking away in proportion leaves nothing negative.
        np.divide(forecast, total, out=share, where=total > wanted.clip(0))
    final = own.issued.outputs.forecast.copy()
    final[:, _METERS] = forecast + share * (wanted - total)
    issued = _moved(own.issued, final, timeline.grid, 0 if common.nonnegative else -np.inf)

    tables = {"forecasts": issued_table(issued, ids, timeline, recipe, _COLUMNS, _METERS)}
    for sent in own.as_sent:
        y = sent.laid_over(issued.outputs.y, issued.rows.targets, range(len(ids)))
        tables["forecasts"]["y"] = y[:, _METERS].T.ravel()
    wholes = IssueTables(recipe, own.hierarchy, timeline, issued)
    if wholes.days is not None and len(wholes.days.rows):
        tables["daily"] = wholes.daily(observed=True)
    errors = {days: Errors.of(issued[rows], timeline.grid) for days, rows in common.scored.items()}
    scores = {days: e.by_node(recipe.levels).set_axis(list(ids)) for days, e in errors.items()}
    tables["scores"] = pd.concat(scores.values()).reset_index(names="unique_id")
    if timeline.schedule:
        tables["scores"]["days_ahead"] = np.repeat(np.array(list(scores)), len(ids))
    for name, table in tables.items():
        (common.folder / name).mkdir(exist_ok=True)
        rows = table[table["unique_id"].isin(ids[_METERS])]
        write_parquet(iter([rows]), common.folder / name / f"part-{own.number:05}.parquet")
    return {days: e.summed(_METERS) for days, e in errors.items()}


def _problem(block: MeterBlock, source: Aligned, common: Common) -> Problem:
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
            (x + moves[:, :, None]).clip(least) for x in (days.bounds, days.quantiles)
        )
        point = (days.forecast + moves).clip(least)
        days = Days(days.rows, days.y, point, bounds, quantiles, days.peak_steps)
        wholes = attrs.evolve(wholes, days=days)
    return Issued(rows, outputs, wholes)
