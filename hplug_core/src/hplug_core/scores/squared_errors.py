"""The squared errors behind the scores, kept by step and by node."""

import numpy as np
import pandas as pd

from hplug_core.forecasts.outputs import STRATEGIES, Outputs
from hplug_core.hierarchy import Hierarchy
from hplug_core.scores.strategies import node_sets

BLOCK_VALUES = 1_000_000
"""Nodes are taken a block at a time, so that no array of every step and node is made."""


def squared_errors(outputs: Outputs, hierarchy: Hierarchy) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each step's sum by strategy and level, and each node's mean by strategy.

    A missing observation counts at its node's mean, so that gaps do not flatter the sum. A step at
    which a whole level is unobserved is NaN.
    """
    sets, (steps, nodes) = node_sets(hierarchy), outputs.y.shape
    members = np.zeros((nodes, len(sets)))
    for position, chosen in enumerate(sets.values()):
        members[chosen, position] = 1

    sums, observed = np.zeros((steps, len(STRATEGIES), len(sets))), np.zeros((steps, len(sets)))
    means, size = np.empty((nodes, len(STRATEGIES))), max(BLOCK_VALUES // steps, 1)
    for block in (slice(first, first + size) for first in range(0, nodes, size)):
        y = outputs.y[:, block]
        missing = np.isnan(y)
        count = steps - missing.sum(axis=0)
        observed += ~missing @ members[block]
        for position, strategy in enumerate(STRATEGIES):
            squared = (y - getattr(outputs, strategy)[:, block]) ** 2
            squared[missing] = 0
            mean = squared.sum(axis=0) / np.maximum(count, 1)
            np.copyto(squared, mean, where=missing)
            sums[:, position] += squared @ members[block]
            means[block, position] = np.where(count, mean, np.nan)

    by_step = np.where(observed[:, None], sums, np.nan).reshape(steps, -1)
    columns = pd.MultiIndex.from_product([STRATEGIES, list(sets)], names=["strategy", "level"])
    return pd.DataFrame(by_step, columns=columns), pd.DataFrame(means, columns=list(STRATEGIES))
