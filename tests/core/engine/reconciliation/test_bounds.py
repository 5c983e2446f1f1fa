"""Non-negative forecasts and fixed nodes."""

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, optimize

from core.engine.reconciliation.cases import (
    PROJECTIONS,
    SHAPES,
    build,
    covariance,
    hierarchies,
    history,
)
from hplug_core import Hierarchy, InputError
from hplug_core.engine.reconciliation import Projection, nonnegative

FLAT, _ = Hierarchy.from_labels({"k": ["a", "b", "c"]})


def project(forecasts, **options):
    reconciler, forecasts = Projection(**options), np.array([forecasts], float)
    return reconciler.reconcile(reconciler.fit(FLAT, forecasts, forecasts), FLAT, forecasts)[0]


def check_optimal(reconciler, hierarchy, membership, forecasts):
    """The Karush-Kuhn-Tucker conditions, which prove a convex problem solved."""
    fitted = reconciler.fit(hierarchy, *history(membership, 12))
    fixed = np.isin(hierarchy.ids, reconciler.fixed)
    reconciled = reconciler.reconcile(fitted, hierarchy, forecasts)
    assert hierarchy.incoherence(reconciled) < 1e-13
    assert reconciled.min() >= 0 or not reconciler.nonnegative
    summing, precision = hierarchy.summing.toarray(), linalg.inv(covariance(fitted, hierarchy))
    for before, after in zip(forecasts, reconciled, strict=True):
        size = np.abs(before).max() or 1
        assert_allclose(after[fixed], before[fixed], rtol=0, atol=1e-10 * size)
        at_zero = (after < 1e-10 * size) & reconciler.nonnegative
        normals = np.vstack([summing[at_zero | fixed], -summing[fixed], 0 * summing[:1]])
        gradient = summing.T @ precision @ (after - before) / size / precision.max()
        fit = optimize.lsq_linear(normals.T, gradient, (0, np.inf), "bvls", tol=1e-14)
        assert np.abs(fit.fun).max() < 1e-9


@settings(max_examples=250)
@given(hierarchies(), st.sampled_from(PROJECTIONS), st.booleans(), st.data())
def test_the_bounded_projection_is_the_true_optimum(built, reconciler, bounded, data):
    hierarchy, membership = built
    fixed = data.draw(st.lists(st.sampled_from(hierarchy.ids), max_size=4))
    random = np.random.default_rng(data.draw(st.integers(0, 999)))
    # Small whole numbers and idle meters make ties, which are what defeats active-set methods.
    forecasts = random.integers(-4, 5, (3, hierarchy.size)).astype(float)
    possible = (membership @ random.integers(0, 2, (membership.shape[1], 3))).T
    forecasts = np.where(np.isin(hierarchy.ids, fixed), possible, forecasts)
    unit = data.draw(st.sampled_from([1e-9, 1, 1e12]))
    reconciler = attrs.evolve(reconciler, nonnegative=bounded, fixed=tuple(fixed))
    check_optimal(reconciler, hierarchy, membership, forecasts * unit)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("reconciler", PROJECTIONS, ids=repr)
def test_the_fallback_alone_finds_the_optimum(reconciler, shape, monkeypatch):
    monkeypatch.setattr(nonnegative, "_MOST_PIVOTS", 0)
    hierarchy, membership = build(shape)
    forecasts = np.random.default_rng(0).normal(size=(5, hierarchy.size))
    check_optimal(attrs.evolve(reconciler, nonnegative=True), hierarchy, membership, forecasts)


@pytest.mark.parametrize("reconciler", PROJECTIONS, ids=repr)
def test_hundreds_of_zeros_are_found_without_the_fallback(reconciler, monkeypatch):
    monkeypatch.delattr(nonnegative, "_least_distance")
    hierarchy, membership = build("crossed", {"a": np.arange(400) // 20, "b": np.arange(400) % 20})
    forecasts = np.random.default_rng(0).normal(size=(2, hierarchy.size))
    forecasts += 0.3 * membership.sum(axis=1)
    bounded = attrs.evolve(reconciler, nonnegative=True)
    fitted = bounded.fit(hierarchy, *history(membership))
    whiten = linalg.inv(np.linalg.cholesky(covariance(fitted, hierarchy)))
    expected = [optimize.nnls(whiten @ hierarchy.summing, whiten @ row)[0] for row in forecasts]
    reconciled = bounded.reconcile(fitted, hierarchy, forecasts)[:, -400:]
    assert (reconciled == 0).sum() > 200
    assert_allclose(reconciled, expected, atol=1e-9)


def test_nonnegative_is_not_a_clip():
    assert_allclose(project([3, 4, 2, -3]), [3, 4, 2, -3])
    assert_allclose(project([3, 4, 2, -3], nonnegative=True), [4, 3, 1, 0])


def test_a_fixed_total_moves_only_the_others():
    assert_allclose(project([9, 1, 2, 3], fixed=("total",)), [9, 2, 3, 4])
    assert_allclose(project([9, 1, 2, 3], fixed=("total", "k=a")), [9, 1, 3.5, 4.5])


def test_a_total_fixed_at_zero_leaves_only_zeros():
    assert_allclose(project([0, 5, -1, 2], fixed=("total",), nonnegative=True), 0, atol=1e-12)


def test_nodes_that_determine_each_other_may_be_fixed_if_they_agree():
    assert_allclose(project([6, 1, 2, 3], fixed=FLAT.ids), [6, 1, 2, 3])
    with pytest.raises(InputError, match="do not add up"):
        project([7, 1, 2, 3], fixed=FLAT.ids)


@pytest.mark.parametrize(
    ("forecasts", "fixed"),
    [([-1, 1, 1, 1], ("total",)), ([3, -1, 1, 1], ("k=a",)), ([3, 4, 1, 1], ("total", "k=a"))],
)
def test_fixed_forecasts_that_force_a_negative_are_refused(forecasts, fixed):
    with pytest.raises(InputError, match="No non-negative coherent forecast keeps"):
        project(forecasts, fixed=fixed, nonnegative=True)


def test_an_unknown_fixed_node_gets_a_suggestion():
    with pytest.raises(InputError, match='Did you mean "total"'):
        project([0, 0, 0, 0], fixed=("Total",))
