"""mlforecast needs pandas 2, so these run in `.ci/lowest-versions`."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from hplug_core import Study, backtest

pytest.importorskip("mlforecast", reason="mlforecast is not installed")


@pytest.fixture(scope="module")
def example():
    return runpy.run_path(str(Path(__file__).parents[1] / "examples" / "with_mlforecast.py"))


def test_the_example_gives_coherent_forecasts_that_beat_both_models(example):
    wide = example["result"].pivot(index="ds", columns="unique_id", values="forecast")
    assert wide.size == len(example["Y_hat_df"])
    np.testing.assert_allclose(wide["total"], wide.drop(columns="total").sum(axis=1))
    assert example["scores"]["rmse"].idxmin() == "forecast"


def test_a_study_takes_the_cross_validation_table_as_it_is(example):
    table, tags = example["Y_hat_df"], example["tags"]
    study = Study(
        data={"load": example["Y_df"].query("unique_id != 'total'"), "forecasts": table},
        hierarchy={"summing": example["S_df"], "tags": tags},
        schedule={"issue": f"{table['ds'].min():%H:%M}", "horizon": "24h"},  # As in the table.
        periods={"train": ["2009-04-21", "2009-06-20"], "evaluate": ["2009-06-25", "2009-07-15"]},
    )
    both = backtest(study).forecasts.merge(table, on=["unique_id", "ds"])
    assert len(both) > len(table) / 2
    np.testing.assert_allclose(both["benchmark"], both[["ridge", "trees"]].mean(axis=1), rtol=1e-6)
