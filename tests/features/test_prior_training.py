"""The script that trains the prior, on a small simulated corpus."""

import importlib
from pathlib import Path

import numpy as np
import pandas as pd

from hplug_bench import CorpusSeries
from hplug_features.prior.inputs import describe
from hplug_features.prior.network import predict, read_layers

TRAINING = Path(__file__).parents[2] / "hplug_features" / "training"


def corpus():
    random, times = np.random.default_rng(0), pd.date_range("2019", periods=80 * 24, freq="h")
    daily = np.cos(2 * np.pi * np.arange(len(times)) / 24)
    weather = pd.DataFrame(
        {"temperature": 10 - 3 * daily, "radiation": np.maximum(-daily, 0)}, times
    )
    for publisher in ("eia", "cambridge", "isone"):
        for number in range(4):
            load = pd.Series(100 - 9 * daily + random.normal(size=len(times)).cumsum() / 5, times)
            own = None if publisher == "eia" else weather
            yield CorpusSeries(f"{publisher}/{number}", load, own, None, "US", "simulated", "none")


def test_it_trains_weights_that_the_package_can_run(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(TRAINING)
    script, series = importlib.import_module("train_prior"), list(corpus())
    monkeypatch.setattr(script, "HELD_OUT_ISSUES", 1)
    script.train(series, tmp_path / "new.npz", issues=25, steps=80)

    with np.load(tmp_path / "new.npz") as saved:
        layers = [(saved[f"matrix{n}"], saved[f"bias{n}"][:, None]) for n in range(len(saved) // 2)]
    assert [matrix.shape for matrix, _ in layers] == [m.shape for m, _ in read_layers("v1")]
    sampler = script.IssueSampler(script.families(series, held_out=True), seed=5)
    issues = [(describe(window), y) for window, y in (sampler.issue("eia") for _ in range(10))]
    trained = sum(np.nanmean(np.abs(predict(layers, x) - y) / x.scale) for x, y in issues)
    untrained = sum(np.nanmean(np.abs(x.base - y) / x.scale) for x, y in issues)
    assert trained < untrained
