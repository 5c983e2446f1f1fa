"""Whatever a state is fed, a refit with no change gives back the model that was running."""

import numpy as np
import pandas as pd
import pytest

import town
from hplug_core import Forecaster
from hplug_operations import Ledger, refit
from mornings import FITTED, LOAD, WEATHER, morning, readings, study

STATIONS = pd.concat([WEATHER.assign(region="north"), (WEATHER + 2).assign(region="south")])
PRICES = pd.DataFrame({"price": np.sin(np.arange(len(LOAD)) / 17)}, LOAD.index)
OUTSIDE = (LOAD.sum(axis=1) * 1.02).rename("vendor").rename_axis("ds").reset_index()
SUMMING = pd.DataFrame(np.vstack([np.ones(4), np.eye(4)]), ["total", *LOAD], list(LOAD))
RUNS = town.runs(hours=(0,), days=2, every=3)
REGISTERS = LOAD.resample("30min").ffill().cumsum()
HALF = pd.Timedelta("30min")
CASES = {
    "stations, covariates, holidays and outside forecasts": (
        {
            "weather": STATIONS,
            "covariates": PRICES,
            "forecasts": OUTSIDE.assign(unique_id="total"),
        },
        {"known_ahead": ["price"], "holidays": ["2021-10-11", "2021-10-29"]},
        {"features": town.Linear((*town.USUAL, "price", "holiday"))},
    ),
    "runs that stand in for the weather": (
        {"weather_forecasts": RUNS},
        {"weather": None},
        {},
    ),
    "registers under a given matrix": (
        {"weather": WEATHER},
        {"load": REGISTERS, "cumulative": True, "step": "1h", "resample": "sum", "meters": None},
        {
            "hierarchy": {"summing": SUMMING.rename_axis("unique_id").reset_index()},
            "segmentation": (),
        },
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_refit_with_no_change_forecasts_as_before(case, tmp_path):
    files, data, tables = CASES[case]
    state, load = tmp_path / "town.hplug", data.get("load", LOAD)
    Forecaster.fit(study(files | data, **tables), until=FITTED).save(state)
    for day in (1, 2):
        with Forecaster.editing(state) as forecaster:
            forecaster.update(town.between(load, morning(day - 1), morning(day) + HALF), **files)
    before = forecaster.forecast(**files)
    refitted = refit(state)
    town.assert_same(refitted.forecast(**files), before)

    later = town.between(load, morning(2) + HALF, morning(3))
    assert refitted.update(later, **files).steps == forecaster.update(later, **files).steps
    town.assert_same(refitted.preview(**files).forecasts, forecaster.preview(**files).forecasts)
    assert Ledger(state).issues()["model"].tolist() == [1, 2]


def test_meters_that_came_and_went_keep_their_dates(tmp_path):
    state, load = tmp_path / "town.hplug", town.load(5).assign(**LOAD)
    Forecaster.fit(study(), until=FITTED).save(state)
    with Forecaster.editing(state) as forecaster:
        forecaster.update(readings(1), WEATHER)
        table = town.meters(5, region=["north", "north", "south", "south", "south"]).drop(index=0)
        new = town.between(load, morning(1), morning(3)).drop(columns="m0")
        forecaster.update(new, WEATHER, meters=table)
    before, after = forecaster.forecast(WEATHER), refit(state).forecast(WEATHER)
    np.testing.assert_allclose(after["forecast"], before["forecast"], rtol=0.03)
