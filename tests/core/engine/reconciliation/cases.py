"""Hierarchies of the four shapes, and load for them."""

import numpy as np
from hypothesis import strategies as st

from hplug_core import Hierarchy
from hplug_core.engine.reconciliation import (
    BottomUp,
    MinTShrink,
    Projection,
    TopDown,
    WeightedLeastSquares,
)

# A parent with one child, a label on two levels, a blank label and a slash.
GROUPS = {
    "region": ["a", "a", "a", "a/b", "a/b", "a/b", ""],
    "kind": ["a", "b", "c", "a", "b", "c", "a"],
}
SHAPES = ["one-level", "nested", "side-by-side", "crossed"]
PROJECTIONS = [
    Projection(),
    WeightedLeastSquares(),
    WeightedLeastSquares(weights="variance"),
    MinTShrink(),
]
EVERY = [*PROJECTIONS, BottomUp(), TopDown(), TopDown(method="average-proportions")]


def build(shape, groups=GROUPS):
    if shape == "one-level":
        return Hierarchy.from_labels(dict([next(iter(groups.items()))]))
    return Hierarchy.from_labels(groups, shape)


@st.composite
def hierarchies(draw, shapes=SHAPES):
    meters = draw(st.integers(1, 9))
    labels = st.lists(st.sampled_from("abcd"), min_size=meters, max_size=meters)
    groups = {name: draw(labels) for name in "xyz"[: draw(st.integers(2, 3))]}
    return build(draw(st.sampled_from(shapes)), groups)


def history(membership, steps=60, seed=0):
    """Coherent load, and base forecasts whose errors are correlated: (steps, nodes) each."""
    random = np.random.default_rng(seed)
    nodes, meters = membership.shape
    observed = (membership @ random.gamma(5, 10, (meters, steps))).T
    shared = (membership @ random.normal(0, 4, (meters, steps))).T
    independent = random.normal(1, random.uniform(2, 6, nodes), (steps, nodes))
    return observed, observed + shared + independent


def run(reconciler, hierarchy, observed, base, forecasts):
    return reconciler.reconcile(reconciler.fit(hierarchy, observed, base), hierarchy, forecasts)


def covariance(fitted, hierarchy):
    factors = fitted.get("factors", np.zeros((0, hierarchy.size)))
    return np.diag(fitted.get("variances", np.ones(hierarchy.size))) + factors.T @ factors
