"""The compiled counterpart of `ConvexRule`: losses, the lift, and the loop over steps.

A rule supplies three functions, over its tables `memory` and its own numbers `tuning`:

- ``learn(memory, tuning, i, regret)`` takes in expert i's regret;
- ``settle(memory, tuning, prior, peak, learned)`` does what needs all the experts at once, and
  returns what their masses have in `common`. `peak` is the largest squared regret. Each block
  starts with a call that has learned nothing;
- ``mass(memory, common, i, regret)`` is expert i's weight over its prior, up to a factor. It is a
  fraction, so that the lift's two signs can share one division. It is shown the regret again (0 in
  that first call), so that a rule can put off its learning and visit memory once.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import numba
import numpy as np
from numba import types

from hplug_aggregators.kernels.launch import (
    COUNTER,
    OUTPUT,
    ROWS,
    Counter,
    Rows,
    claim,
    inlined,
    kernel,
    launch,
    template,
    writable,
)
from hplug_aggregators.kernels.simd import (
    WIDTH,
    Operand,
    Simd,
    any_positive,
    fma,
    full,
    if_positive,
    maximum,
    minimum,
)
from hplug_aggregators.kernels.tables import (
    TABLE,
    Entries,
    blank,
    count_groups,
    entries,
    read,
    read_shared,
    write,
)
from hplug_core import Array, ConvexRule, State, replay_plainly

Memory: TypeAlias = tuple[Entries, ...]
Tuning: TypeAlias = tuple[float, float]
Fraction: TypeAlias = tuple[Simd, Operand]
Common = TypeVar("Common")

LOSSES = ("square", "absolute", "percentage", "pinball")
SQUARE, ABSOLUTE, PERCENTAGE, PINBALL = range(len(LOSSES))


class ConvexOptions(NamedTuple):
    """A convex rule's parameters, in the types that a kernel takes."""

    prior: Array
    shares: Array  # what multiplies each expert's mass
    radius: float  # 0 for no lift
    loss: int
    quantile: float
    gradient: bool
    tuning: Tuning


Block: TypeAlias = tuple[tuple[Array, ...], Array, tuple[Array, ...], tuple[Array, ...], Array]
"""The rows (x, ahead, y, and some that have x's extremes); the forecasts; the state's arrays; one
group's memory; a table for regrets."""
Kernel: TypeAlias = Callable[[Counter, ConvexOptions, Block], None]


def convex_kernel(tables: int) -> Callable[[Kernel], Kernel]:
    """Compile the kernel of a rule whose memory has this many tables."""
    options = numba.typeof(ConvexOptions(np.empty(1), np.empty(1), 0.0, 0, 0.0, True, (0.0, 0.0)))
    state, memory = types.UniTuple(OUTPUT, tables), types.UniTuple(TABLE, tables)
    block = types.Tuple([types.UniTuple(ROWS, 4), OUTPUT, state, memory, TABLE])
    return kernel(COUNTER, options, block)


def count_experts(rule: ConvexRule, rows: Rows) -> int:
    return int(rows[0].shape[-1]) * (2 if rule.radius else 1)


def replay_convex(
    compiled: Kernel,
    rule: ConvexRule,
    state: State,
    rows: Rows,
    *,
    keys: Sequence[str],
    scratch: int = 0,
    tuning: Tuning = (0.0, 0.0),
    holds_prior: bool = False,
) -> Array:
    """Run a kernel whose memory is the state's `keys`, then `scratch` tables of working space.

    The masses of a rule that `holds_prior` are not multiplied by it again.
    """
    x, y, ahead = rows
    nodes, experts, extremes = y.shape[1], count_experts(rule, rows), x
    if x.shape[1] == 1:
        x, ahead = np.ascontiguousarray(x), np.ascontiguousarray(ahead)
        extremes = np.dstack([x.min(axis=2), x.max(axis=2)])
    if any(np.isnan(values).any() for values in (extremes, ahead)) or (
        np.isnan(y).any() and not hasattr(getattr(rule, "replay", None), "takes_gaps")
    ):
        return replay_plainly(rule, state, x, y, ahead)
    prior = rule.expert_prior(x.shape[2])
    options = ConvexOptions(
        prior=prior,
        shares=np.ones_like(prior) if holds_prior else prior,
        radius=float(rule.radius or 0),
        loss=LOSSES.index(str(rule.loss)),
        quantile=float(rule.quantile),
        gradient=bool(rule.gradient),
        tuning=(float(tuning[0]), float(tuning[1])),
    )
    inputs, forecasts = (x, ahead, y[:, :, None], extremes), np.empty(y.shape)
    kept = *(writable(state, key)[None] for key in keys), *[np.empty((1, nodes, 0))] * scratch

    def replay_groups(counter: Counter) -> None:
        tables = tuple(blank(1, experts) for _ in kept)
        block = inputs, forecasts[:, :, None], kept, tables, blank(1, experts)
        compiled(counter, options, block)

    launch(replay_groups, count_groups(nodes), 4 * y.size * experts)
    return forecasts


@inlined
def _slope(options: ConvexOptions, forecast: Simd, y: Simd) -> Simd:
    error, loss = forecast - y, options.loss
    if loss == SQUARE:
        return 2.0 * error
    if loss == PINBALL:
        return if_positive(error, 1 - options.quantile, -options.quantile)
    sign = if_positive(error, 1.0, if_positive(y - forecast, -1.0, 0.0))
    if loss == ABSOLUTE:
        return sign
    size = maximum(y, 0.0 - y)
    return if_positive(size, sign / size, 0.0)


@inlined
def _loss(options: ConvexOptions, forecast: Simd, y: Simd) -> Simd:
    return _slope(options, forecast, y) * (forecast - y) * (0.5 if options.loss == SQUARE else 1.0)


@template
def run(
    counter: Counter,
    options: ConvexOptions,
    block: Block,
    learn: Callable[[Memory, Tuning, int, Simd], None],
    settle: Callable[[Memory, Tuning, Array, Simd, bool], Common],
    mass: Callable[[Memory, Common, int, Simd], Fraction],
) -> None:
    """Take each group of nodes through the whole block, while its memory is in the cache."""
    (x, ahead, targets, extremes), forecasts, state, tables, spare = block
    prior, shares, radius, _, _, gradient, tuning = options
    (steps, _, features), lifted, scale = x.shape, radius > 0, radius if radius > 0 else 1.0
    memory, (regrets,) = entries(tables, 0), entries((spare,), 0)
    while True:
        group = claim(counter)
        if group * WIDTH >= targets.shape[1]:
            break
        _load(memory, state, group)
        forecast = full(0.0)
        # Each turn ends with the forecast that the next one learns from, so step -1 only forecasts.
        for step in range(-1, steps):
            now, following, learned = max(step, 0), min(step + 1, steps - 1), step >= 0
            y, slope, peak = read(targets, now, group, 0), full(0.0), full(0.0)
            linear, seen = gradient or not learned, fma(y, y, 1.0)  # NaN is not positive.
            if gradient and learned:
                slope = if_positive(seen, _slope(options, forecast, y), 0.0)
                for i in range(features):
                    expert = scale * read(x, now, group, i)
                    learn(memory, tuning, i, slope * (forecast - expert))
                    if lifted:
                        learn(memory, tuning, i + features, slope * (forecast + expert))
                lowest, highest = _range(extremes, now, group)
                if lifted:
                    highest = maximum(highest, 0.0 - lowest)
                    lowest = 0.0 - highest
                peak = slope * maximum(scale * highest - forecast, forecast - scale * lowest)
                peak *= peak
            elif learned:
                mixture_loss = _loss(options, forecast, y)
                for i in range(len(prior)):
                    sign, feature = (scale, i) if i < features else (-scale, i - features)
                    regret = mixture_loss - _loss(options, sign * read(x, now, group, feature), y)
                    regret = if_positive(seen, regret, 0.0)
                    learn(memory, tuning, i, regret)
                    regrets[i], peak = regret, maximum(peak, regret * regret)
            common = settle(memory, tuning, prior, peak, learned)

            rows = x, ahead, group, now, following
            past = common, scale, slope, forecast, regrets
            # Constants free the usual case of branches, which LLVM would leave in the loop.
            if lifted and linear and x.shape[1] == 1:
                sums = _weigh(mass, memory, shares, rows, past, read_shared, True, True)
            else:
                sums = _weigh(mass, memory, shares, rows, past, read, lifted, linear)
            total, delayed, coming = sums
            delayed, forecast = scale * (delayed / total), scale * (coming / total)
            if any_positive(if_positive(total, 0.0, 1.0)):
                delayed = if_positive(total, delayed, _by_prior(options, ahead, now, group))
                forecast = if_positive(total, forecast, _by_prior(options, x, following, group))
            write(forecasts, now, group, 0, delayed)
        _store(memory, state, group)


@template
def _weigh(
    mass: Callable[[Memory, Common, int, Simd], Fraction],
    memory: Memory,
    shares: Array,
    rows: tuple[Array, Array, int, int, int],
    past: tuple[Common, float, Simd, Simd, Entries],
    fetch: Callable[[Array, int, int, int], Simd],
    lifted: bool,
    linear: bool,
) -> tuple[Simd, Simd, Simd]:
    """The total mass, and its products with `ahead` and with the next row."""
    (x, ahead, group, now, following), (common, scale, slope, forecast, regrets) = rows, past
    total = delayed = coming = full(0.0)
    offset, rise, fall, features = slope * forecast, slope * scale, slope * -scale, x.shape[2]
    for i in range(features):
        value, j = fetch(x, now, group, i), i + features
        if lifted:
            plus, under = mass(
                memory, common, i, fma(fall, value, offset) if linear else regrets[i]
            )
            minus, below = mass(
                memory, common, j, fma(rise, value, offset) if linear else regrets[j]
            )
            plus, factor = plus * below, shares[i] / (under * below)
            weight, size = fma(-1.0 * minus, under, plus), fma(minus, under, plus)
        else:
            regret = slope * (forecast - value) if linear else regrets[i]
            size, under = mass(memory, common, i, regret)
            weight, factor = size, shares[i] / under
        total, weight = fma(size, factor, total), weight * factor
        coming = fma(weight, fetch(x, following, group, i), coming)
        delayed = fma(weight, fetch(ahead, now, group, i), delayed)
    return total, delayed, coming


@inlined
def _range(x: Array, step: int, group: int) -> tuple[Simd, Simd]:
    lowest, highest = full(np.inf), full(-np.inf)
    for i in range(x.shape[2]):
        value = read(x, step, group, i)
        lowest, highest = minimum(lowest, value), maximum(highest, value)
    return lowest, highest


@inlined
def _by_prior(options: ConvexOptions, x: Array, step: int, group: int) -> Simd:
    """The prior's forecast. Under the lift, its two halves cancel."""
    forecast = full(0.0)
    for i in range(0 if options.radius else x.shape[2]):
        forecast += options.prior[i] * read(x, step, group, i)
    return forecast


@inlined
def _load(memory: Memory, state: tuple[Array, ...], group: int) -> None:
    for table in range(len(state)):
        for i in range(state[table].shape[2]):
            memory[table][i] = read(state[table], 0, group, i)


@inlined
def _store(memory: Memory, state: tuple[Array, ...], group: int) -> None:
    for table in range(len(state)):
        for i in range(state[table].shape[2]):
            write(state[table], 0, group, i, memory[table][i])
