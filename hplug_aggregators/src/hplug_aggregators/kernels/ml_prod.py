"""The compiled replay of `MLProd`."""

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
from hplug_aggregators.kernels.elementary import exp, log1p
from hplug_aggregators.kernels.launch import Counter, Rows, inlined
from hplug_aggregators.kernels.simd import (
    Simd,
    fma,
    full,
    if_positive,
    maximum,
    sqrt,
)
from hplug_core import Array, ConvexRule, State


def replay(rule: ConvexRule, state: State, rows: Rows) -> Array:
    keys = "corrected", "squares", "ceiling"
    tuning = 1 / math.log(max(count_experts(rule, rows), 2)), 0
    return replay_convex(_kernel, rule, state, rows, keys=keys, scratch=2, tuning=tuning)


@inlined
def _learn(memory: Memory, tuning: Tuning, i: int, r: Simd) -> None:
    _, squares, _, regrets, _ = memory
    regrets[i] = r
    squares[i] = fma(r, r, squares[i])


@inlined
def _settle(memory: Memory, tuning: Tuning, prior: Array, peak: Simd, learned: bool) -> Simd:
    (corrected, squares, ceiling, regrets, rate), (factor, _) = memory, tuning
    ceiling[0] = maximum(ceiling[0], peak)
    largest, highest = if_positive(ceiling[0], ceiling[0], 1.0), full(-np.inf)
    for i in range(len(prior)):
        inverse = sqrt(maximum(4.0 * largest, factor * (largest + squares[i])))
        rate[i] = 1.0 / inverse
        if learned:
            corrected[i] += log1p(rate[i] * regrets[i]) * inverse
        highest = maximum(highest, rate[i] * corrected[i])
    return highest


@inlined
def _mass(memory: Memory, top: Simd, i: int, r: Simd) -> Fraction:
    corrected, _, _, _, rate = memory
    return rate[i] * exp(rate[i] * corrected[i] - top), 1.0


@convex_kernel(tables=5)
def _kernel(counter: Counter, options: ConvexOptions, block: Block) -> None:
    run(counter, options, block, _learn, _settle, _mass)
