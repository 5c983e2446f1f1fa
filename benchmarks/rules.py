"""Time the compiled replays beside the same rules in NumPy, vectorized over nodes.

    python benchmarks/rules.py [--steps N] [--block N] [--threads N] [CASE ...]

Each case runs the rule's whole grid, under a delay of a day. The peers are written for speed: they
know their options in advance, compute each step's weights once, and work in place.
"""

import argparse
import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from rich.console import Console
from rich.table import Table

from hplug_aggregators import BOA, MLPol, NLRidge, Ridge
from hplug_core import Array
from hplug_core.runtime.workers import Workers, thread_count, using

NODES, STEPS, DELAY, BLOCK = 129, 4944, 48, 336
REPEATS = 3
TOLERANCE = 1e-7
"""On forecasts of targets within [-1, 1], at every step and grid value."""


def ml_pol(rule: MLPol, x: Array, y: Array, ahead: Array) -> Array:
    regret, squares, mass, r = np.zeros((4, y.shape[1], 2 * x.shape[2]))
    ceiling = np.zeros((y.shape[1], 1))

    def learn() -> Array:
        np.add(regret, r, out=regret)
        np.square(r, out=r)
        np.add(squares, r, out=squares)
        np.maximum(ceiling, r.max(axis=1, keepdims=True), out=ceiling)
        np.maximum(regret, 0, out=mass)
        return np.divide(mass, np.add(squares, ceiling, out=r), out=mass)

    return lifted(learn, r, rule.radius, x, y, ahead)


def boa(rule: BOA, x: Array, y: Array, ahead: Array) -> Array:
    corrected, squares, rate, mass, r = np.zeros((5, y.shape[1], 2 * x.shape[2]))

    def learn() -> Array:
        np.add(squares, np.square(r, out=mass), out=squares)
        np.divide(1 / math.sqrt(2.2), np.sqrt(squares, out=rate), out=rate)
        np.subtract(r, np.multiply(rate, mass, out=mass), out=r)
        np.multiply(rate, np.add(corrected, r, out=corrected), out=mass)
        np.subtract(mass, mass.max(axis=1, keepdims=True), out=mass)
        return np.multiply(rate, np.exp(mass, out=mass), out=mass)

    return lifted(learn, r, rule.radius, x, y, ahead)


def lifted(
    learn: Callable[[], Array], regrets: Array, radius: float, x: Array, y: Array, ahead: Array
) -> Array:
    """Run a convex rule on shared features. `learn` reads `regrets` and returns the masses."""
    x, ahead = (radius * np.hstack([rows[:, 0], -rows[:, 0]]) for rows in (x, ahead))
    # One product gives the delayed forecast, the next undelayed one, and the total mass.
    columns = np.stack([ahead, np.roll(x, -1, axis=0), np.ones_like(x)], axis=2)
    forecasts, own = np.empty(y.shape), np.zeros(y.shape[1])
    for t in range(len(y)):
        np.subtract(own[:, None], x[t], out=regrets)
        regrets *= 2 * (own - y[t])[:, None]
        delayed, own, total = (learn() @ columns[t]).T
        total = np.where(total > 0, total, 1)
        forecasts[t], own = delayed / total, own / total
    return forecasts


def nl_ridge(rule: NLRidge, x: Array, y: Array, ahead: Array) -> Array:
    inverse = np.eye(x.shape[2]) / rule.penalty
    moments, forecasts = np.zeros((y.shape[1], x.shape[2])), np.empty(y.shape)
    for t, (row, query) in enumerate(zip(x[:, 0], ahead[:, 0], strict=True)):
        gain = inverse @ row
        inverse -= np.outer(gain, gain / (1 + row @ gain))
        moments += np.outer(y[t], row)
        gain = inverse @ query
        forecasts[t] = moments @ gain / (1 + query @ gain)
    return forecasts


def ridge(rule: Ridge, x: Array, y: Array, ahead: Array) -> Array:
    _, nodes, size = x.shape
    gram, moments = np.zeros((nodes, size, size)), np.zeros((nodes, size))
    penalty, forecasts = rule.penalty * np.eye(size), np.empty(y.shape)
    for t, row in enumerate(x):
        gram *= rule.forgetting
        gram += row[:, :, None] * row[:, None, :]
        moments = rule.forgetting * moments + y[t, :, None] * row
        weights = np.linalg.solve(gram + penalty, moments[:, :, None])
        forecasts[t] = np.vecdot(weights[:, :, 0], ahead[t])
    return forecasts


CASES = {
    "ml-pol": (MLPol, ml_pol, (1, NODES)),
    "boa": (BOA, boa, (1, NODES)),
    "nl-ridge": (NLRidge, nl_ridge, (1, NODES)),
    "ridge": (partial(Ridge, forgetting=0.999), ridge, (NODES, 15)),
}
"""Each case's rule, its peer, and the shape of one step's features."""


def compiled(rule: Any, x: Array, y: Array, ahead: Array, block: int) -> Array:
    """Replay in blocks, as the loop does."""
    state = rule.start(y.shape[1], x.shape[2])
    blocks = [slice(first, first + block) for first in range(0, len(y), block)]
    return np.vstack([rule.replay(state, x[rows], y[rows], ahead[rows]) for rows in blocks])


def standardized(steps: int, row: tuple[int, int]) -> tuple[Array, Array]:
    """White features and noisy targets within [-1, 1], as the loop hands them to a rule."""
    random = np.random.default_rng(0)
    x = random.normal(size=(steps + DELAY, *row))
    signal = np.vecdot(x, random.normal(size=(NODES, row[1]))) / math.sqrt(row[1])
    y = signal + 2 * random.normal(size=signal.shape)
    return x, y / np.abs(y).max(axis=0)


def timed(run: Callable[..., Array], rules: list[Any], *rows: Array) -> tuple[Array, float, float]:
    wall, cpu = time.perf_counter(), time.process_time()
    forecasts = np.stack([run(rule, *rows) for rule in rules])
    return forecasts, time.perf_counter() - wall, time.process_time() - cpu


def measure(case: str, steps: int, block: int) -> tuple[str, ...]:
    factory, peer, row = CASES[case]
    ((name, values),) = factory().grid.items()
    rules = [factory(**{name: value}) for value in values]
    x, y = standardized(steps, row)
    replay = partial(compiled, block=block)
    rows = x[:steps], y[:steps], x[DELAY:]
    replay(rules[0], *rows)
    runs = [timed(run, rules, *rows) for _ in range(REPEATS) for run in (replay, peer)]
    (ours, wall, cpu), (theirs, peer_wall, peer_cpu) = (
        sorted(runs[side::2], key=lambda run: run[1])[REPEATS // 2] for side in (0, 1)
    )
    gap = np.abs(ours - theirs).max()
    if not gap <= TOLERANCE:
        raise SystemExit(f"{case}: the replay and its peer differ by {gap:.1e}.")
    times = f"{wall:.2f} ({cpu:.2f})", f"{peer_wall:.2f} ({peer_cpu:.2f})"
    return case, *times, f"{peer_wall / wall:.1f} ({peer_cpu / cpu:.1f})", f"{gap:.0e}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--block", type=int, default=BLOCK, help="steps per call of the replay")
    parser.add_argument("--threads", type=int, default=thread_count())
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"unknown case {min(unknown)}: choose from {', '.join(CASES)}")
    table = Table(
        *("rule", "replay, s", "NumPy, s", "speed-up", "largest gap"),
        title=f"{NODES} nodes, {options.steps:,} steps in blocks of {options.block:,}, "
        f"threads: {options.threads}",
        caption=f"The median of {REPEATS} runs, with its CPU time in brackets.",
    )
    with using(Workers(options.threads or thread_count())):
        for case in options.cases or CASES:
            table.add_row(*measure(case, options.steps, options.block))
    Console().print(table)


if __name__ == "__main__":
    main()
