"""For coherent y, ‖y - Πŷ‖² ≤ ‖y - ŷ‖²."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from core.engine.reconciliation.cases import SHAPES, build, hierarchies
from hplug_core.engine.reconciliation import BottomUp, Projection, WeightedLeastSquares


def check_never_hurts(reconciler, hierarchy, membership, seed, unit=1.0):
    random = np.random.default_rng(seed)
    forecasts = unit * random.normal(size=(5, hierarchy.size))
    fitted = reconciler.fit(hierarchy, forecasts[:0], forecasts[:0])
    reconciled = reconciler.reconcile(fitted, hierarchy, forecasts)
    assert hierarchy.incoherence(reconciled) < 1e-13

    # The loss is linear in y, so an adversary goes far along the coherent part of the move.
    members = membership.toarray()
    harmful = (forecasts - reconciled) @ members
    for meters in (unit * random.normal(size=harmful.shape), 1e3 * harmful):
        observed = meters @ members.T
        before = np.square(observed - forecasts).sum(axis=1)
        after = np.square(observed - reconciled).sum(axis=1)
        assert (after <= before * (1 + 1e-12)).all(), "the error grew"


@pytest.mark.parametrize("shape", SHAPES)
@settings(max_examples=40)
@given(data=st.data(), seed=st.integers(0, 2**32), unit=st.sampled_from([1e-9, 1, 1e12]))
def test_projection_never_raises_the_squared_error(shape, data, seed, unit):
    check_never_hurts(Projection(), *data.draw(hierarchies([shape])), seed, unit)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("oblique", [BottomUp(), WeightedLeastSquares()], ids=repr)
def test_the_check_catches_a_projection_that_is_not_orthogonal(oblique, shape):
    with pytest.raises(AssertionError, match="the error grew"):
        check_never_hurts(oblique, *build(shape), seed=0)
