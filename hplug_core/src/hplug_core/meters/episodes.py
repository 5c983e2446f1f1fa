"""Finding, with hindsight, the episodes that a series spent at an implausible scale.

A wrong unit multiplies every reading, from one day to the next, so the days keep their shape. A
shutdown flattens them, a new machine leaves their lows alone, and a season comes gradually or
lasts for months at a modest factor.
"""

from collections.abc import Iterator

import numpy as np

from hplug_core.meters.habits import HIGHEST, LONGEST, LOWEST, MEMORY_DAYS, STEADY, size_of
from hplug_core.protocols import Array, Indices
from hplug_core.time.masks import marked_runs

BRIEF_RISE = 7
"""A steady series does not grow by this factor for under `MEMORY_DAYS`, and then shrink again."""
RISE, FALL = 50, 70
"""No series keeps its shape while it moves by these factors."""
ANY_SHAPE = 300
EDGE_DAYS = 14


def episodes(values: Array, day: Indices, extremes: Array) -> Iterator[tuple[int, slice, bool]]:
    """Each episode's series, its steps, and whether it is too high rather than too low.

    `values` are (series, steps), `day` has each step's day, and `extremes` are (series, days, 5).
    """
    sizes = size_of(extremes)
    largest = np.fmax.reduce(sizes, axis=1)
    smallest = np.where(sizes > 0, sizes, np.inf).min(axis=1)
    for row in np.flatnonzero(largest > BRIEF_RISE * smallest).tolist():
        days = np.flatnonzero(sizes[row] > 0)
        for first, stop, factor in _odd_days(extremes[row, days]):
            # The first and the last day may be wrong only in part.
            inside, size = days[first:stop], np.abs(values[row])
            start, end = day.searchsorted([inside[0], inside[-1] + 1])
            if factor > 1:
                limit = np.median(sizes[row, inside]) / factor * np.cbrt(factor)
                wrong = start + np.flatnonzero(size[start:end] > limit)
                yield row, slice(wrong[0], wrong[-1] + 1), True
            else:
                right = np.r_[-1, np.flatnonzero(size > 2 * sizes[row, inside].max()), len(size)]
                after = right.searchsorted(start)
                yield row, slice(right[after - 1] + 1, right[after]), False


def _odd_days(extremes: Array) -> Iterator[tuple[int, int, float]]:
    """The first day, the stop and the factor of each episode. All these days have some load."""
    sizes = size_of(extremes)
    # Two votes of three: an episode between the two ends loses, however long it is.
    votes = sizes[:EDGE_DAYS], sizes[-EDGE_DAYS:], sizes[-2 * MEMORY_DAYS :]
    usual = sorted(float(_middle(part)) for part in votes)[1]
    rows, starts, stops = marked_runs(np.stack([sizes > 4 * usual, sizes < usual / 20]))
    for row, first, stop in zip(rows, starts.tolist(), stops.tolist(), strict=True):
        inside = extremes[first:stop]
        before, after = extremes[:first][-EDGE_DAYS:], extremes[stop:][:EDGE_DAYS]
        is_brief = len(after) > 0 and len(inside) < MEMORY_DAYS
        edges = ((inside[:EDGE_DAYS], before), (inside[-EDGE_DAYS:], after))
        factor = 1.0
        for odd, beside in edges:
            if len(beside) and (factor := _factor(odd, beside, is_brief)) == 1:
                break
        if factor > 1 if row == 0 else factor < 1:
            yield first, stop, factor


def _factor(odd: Array, beside: Array, is_brief: bool) -> float:
    """How many times larger the odd days are than those beside them, or 1 if that is plausible."""
    odd, beside = _middle(odd), _middle(beside)
    factor = float(max(odd[:LONGEST]) / (max(beside[:LONGEST]) or np.nan))
    low, low_beside = abs(odd[LOWEST]), abs(beside[LOWEST])
    runs = odd[LONGEST], beside[LONGEST]
    keeps_lows = low_beside * factor / 3 <= low <= low_beside * factor * 3
    keeps_shape = (keeps_lows or factor > ANY_SHAPE) and max(runs) <= 2 * min(runs) + 1
    is_steady = 0 < beside[HIGHEST] < -STEADY * beside[LOWEST]
    rise = BRIEF_RISE if is_brief and is_steady else RISE
    return factor if keeps_shape and (factor > rise or factor < 1 / FALL) else 1.0


def _middle(values: Array) -> Array:
    """The upper median along the first axis. On so few values, `np.median` is ten times slower."""
    return np.asarray(np.sort(values, axis=0)[len(values) // 2])
