"""Weighted least squares (Hyndman, Lee and Wang, 2016; Athanasopoulos et al., 2017)."""

from typing import Literal

import attrs
import numpy as np

from hplug_core.engine.reconciliation.projection import Projection
from hplug_core.engine.reconciliation.residuals import (
    has_errors,
    standardized_residuals,
    structural_variances,
)
from hplug_core.hierarchy import Hierarchy
from hplug_core.protocols import Array, Fitted


@attrs.frozen(kw_only=True)
class WeightedLeastSquares(Projection):
    """Projects so that the nodes with the larger errors move the more."""

    weights: Literal["structural", "variance", "auto"] = attrs.field(
        default="structural", validator=attrs.validators.in_(("structural", "variance", "auto"))
    )
    """A node's variance is its number of leaves, or its mean squared training error.

    "auto" is the latter, where a node with no forecast takes the sum of its leaves'. If training
    saw no error at all, it weighs the nodes equally.
    """

    def _metric(self, hierarchy: Hierarchy, observed: Array, base: Array) -> Fitted:
        if self.weights == "structural":
            return {"variances": structural_variances(hierarchy)}
        if self.weights == "auto":
            base = np.where(np.isnan(base), hierarchy.bottom_up(base), base)
            if not has_errors(observed, base):
                return {}
        _, variances = standardized_residuals(
            hierarchy, observed, base, centred=False, name=f'"wls" with weights = "{self.weights}"'
        )
        return {"variances": variances / variances.max()}
