import builtins

import lightgbm
import numpy as np
import pytest
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import world
from hplug_core import Forecaster, HplugError, backtest
from hplug_features import AutoRegression, Boosting, RandomForest, SklearnRegressor
from hplug_features.boosting import _read, _trees


def sample(rows=1500, seed=0):
    rng = np.random.default_rng(seed)
    x = {name: rng.uniform(-1, 1, rows) for name in ("load(lag=1d)", "load(lag=7d)", "temperature")}
    truth = 0.7 * x["load(lag=1d)"] + np.abs(x["temperature"])
    return x, truth + rng.normal(0, 0.3, rows)


def test_ar_is_least_squares_with_no_intercept():
    x, y = sample()
    design = np.column_stack(list(x.values()))
    expected = design @ np.linalg.lstsq(design, y)[0]
    np.testing.assert_allclose(AutoRegression().predict(AutoRegression().fit(x, y), x), expected)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("level", [0.0, 2.5])
def test_ar_repeats_a_flat_series_without_a_warning(level):
    y = np.full(50, level)
    x = {"load(lag=1d)": y, "load(lag=7d)": y}
    np.testing.assert_allclose(AutoRegression().predict(AutoRegression().fit(x, y), x), y)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rows", [1, 2, 500])
@pytest.mark.parametrize("noise", [0, 1e-13])
def test_ar_takes_the_smallest_coefficients_when_lags_are_collinear(rows, noise):
    random = np.random.default_rng(0)
    day = random.uniform(1, 2, rows)
    x = {"load(lag=1d)": day, "load(lag=7d)": 2 * day + random.normal(0, noise, rows)}
    y = day + random.normal(0, 0.1, rows)
    slope = day @ y / (day @ day)
    fitted = AutoRegression().fit(x, y)
    np.testing.assert_allclose(fitted["coefficients"], [slope / 5, 2 * slope / 5])


def test_the_forests_arrays_give_scikit_learns_forecasts():
    (x, y), (new, _) = sample(), sample(seed=1)
    ours = RandomForest(trees=40)
    fitted, out_of_bag = ours.cross_fit(x, y)
    rows, later = (np.column_stack(list(t.values())) / fitted["spans"] for t in (x, new))
    peer = RandomForestRegressor(
        40, min_samples_split=6, max_features=2, oob_score=True, random_state=0
    )
    peer.fit(rows, (y / fitted["unit"]).astype(np.float32))
    np.testing.assert_allclose(ours.predict(fitted, new), fitted["unit"] * peer.predict(later))
    np.testing.assert_allclose(out_of_bag, fitted["unit"] * peer.oob_prediction_)


@pytest.mark.parametrize(
    "generator",
    [
        RandomForest(trees=30),
        Boosting(),
        SklearnRegressor(regressor=RandomForestRegressor(20)),
    ],
    ids=["forest", "boosting", "sklearn"],
)
def test_training_forecasts_are_no_better_than_real_ones(generator):
    (x, y), (new, new_y) = sample(), sample(seed=1)
    fitted, training = generator.cross_fit(x, y)
    real = np.mean((generator.predict(fitted, new) - new_y) ** 2)
    assert real < 0.6 * new_y.var()
    assert 0.9 < np.mean((training - y) ** 2) / real < 1.3


def test_boosting_grows_new_trees_only_at_every_so_many_refits():
    boosting, (x, y), later = Boosting(trees=3, refit_every=2), sample(), sample(seed=1)
    first = boosting.fit(x, y)
    second = boosting.refit(first, *later)
    np.testing.assert_equal(second["models"], first["models"])
    np.testing.assert_equal(boosting.refit(second, *later), boosting.fit(*later))


@pytest.mark.parametrize(
    ("leaves", "least", "noise"),
    [(2, 5, 1), (16, 5, 1), (200, 1, 1), (16, 400, 1), (16, 5, 0)],
    ids=["stumps", "usual", "deep", "of unequal sizes", "no split"],
)
def test_the_trees_arrays_give_lightgbms_forecasts(leaves, least, noise):
    (x, y), (new, _) = sample(), sample(rows=2500, seed=1)
    rows, later = (np.column_stack(list(t.values())).round(2) for t in (x, new))
    settings = {"num_leaves": leaves, "min_data_in_leaf": least, "verbosity": -1, "num_threads": 1}
    peer = lightgbm.train(settings, lightgbm.Dataset(rows, 3 + noise * y), 20)
    trees = _read(peer)
    later[:20] = trees["threshold"][:, :1]  # A value on the threshold goes left.
    np.testing.assert_array_equal(_trees(trees).total(later), peer.predict(later))
    np.testing.assert_array_equal(_trees(trees).total(later[:1]), peer.predict(later[:1]))


def test_without_openmp_the_default_recipe_runs_and_boosting_says_what_it_needs(monkeypatch):
    real = builtins.__import__

    def no_openmp(name, *arguments, **keywords):
        if name == "lightgbm":
            raise OSError("libgomp.so.1: cannot open shared object file")
        return real(name, *arguments, **keywords)

    monkeypatch.setattr(builtins, "__import__", no_openmp)
    result = backtest(world.study(segmentation={"use": "qualitative", "by": "region"}))
    experts = [table["use"] for table in result.run["study"]["features"]]
    assert experts == ["gam", "like-days", "adapted-gam", "prior"]
    with pytest.raises(HplugError, match="libgomp1"):
        backtest(world.study(features="boosting"))


def test_a_regressor_is_the_same_from_python_and_from_a_study_file():
    named = {
        "regressor": "sklearn.linear_model:LinearRegression",
        "parameters": {"fit_intercept": False},
    }
    lags = {"use": "sklearn", "inputs": ["load(lag=1d)", "load(lag=7d)"]}
    specs = (lags | named, lags | {"regressor": LinearRegression(fit_intercept=False)}, "ar")
    results = [backtest(world.study(features=spec, aggregator="none")).forecasts for spec in specs]
    for result in results[1:]:
        world.assert_same(result, results[0], 1e-9, ["forecast"])


def test_a_regressor_with_its_own_code_backtests_but_is_not_saved(tmp_path):
    pipeline = make_pipeline(FunctionTransformer(lambda rows: rows[:, :2]), LinearRegression())
    study = world.study(features=pipeline, aggregator="none")
    assert backtest(study).forecasts["forecast"].notna().all()
    with pytest.raises(HplugError, match="cannot hold this regressor safely"):
        Forecaster.fit(study).save(tmp_path / "state")
    assert not (tmp_path / "state").exists()
