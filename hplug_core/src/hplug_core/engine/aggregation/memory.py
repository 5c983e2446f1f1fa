"""Refusing, before any work, a run whose all-nodes features would not fit in memory."""

import math
import os
from pathlib import Path

from hplug_core.engine.aggregation.learners import SHARD
from hplug_core.engine.recipe import Recipe
from hplug_core.errors import InputError

GB = 2**30


def check_memory(recipe: Recipe, nodes: int, models: int, copies: int) -> None:
    if recipe.is_joint or recipe.method.features != "all-nodes":
        return
    features = nodes * models
    copies *= len(recipe.rules)
    # A lifted convex rule holds up to six numbers per node and feature, and a ridge holds a
    # matrix per shard. The whitening needs four more matrices while it is computed.
    per_copy = max(6 * nodes * features, math.ceil(nodes / SHARD) * features**2)
    needed, available = 8 * (copies * per_copy + 4 * features**2), machine_memory()
    if needed > available / 2:
        raise InputError(
            f"All-nodes features for {nodes:,} nodes need about {needed / GB:,.0f} GB, more than "
            f"half of this machine's {available / GB:.0f} GB, since they grow with the square of "
            'the nodes. Set [method] features = "per-node", which grows in proportion.'
        )


def machine_memory() -> int:
    """The bytes of memory, or the container's limit; 16 GB where the system does not say."""
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return 16 * GB
    try:
        return min(physical, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return physical
