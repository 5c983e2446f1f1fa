"""Scoring the forecasts that were issued, in place of those that the state has recomputed."""

import attrs
import numpy as np
import pandas as pd

from hplug_core.forecasts.levels import bound_columns
from hplug_core.protocols import Array, Mask
from hplug_core.scores.error_sums import terms
from hplug_core.scores.node_record import CURVES, KEPT_DAYS, days_of
from hplug_core.scores.recent import RECENT_DAYS
from hplug_core.state.file import Saved
from hplug_core.time.grid import seconds_of


@attrs.frozen(eq=False)
class Scored:
    """A state whose recent scores are the ones to show."""

    saved: Saved
    recorded_steps: int = 0
    """How many recent steps are scored as they were issued. If none is, all are recomputed."""
    unrecorded_steps: int = 0
    """The other observed steps since the first of those, which are left out."""
    daily: Array | None = None
    """A `NodeRecord`'s sums of each day: as issued, or else as recomputed."""
    is_recorded: Mask | None = None
    """Which of those days are as issued."""

    @property
    def every_day(self) -> Array:
        return self.saved.engine.scores.nodes.daily if self.daily is None else self.daily


def rescored(saved: Saved, issued: pd.DataFrame | None, load: Array) -> Scored:
    """`issued` has a forecast's columns, and `load` is (the steps that the state keeps, nodes)."""
    if issued is None or issued.empty:
        return Scored(saved)
    engine, scores = saved.engine, saved.engine.scores
    first = engine.position - len(load)
    forecast, *bounds = _on_steps(saved, issued, first, len(load))
    is_scored = ~np.isnan(forecast - load)
    if not is_scored.any():
        return Scored(saved)
    y, naive = np.where(is_scored, load, np.nan), _naive(saved, load)
    covered = [
        (low <= y) & (y <= high) for low, high in zip(bounds[::2], bounds[1::2], strict=True)
    ]
    # A level that an earlier model did not issue cannot be scored.
    covered = [
        np.where(is_scored & np.isnan(low), np.nan, hits)
        for hits, low in zip(covered, bounds[::2], strict=True)
    ]

    ages = scores.nodes.today - days_of(engine.timeline.grid, np.arange(first, engine.position))
    daily = np.zeros_like(scores.nodes.daily)
    for age in np.unique(ages[ages < KEPT_DAYS]):
        rows = ages == age
        parts = [*terms(y[rows], forecast[rows]), *terms(y[rows], naive[rows])]
        daily[-1 - age] = [part.sum(axis=0) for part in (*parts, *(hits[rows] for hits in covered))]
    is_recorded = np.asarray(daily[:, 0].any(axis=1))
    every_day = np.where(is_recorded[:, None, None], daily, scores.nodes.daily)
    if not is_recorded[-RECENT_DAYS:].any():
        return Scored(saved, daily=every_day, is_recorded=is_recorded)

    recent = slice(-len(scores.observed), None)
    has_score = np.asarray(is_scored[recent].any(axis=1))
    lower, upper = bounds[:2] or (np.full_like(load, np.nan),) * 2
    curves = np.stack([each[recent] for each in (load, forecast, lower, upper, naive)], axis=1)
    errors = np.nansum((forecast - y)[recent] ** 2, axis=1)
    as_issued = attrs.evolve(
        scores,
        observed=is_scored[recent].sum(axis=1).astype(float),
        squared=np.column_stack([scores.squared[:, 0] * has_score, errors]),
        covered=np.reshape([hits[recent].sum(axis=1) for hits in covered], (-1, len(errors))).T,
        nodes=attrs.evolve(
            scores.nodes, daily=daily, curves=curves[:, :, : scores.nodes.curves.shape[2]]
        ),
    )
    lacks_record = ~np.isnan(load[recent]).all(axis=1) & ~has_score
    return Scored(
        attrs.evolve(saved, engine=attrs.evolve(engine, scores=as_issued)),
        recorded_steps=int(has_score.sum()),
        unrecorded_steps=int(lacks_record[has_score.argmax() :].sum()),
        daily=every_day,
        is_recorded=is_recorded,
    )


def _on_steps(saved: Saved, issued: pd.DataFrame, first: int, steps: int) -> list[Array]:
    """The forecast and each bound as (steps, nodes), from the rows that the state would score."""
    timeline, ids = saved.engine.timeline, pd.Index(saved.engine.hierarchy.ids)
    grid = timeline.grid
    issued = issued.sort_values("issued", kind="stable")
    positions, is_wanted = grid.locate(pd.DatetimeIndex(issued["ds"]))
    nodes = ids.get_indexer(pd.Index(issued["unique_id"]))
    is_wanted = is_wanted & (nodes >= 0) & (positions >= first) & (positions < first + steps)
    if timeline.schedule:
        days = grid.days_of(grid.seconds_at(positions))
        days_ahead = days - grid.days_of(seconds_of(pd.DatetimeIndex(issued["issued"])))
        is_wanted &= days_ahead == timeline.headline
    rows = np.flatnonzero(is_wanted)
    rows = rows[~pd.Index(positions[rows] * len(ids) + nodes[rows]).duplicated(keep="last")]
    arrays = []
    for column in ("forecast", *bound_columns(saved.recipe.levels)):
        arrays.append(values := np.full((steps, len(ids)), np.nan))
        if column in issued:
            values[positions[rows] - first, nodes[rows]] = issued[column].to_numpy()[rows]
    return arrays


def _naive(saved: Saved, load: Array) -> Array:
    """The state's own naive forecast where it keeps that, and else the load a season before."""
    timeline, curves = saved.engine.timeline, saved.engine.scores.nodes.curves
    naive = pd.DataFrame(load).shift(timeline.steps(timeline.season)).to_numpy(copy=True)
    naive[-len(curves) :, : curves.shape[2]] = curves[:, CURVES.index("naive")]
    return naive
