"""Step three: the core's reconcilers."""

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
