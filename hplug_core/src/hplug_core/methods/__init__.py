"""The default recipe's own methods. They are plugins, and see nothing that others cannot."""

from hplug_core.methods.all_nodes import AllNodes
from hplug_core.methods.experts import OwnExperts
from hplug_core.methods.own_history import OwnHistory
from hplug_core.methods.per_node import PerNode

FEATURE_MAPS: dict[str, type] = {
    "all-nodes": AllNodes,
    "experts": OwnExperts,
    "own-history": OwnHistory,
    "per-node": PerNode,
}
