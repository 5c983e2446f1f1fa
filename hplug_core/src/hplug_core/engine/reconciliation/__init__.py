"""Step three: the core's reconcilers.

The results agree with hierarchicalforecast to 1e-6, except where the definitions differ:

- The results are the same in kW as in MW, since no threshold depends on the unit. A node whose past
  errors are all zero hardly moves. In `top-down`, children that sum to zero get equal shares of
  their parent.
- A variance is taken over the steps that are known. `mint-shrink` counts a missing error as the
  node's mean error, which weakens its correlations. A node with no known error gets a variance
  typical of its size, with a notice.
- Top-down shares are scaled to sum to 1, so the total is kept even after gaps.
- `nonnegative` projects the forecasts as given; hierarchicalforecast first sets negative ones to 0.
"""

from hplug_core.engine.reconciliation.bottom_up import BottomUp
from hplug_core.engine.reconciliation.mint import MinTShrink
from hplug_core.engine.reconciliation.projection import Projection
from hplug_core.engine.reconciliation.top_down import TopDown
from hplug_core.engine.reconciliation.wls import WeightedLeastSquares

RECONCILERS: dict[str, type] = {
    "projection": Projection,
    "bottom-up": BottomUp,
    "top-down": TopDown,
    "wls": WeightedLeastSquares,
    "mint-shrink": MinTShrink,
}

__all__ = ["RECONCILERS", "BottomUp", "MinTShrink", "Projection", "TopDown", "WeightedLeastSquares"]
