"""Agreement with the real hierarchicalforecast."""

import numpy as np
import pandas as pd
import pytest

from core.engine.reconciliation.cases import build, history, run
from hplug_core.engine.reconciliation import (
    BottomUp,
    MinTShrink,
    Projection,
    TopDown,
    WeightedLeastSquares,
)

peer = pytest.importorskip("hierarchicalforecast.methods")
core = pytest.importorskip("hierarchicalforecast.core")

MIN_TRACE = {
    "ols": Projection(),
    "wls_struct": WeightedLeastSquares(),
    "wls_var": WeightedLeastSquares(weights="variance"),
    "mint_shrink": MinTShrink(),
}


def compare(reconciler, peer_method, shape, steps=60):
    """Go through the peer's public call, which also proves that it takes our S_df and tags."""
    hierarchy, membership = build(shape)
    observed, base = history(membership, steps + 4)
    table = pd.DataFrame(
        {
            "unique_id": np.tile(hierarchy.ids, len(base)),
            "ds": np.arange(len(base)).repeat(hierarchy.size),
            "y": observed.ravel(),
            "model": base.ravel(),
        }
    )
    result = core.HierarchicalReconciliation([peer_method]).reconcile(
        Y_hat_df=table[table.ds >= steps].drop(columns="y"),
        Y_df=table[table.ds < steps],
        S_df=hierarchy.to_frame(),
        tags=hierarchy.tags(),
    )
    expected = result.pivot(index="ds", columns="unique_id", values=result.columns[-1])
    reconciled = run(reconciler, hierarchy, observed[:steps], base[:steps], base[steps:])
    np.testing.assert_allclose(reconciled, expected[list(hierarchy.ids)], rtol=1e-6)


@pytest.mark.parametrize("shape", ["one-level", "nested", "crossed"])
@pytest.mark.parametrize("method", MIN_TRACE)
def test_projections_agree(method, shape):
    compare(MIN_TRACE[method], peer.MinTrace(method), shape)


def test_mint_agrees_with_more_nodes_than_steps():
    compare(MinTShrink(), peer.MinTrace("mint_shrink"), "crossed", steps=8)


def test_bottom_up_agrees():
    compare(BottomUp(), peer.BottomUp(), "crossed")


@pytest.mark.parametrize(
    "method", ["average-proportions", "proportion-averages", "forecast-proportions"]
)
def test_top_down_agrees(method):
    compare(TopDown(method=method), peer.TopDown(method.replace("-", "_")), "nested")
