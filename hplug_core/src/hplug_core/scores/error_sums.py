"""Sums of errors that add up over steps and nodes, and the figures that they give."""

import numpy as np

from hplug_core.protocols import Array, Mask

TERMS = ("count", "zeros", "load", "signed", "absolute", "relative", "squared")
MOST_ZEROS = 0.01
MOST_INFLATION = 1.5
"""A load nears zero if a larger share of it is zero, or if its MAPE over its WAPE is larger."""
BLOCK_VALUES = 50_000
"""Errors are summed a block at a time, so that no array of every step and node is made."""


def terms(y: Array, forecast: Array) -> list[np.ndarray]:
    """Each of `TERMS` for every value, and zero where either is missing."""
    error = forecast - y
    missing = np.isnan(error)
    load = np.abs(y)
    error[missing] = load[missing] = 0
    absolute = np.abs(error)
    relative = np.divide(absolute, load, out=np.zeros(load.shape), where=load > 0)
    return [~missing, ~missing & (load == 0), load, error, absolute, relative, error**2]


def row_blocks(values: Array) -> list[slice]:
    size = max(BLOCK_VALUES // values.shape[1], 1)
    return [slice(first, first + size) for first in range(0, len(values), size)]


def error_sums(y: Array, forecast: Array) -> Array:
    """(terms, nodes) from (steps, nodes)."""
    sums = np.zeros((len(TERMS), y.shape[1]))
    for rows in row_blocks(y):
        sums += [term.sum(axis=0) for term in terms(y[rows], forecast[rows])]
    return sums


def figures(sums: Array) -> dict[str, Array]:
    """From sums with the terms on the first axis. A share is a fraction, not a percentage."""
    count, zeros, load, signed, absolute, relative, squared = sums
    return {
        "mape": ratio(relative, count - zeros),
        "wape": ratio(absolute, load),
        "mae": ratio(absolute, count),
        "bias": ratio(signed, count),
        "relative_bias": ratio(signed, load),
        "mse": ratio(squared, count),
        "load": ratio(load, count),
    }


def nears_zero(sums: Array) -> Mask:
    """Whether a MAPE would mislead."""
    scores = figures(sums)
    inflated = scores["mape"] > MOST_INFLATION * scores["wape"]
    return np.asarray((sums[TERMS.index("zeros")] > MOST_ZEROS * sums[0]) | inflated)


def gain(error: Array, reference: Array) -> Array:
    """The share of the reference's error that is saved. On the naive forecast, it is the skill."""
    return 1 - ratio(error, reference)


def ratio(above: Array, below: Array) -> Array:
    """NaN where there is nothing to divide by."""
    return np.asarray(above / np.where(below > 0, below, np.nan))
