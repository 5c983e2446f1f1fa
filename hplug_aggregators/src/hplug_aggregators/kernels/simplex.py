"""The Euclidean projection onto the simplex, on SIMD vectors."""

import numpy as np

from hplug_aggregators.kernels.launch import inlined
from hplug_aggregators.kernels.simd import any_positive, full, if_positive, maximum
from hplug_aggregators.kernels.tables import Entries


@inlined
def project(weights: Entries, experts: int) -> None:
    """Michelot's method needs no sort: the level rises until no more weights fall below it."""
    top = full(-np.inf)
    for i in range(experts):
        top = maximum(top, weights[i])
    level, rising = full(-1.0), True
    while rising:
        total = count = full(0.0)
        for i in range(experts):
            point = weights[i] - top
            total += if_positive(point - level, point, 0.0)
            count += if_positive(point - level, 1.0, 0.0)
        raised = (total - 1.0) / count
        level, rising = maximum(raised, level), any_positive(raised - level)
    for i in range(experts):
        weights[i] = maximum(weights[i] - top - level, 0.0)
