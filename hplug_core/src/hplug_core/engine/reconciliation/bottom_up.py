"""Bottom-up reconciliation."""

import attrs

from hplug_core.hierarchy import Hierarchy
from hplug_core.protocols import Array, Fitted


@attrs.frozen
class BottomUp:
    """Keeps the leaves' forecasts and sums them."""

    def fit(self, hierarchy: Hierarchy, observed: Array, base: Array) -> Fitted:
        return {}

    def reconcile(self, fitted: Fitted, hierarchy: Hierarchy, forecasts: Array) -> Array:
        return hierarchy.bottom_up(forecasts)
