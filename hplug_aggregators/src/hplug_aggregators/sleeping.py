"""What the joint rules that mix each node's own experts share.

Their `weights` are (nodes, experts): 0 for an expert that sleeps, and summing to 1 unless all do.
"""

import numpy as np

from hplug_core import Array, Row


def normalized(mass: Array) -> Array:
    """Each row over its sum. A row of zeros stays so."""
    total = mass.sum(axis=-1, keepdims=True)
    return np.asarray(mass / np.where(total > 0, total, 1))


def mixed(row: Row, weights: Array) -> Array:
    """The weighted experts, with any shift that is followed. If all sleep, the forecast so far."""
    return np.asarray(row.forecast + (weights * _departures(row)).sum(axis=1))


def regrets(row: Row, weights: Array, y: Array, scale: Array) -> Array:
    """``2 (ŷ - y)(ŷ - x) / scale²`` for each expert x. 0 where x is NaN or y is unobserved."""
    forecast, unit = mixed(row, weights), np.where(scale > 0, scale, 1)
    slope = np.where(np.isnan(y), 0, 2 * (forecast - y) / unit**2)
    gaps = (forecast - row.forecast)[:, None] - _departures(row)
    return np.where(np.isnan(row.experts), 0, slope[:, None] * gaps)


def _departures(row: Row) -> Array:
    """Each expert less the experts' mean, and 0 where it is NaN."""
    given = ~np.isnan(row.experts)
    mean = np.nansum(row.experts, axis=1) / np.maximum(given.sum(axis=1), 1)
    return np.where(given, row.experts - mean[:, None], 0)
