"""The compiled replay of `MLPol`."""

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
from hplug_aggregators.kernels.simd import (
    Simd,
    fma,
    maximum,
)
from hplug_core import Array, ConvexRule, State


def replay(rule: ConvexRule, state: State, rows: Rows, bound: float | None) -> Array:
    keys, tuning = ("regret", "squares", "ceiling"), (bound or 0, 0)
    return replay_convex(_kernel, rule, state, rows, keys=keys, tuning=tuning)


@inlined
def _learn(memory: Memory, tuning: Tuning, i: int, r: Simd) -> None:
    """Left to `_mass`, where the sums are updated while the processor waits on a division."""


@inlined
def _settle(memory: Memory, tuning: Tuning, prior: Array, peak: Simd, learned: bool) -> Simd:
    (_, _, ceiling), (bound, _) = memory, tuning
    if not bound:
        ceiling[0] = maximum(ceiling[0], peak)
    return 1.0 / ceiling[0]


@inlined
def _mass(memory: Memory, inverse: Simd, i: int, r: Simd) -> Fraction:
    """In units of the ceiling, the product of two denominators cannot overflow."""
    regret, squares, _ = memory
    regret[i], squares[i] = total, spread = regret[i] + r, fma(r, r, squares[i])
    # Before any regret this is NaN. A total of NaN is not positive, so the prior takes over.
    return maximum(total, 0.0), fma(spread, inverse, 1.0)


@convex_kernel(tables=3)
def _kernel(counter: Counter, options: ConvexOptions, block: Block) -> None:
    run(counter, options, block, _learn, _settle, _mass)
