"""With Chronos models and statsforecast. `.ci/extras` installs them and runs this."""

import subprocess
import sys
from pathlib import Path

import attrs
import numpy as np
import pytest

import town
from hplug_core import Forecaster, History, InputError, backtest
from hplug_core.testing import check_plugin
from hplug_features import Chronos

PERIODS = {"train": ["2021-10-11", "2021-10-28"], "evaluate": ["2021-10-30", "2021-11-03"]}
SMALL = {"use": "chronos", "model": "amazon/chronos-bolt-small", "context": 256}


def test_a_small_model_beats_last_week_and_runs_daily_from_a_state_without_its_weights(tmp_path):
    study = town.study(periods=PERIODS, features=SMALL, aggregator="none")
    result = backtest(study)
    naive = backtest(town.study(periods=PERIODS, features="seasonal-naive", aggregator="none"))
    assert town.error(result, "region=north") < town.error(naive, "region=north")
    assert len(result.run["study"]["features"][0]["revision"]) == 40

    Forecaster.fit(study, until="2021-10-31").save(tmp_path / "state")
    assert (tmp_path / "state").stat().st_size < 1e6
    forecaster, table = Forecaster.load(tmp_path / "state"), result.forecasts
    forecaster.update(town.load()["2021-11-01":"2021-11-01 08:00"])
    town.assert_same(forecaster.forecast(), table[table["issued"] == town.at("2021-11-01 09:00")])


def test_the_default_model_follows_a_covariate_that_is_known_ahead():
    warmth = town.weather().to_numpy().T
    load = np.vstack([50 - 2 * warmth, 50 - 2 * warmth, 20 + warmth])

    def forecast(change):
        past, future = np.tile(warmth[:, :300], (3, 1)), np.tile(warmth[:, 300:324], (3, 1))
        history = History(
            load=load[:, :300],
            observed=np.ones((3, 300), dtype=bool),
            past={"temperature": past},
            future={"temperature": future + change},
            step_seconds=3600,
        )
        return Chronos().forecast(history, 24)

    np.testing.assert_allclose(forecast(0), load[:, 300:324], rtol=0.05)
    np.testing.assert_allclose((forecast(2) - forecast(0)).mean(axis=1), [-4, -4, 2], rtol=0.5)


def test_its_own_quantiles_widen_with_the_level_and_cover_the_load():
    load = town.load().to_numpy().T
    history = History(
        load=load[:, :300], observed=np.ones((4, 300), bool), past={}, future={}, step_seconds=3600
    )
    model = Chronos(model=SMALL["model"])
    forecast, quantiles = model.forecast_with_quantiles(history, 24, np.array([0.02, 0.5, 0.98]))
    np.testing.assert_allclose(forecast, quantiles[:, :, 1], rtol=0.03)
    assert (np.diff(quantiles, axis=2) > 0).all()
    later = load[:, 300:324]
    assert ((quantiles[:, :, 0] < later) & (later < quantiles[:, :, 2])).mean() > 0.85


@pytest.mark.parametrize("model", [SMALL["model"], Chronos().model])
def test_it_conforms(model):
    results = check_plugin("chronos", {"model": model, "context": 256})
    assert [result for result in results if result.status != "passed"] == []


@pytest.fixture(scope="module")
def chronos_3(tmp_path_factory):
    """A tiny model of random weights, which shows what it is given but forecasts nothing."""
    import chronos
    import torch

    if not hasattr(chronos, "Chronos3Model"):
        pytest.skip("Chronos-3 needs chronos-forecasting 3")
    torch.manual_seed(0)
    forecasting = {
        "context_length": 256,
        "input_patch_size": 16,
        "input_patch_stride": 16,
        "output_patch_size": 16,
        "max_output_patches": 4,
        "quantiles": [tenth / 10 for tenth in range(1, 10)],
    }
    config = chronos.Chronos3Config(
        d_model=16, d_kv=8, d_ff=16, num_layers=1, num_heads=2, chronos_config=forecasting
    )
    model = chronos.Chronos3Model(config)
    for weights in model.parameters():  # Some start at zero, which would hide the covariates.
        torch.nn.init.normal_(weights, std=0.3)
    model.save_pretrained(folder := tmp_path_factory.mktemp("chronos-3"))
    return str(folder)


def test_chronos_3_is_given_its_covariates_as_the_library_takes_them(chronos_3):
    from chronos import BaseChronosPipeline

    warmth = town.weather().to_numpy().T[:1, :224]
    load, past, future = 50 - 2 * warmth[:, :200], warmth[:, :200], warmth[:, 200:]
    history = History(
        load=load,
        observed=np.ones(load.shape, dtype=bool),
        past={"temperature": past},
        future={"temperature": future},
        step_seconds=3600,
    )
    task = {
        "target": load,
        "past_covariates": {"temperature": past[0]},
        "future_covariates": {"temperature": future[0]},
    }
    (quantiles,), _ = BaseChronosPipeline.from_pretrained(chronos_3).predict_quantiles([task], 24)
    model = Chronos(model=chronos_3)
    forecasts = model.forecast(history, 24)
    np.testing.assert_allclose(forecasts, quantiles.mean(-1).numpy(), rtol=1e-4)
    warmer = attrs.evolve(history, future={"temperature": future + 5})
    assert not np.allclose(model.forecast(warmer, 24), forecasts, rtol=1e-3)


def test_chronos_3_conforms_and_takes_inputs_in_a_study(chronos_3):
    results = check_plugin("chronos", {"model": chronos_3, "context": 256})
    assert [result for result in results if result.status != "passed"] == []

    def error(**inputs):
        features = {**SMALL, "model": chronos_3, **inputs}
        study = town.study(periods=PERIODS, features=features, aggregator="none")
        return town.error(backtest(study), "region=north")

    assert error() == error(inputs=["day_off", "temperature"]) != error(inputs=[])


def test_a_model_that_is_newer_than_the_library_names_the_cure(tmp_path):
    (tmp_path / "config.json").write_text('{"chronos_pipeline_class": "Chronos99Pipeline"}')
    with pytest.raises(InputError, match="pip install --upgrade chronos-forecasting"):
        backtest(town.study(periods=PERIODS, features={"use": "chronos", "model": str(tmp_path)}))


def test_a_folder_that_holds_no_model_is_named(tmp_path):
    with pytest.raises(InputError, match="folder with no config"):
        backtest(town.study(features={"use": "chronos", "model": str(tmp_path)}))


def test_nothing_else_imports_torch():
    code = "import sys, hplug_core as h; h.Registry().describe(); assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_statsforecast_example_runs():
    example = Path(__file__).parents[2] / "examples" / "statsforecast_expert.py"
    done = subprocess.run([sys.executable, example], capture_output=True, text=True, check=True)
    assert "aggregation" in done.stdout
