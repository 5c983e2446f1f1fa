"""The compiled replay of `NLRidge`.

Each root is laid beside the targets of the nodes that it serves, as ``[R | Z]``. One sweep down its
rows rotates the new row ``[x | y]`` in, and eliminates ``[ahead | 0]``. That solves
``Rᵀ v = ahead`` and leaves ``-Zᵀ v`` behind. The forecasts are ``Zᵀ v / (1 + |v|²)``.

A SIMD vector holds adjacent columns. The new row is left too long by a factor ``sqrt(stretch)``, so
that no rotation has to wait for the square root of the one before.
"""

import math

import numpy as np

from hplug_aggregators.kernels.launch import (
    COUNTER,
    OUTPUT,
    ROWS,
    Counter,
    claim,
    inlined,
    kernel,
    launch,
)
from hplug_aggregators.kernels.simd import WIDTH, Simd, element, fma, full
from hplug_aggregators.kernels.tables import (
    TABLE,
    Entries,
    blank,
    count_groups,
    entries,
    pack,
    unpack,
)
from hplug_core import Array, State


def replay(state: State, x: Array, y: Array, ahead: Array) -> Array:
    nodes, features = y.shape[1], x.shape[2]
    steps, systems = len(y), max(len(state["root"]), x.shape[1])
    width = features + nodes // systems
    columns = np.zeros((systems, count_groups(width) * WIDTH, features))
    columns[:, :features] = state["root"].mT
    columns[:, features:width] = state["targets"].reshape(systems, -1, features)
    table = pack(columns.reshape(-1, features))
    x, ahead = (np.broadcast_to(rows, (steps, systems, features)) for rows in (x, ahead))
    forecasts = np.empty((steps, systems, nodes // systems))
    targets = y.reshape(forecasts.shape)

    def sweep(counter: Counter) -> None:
        pending = blank(len(table) // systems, 2)
        pending[:] = 0
        _kernel(counter, x, targets, ahead, table, pending, blank(1, 4 * features), forecasts)

    launch(sweep, systems, 4 * steps * table.size)
    columns = unpack(table, len(table) * WIDTH).reshape(columns.shape)
    state["root"] = np.triu(columns[:, :features].mT)
    state["targets"] = columns[:, features:width].reshape(nodes, features).copy()
    return forecasts.reshape(steps, nodes)


@inlined
def _rotate(rows: Entries, i: int, turns: Entries, new: Simd, query: Simd) -> tuple[Simd, Simd]:
    """Rotate the new row into row i, and eliminate the query by the result."""
    cos, sin, ratio, solved = turns[4 * i], turns[4 * i + 1], turns[4 * i + 2], turns[4 * i + 3]
    old = rows[i]
    rows[i] = rotated = fma(cos, old, sin * new)
    return fma(ratio, old, new), fma(solved, rotated, query)


@kernel(COUNTER, ROWS, ROWS, ROWS, TABLE, TABLE, TABLE, OUTPUT)
def _kernel(
    counter: Counter,
    x: Array,
    y: Array,
    ahead: Array,
    table: Array,
    pending: Array,
    rotations: Array,
    forecasts: Array,
) -> None:
    (steps, _, features), served, groups = x.shape, y.shape[2], len(pending)
    (turns,) = entries((rotations,), 0)
    while True:
        system = claim(counter)
        if system >= y.shape[1]:
            break
        for step in range(steps):
            for j in range(features):
                pending[j // WIDTH, 0, j % WIDTH] = x[step, system, j]
                pending[j // WIDTH, 1, j % WIDTH] = ahead[step, system, j]
            for j in range(features, features + served):
                pending[j // WIDTH, 0, j % WIDTH] = y[step, system, j - features]
                pending[j // WIDTH, 1, j % WIDTH] = 0
            leverage, stretch = 0.0, 1.0
            for group in range(groups):
                (rows,), (both,) = (
                    entries((table,), system * groups + group),
                    entries((pending,), group),
                )
                new, query, start = both[0], both[1], group * WIDTH
                for i in range(min(start, features)):
                    new, query = _rotate(rows, i, turns, new, query)
                for i in range(start, min(start + WIDTH, features)):
                    # The diagonal decides row i's rotation.
                    inverse = 1 / element(rows[i], i - start)
                    ratio = element(new, i - start) * inverse
                    before, stretch = stretch, stretch + ratio * ratio
                    norm = 1 / math.sqrt(before * stretch)
                    solved = element(query, i - start) * (before * norm * inverse)
                    leverage += solved * solved
                    turns[4 * i], turns[4 * i + 1] = full(before * norm), full(ratio * norm)
                    turns[4 * i + 2], turns[4 * i + 3] = full(-ratio), full(-solved)
                    new, query = _rotate(rows, i, turns, new, query)
                both[1] = query
            for j in range(features, features + served):
                left = pending[j // WIDTH, 1, j % WIDTH]
                forecasts[step, system, j - features] = -left / (1 + leverage)
