"""The compiled replay of `EWA`."""

import math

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
    full,
    if_positive,
    maximum,
    sqrt,
)
from hplug_core import Array, ConvexRule, State


def replay(rule: ConvexRule, state: State, rows: Rows, rate: float | None) -> Array:
    keys, tuning = ("regret", "spread"), (rate or 0, math.log(count_experts(rule, rows)))
    return replay_convex(_kernel, rule, state, rows, keys=keys, tuning=tuning)


@inlined
def _learn(memory: Memory, tuning: Tuning, i: int, r: Simd) -> None:
    regret, _ = memory
    regret[i] += r


@inlined
def _settle(
    memory: Memory, tuning: Tuning, prior: Array, peak: Simd, learned: bool
) -> tuple[Simd, Simd]:
    (regret, spread), (fixed, log_k) = memory, tuning
    spread[0] += peak
    rate = full(fixed) if fixed else if_positive(spread[0], sqrt(log_k / spread[0]), 0.0)
    highest = regret[0]
    for i in range(len(prior)):
        highest = maximum(highest, regret[i])
    return rate, highest


@inlined
def _mass(memory: Memory, common: tuple[Simd, Simd], i: int, r: Simd) -> Fraction:
    (regret, _), (rate, top) = memory, common
    return exp(rate * (regret[i] - top)), 1.0


@convex_kernel(tables=2)
def _kernel(counter: Counter, options: ConvexOptions, block: Block) -> None:
    run(counter, options, block, _learn, _settle, _mass)
