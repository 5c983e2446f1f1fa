"""Properties of the whole run, from meters to intervals."""

from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import world
from hplug_core import Forecaster, backtest

RECIPES = {
    "paper": world.PAPER,
    "default": {},
    "per-slot": {"features": "ar", "aggregator": "boa", "method": {"scheme": "per-slot"}},
    "long delay": {
        "features": [{"use": "gam", "terms": "rich", "knots": 4}, "seasonal-naive"],
        "reconciler": "mint-shrink",
        "periods": {"delay": "36h"},
        "method": {"refit": "1d", "warm_start": "3d"},
        "segmentation": {"use": "qualitative", "by": "region"},
    },
}
FIRST_ONLINE, STEPS = 35 * 48, 49 * 48
each_recipe = pytest.mark.parametrize("name", RECIPES)


def study(name, **data):
    """Two weeks online, which hold a refit and the clock change."""
    periods = {"evaluate": (world.EVALUATE[0], "2009-11-01")} | RECIPES[name].get("periods", {})
    return world.study(data, **RECIPES[name] | {"periods": periods})


def run(name, **data):
    return backtest(study(name, **data)).forecasts


reference = cache(run)


@each_recipe
@settings(max_examples=2)
@given(cut=st.integers(FIRST_ONLINE, STEPS - 150), blank=st.booleans())  # The least comes first.
@example(cut=FIRST_ONLINE + 7 * 48 - 1, blank=False)  # The last reading that a refit learns.
@example(cut=FIRST_ONLINE + 9 * 48 + 2, blank=False)  # Just after a gap, within its meter's reach.
def test_no_forecast_depends_on_load_within_its_delay(name, cut, blank):
    load = world.load()
    # The screen sets the first two days aside, and believes the rest.
    load.iloc[cut : cut + 96] = 3 * load.iloc[cut : cut + 96].fillna(9) + 1
    load.iloc[cut + 96 :] = 1.5 * load.iloc[cut + 96 :].fillna(9) + 0.1
    if blank:
        load.iloc[cut:, ::2] = np.nan
    changed, original = run(name, load=load), reference(name)
    delay = pd.Timedelta(RECIPES[name].get("periods", {}).get("delay", "24h"))
    safe = original["ds"] < load.index[cut] + delay
    world.assert_same(changed[safe], original[safe], 0)
    assert not np.allclose(changed["forecast"], original["forecast"])


@each_recipe
def test_output_starts_one_delay_after_the_last_training_reading(name):
    delay = pd.Timedelta(RECIPES[name].get("periods", {}).get("delay", "24h"))
    assert reference(name)["ds"].min() == world.at("2009-10-18 23:30") + delay


@each_recipe
@pytest.mark.parametrize("exponent", [-8.6, 11.3])
def test_a_change_of_unit_scales_the_forecasts(name, exponent):
    unit, expected = 10.0**exponent, reference(name).copy()
    expected[world.NUMBERS] *= unit
    world.assert_same(run(name, load=world.load() * unit), expected, 1e-7)


@pytest.mark.parametrize("name", ["paper", "default"])
def test_the_order_of_meters_and_rows_does_not_matter(name):
    tables = {"load": world.load(), "meters": world.meters(), "weather": world.weather()}
    shuffled = {key: table.sample(frac=1, random_state=0) for key, table in tables.items()}
    shuffled["load"] = shuffled["load"].sample(frac=1, axis=1, random_state=0)
    world.assert_same(run(name, **shuffled), reference(name), 0)


@cache
def trained(name):
    return Forecaster.fit(study(name), until=world.TRAIN[1])


@each_recipe
@settings(max_examples=3)
@given(cuts=st.lists(st.integers(FIRST_ONLINE + 1, STEPS - 72), min_size=1, max_size=5))
@example(cuts=[FIRST_ONLINE + 1, FIRST_ONLINE + 7 * 48, FIRST_ONLINE + 7 * 48 + 1, STEPS - 72])
def test_feeding_in_pieces_equals_feeding_at_once(name, tmp_path, cuts):
    trained(name).save(tmp_path / "state")
    forecaster = Forecaster.load(tmp_path / "state")
    load, weather, expected = world.load(), world.weather(), reference(name)
    edges = [FIRST_ONLINE, *sorted(set(cuts))]
    for first, stop in pairwise(edges):
        forecaster.update(load.iloc[first:stop], weather)
        ahead = forecaster.forecast(weather)
        ahead = ahead[ahead["ds"] >= expected["ds"].min()]
        wanted = expected[expected["ds"].isin(ahead["ds"])]
        world.assert_same(ahead, wanted, 1e-10, ["forecast", "forecast-lo-90", "forecast-hi-90"])


@pytest.mark.parametrize("name", ["paper", "default"])
@pytest.mark.parametrize("workers", [1, 3])
def test_results_do_not_depend_on_the_number_of_workers(name, workers):
    result = backtest(study(name), workers=workers)
    world.assert_same(result.forecasts, reference(name), 0)


def test_one_worker_and_one_blas_thread_run_each_fit():
    from threadpoolctl import threadpool_info

    from hplug_core import thread_count
    from hplug_features import AutoRegression

    seen = []

    class Watched(AutoRegression):
        def fit(self, x, y):
            blas = [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]
            seen.append((thread_count(), *set(blas)))
            return super().fit(x, y)

    backtest(world.study(features=Watched(), aggregator="none"), workers=2)
    assert set(seen) == {(1, 1)}
