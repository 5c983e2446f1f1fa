"""The compiled replay of `OGD`."""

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
from hplug_aggregators.kernels.launch import Counter, Rows, inlined
from hplug_aggregators.kernels.simd import Simd, fma, full, if_positive, sqrt
from hplug_aggregators.kernels.simplex import project
from hplug_core import Array, ConvexRule, State


def replay(rule: ConvexRule, state: State, rows: Rows, rate: float | None) -> Array:
    keys, tuning = ("weights", "clock"), (rate or 0, 0)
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
    (weights, clock, regrets), (rate, _), experts = memory, tuning, len(prior)
    squares = full(0.0)
    for i in range(experts):
        squares = fma(regrets[i], regrets[i], squares)
    clock[0] += full(1.0) if rate else squares
    step = if_positive(clock[0], (rate if rate else 1.0) / sqrt(clock[0]), 0.0)
    for i in range(experts):
        weights[i] += step * regrets[i]
    project(weights, experts)


@inlined
def _mass(memory: Memory, common: None, i: int, r: Simd) -> Fraction:
    weights, _, _ = memory
    return weights[i], 1.0


@convex_kernel(tables=3)
def _kernel(counter: Counter, options: ConvexOptions, block: Block) -> None:
    run(counter, options, block, _learn, _settle, _mass)
