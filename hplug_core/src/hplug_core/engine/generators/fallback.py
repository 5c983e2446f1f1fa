"""Replacing missing base forecasts, so that no rule ever sees a NaN."""

import numpy as np
from scipy import sparse

from hplug_core.errors import counted
from hplug_core.hierarchy import Hierarchy
from hplug_core.protocols import Array
from hplug_core.runtime.notices import notify

SOURCES = {
    "other_models": "the node's other models",
    "leaves": "the sum of the node's leaves",
    "seasonal_naive": "the load a season before",
    "other_nodes": "what the other nodes imply",
}


def fill_forecasts(base: Array, naive: Array, hierarchy: Hierarchy) -> dict[str, int]:
    """Fill (steps, nodes, models) in place from the first of `SOURCES` that has a value.

    Returns how many forecasts each source gave.
    """
    counts = dict.fromkeys(SOURCES, 0)
    rows = np.flatnonzero(np.isnan(base).any(axis=(1, 2)))
    size = 4_000_000 // (base.shape[1] * base.shape[2]) + 1
    for part in (rows[start : start + size] for start in range(0, len(rows), size)):
        missing = np.isnan(base[part])
        lacking = missing.sum(axis=2)
        mean = _mean_of_models(base[part])
        for source in SOURCES:
            if source == "leaves":
                mean = np.where(np.isnan(mean), hierarchy.bottom_up(mean), mean)
            elif source == "seasonal_naive":
                mean = np.where(np.isnan(mean), naive[part], mean)
            elif source == "other_nodes":
                _imply(mean, hierarchy)
            counts[source] += int(lacking[~np.isnan(mean)].sum())
            lacking[~np.isnan(mean)] = 0
        base[part] = np.where(missing, mean[:, :, None], base[part])
    return counts


def report_fallbacks(counts: dict[str, int]) -> None:
    if total := sum(counts.values()):
        parts = ", ".join(f"{n:,} by {SOURCES[source]}" for source, n in counts.items() if n)
        notify(f"Replaced {counted(total, 'missing base forecast')}: {parts}.")


def _mean_of_models(base: Array) -> Array:
    """The mean of the models that have a forecast (NaN if none has)."""
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nansum(base, axis=2) / (~np.isnan(base)).sum(axis=2))


def _imply(forecasts: Array, hierarchy: Hierarchy) -> None:
    """Give the unknown nodes the smallest values that come nearest to adding up."""
    constraints = hierarchy.constraints.tocsc()
    for row in (forecasts[i] for i in np.flatnonzero(np.isnan(forecasts).any(axis=1))):
        unknown = np.isnan(row)
        row[unknown] = 0
        gap = -(constraints @ row)
        unit = np.abs(gap).max(initial=0) or 1.0
        row[unknown] = (
            unit * sparse.linalg.lsqr(constraints[:, unknown], gap / unit, atol=0, btol=0)[0]
        )
