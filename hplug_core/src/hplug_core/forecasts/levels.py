"""The levels of intervals and quantiles: their columns, their order, and how they are tracked."""

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from hplug_core.protocols import Array, Indices


def bound_columns(levels: Sequence[float]) -> list[str]:
    return [f"forecast-{side}-{level:g}" for level in levels for side in ("lo", "hi")]


def quantile_columns(quantiles: Sequence[float]) -> list[str]:
    return [f"forecast-q-{100 * quantile:g}" for quantile in quantiles]


def bound_shares(levels: Sequence[float]) -> Array:
    """The share of observations that should lie under each of `bound_columns`."""
    return np.array([0.5 + side * level / 200 for level in levels for side in (-1, 1)], dtype=float)


def places_among(shares: Array, wanted: Sequence[float] | Array) -> Indices:
    """Where each wanted share first stands among these, up to rounding."""
    matches = [np.abs(shares - share) < 1e-9 for share in wanted]
    return np.array([match.argmax() for match in matches], dtype=np.intp)


def gaussian(shares: Array) -> Array:
    """Gaussian quantiles, in mean absolute errors."""
    return np.asarray(np.array([NormalDist().inv_cdf(s) for s in shares]) * np.sqrt(np.pi / 2))


def strides(shares: Array) -> Array:
    """How far a tracked quantile moves for each unit of surprise: further in the thin tails."""
    return np.asarray(np.hypot(gaussian(shares), 1) / np.sqrt(shares * (1 - shares)))


def in_order(values: Array, quantiles: Sequence[float], bounds: Array, shares: Array) -> Array:
    """Sort quantiles, (rows, quantiles, nodes), and keep each between the bounds beside it.

    `bounds` is (rows, shares, nodes). Sorting never raises the summed pinball loss: Chernozhukov,
    Fernández-Val and Galichon (2010), "Quantile and probability curves without crossing".
    """
    values = np.sort(values, axis=1)
    for position, share in enumerate(shares):
        bound = bounds[:, position, None]
        under = slice(np.searchsorted(quantiles, share + 1e-9))
        over = slice(np.searchsorted(quantiles, share - 1e-9), None)
        np.minimum(values[:, under], bound, out=values[:, under])
        np.maximum(values[:, over], bound, out=values[:, over])
    return values
