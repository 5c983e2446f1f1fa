"""The compiled replay of `Ridge`, for nodes that each have their own features.

Forgetting fades the Gram matrix but not the penalty. That is no update of low rank, so every step
factorizes afresh, which also keeps rounding errors from building up.
"""

import numpy as np
from numba import types

from hplug_aggregators.kernels.launch import (
    COUNTER,
    OUTPUT,
    ROWS,
    VECTOR,
    Counter,
    Rows,
    claim,
    inlined,
    kernel,
    launch,
    writable,
)
from hplug_aggregators.kernels.ldl import factorize, workspace
from hplug_aggregators.kernels.simd import WIDTH, fma, full
from hplug_aggregators.kernels.tables import TABLE, blank, count_groups, entries, read, write
from hplug_core import Array, State


def replay(
    state: State,
    rows: Rows,
    penalty: float,
    forgetting: float,
    pull: Array,
    nugget: float,
) -> Array:
    """`pull` is the penalty times the prior."""
    x, y, ahead = rows
    nodes, size = y.shape[1], x.shape[2]
    tuning = float(penalty), float(forgetting), nugget
    if len(state["gram"]) == x.shape[1] == 1:
        from hplug_aggregators.kernels.shared_ridge import replay_shared

        return replay_shared(state, x, y, ahead, *tuning, pull)
    if len(state["gram"]) < nodes:
        state["gram"] = np.repeat(state["gram"], nodes, axis=0)
    forecasts = np.empty(y.shape)
    rows = x, y[:, :, None], ahead
    outputs = (
        writable(state, "gram").reshape(1, nodes, -1),
        writable(state, "moments")[None],
        forecasts[:, :, None],
    )

    def replay_groups(counter: Counter) -> None:
        space = blank(1, size * (size + 1) // 2), blank(1, size), *workspace(size)
        _kernel(counter, *rows, outputs, space, *tuning, pull)

    launch(replay_groups, count_groups(nodes), y.size * size**2)
    return forecasts


@inlined
def _place(i: int, j: int) -> int:
    """Where a lower triangle that is stored without gaps has row i and column j."""
    return i * (i + 1) // 2 + j


@kernel(
    *(COUNTER, ROWS, ROWS, ROWS),
    *(types.UniTuple(OUTPUT, 3), types.UniTuple(TABLE, 5), *[types.float64] * 3, VECTOR),
)
def _kernel(
    counter: Counter,
    x: Array,
    targets: Array,
    ahead: Array,
    outputs: tuple[Array, ...],
    space: tuple[Array, ...],
    penalty: float,
    forgetting: float,
    nugget: float,
    pull: Array,
) -> None:
    (steps, _, size), (all_grams, all_moments, forecasts) = x.shape, outputs
    gram, moments, work, inverse, row = entries(space, 0)
    query, target = size * size, size * (size + 1)
    while True:
        group = claim(counter)
        if group * WIDTH >= targets.shape[1]:
            break
        for i in range(size):
            moments[i] = read(all_moments, 0, group, i)
            for j in range(i + 1):
                gram[_place(i, j)] = read(all_grams, 0, group, i * size + j)

        for step in range(steps):
            y = read(targets, step, group, 0)
            for i in range(size):
                row[i] = value = read(x, step, group, i)
                for j in range(i + 1):
                    entry = fma(value, row[j], forgetting * gram[_place(i, j)])
                    work[i * size + j] = gram[_place(i, j)] = entry
                work[i * size + i] += penalty + nugget * work[i * size + i]
                moments[i] = fma(value, y, forgetting * moments[i])
                work[query + i] = read(ahead, step, group, i)
                work[target + i] = moments[i] + pull[i]
            factorize(work, inverse, row, size, size + 2)
            forecast = full(0.0)
            for i in range(size):
                forecast = fma(work[query + i] * inverse[i], work[target + i], forecast)
            write(forecasts, step, group, 0, forecast)

        for i in range(size):
            write(all_moments, 0, group, i, moments[i])
            for j in range(size):
                write(all_grams, 0, group, i * size + j, gram[_place(max(i, j), min(i, j))])
