"""Top-down reconciliation (Gross and Sohl, 1990; Athanasopoulos, Ahmed and Hyndman, 2009)."""

from typing import Literal, TypeAlias, get_args

import attrs
import numpy as np
from scipy import sparse

from hplug_core.errors import InputError, listing
from hplug_core.hierarchy import Hierarchy
from hplug_core.hierarchy.containment import containment
from hplug_core.protocols import Array, Fitted, Indices
from hplug_core.runtime.notices import notify

Method: TypeAlias = Literal["proportion-averages", "average-proportions", "forecast-proportions"]

_CANCELLED = 1e-12
"""A sum below this share of its terms' sizes is zero but for rounding."""


@attrs.frozen(kw_only=True)
class TopDown:
    """Keeps the total's forecast and splits it. Parts that sum to zero get equal shares."""

    method: Method = attrs.field(
        default="proportion-averages", validator=attrs.validators.in_(get_args(Method))
    )
    """A leaf's share is its mean load over the total's mean, or the mean of its share at each
    step; or each parent is split in proportion to its children's forecasts."""

    def fit(self, hierarchy: Hierarchy, observed: Array, base: Array) -> Fitted:
        if self.method == "forecast-proportions":
            return _families(hierarchy)
        if hierarchy.total is None:
            raise InputError(
                f'"top-down" with method = "{self.method}" needs a node that sums all the others. '
                'Add one, or set method = "forecast-proportions".'
            )
        return {"shares": self._past_shares(hierarchy, hierarchy.total, observed)}

    def reconcile(self, fitted: Fitted, hierarchy: Hierarchy, forecasts: Array) -> Array:
        if self.method == "forecast-proportions":
            return hierarchy.bottom_up(_split(fitted, forecasts))
        return np.outer(forecasts[:, hierarchy.total], fitted["shares"])

    def _past_shares(self, hierarchy: Hierarchy, total: int, observed: Array) -> Array:
        """Each node's share of the total, coherent and 1 at the total: (nodes,)."""
        known = np.isfinite(observed) & np.isfinite(observed[:, [total]])
        _, parents, _, partitions = containment(hierarchy.summing)
        parts = np.flatnonzero(parents.sum(axis=0) == 0)
        if unseen := [hierarchy.ids[node] for node in parts[~known[:, parts].any(axis=0)]]:
            raise InputError(
                f'"top-down" with method = "{self.method}" learns from past load, but no training '
                f"step has both the total and {listing(unseen)}. Give more history, or set "
                'method = "forecast-proportions".'
            )
        known = known[:, parts]
        load = np.where(known, observed[:, parts], 0)
        whole = np.where(known, observed[:, [total]], 0)
        if self.method == "average-proportions":
            known &= np.abs(whole) > _CANCELLED * np.abs(load).sum(axis=1, keepdims=True)
            load = np.divide(load, whole, out=np.zeros_like(load), where=known)
            whole = np.where(known, 1.0, 0.0)
        sums = whole.sum(axis=0)
        usable = np.abs(sums) > _CANCELLED * np.abs(load).sum(axis=0)
        shares = np.zeros(hierarchy.size)
        shares[parts] = np.divide(load.sum(axis=0), sums, out=np.zeros(len(parts)), where=usable)

        # Gaps, or observations that do not add up, leave shares that miss 1.
        for partition in np.unique(partitions[parts]):
            group = parts[partitions[parts] == partition]
            shares[group] = _shares(shares[None, group], np.zeros(1, np.intp))[0]
        if not usable.any():
            notify('"top-down" found a total of zero in training, so it gives equal shares.')
        coherent: Array = hierarchy.bottom_up(shares[None])[0]
        return coherent / float(coherent[total])


def _families(hierarchy: Hierarchy) -> Fitted:
    """The nodes that have a parent, top first, in runs that each sum to that parent."""
    _, parents, depths, partitions = containment(hierarchy.summing)
    child, parent = parents.nonzero()
    order = np.lexsort((partitions[child], parent, depths[child]))
    child, parent = child[order], parent[order]
    changes = (np.diff(parent, prepend=-1) != 0) | (np.diff(partitions[child], prepend=-1) != 0)
    starts = np.flatnonzero(changes)
    runs = sparse.csr_array(
        (np.ones(len(child)), child, np.append(starts, len(child))),
        shape=(len(starts), hierarchy.size),
    )
    if (runs @ hierarchy.summing - hierarchy.summing[parent[starts]]).count_nonzero() or (
        parents.sum(axis=1).max() > 1
    ):
        raise InputError(
            '"top-down" with method = "forecast-proportions" needs a tree, in which each node has '
            'one parent. Set shape = "nested", or method = "proportion-averages".'
        )
    return {"children": child, "parents": parent, "starts": starts, "depths": depths[child]}


def _split(families: Fitted, forecasts: Array) -> Array:
    """Share each parent's forecast among its children, from the top down."""
    children, parents, depths = families["children"], families["parents"], families["depths"]
    shares = _shares(forecasts[:, children], families["starts"])
    split = np.array(forecasts, dtype=np.float64)
    for depth in np.unique(depths):
        level = depths == depth
        split[:, children[level]] = split[:, parents[level]] * shares[:, level]
    return split


def _shares(values: Array, starts: Indices) -> Array:
    """Divide each run of columns by its sum, or share equally where that is zero."""
    counts = np.diff(starts, append=values.shape[1])
    sums = np.add.reduceat(values, starts, axis=1)
    cancelled = np.abs(sums) <= _CANCELLED * np.add.reduceat(np.abs(values), starts, axis=1)
    divisors = np.where(cancelled, counts, sums).repeat(counts, axis=1)
    return np.where(cancelled.repeat(counts, axis=1), 1, values) / divisors
