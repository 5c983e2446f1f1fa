"""Sums of errors that add up over steps and nodes, and the figures that they give."""

from collections.abc import Iterator

import numpy as np

from hplug_core.protocols import Array

TERMS = ("count", "zeros", "load", "signed", "absolute", "relative", "squared")
MOST_ZEROS = 0.01
MOST_INFLATION = 1.5
"""A node's load nears zero if more of it is zero, or its MAPE is more times its WAPE than this."""


def terms(y: Array, forecast: Array) -> Iterator[Array]:
    """Each of `TERMS` for every value, and zero where either is missing."""
    error = forecast - y
    missing = np.isnan(error)
    load = np.abs(y)
    error[missing], load[missing] = 0, 0
    absolute = np.abs(error)
    yield from (~missing * 1.0, (~missing & (load == 0)) * 1.0, load, error, absolute)
    yield np.divide(absolute, load, out=np.zeros(load.shape), where=load > 0)
    yield error * error


def error_sums(y: Array, forecast: Array) -> Array:
    """(terms, nodes) from (steps, nodes)."""
    sums, size = np.zeros((len(TERMS), y.shape[1])), max(50_000 // y.shape[1], 1)
    for rows in (slice(first, first + size) for first in range(0, len(y), size)):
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


def nears_zero(sums: Array) -> Array:
    """Whether a MAPE would mislead."""
    own = figures(sums)
    inflated = own["mape"] > MOST_INFLATION * own["wape"]
    return np.asarray((sums[1] > MOST_ZEROS * sums[0]) | inflated)


def ratio(above: Array, below: Array) -> Array:
    """NaN where there is nothing to divide by."""
    return np.asarray(above / np.where(below > 0, below, np.nan))
