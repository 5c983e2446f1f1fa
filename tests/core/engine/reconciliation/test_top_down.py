import numpy as np
import pytest
from numpy.testing import assert_allclose

from core.engine.reconciliation.cases import build, history, run
from hplug_core import Hierarchy, InputError
from hplug_core.engine.reconciliation import TopDown

BY_FORECAST = TopDown(method="forecast-proportions")
historical = pytest.mark.parametrize("method", ["average-proportions", "proportion-averages"])
FLAT, _ = Hierarchy.from_labels({"k": ["a", "b", "c"]})


def split(reconciler, hierarchy, forecasts, observed=()):
    observed = np.reshape(np.array(observed, float), (-1, hierarchy.size))
    return run(reconciler, hierarchy, observed, observed, np.array([forecasts], float))[0]


@pytest.mark.parametrize("children", [[0, 0, 0], [0.1, 0.2, -0.3]])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e12])
def test_children_that_sum_to_zero_share_equally(children, unit):
    reconciled = split(BY_FORECAST, FLAT, np.multiply([9, *children], unit))
    assert_allclose(reconciled / unit, [9, 3, 3, 3])


def test_tiny_children_are_not_mistaken_for_zero():
    assert_allclose(split(BY_FORECAST, FLAT, [8, 1e-12, 1e-12, 2e-12]), [8, 2, 2, 4])


@historical
@pytest.mark.parametrize("past", [[0, 0, 0, 0], [0, 1, 2, -3]])
def test_a_total_that_was_always_zero_is_shared_equally(method, past):
    assert_allclose(split(TopDown(method=method), FLAT, [9, 0, 0, 0], past), [9, 3, 3, 3])


@historical
def test_gaps_and_steps_of_no_load_leave_the_shares_alone(method):
    past = [[4, 1, 1, 2], [0, 0, 0, 0], [40, np.nan, 10, 20], [np.nan, 7, 7, 7]]
    assert_allclose(split(TopDown(method=method), FLAT, [8, 0, 0, 0], past), [8, 2, 2, 4])


@historical
def test_the_total_is_kept_when_the_past_does_not_add_up(method):
    assert_allclose(split(TopDown(method=method), FLAT, [8, 0, 0, 0], [5, 1, 1, 2]), [8, 2, 2, 4])


def test_each_side_by_side_partition_splits_the_whole_total():
    hierarchy, _ = Hierarchy.from_labels({"a": list("xxy"), "b": list("pqr")}, "side-by-side")
    forecasts = {"total": 12, "a=x": 1, "a=y": 2, "b=p": 10, "b=q": 20, "b=r": 30}
    reconciled = split(BY_FORECAST, hierarchy, [forecasts[id_] for id_ in hierarchy.ids])
    assert dict(zip(hierarchy.ids, reconciled, strict=True)) == pytest.approx(
        {"total": 12, "a=x": 4, "a=y": 8, "b=p": 2, "b=q": 4, "b=r": 6}
    )


def test_separate_trees_each_keep_their_own_top():
    nested, _ = Hierarchy.from_labels({"a": list("xxy"), "b": list("pqr")}, "nested")
    forest = Hierarchy.from_summing(nested.to_frame()[1:])
    assert_allclose(split(BY_FORECAST, forest, [8, 5, 1, 3, 1]), [8, 5, 2, 6, 5])
    with pytest.raises(InputError, match="a node that sums all the others"):
        split(TopDown(), forest, [8, 5, 1, 3, 1], [2, 1, 1, 1, 1])


def test_forecast_proportions_refuse_a_crossed_hierarchy():
    hierarchy, membership = build("crossed")
    with pytest.raises(InputError, match="needs a tree"):
        BY_FORECAST.fit(hierarchy, *history(membership))
