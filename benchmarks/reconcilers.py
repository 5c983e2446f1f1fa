"""Time projection and MinT beside hierarchicalforecast, and a hierarchy of 200,000 leaves.

    python benchmarks/reconcilers.py [--nodes 500 10000] [--leaves 200000]

Each time covers fitting and reconciling, from a summing matrix and arrays in the layout that the
library prefers. Each of the peer's matching classes, dense and sparse, is timed.
"""

import argparse
import importlib.util
import math
import resource
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

import attrs
import numpy as np
from scipy import sparse

from hplug_core import Array, Hierarchy, Reconciler
from hplug_core.engine.reconciliation import MinTShrink, Projection

PEER = "hierarchicalforecast"
TRAINING, HORIZON = 336, 48
AGREEMENT = 1e-6
ITERATIVE_AGREEMENT = 1e-2
"""MinTraceSparse stops its iterations at a relative residual of 1e-5, well short of the answer."""


Groups = tuple[dict[str, Any], str]


def timed(job: Callable[[], Any], seconds: float = 2.0) -> tuple[float, Any]:
    """The best time of as many runs as fit in `seconds`, and the result."""
    times = []
    while sum(times) < seconds:
        start = time.perf_counter()
        result = job()
        times.append(time.perf_counter() - start)
    return min(times), result


def crossed(leaves: int) -> Groups:
    meters, side = np.arange(leaves), math.isqrt(leaves)
    return {"a": (meters // side).astype(str), "b": (meters % side).astype(str)}, "crossed"


def nested(leaves: int) -> Groups:
    meters = np.arange(leaves)
    return {f"by{size}": (meters // size).astype(str) for size in (5000, 200, 10, 1)}, "nested"


def problem(nodes: int) -> tuple[Hierarchy, Array, Array, Array]:
    """A crossed hierarchy of about this many nodes, its load, and correlated forecast errors."""
    hierarchy, membership = Hierarchy.from_labels(*crossed(round((math.sqrt(nodes) - 1) ** 2)))
    random, steps = np.random.default_rng(0), TRAINING + HORIZON
    observed = membership @ random.gamma(5, 10, (hierarchy.leaves, steps))
    errors = random.normal(0, 4, (hierarchy.leaves, steps)) + random.normal(0, 1, steps)
    base = observed + membership @ errors + random.normal(0, 4, observed.shape)
    return hierarchy, observed.T[:TRAINING].copy(), *np.split(base.T.copy(), [TRAINING])


def run_ours(
    reconciler: Reconciler, hierarchy: Hierarchy, observed: Array, base: Array, forecasts: Array
) -> Array:
    fresh = attrs.evolve(hierarchy)  # A new hierarchy has no factorization to reuse.
    return reconciler.reconcile(reconciler.fit(fresh, observed, base), fresh, forecasts)


def peer_jobs(
    method: str, hierarchy: Hierarchy, observed: Array, base: Array, forecasts: Array
) -> Iterator[tuple[str, Callable[[], Any], float]]:
    """Each matching class's name, its call, and how closely it can be expected to agree."""
    from hierarchicalforecast.methods import MinTrace, MinTraceSparse

    given = {"y_insample": observed, "y_hat_insample": base, "y_hat": forecasts}
    arrays = {name: values.T.copy() for name, values in given.items()}
    yield "MinTrace", partial(MinTrace(method), S=hierarchy.summing.toarray(), **arrays), AGREEMENT
    if method == "ols":
        job = partial(
            MinTraceSparse(method).fit_predict, S=sparse.csr_matrix(hierarchy.summing), **arrays
        )
        yield "MinTraceSparse", job, ITERATIVE_AGREEMENT


def compare(nodes: int) -> None:
    inputs = problem(nodes)
    for name, reconciler, method in (
        ("projection", Projection(), "ols"),
        ("mint-shrink", MinTShrink(), "mint_shrink"),
    ):
        seconds, ours = timed(partial(run_ours, reconciler, *inputs))
        print(f"{name}, {inputs[0].size:,} nodes: {seconds * 1e3:,.1f} ms")
        if importlib.util.find_spec(PEER) is None:
            print(f"  skipped: {PEER} is not installed")
            continue
        for peer, job, tolerance in peer_jobs(method, *inputs):
            theirs, result = timed(job)
            gap = np.abs(result["mean"].T - ours).max() / np.abs(ours).max()
            print(
                f"  {peer}({method}): {theirs * 1e3:,.1f} ms, {theirs / seconds:.1f} times ours; "
                f"answers differ by {gap:.0e}"
            )
            if not gap < tolerance:
                sys.exit(f"{name} disagrees with {peer}({method}).")


def build_and_project(layout: Callable[[int], Groups], leaves: int) -> str:
    groups, shape = layout(leaves)
    building, (hierarchy, _) = timed(partial(Hierarchy.from_labels, groups, shape), 1e-9)
    forecasts = np.random.default_rng(0).gamma(5, 10, (HORIZON, hierarchy.size))
    project = partial(Projection().reconcile, {}, hierarchy, forecasts)
    (first, coherent), (later, _) = timed(project, 1e-9), timed(project, 1e-9)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
    return (
        f"{shape}, {hierarchy.leaves:,} leaves, {hierarchy.size:,} nodes: built in "
        f"{building:.2f} s; {HORIZON} steps projected in {first:.2f} s, then {later:.2f} s; "
        f"incoherence {hierarchy.incoherence(coherent):.0e}; peak memory {megabytes:,.0f} MB"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--nodes", type=int, nargs="*", default=[500, 10_000])
    parser.add_argument("--leaves", type=int, default=200_000)
    arguments = parser.parse_args()
    # These come first, each in its own process, so that the peak memory is theirs alone.
    for layout in (crossed, nested):
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            print(process.submit(build_and_project, layout, arguments.leaves).result())
    for nodes in arguments.nodes:
        compare(nodes)


if __name__ == "__main__":
    main()
