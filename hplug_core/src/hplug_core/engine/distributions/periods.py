"""The sum and peak of each whole week and month, and of each far day, from an issue's scenarios."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import pairwise

import attrs
import numpy as np

from hplug_core.engine.context import Context
from hplug_core.engine.distributions.days import likeliest_peak, quantiles_of, sum_and_peak
from hplug_core.engine.far.issue import SCENARIOS, FarIssue
from hplug_core.forecasts.days import MEASURES, Curves, Days
from hplug_core.forecasts.levels import bound_shares
from hplug_core.forecasts.outputs import Issued, Wholes
from hplug_core.protocols import Array, Indices
from hplug_core.runtime.progress import track
from hplug_core.time.grid import Grid

NUMBERINGS: dict[str, Callable[[Indices], Indices]] = {
    "day": lambda dates: dates,
    "week": lambda dates: (dates + 3) // 7,  # From Monday: 1970 began on a Thursday.
    "month": lambda dates: dates.astype("M8[D]").astype("M8[M]").astype(np.intp),
}


def with_periods(context: Context, near: Issued, far: Mapping[int, FarIssue]) -> Issued:
    """The near forecasts joined by the far ones, with every issue's weeks and months."""
    wholes, timeline = near.wholes, context.timeline
    reaches_a_week = timeline.longest_lead >= 7 * timeline.calendar.slots - 1
    if wholes is None or wholes.days is None or not reaches_a_week:
        return near
    parts, none = [near], wholes.days[np.empty(0, np.intp)]
    periods = {"day": [wholes.days], "week": [none], "month": [none]}
    rows = near.rows
    wanted = rows.cutoffs >= timeline.training - 1
    if context.last_issue is not None:
        wanted &= rows.issued == context.last_issue
    times = np.unique(rows.issued[wanted]).tolist()
    for time in track(times, "Weeks and months", len(times)):
        first, stop = np.searchsorted(rows.issued, [time, time + 1])
        curves = near.curves[first:stop]
        if time in far:
            forecast = far[time].forecast()
            parts.append(forecast.issued)
            far_moves, far_curves = forecast.moves(forecast.count), forecast.issued.curves
            periods["day"] += _summaries(context, far_curves, far_moves, "day")
            moves = np.concatenate([_near_moves(wholes, curves, forecast.count), far_moves], axis=1)
            curves = curves.then(far_curves)
        else:
            moves = _near_moves(wholes, curves, SCENARIOS)
        for unit in ("week", "month"):
            periods[unit] += _summaries(context, curves, moves, unit)
    days, weeks, months = (Days.join(periods[unit]) for unit in NUMBERINGS)
    wholes = attrs.evolve(wholes, days=days, weeks=weeks, months=months)
    if far:
        wholes = attrs.evolve(wholes, far=partial(_far_moves, far, context.hierarchy.size))
    return attrs.evolve(Issued.join(parts), wholes=wholes)


def _far_moves(far: Mapping[int, FarIssue], nodes: int, issued: int, count: int) -> Array:
    return far[issued].forecast().moves(count) if issued in far else np.empty((count, 0, nodes))


def _near_moves(wholes: Wholes, curves: Curves, count: int) -> Array:
    """(scenarios, rows, nodes): each is a member of the weather, if any, and a precedent."""
    rows, spread = curves.rows, curves.spread
    errors = wholes.finder.errors_for(rows.issued[0], rows.targets - rows.cutoffs - 1)
    errors = errors[np.arange(count) % len(errors)]
    if wholes.members is None:
        return np.asarray(errors * spread)
    moves, spread = wholes.members.followed(rows, spread, count)
    return np.asarray(errors * spread + moves.swapaxes(0, 1))


def _summaries(context: Context, curves: Curves, moves: Array, unit: str) -> Iterator[Days]:
    """One row for each of these periods that the curves cover whole."""
    recipe, nodes = context.recipe, curves.y.shape[1]
    shares = np.r_[bound_shares(recipe.levels), recipe.quantiles]
    for period in _whole_periods(context.timeline.grid, curves.rows.targets, unit):
        curve = curves[period]
        scenarios = curve.forecast + moves[:, period]
        np.maximum(scenarios, 0, out=scenarios, where=curve.floored | recipe.nonnegative)
        outcomes = sum_and_peak(scenarios)
        forecast = sum_and_peak(curve.forecast)
        # The peak that is expected lies above the peak of the expected curve.
        forecast[1] = np.maximum(forecast[1], outcomes[:, 1].mean(axis=0))
        values = quantiles_of(outcomes, shares).reshape(1, len(MEASURES), len(shares), nodes)
        bounds, quantiles = np.split(values, [2 * len(recipe.levels)], axis=2)
        peak_steps = curve.rows.targets[likeliest_peak(scenarios)]
        y = sum_and_peak(curve.y)
        yield Days(curve.rows[:1], y[None], forecast[None], bounds, quantiles, peak_steps[None])


def _whole_periods(grid: Grid, targets: Indices, unit: str) -> list[slice]:
    """Among consecutive steps."""
    steps = np.r_[targets[0] - 1, targets, targets[-1] + 1]
    numbers = NUMBERINGS[unit](grid.days_of(grid.seconds_at(steps)))
    starts = np.flatnonzero(np.diff(numbers)).tolist()
    return [slice(first, stop) for first, stop in pairwise(starts)]
