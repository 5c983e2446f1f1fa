"""The size of each node's training errors, safe to divide by in any unit."""

import numpy as np

from hplug_core.errors import InputError, listing
from hplug_core.hierarchy import Hierarchy
from hplug_core.protocols import Array
from hplug_core.runtime.notices import notify

_ROUNDING = 1e-13
"""Errors below this share of a node's load are rounding noise."""


def structural_variances(hierarchy: Hierarchy) -> Array:
    """Each node's variance if the leaves' errors were equal and independent: (nodes,).

    Side by side, each partition shares the variance of the total equally among its groups.
    """
    summing = hierarchy.summing
    added, taken = summing.maximum(0), (-summing).maximum(0)
    shares = added.sum(axis=1) / (taken.sum(axis=1) + 1)
    leaves = np.full(hierarchy.leaves, np.inf)
    rows, columns = taken.nonzero()
    np.minimum.at(leaves, columns, shares[rows])
    leaves[np.isinf(leaves)] = 1
    variances: Array = summing @ leaves
    return variances if variances.min() > 0 else abs(summing).sum(axis=1)


def has_errors(observed: Array, base: Array) -> bool:
    """Whether any base forecast misses by more than rounding."""
    return bool((np.abs(observed - base) > 1e3 * _ROUNDING * np.abs(observed)).any())


def standardized_residuals(
    hierarchy: Hierarchy, observed: Array, base: Array, *, centred: bool, name: str
) -> tuple[Array, Array]:
    """Residuals over their root mean square, 0 where unknown, and each node's mean square.

    Gives (steps, nodes) and (nodes,). The mean squares are all positive. `name` is what
    messages call the reconciler.
    """
    residuals = np.subtract(observed, base, dtype=np.float64)
    known = np.isfinite(residuals)
    counts = known.sum(axis=0)
    needed = 2 if centred else 1
    measured = counts >= needed
    if not measured.any():
        raise InputError(
            f"{name} learns from past errors, so it needs at least {needed} training "
            f"{'steps' if centred else 'step'} with both an observation and a base forecast. "
            'Give forecasts for the training period too, or use "projection".'
        )
    residuals[~known] = 0
    if centred:
        residuals -= known * (residuals.sum(axis=0) / np.maximum(counts, 1))
    variances = np.einsum("tn,tn->n", residuals, residuals) / np.maximum(counts, 1)

    magnitudes = np.abs(observed).max(axis=0, where=known, initial=0)
    erring = measured & (variances > (_ROUNDING * magnitudes) ** 2)
    if not erring.any():
        notify(f"{name} saw no training error at any node, so it weighs the nodes equally.")
        return np.zeros_like(residuals), np.ones(hierarchy.size)
    # A node that never errs should hardly move, but must stay above the others' rounding.
    variances[~erring] = max(1e-8 * variances[erring].min(), 1e-12 * variances[erring].max())
    if not measured.all():
        sizes = structural_variances(hierarchy)
        variances[~measured] = np.median((variances / sizes)[erring]) * sizes[~measured]
        names = listing(hierarchy.ids[node] for node in np.flatnonzero(~measured))
        notify(
            f"{name} has no training errors for {names}, and assumes ones typical of their size."
        )
    residuals *= erring / np.sqrt(variances)
    return residuals[known.any(axis=1)], variances
