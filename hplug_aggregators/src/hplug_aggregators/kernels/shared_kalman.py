"""The compiled replay of `Kalman`, for nodes that share their features and so one covariance.

The gains need no targets, so they are worked out once. A SIMD vector then holds nodes.
"""

import numpy as np
from numba import types

from hplug_aggregators.kernels.launch import (
    COUNTER,
    MATRIX,
    Counter,
    claim,
    kernel,
    launch,
    writable,
)
from hplug_aggregators.kernels.simd import fma, full
from hplug_aggregators.kernels.tables import TABLE, blank, count_groups, entries, pack, unpack
from hplug_core import Array, State


def replay_shared(state: State, x: Array, y: Array, ahead: Array, drift: float) -> Array:
    (steps, nodes), rows, later = y.shape, x[:, 0].copy(), ahead[:, 0].copy()
    gains, squares, count = (
        np.zeros(rows.shape),
        writable(state, "squares"),
        writable(state, "count"),
    )
    _gains(rows, writable(state, "covariance")[0], squares, count, gains, drift)
    tables = pack(state["weights"]), pack(y.T), blank(count_groups(nodes), steps)
    work = 3 * y.size * x.shape[2]
    launch(lambda counter: _apply(counter, rows, gains, later, tables), len(tables[0]), work)
    state["weights"] = unpack(tables[0], nodes)
    return np.ascontiguousarray(unpack(tables[2], nodes).T)


@kernel(*[MATRIX] * 5, types.float64)
def _gains(
    x: Array, covariance: Array, squares: Array, count: Array, gains: Array, drift: float
) -> None:
    """`gains` starts as zeros."""
    steps, size = x.shape
    for step in range(steps):
        row, lean, square = x[step], gains[step], 0.0
        for i in range(size):
            value, line = row[i], covariance[i]
            square += value * value
            for j in range(size):
                lean[j] += line[j] * value
        squares[0, 0] += square
        count[0, 0] += size if square > 0 else 0
        spread = squares[0, 0] / max(count[0, 0], 1.0)
        for i in range(size):
            spread += lean[i] * row[i]
        inverse = 1 / spread if spread > 0 else 0.0
        for i in range(size):
            value, line = lean[i], covariance[i]
            # In this order the products round alike on both sides of the diagonal.
            for j in range(size):
                line[j] -= value * lean[j] * inverse
            line[i] += drift
        for i in range(size):
            lean[i] *= inverse


@kernel(COUNTER, MATRIX, MATRIX, MATRIX, types.UniTuple(TABLE, 3))
def _apply(
    counter: Counter, x: Array, gains: Array, ahead: Array, tables: tuple[Array, ...]
) -> None:
    steps, size = x.shape
    while True:
        group = claim(counter)
        if group >= len(tables[0]):
            break
        weights, y, forecasts = entries(tables, group)
        for step in range(steps):
            error, forecast = y[step], full(0.0)
            for i in range(size):
                error = fma(-x[step, i], weights[i], error)
            for i in range(size):
                weights[i] = fma(gains[step, i], error, weights[i])
                forecast = fma(ahead[step, i], weights[i], forecast)
            forecasts[step] = forecast
