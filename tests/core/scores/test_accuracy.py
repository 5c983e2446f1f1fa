"""The figures that a report opens with, against the same worked out from the long table."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013

import town
from hplug_core import backtest
from hplug_core.scores.strategies import distinct_sets

TOTAL = town.load().sum(axis=1)
OUTSIDE = (TOTAL * 1.04).loc[:"2021-11-05"]


@pytest.fixture(scope="module")
def result():
    outside = pd.DataFrame({"unique_id": "total", "ds": OUTSIDE.index, "grid": OUTSIDE.to_numpy()})
    return backtest(town.study({"forecasts": outside}))


def rows_of(result, days):
    table = result.forecasts.query("unique_id == 'total' and ds >= '2021-10-27 00:00+01:00'")
    dates = [table[key].dt.tz_localize(None).dt.normalize() for key in ("ds", "issued")]
    return table[(dates[0] - dates[1]).dt.days == days].set_index("ds")


@pytest.mark.parametrize("days", [0, 1])
def test_each_figure_is_what_its_name_says(result, days):
    rows = rows_of(result, days)
    y, error = rows["y"], rows["forecast"] - rows["y"]
    naive = TOTAL.shift(168)[rows.index] - y
    peaks = rows[["y", "forecast"]].groupby(rows.index.date).max()
    expected = {
        "mape": (error / y).abs().mean(),
        "wape": error.abs().sum() / y.sum(),
        "mae": error.abs().mean(),
        "bias": error.mean(),
        "skill": 1 - (error**2).sum() / (naive**2).sum(),
    }
    where = f"level == 'total' and days_ahead == {days}"
    scores = result.scores.query(f"{where} and strategy == 'forecast'").iloc[0]
    assert scores[list(expected)].to_dict() == approx(expected)
    expected |= {
        "relative_error": expected["mape"],
        "naive_error": (naive / y).abs().mean(),
        "peak_error": (peaks["forecast"] - peaks["y"]).abs().sum() / peaks["y"].sum(),
        "coverage-90": y.between(rows["forecast-lo-90"], rows["forecast-hi-90"]).mean(),
    }
    for row in (result.accuracy.query(where).iloc[0], result.at(days).node_accuracy.iloc[0]):
        assert row[list(expected)].to_dict() == approx(expected)


def test_an_outside_forecast_is_scored_as_it_came_and_only_where_it_came(result):
    table, rows = (
        result.outside_scores.query("days_ahead == 1").set_index("level"),
        rows_of(result, 1),
    )
    shared = rows.loc[:"2021-11-05"]
    assert set(table.index) == {"all", "total"}
    assert table.loc["total", ["outside_error", "share", "relative_error"]].tolist() == approx(
        [0.04, len(shared) / len(rows), (shared["forecast"] / shared["y"] - 1).abs().mean()]
    )
    curves = result.curves("total")
    np.testing.assert_allclose(curves["grid"], OUTSIDE.reindex(curves.index))
    np.testing.assert_allclose(curves["upper"], rows["forecast-hi-90"])


def test_load_that_crosses_zero_is_quoted_as_a_wape():
    load = town.load()
    load[["m0", "m1"]] -= 35
    result = backtest(town.study({"load": load}))
    nodes = result.node_accuracy.set_index("unique_id")
    assert nodes["measure"].to_dict() == {
        "total": "MAPE",
        "region=north": "WAPE",
        "region=south": "MAPE",
    }
    level = result.accuracy.query("level == 'region' and days_ahead == 1").iloc[0]
    assert level["relative_error"] == level["wape"] < level["mape"]


def test_a_level_that_equals_the_leaves_is_shown_once(result):
    assert {"region", "leaves"} < set(result.scores["level"])
    assert list(distinct_sets(result.hierarchy, with_all=True)) == ["all", "total", "region"]
