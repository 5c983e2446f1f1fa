"""CRPS learning against its formula worked out number by number, and the generators' quantiles."""

import math

import attrs
import numpy as np
import pytest
from scipy.stats import norm

import town
from hplug_aggregators import CRPSLearning
from hplug_core import Forecaster, Row, backtest

LEVELS = np.array([0.1, 0.5, 0.9])


def by_hand(quantiles, ys, smoothing):
    """One node's predictions. `quantiles` is (steps, experts, levels)."""
    count = quantiles.shape[1]
    regrets = [[[] for _ in LEVELS] for _ in range(count)]
    corrected, rates = np.zeros((count, 3)), np.ones((count, 3))
    system = np.eye(3) + smoothing * np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]])
    for experts, y in zip(quantiles, ys, strict=True):
        weights = rates * np.exp(rates * corrected)
        weights = np.linalg.solve(system, (weights / weights.sum(axis=0)).T).T
        mixed = (weights * experts).sum(axis=0)
        yield mixed
        for k, p in np.ndindex(count, 3):
            r = (int(y < mixed[p]) - LEVELS[p]) * (mixed[p] - experts[k, p])
            past = regrets[k][p] = [*regrets[k][p], r]
            by_variance = math.sqrt(math.log(count) / sum(v * v for v in past))
            rates[k, p] = min(1 / (2 * max(map(abs, past))), by_variance)
            corrected[k, p] += r - rates[k, p] * r * r


@pytest.mark.parametrize("smoothing", [0, 2])
def test_it_follows_its_formula(smoothing):
    rng, learner = np.random.default_rng(0), CRPSLearning(smoothing=smoothing)
    offered, final, y = rng.normal(size=(60, 2, 3)), rng.normal(size=60), rng.normal(size=60)
    state, predictions = learner.start(None, ["a", "b"], np.ones(1), LEVELS), []
    for t in range(60):
        row = Row(experts=np.zeros((1, 2)), quantiles=offered[t, None], forecast=final[t, None])
        predictions.append(learner.predict(state, row)[0])
        learner.update(state, row, y[t, None])
    experts = np.hstack([offered, np.broadcast_to(final[:, None, None], (60, 3, 3))])
    np.testing.assert_allclose(predictions, list(by_hand(experts, y, smoothing)), atol=1e-10)


@attrs.frozen
class WithQuantiles(town.Linear):
    def predict_quantiles(self, fitted, x, levels):
        return self.predict(fitted, x)[:, None] + 2 * norm.ppf(levels)


@attrs.frozen
class LastDayWithQuantiles(town.LastDay):
    def forecast_with_quantiles(self, history, horizon, levels):
        forecast = self.forecast(history, horizon)
        return forecast, forecast[:, :, None] + 3 * norm.ppf(levels)


SHOWN = []


@attrs.frozen(kw_only=True)
class Watched(CRPSLearning):
    def predict(self, state, row):
        SHOWN.append((row, state["levels"]))
        return super().predict(state, row)


def test_generators_offer_their_quantiles_and_a_saved_state_gives_the_backtests_numbers(tmp_path):
    features = [WithQuantiles(), town.Linear(("temperature",)), LastDayWithQuantiles()]
    intervals = {"use": Watched(smoothing=1), "quantiles": [0.3]}
    study = town.study(features=features, intervals=intervals)
    result = backtest(study)
    row, levels = SHOWN[-1]
    offsets = row.quantiles[0] - row.experts[0][:, None]
    np.testing.assert_allclose(offsets, np.outer([2, np.nan, 3], norm.ppf(levels)), atol=1e-9)
    assert result.interval_scores["coverage"].mean() == pytest.approx(0.9, abs=0.07)

    Forecaster.fit(study, until="2021-11-01").save(tmp_path / "state")
    forecaster, issued = Forecaster.load(tmp_path / "state"), town.at("2021-11-03 09:00")
    forecaster.update(town.before(town.load(), issued), town.weather())
    expected = result.forecasts[result.forecasts["issued"] == issued]
    town.assert_same(forecaster.forecast(town.weather()), expected)
