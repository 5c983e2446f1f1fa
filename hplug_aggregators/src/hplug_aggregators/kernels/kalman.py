"""The compiled replay of `Kalman`, for nodes that each have their own features."""

import numpy as np
from numba import types

from hplug_aggregators.kernels.launch import (
    COUNTER,
    OUTPUT,
    ROWS,
    Counter,
    claim,
    kernel,
    launch,
    writable,
)
from hplug_aggregators.kernels.simd import WIDTH, fma, full, if_positive, maximum
from hplug_aggregators.kernels.tables import TABLE, blank, count_groups, entries, read, write
from hplug_core import Array, State

KEYS = "covariance", "squares", "count"


def replay(state: State, x: Array, y: Array, ahead: Array, drift: float) -> Array:
    nodes, size = y.shape[1], x.shape[2]
    if len(state["covariance"]) == x.shape[1] == 1:
        from hplug_aggregators.kernels.shared_kalman import replay_shared

        return replay_shared(state, x, y, ahead, float(drift))
    if len(state["covariance"]) < nodes:
        state.update({key: np.repeat(state[key], nodes, axis=0) for key in KEYS})
    forecasts = np.empty(y.shape)
    kept = tuple(writable(state, key).reshape(1, nodes, -1) for key in (*KEYS, "weights"))

    def replay_groups(counter: Counter) -> None:
        space = blank(1, size * size), *(blank(1, size) for _ in range(3))
        _kernel(counter, x, y[:, :, None], ahead, kept, forecasts[:, :, None], space, float(drift))

    launch(replay_groups, count_groups(nodes), y.size * size**2)
    return forecasts


@kernel(
    *(COUNTER, ROWS, ROWS, ROWS),
    *(types.UniTuple(OUTPUT, 4), OUTPUT, types.UniTuple(TABLE, 4), types.float64),
)
def _kernel(
    counter: Counter,
    x: Array,
    targets: Array,
    ahead: Array,
    kept: tuple[Array, ...],
    forecasts: Array,
    space: tuple[Array, ...],
    drift: float,
) -> None:
    """Only the covariance's lower triangle is worked on."""
    (steps, _, size), (covariances, all_squares, counts, all_weights) = x.shape, kept
    covariance, weights, row, lean = entries(space, 0)
    while True:
        group = claim(counter)
        if group * WIDTH >= targets.shape[1]:
            break
        squares, count = read(all_squares, 0, group, 0), read(counts, 0, group, 0)
        for i in range(size):
            weights[i] = read(all_weights, 0, group, i)
            for j in range(i + 1):
                covariance[i * size + j] = read(covariances, 0, group, i * size + j)

        for step in range(steps):
            error, square = read(targets, step, group, 0), full(0.0)
            for i in range(size):
                row[i] = value = read(x, step, group, i)
                error, square = error - weights[i] * value, fma(value, value, square)
                total = covariance[i * size + i] * value
                for j in range(i):
                    total = fma(covariance[i * size + j], row[j], total)
                    lean[j] = fma(covariance[i * size + j], value, lean[j])
                lean[i] = total
            squares, count = squares + square, count + if_positive(square, size, 0.0)
            spread = squares / maximum(count, 1.0)
            for i in range(size):
                spread = fma(lean[i], row[i], spread)
            inverse, forecast = if_positive(spread, 1.0 / spread, 0.0), full(0.0)
            for i in range(size):
                gain = lean[i] * inverse
                weights[i] = fma(gain, error, weights[i])
                forecast = fma(weights[i], read(ahead, step, group, i), forecast)
                for j in range(i + 1):
                    covariance[i * size + j] -= gain * lean[j]
                covariance[i * size + i] += drift
            write(forecasts, step, group, 0, forecast)

        write(all_squares, 0, group, 0, squares)
        write(counts, 0, group, 0, count)
        for i in range(size):
            write(all_weights, 0, group, i, weights[i])
            for j in range(size):
                entry = covariance[max(i, j) * size + min(i, j)]
                write(covariances, 0, group, i * size + j, entry)
