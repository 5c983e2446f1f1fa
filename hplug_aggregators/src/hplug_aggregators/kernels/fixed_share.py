"""The compiled replay of `FixedShare`."""

import math

from hplug_aggregators.kernels.convex import (
    Block,
    ConvexOptions,
    Fraction,
    Memory,
    Tuning,
    convex_kernel,
    replay_convex,
    run,
)
from hplug_aggregators.kernels.elementary import exp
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


def replay(rule: ConvexRule, state: State, rows: Rows, rate: float | None, share: float) -> Array:
    keys, tuning = ("weights", "spread"), (rate or 0, share)
    return replay_convex(
        _kernel, rule, state, rows, keys=keys, scratch=1, tuning=tuning, holds_prior=True
    )


@inlined
def _learn(memory: Memory, tuning: Tuning, i: int, r: Simd) -> None:
    _, _, regrets = memory
    regrets[i] = r


@inlined
def _settle(memory: Memory, tuning: Tuning, prior: Array, peak: Simd, learned: bool) -> None:
    if not learned:
        return
    (weights, spread, regrets), (fixed, share), experts = memory, tuning, len(prior)
    spread[0] = (1 - share) * spread[0] + peak
    tuned = if_positive(spread[0], math.sqrt(2 * math.log(experts / share)) / sqrt(spread[0]), 0.0)
    rate = full(fixed) if fixed else tuned
    top, total = regrets[0], full(0.0)
    for i in range(experts):
        top = maximum(top, regrets[i])
    for i in range(experts):
        weights[i] *= exp(rate * (regrets[i] - top))
        total += weights[i]
    kept = (1 - share) / total
    for i in range(experts):
        weights[i] = fma(weights[i], kept, share * prior[i])


@inlined
def _mass(memory: Memory, common: None, i: int, r: Simd) -> Fraction:
    weights, _, _ = memory
    return weights[i], 1.0


@convex_kernel(tables=3)
def _kernel(counter: Counter, options: ConvexOptions, block: Block) -> None:
    run(counter, options, block, _learn, _settle, _mass)
