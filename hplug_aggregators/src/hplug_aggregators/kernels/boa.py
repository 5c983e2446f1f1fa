"""The compiled replay of `BOA`."""

import math

import numpy as np

from hplug_aggregators.kernels.convex import (
    Block,
    ConvexOptions,
    Fraction,
    Memory,
    Tuning,
    convex_kernel,
    count_experts,
    replay_convex,
    run,
)
from hplug_aggregators.kernels.elementary import exp
from hplug_aggregators.kernels.launch import Counter, Rows, inlined
from hplug_aggregators.kernels.simd import (
    Simd,
    any_positive,
    full,
    if_positive,
    maximum,
    sqrt,
)
from hplug_core import Array, ConvexRule, State


def replay(
    rule: ConvexRule, state: State, rows: Rows, bound: float | None, caution: float
) -> Array:
    keys = "corrected", "squares", "rate"
    if bound is None:
        tuning = 0.0, caution
    else:
        tuning = 4 * bound**2, 1 / math.log(max(count_experts(rule, rows), 2))
    return replay_convex(_kernel, rule, state, rows, keys=keys, tuning=tuning)


@inlined
def _learn(memory: Memory, tuning: Tuning, i: int, r: Simd) -> None:
    (corrected, squares, rate), (floor, factor) = memory, tuning
    square = r * r
    total = squares[i] + square
    spread = maximum(factor * total, floor)
    new = if_positive(spread, 1.0 / sqrt(spread), 0.0)
    corrected[i] += r - (rate[i] if floor else new) * square
    squares[i], rate[i] = total, new


@inlined
def _settle(
    memory: Memory, tuning: Tuning, prior: Array, peak: Simd, learned: bool
) -> tuple[Simd, Simd]:
    corrected, _, rate = memory
    highest, waiting = full(-np.inf), full(0.0)
    for i in range(len(prior)):
        highest = maximum(highest, if_positive(rate[i], rate[i] * corrected[i], -np.inf))
        waiting = if_positive(rate[i], waiting, 1.0)
    scale = full(1.0)
    # An expert with no rate yet keeps its prior, which must be put on the others' scale.
    if any_positive(waiting):
        total = rest = full(0.0)
        for i in range(len(prior)):
            mass, _ = _mass(memory, (highest, scale), i, full(0.0))
            total += if_positive(rate[i], mass * float(prior[i]), 0.0)
            rest += if_positive(rate[i], prior[i], 0.0)
        scale = if_positive(rest, total / rest, 1.0)
    return highest, scale


@inlined
def _mass(memory: Memory, common: tuple[Simd, Simd], i: int, r: Simd) -> Fraction:
    (corrected, _, rate), (top, scale) = memory, common
    tilted = rate[i] * exp(rate[i] * corrected[i] - top)
    return if_positive(rate[i], tilted, scale), 1.0


@convex_kernel(tables=3)
def _kernel(counter: Counter, options: ConvexOptions, block: Block) -> None:
    run(counter, options, block, _learn, _settle, _mass)
