"""The compiled replay of `Ridge`, for nodes that share their features and so one Gram matrix.

A SIMD vector first holds consecutive steps, to solve for each step's gain ``A⁻¹ ahead``, and then
nodes, whose forecasts are the gain times their moments.
"""

import numpy as np
from numba import types

from hplug_aggregators.kernels.launch import (
    COUNTER,
    MATRIX,
    VECTOR,
    Counter,
    claim,
    kernel,
    launch,
    writable,
)
from hplug_aggregators.kernels.ldl import factorize, workspace
from hplug_aggregators.kernels.simd import WIDTH, fma, full
from hplug_aggregators.kernels.tables import TABLE, blank, count_groups, entries, pack, unpack
from hplug_core import Array, State

TABLES = types.UniTuple(TABLE, 3)


def replay_shared(
    state: State,
    x: Array,
    y: Array,
    ahead: Array,
    penalty: float,
    forgetting: float,
    nugget: float,
    pull: Array,
) -> Array:
    (steps, nodes), size = y.shape, x.shape[2]
    rows, gains, start = x[:, 0].copy(), pack(ahead[:, 0]), writable(state, "gram")[0]

    def solve(counter: Counter) -> None:
        # Each thread sums all the rows for itself, which costs little beside a factorization.
        gram = np.tril(start)
        _solve(counter, rows, gram, gains, workspace(size), penalty, forgetting, nugget)
        state["gram"] = (gram + np.tril(gram, -1).T)[None]

    launch(solve, len(gains), steps * size**3 // 6)
    moments, forecasts = pack(state["moments"]), blank(count_groups(nodes), steps)
    arguments = rows, unpack(gains, steps), (moments, pack(y.T), forecasts), forgetting, pull
    launch(lambda counter: _apply(counter, *arguments), len(moments), y.size * size)
    state["moments"] = unpack(moments, nodes)
    return np.ascontiguousarray(unpack(forecasts, nodes).T)


@kernel(COUNTER, MATRIX, MATRIX, TABLE, TABLES, types.float64, types.float64, types.float64)
def _solve(
    counter: Counter,
    x: Array,
    gram: Array,
    gains: Array,
    space: tuple[Array, ...],
    penalty: float,
    forgetting: float,
    nugget: float,
) -> None:
    """Turn the claimed groups of `gains` from ``ahead`` into ``A⁻¹ ahead``."""
    steps, size = x.shape
    work, inverse, scaled = entries(space, 0)
    by_place, query = space[0], size * size
    claimed = claim(counter)
    for group in range(len(gains)):
        for i in range(size):
            for place in range(WIDTH):
                step = group * WIDTH + place
                if step < steps:
                    value = x[step, i]
                    for j in range(i + 1):
                        gram[i, j] = forgetting * gram[i, j] + value * x[step, j]
                if group == claimed:
                    for j in range(i + 1):
                        by_place[0, i * size + j, place] = gram[i, j]
        if group != claimed:
            continue
        (gain,) = entries((gains,), group)
        for i in range(size):
            work[i * size + i] += penalty + nugget * work[i * size + i]
            work[query + i] = gain[i]
        factorize(work, inverse, scaled, size, size + 1)
        for i in range(size - 1, -1, -1):
            gain[i] = work[query + i] * inverse[i]
            for j in range(i):
                work[query + j] -= work[i * size + j] * gain[i]
        claimed = claim(counter)


@kernel(COUNTER, MATRIX, MATRIX, TABLES, types.float64, VECTOR)
def _apply(
    counter: Counter,
    x: Array,
    gains: Array,
    tables: tuple[Array, ...],
    forgetting: float,
    pull: Array,
) -> None:
    steps, size = x.shape
    while True:
        group = claim(counter)
        if group >= len(tables[0]):
            break
        moments, y, forecasts = entries(tables, group)
        for step in range(steps):
            forecast = full(0.0)
            for i in range(size):
                moments[i] = fma(x[step, i], y[step], forgetting * moments[i])
                forecast = fma(gains[step, i], moments[i] + pull[i], forecast)
            forecasts[step] = forecast
