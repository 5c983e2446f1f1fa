"""Minimum trace reconciliation (Wickramasuriya, Athanasopoulos and Hyndman, 2019)."""

import attrs
import numpy as np

from hplug_core.engine.reconciliation.projection import Projection
from hplug_core.engine.reconciliation.residuals import standardized_residuals
from hplug_core.hierarchy import Hierarchy
from hplug_core.protocols import Array, Fitted

_LEAST_SHRINKAGE = 1e-6
"""Keeps W invertible when there are fewer steps than nodes, or nodes with identical errors."""


@attrs.frozen(kw_only=True)
class MinTShrink(Projection):
    """Projects in the metric of the training errors' covariance, shrunk towards its diagonal.

    The covariance is held as a diagonal plus min(steps, nodes) factors, and is never formed.
    """

    def _metric(self, hierarchy: Hierarchy, observed: Array, base: Array) -> Fitted:
        errors, variances = standardized_residuals(
            hierarchy, observed, base, centred=True, name='"mint-shrink"'
        )
        # With gaps counted as 0, unit columns keep each node's own variance and damp the rest.
        lengths = np.sqrt(np.einsum("tn,tn->n", errors, errors))
        errors /= np.where(lengths > 0, lengths, 1)
        # The triangular factor has the errors' products, in no more rows than there are nodes.
        factors = np.asarray(np.linalg.qr(errors, mode="r"))
        shrinkage = _shrinkage(errors, factors @ factors.T)
        variances /= variances.max()
        return {
            "shrinkage": shrinkage,
            "variances": np.where(lengths > 0, shrinkage, 1) * variances,
            "factors": factors * np.sqrt((1 - shrinkage) * variances),
        }


def _shrinkage(errors: Array, gram: Array) -> float:
    """Schäfer and Strimmer's (2005) Σ Var(r_ij) / Σ r_ij² over i ≠ j, with no sum over pairs.

    `errors` has columns of length 1 or 0. `gram` has the norm of its correlation matrix.
    """
    squares = np.square(errors)
    correlations = np.vdot(gram, gram) - squares.sum()
    if correlations <= 1e-12 * squares.sum():
        return 1.0
    steps = len(errors)
    products = np.square(squares.sum(axis=1)).sum() - np.vdot(squares, squares)
    variance = (steps * products - correlations) / (steps - 1)
    return float(np.clip(variance / correlations, _LEAST_SHRINKAGE, 1))
