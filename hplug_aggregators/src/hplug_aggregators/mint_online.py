"""Minimum trace reconciliation, with a covariance that follows the latest errors."""

import attrs
import numpy as np
from attrs.validators import gt, le, optional

from hplug_core import Array, Fitted, Hierarchy, InputError, notify

MOST_NODES = 2_000
LEAST_SHRINKAGE = 1e-6
"""Keeps W invertible when there are fewer rows than nodes, or nodes with identical errors."""
LEAST_VARIANCE = 1e-14
"""As a share of the largest. A node that never errs hardly moves, but W stays invertible."""


@attrs.frozen(kw_only=True)
class MinTOnline:
    """Projects in the metric of the recent errors' covariance, shrunk towards its diagonal.

    With the constraints K, a forecast f becomes ``f - W Kᵀ (K W Kᵀ)⁻¹ K f``. W is the mean of
    ``e eᵀ`` over the errors e of training and since, each weighing ``forgetting ** age``, with its
    correlations multiplied by ``1 - shrinkage``. A node's errors age only when it is observed, so a
    gap keeps its variance and weakens its correlations.

    A node with no known error gets the largest variance of any, with a notice.

    >>> hierarchy, _ = Hierarchy.from_labels({"region": ["North", "South"]})
    >>> mint, load = MinTOnline(forgetting=0.5, shrinkage=1), np.array([[2.0, 1.0, 1.0]])
    >>> fitted = mint.fit(hierarchy, load, load + 1)
    >>> mint.update(fitted, hierarchy, load, load + [5, 1, 1])
    >>> mint.reconcile(fitted, hierarchy, np.array([[21.0, 1.0, 1.0]]))
    array([[4., 2., 2.]])

    References:
        Wickramasuriya, Athanasopoulos and Hyndman (2019), Optimal forecast reconciliation for
        hierarchical and grouped time series through trace minimization.
        Schäfer and Strimmer (2005), A shrinkage approach to large-scale covariance matrix
        estimation and implications for functional genomics.
    """

    forgetting: float = attrs.field(default=0.999, validator=[gt(0), le(1)])
    """A factor per row: 1 forgets nothing, and ``0.5 ** (1 / h)`` has a half-life of h rows."""
    shrinkage: float | None = attrs.field(default=None, validator=optional([gt(0), le(1)]))
    """Unless given, it is ``Σ Var(r) / Σ r²`` over the correlations r, estimated at each row."""

    def fit(self, hierarchy: Hierarchy, observed: Array, base: Array) -> Fitted:
        nodes = hierarchy.size
        if nodes > MOST_NODES:
            raise InputError(
                f'"mint-online" keeps a covariance for each pair of nodes, and takes {MOST_NODES:,}'
                f' nodes, not {nodes:,}. Use "mint-shrink", which does not form that matrix.'
            )
        fitted = {
            "counts": np.zeros(nodes),
            "products": np.zeros((nodes, nodes)),
            "squared_products": np.zeros((nodes, nodes)),
        }
        self.update(fitted, hierarchy, observed, base)
        if unknown := np.count_nonzero(fitted["counts"] == 0):
            notify(
                f'"mint-online" has no training errors for {unknown:,} of {nodes:,} nodes. '
                "Until it sees one, such a node is trusted as little as the worst."
            )
        return fitted

    def update(
        self, fitted: Fitted, hierarchy: Hierarchy, observed: Array, forecasts: Array
    ) -> None:
        errors = observed - forecasts
        known = ~np.isnan(errors)
        ages = known.sum(axis=0) - known.cumsum(axis=0)
        weights = known * self.forgetting**ages
        weighted = np.sqrt(weights) * np.where(known, errors, 0)
        fading = self.forgetting ** known.sum(axis=0)
        both_fading = np.outer(fading, fading)

        fitted["counts"] = fading * fitted["counts"] + weights.sum(axis=0)
        fitted["products"] = np.sqrt(both_fading) * fitted["products"] + weighted.T @ weighted
        fitted["squared_products"] *= both_fading
        fitted["squared_products"] += (weighted**2).T @ weighted**2

    def reconcile(self, fitted: Fitted, hierarchy: Hierarchy, forecasts: Array) -> Array:
        constraints = hierarchy.constraints
        spread = np.asarray(constraints @ self._covariance(fitted))
        gain = np.linalg.solve(np.asarray(constraints @ spread.T), spread)
        # One product per row, so that its rounding does not depend on the other rows.
        gaps = np.ascontiguousarray((constraints @ forecasts.T).T)
        return hierarchy.bottom_up(forecasts - (gaps[:, None] @ gain)[:, 0])

    def _covariance(self, fitted: Fitted) -> Array:
        """W, over the largest variance."""
        squares, counts = np.diag(fitted["products"]), fitted["counts"]
        if not squares.any():
            return np.eye(len(counts))
        variances = squares / np.maximum(counts, 1)
        variances = np.where(counts > 0, variances / variances.max(), 1)

        lengths = np.sqrt(np.where(variances > LEAST_VARIANCE, squares, 0))
        inverse = 1 / np.where(lengths > 0, lengths, np.inf)
        normalizer = np.outer(inverse, inverse)
        np.fill_diagonal(normalizer, 0)
        correlations = fitted["products"] * normalizer
        shrinkage = self.shrinkage
        if shrinkage is None:
            noise = (fitted["squared_products"] * normalizer * normalizer).sum()
            signal = (correlations**2).sum()
            shrinkage = max(noise / signal, LEAST_SHRINKAGE) if noise < signal else 1.0

        deviations = np.sqrt(np.maximum(variances, LEAST_VARIANCE))
        shrunk = (1 - shrinkage) * correlations + np.eye(len(counts))
        return np.asarray(shrunk * np.outer(deviations, deviations))
