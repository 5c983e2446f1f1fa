"""What holds for every reconciler, on awkward data too."""

import tracemalloc

import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose

from core.engine.reconciliation.cases import (
    EVERY,
    PROJECTIONS,
    SHAPES,
    build,
    covariance,
    history,
    run,
)
from hplug_core import Hierarchy, InputError, Reconciler
from hplug_core.engine.reconciliation import (
    RECONCILERS,
    BottomUp,
    MinTShrink,
    Projection,
    WeightedLeastSquares,
)
from hplug_core.runtime.notices import collect_notices

LEARNERS = PROJECTIONS[2:]
every = pytest.mark.parametrize("reconciler", EVERY, ids=repr)
projections = pytest.mark.parametrize("reconciler", PROJECTIONS, ids=repr)
learners = pytest.mark.parametrize("reconciler", LEARNERS, ids=repr)
shapes = pytest.mark.parametrize("shape", SHAPES)


def test_the_five_reconcilers_are_listed():
    assert set(RECONCILERS) == {"projection", "bottom-up", "top-down", "wls", "mint-shrink"}
    assert all(isinstance(cls(), Reconciler) for cls in RECONCILERS.values())


@every
@shapes
def test_results_are_coherent_row_by_row_and_follow_the_unit(reconciler, shape):
    hierarchy, membership = build(shape)
    observed, base = history(membership)
    observed[::7, 1], base[::5, -1] = np.nan, np.nan
    forecasts = history(membership, 4, seed=1)[1]
    forecasts.flags.writeable = observed.flags.writeable = base.flags.writeable = False
    expected = run(reconciler, hierarchy, observed, base, forecasts)
    for unit in (1e-9, 1e12):
        reconciled = run(reconciler, hierarchy, observed * unit, base * unit, forecasts[2:3] * unit)
        assert hierarchy.incoherence(reconciled) < 1e-13
        assert_allclose(reconciled / unit, expected[2:3], rtol=1e-11)
    assert run(reconciler, hierarchy, observed, base, forecasts[:0]).shape == (0, hierarchy.size)


@pytest.mark.parametrize("reconciler", [*PROJECTIONS, BottomUp()], ids=repr)
@shapes
def test_coherent_forecasts_do_not_move(reconciler, shape):
    hierarchy, membership = build(shape)
    observed, base = history(membership)
    assert_allclose(run(reconciler, hierarchy, observed, base, observed), observed, rtol=1e-13)


@every
def test_the_order_of_the_nodes_does_not_matter(reconciler):
    hierarchy, membership = build("crossed")
    observed, base = history(membership)
    other = Hierarchy.from_summing(hierarchy.to_frame()[::-1])
    order = [hierarchy.ids.index(id_) for id_ in other.ids]
    assert order != sorted(order)
    assert_allclose(
        run(reconciler, other, observed[:, order], base[:, order], base[:, order]),
        run(reconciler, hierarchy, observed, base, base)[:, order],
        rtol=1e-11,
    )


@pytest.mark.parametrize("reconciler", [r for r in EVERY if r != BottomUp()], ids=repr)
def test_side_by_side_favours_neither_a_partition_nor_a_group(reconciler):
    regions, kinds = list("aaabbbb"), list("xyzxyzx")
    first, membership = build("side-by-side", {"region": regions, "kind": kinds})
    second, _ = build("side-by-side", {"kind": kinds, "region": regions})
    observed, base = history(membership)
    order = [first.ids.index(id_) for id_ in second.ids]
    assert_allclose(
        run(reconciler, second, observed[:, order], base[:, order], base[:, order]),
        run(reconciler, first, observed, base, base)[:, order],
        rtol=1e-11,
    )


@projections
@shapes
@pytest.mark.parametrize("steps", [3, 60])
def test_a_projection_solves_its_least_squares_problem(reconciler, shape, steps):
    hierarchy, membership = build(shape)
    observed, base = history(membership, steps)
    fitted = reconciler.fit(hierarchy, observed, base)
    whiten = np.linalg.inv(np.linalg.cholesky(covariance(fitted, hierarchy)))
    members = membership.toarray()
    expected = members @ np.linalg.lstsq(whiten @ members, whiten @ base.T)[0]
    assert_allclose(reconciler.reconcile(fitted, hierarchy, base), expected.T, rtol=1e-10)


@learners
@pytest.mark.parametrize("level", [0, 0.1])
def test_series_that_were_always_forecast_exactly_are_weighed_equally(reconciler, level):
    hierarchy, membership = build("crossed")
    constant = level * membership.sum(axis=1) * np.ones((20, 1))
    forecasts = history(membership)[1]
    with collect_notices() as notices:
        reconciled = run(reconciler, hierarchy, constant, constant * (1 + 2e-16), forecasts)
    assert_allclose(reconciled, Projection().reconcile({}, hierarchy, forecasts), rtol=1e-12)
    assert "no training error" in notices[0]


@learners
def test_a_dead_meter_stays_at_zero(reconciler):
    hierarchy, membership = build("crossed")
    dead = membership[:, :-1].sum(axis=1) == 0
    observed, base = history(membership[:, :-1])
    base[:, dead] = 0
    reconciled = run(reconciler, hierarchy, observed, base, base)
    assert dead.sum() == 2
    assert np.abs(reconciled[:, dead]).max() < 1e-6


@learners
@pytest.mark.parametrize("steps", [2, 50])
def test_identical_series_get_identical_forecasts(reconciler, steps):
    hierarchy, _ = Hierarchy.from_labels({"k": ["a", "b", "c"]})
    observed = np.outer(10 + np.resize([1, -1], steps), [3, 1, 1, 1])
    base = np.outer(np.full(steps, 10), [3, 1, 1, 1])
    reconciled = run(reconciler, hierarchy, observed, base, np.array([[42.0, 10, 10, 10]]))
    assert_allclose(reconciled, [[33, 11, 11, 11]], rtol=1e-8)


@learners
def test_a_node_with_no_residuals_gets_a_typical_variance_and_a_notice(reconciler):
    hierarchy, _ = Hierarchy.from_labels({"k": ["a", "b"]})
    errors = np.array([[np.nan, 1, 1], [np.nan, 1, -1], [np.nan, -1, 1], [np.nan, -1, -1]])
    with collect_notices() as notices:
        reconciled = run(reconciler, hierarchy, errors, np.zeros((4, 3)), np.array([[6.0, 1, 1]]))
    assert_allclose(reconciled, [[4, 2, 2]])
    assert 'no training errors for "total"' in notices[0]


@every
@pytest.mark.parametrize("steps", [0, 5])
def test_only_those_that_learn_refuse_an_empty_history(reconciler, steps):
    hierarchy, membership = build("nested")
    unknown = np.full((steps, hierarchy.size), np.nan)
    if reconciler in (Projection(), WeightedLeastSquares(), BottomUp()):
        reconciled = run(reconciler, hierarchy, unknown, unknown, history(membership)[1])
        assert hierarchy.incoherence(reconciled) < 1e-13
    else:
        with pytest.raises(InputError, match="learns from past"):
            reconciler.fit(hierarchy, unknown, unknown)


@learners
def test_steps_with_no_residual_at_all_are_ignored(reconciler):
    hierarchy, membership = build("crossed")
    observed, base = history(membership)
    late = np.where(np.arange(60)[:, None] < 20, np.nan, base)
    expected = run(reconciler, hierarchy, observed[20:], base[20:], base)
    assert_allclose(run(reconciler, hierarchy, observed, late, base), expected, rtol=1e-12)


@projections
def test_a_lone_node_keeps_its_forecast(reconciler):
    hierarchy = Hierarchy(("only",), ("total",), ((),), np.eye(1))
    observed, base = history(np.eye(1))
    assert_allclose(run(reconciler, hierarchy, observed, base, base), base)


def test_mint_never_holds_a_matrix_of_nodes_by_nodes():
    hierarchy, membership = build("nested", {"a": np.arange(4000) // 2, "b": np.arange(4000)})
    observed, base = history(membership, 20)
    tracemalloc.start()
    fitted = MinTShrink().fit(hierarchy, observed, base)
    MinTShrink().reconcile(fitted, hierarchy, base)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fitted["factors"].shape == (20, hierarchy.size)
    assert peak < 8 * hierarchy.size**2 / 20


def test_mint_keeps_no_more_factors_than_nodes():
    hierarchy, membership = build("nested")
    fitted = MinTShrink().fit(hierarchy, *history(membership, 500))
    assert fitted["factors"].shape == (hierarchy.size, hierarchy.size)


def test_each_call_follows_its_own_fit_and_fixed_nodes():
    hierarchy, membership = build("crossed")
    observed, base = history(membership)
    mint = MinTShrink()
    fitted = mint.fit(hierarchy, observed, base)
    first = mint.reconcile(fitted, hierarchy, base)
    assert not np.allclose(run(mint, hierarchy, observed[:30], base[:30], base), first)
    kept = attrs.evolve(mint, fixed=("total",)).reconcile(fitted, hierarchy, base)
    assert_allclose(kept[:, hierarchy.total], base[:, hierarchy.total])
    assert_allclose(mint.reconcile(fitted, hierarchy, base), first)
