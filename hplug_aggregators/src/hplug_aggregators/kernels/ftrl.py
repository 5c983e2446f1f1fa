"""The compiled replay of `FTRL`, for the regularizers whose leader has a closed form."""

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
from hplug_aggregators.kernels.simd import Simd, fma, full, if_positive, maximum, sqrt
from hplug_aggregators.kernels.simplex import project
from hplug_core import Array, ConvexRule, State


def replay(rule: ConvexRule, state: State, rows: Rows, rate: float | None, square: bool) -> Array:
    keys, tuning = ("regret", "spread"), (rate or 0, square)
    return replay_convex(
        _kernel, rule, state, rows, keys=keys, scratch=1, tuning=tuning, holds_prior=True
    )


@inlined
def _learn(memory: Memory, tuning: Tuning, i: int, r: Simd) -> None:
    regret, spread, _ = memory
    regret[i], spread[0] = regret[i] + r, fma(r, r, spread[0])


@inlined
def _settle(memory: Memory, tuning: Tuning, prior: Array, peak: Simd, learned: bool) -> None:
    (regret, spread, weights), (fixed, square), experts = memory, tuning, len(prior)
    rate = full(fixed) if fixed else if_positive(spread[0], 1.0 / sqrt(spread[0]), 0.0)
    if square:
        for i in range(experts):
            weights[i] = fma(rate, regret[i], prior[i])
        project(weights, experts)
        return
    top = regret[0]
    for i in range(experts):
        top = maximum(top, regret[i])
    for i in range(experts):
        weights[i] = prior[i] * exp(rate * (regret[i] - top))


@inlined
def _mass(memory: Memory, common: None, i: int, r: Simd) -> Fraction:
    _, _, weights = memory
    return weights[i], 1.0


@convex_kernel(tables=3)
def _kernel(counter: Counter, options: ConvexOptions, block: Block) -> None:
    run(counter, options, block, _learn, _settle, _mass)
