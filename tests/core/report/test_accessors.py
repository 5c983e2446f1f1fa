"""What a backtest offers to the figures, and to anyone else."""

import attrs
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from hplug_core import InputError
from hplug_core.scores import error_sums


def test_losses_average_to_the_scores_however_the_steps_are_blocked(result, monkeypatch):
    monkeypatch.setattr(error_sums, "BLOCK_VALUES", 1)
    by_step = attrs.evolve(result, scorecards={}).losses
    assert by_step.isna().any(axis=None)
    assert_allclose(by_step, result.losses)
    assert_allclose(by_step.mean(), result.scores["error"])
    assert_allclose(by_step.sem(), result.scores["standard_error"])


def test_node_scores_are_each_nodes_mean_over_its_observed_steps(result):
    squared = (result.wide("y") - result.wide("forecast")).iloc[result.warm_up :] ** 2
    assert_allclose(result.node_scores["forecast"], squared.mean())


@pytest.mark.parametrize("column", ["y", "projection", "forecast-lo-90", "forecast-hi-90"])
def test_wide_tables_hold_the_long_one(result, column):
    nodes = [result.hierarchy.ids[3], "total"]
    long = result.forecasts.pivot(index="ds", columns="unique_id", values=column)
    assert_allclose(result.wide(column, nodes), long[nodes])


def test_an_unknown_column_or_node_gets_a_suggestion(result):
    with pytest.raises(InputError, match='Did you mean "forecast"'):
        result.wide("forcast")
    with pytest.raises(InputError, match='Did you mean "total"'):
        result.wide("y", ["totl"])


def test_the_parts_make_up_the_forecasts(result):
    parts = list(result.forecasts_in_parts(3000))
    assert len(parts) > 2
    pd.testing.assert_frame_equal(pd.concat(parts, ignore_index=True), result.forecasts)


def test_the_standardization_lines_up_with_the_forecasts(result):
    samples, y = result.standardization, result.wide("y")["total"]
    assert_allclose(samples.before, result.wide("benchmark"))
    assert_allclose(samples.target["before"], y)
    scale = ((y - samples.before["total"]) / samples.target["after"]).dropna()
    assert len(scale) == y.count() < len(y)
    assert_allclose(scale, scale.iloc[0])
    assert np.abs(samples.after).median(axis=None) < np.abs(samples.before).median(axis=None)


def test_the_table_tests_the_gains_of_the_scores(result):
    both = result.significance.merge(result.scores, on=["strategy", "level"])
    assert len(both) == len(result.scores) * 4 // 5
    np.testing.assert_allclose(both["gain_x"], both["gain_y"], atol=1e-12)
    excludes_zero = (both["gain_low"] > 0) | (both["gain_high"] < 0)
    assert both["significant"].equals(excludes_zero)
