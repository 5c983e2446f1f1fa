"""A small network that was trained once on other load, and runs in NumPy.

`clock` lays an issue's history out in local days and hours. `response` infers how the load follows
the weather, `inputs` describes each hour ahead, and `network` weighs those descriptions.

Saved states name their weights, and the weights fit only these inputs. So a change to the numbers
that these modules compute needs a new version beside the old, which must stay as it is.
"""

from hplug_features.prior.expert import Prior

__all__ = ["Prior"]
