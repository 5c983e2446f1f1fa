"""The checks of a `Metric`."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from hplug_core.plugins.component import describe
from hplug_core.protocols import Array, Outcome
from hplug_core.scores.metric_table import as_numbers, without_quantiles
from hplug_core.testing.checks.probe import ConformanceError, Probe, expect_close
from hplug_core.testing.checks.suite import Suite, during

NODES, TRAINING, STEPS = 3, 28 * 24, 42 * 24
LEVELS = np.arange(1, 10) / 10


class MetricSuite(Suite):
    """A sample is an `Outcome`. Its arrays are read-only, so writing to one fails `shapes`."""

    checks: ClassVar = {
        "shapes": None,
        "finite": "shapes",
        "repeatable": "finite",
        "skips-gaps": "repeatable",
        "sees-forecasts": "repeatable",
        "parameters": "repeatable",
    }
    results = "scores"

    def sample(self, seed: int = 0) -> Outcome:
        generator = np.random.default_rng(seed)
        habit = 3 + np.sin(2 * np.pi * np.arange(STEPS) / 24)[:, None]
        # The load grows, so that the scored days hold peaks.
        growth = np.linspace(1, 1.2, STEPS)[:, None]
        load = habit * growth * generator.gamma(50, 1 / 50, (STEPS, NODES)) * [1, 10, 100]
        return _outcome(load, (load * generator.gamma(50, 1 / 50, load.shape))[TRAINING:])

    def awkward(self) -> Mapping[str, Outcome]:
        load, forecast = self.sample().history, self.sample().forecast
        unobserved = load.copy()
        unobserved[TRAINING:] = np.nan
        return {
            "load that is all zero": _outcome(0 * load, forecast),
            "constant load": _outcome(np.ones_like(load), forecast),
            "a perfect forecast": _outcome(load, load[TRAINING:]),
            "a single node": _outcome(load[:, :1], forecast[:, :1]),
            "no observation": _outcome(unobserved, forecast),
        }

    def answer(self, probe: Probe, learned: None, sample: Outcome) -> Array:
        try:
            result = probe.instance.score(sample)
        except Exception as error:
            raise ConformanceError(f"score() raised {describe(error)}.") from error
        if not (numbers := as_numbers(result)):
            raise ConformanceError(
                f"score() returned {type(result).__name__}. Return one number for all the nodes, "
                "or a dict with one number for each column."
            )
        return np.array(list(numbers.values()), dtype=float)

    def shapes(self) -> None:
        sample = self.sample()
        self.run(self.probe, sample)
        if not self.component.capabilities.needs_quantiles:
            with during("no quantiles (if it needs them, set needs_quantiles = True)"):
                self.run(self.probe, without_quantiles(sample, sample.forecast))

    def finite(self) -> None:
        if not np.isfinite(self.expected).all():
            raise ConformanceError("with ordinary inputs, the scores hold NaN or infinity.")
        for name, sample in self.awkward().items():
            with during(name):
                if np.isinf(self.run(self.probe, sample)).any():
                    raise ConformanceError("a score is infinite. Return NaN if it has no value.")

    def skips_gaps(self) -> None:
        sample = self.sample()
        gaps = np.random.default_rng(1).random(sample.history.shape) < 0.05
        load = np.where(gaps, np.nan, sample.history)
        cure = "Leave out each value whose y is NaN, and its forecast."
        scores = self.run(self.probe, _outcome(load, sample.forecast))
        if np.isnan(scores).any():
            raise ConformanceError(f"a few gaps in the load made a score NaN. {cure}")
        wild = np.where(gaps[TRAINING:], 100 * sample.forecast, sample.forecast)
        fault = "the forecasts of unobserved steps changed the scores"
        expect_close(self.run(self.probe, _outcome(load, wild)), scores, fault, cure)

    def sees_forecasts(self) -> None:
        sample = self.sample()
        others = [_outcome(sample.history, factor * sample.forecast[::-1]) for factor in (0.1, 10)]
        if all(np.array_equal(self.run(self.probe, other), self.expected) for other in others):
            raise ConformanceError(
                "far worse forecasts got the same scores. Read outcome.forecast or its quantiles."
            )


def _outcome(load: Array, forecast: Array) -> Outcome:
    """Hourly forecasts of the steps after training, each made a day before."""
    targets = np.arange(TRAINING, STEPS)
    return Outcome(
        y=load[TRAINING:],
        forecast=forecast,
        quantiles=forecast[:, :, None] * (0.75 + LEVELS / 2),
        levels=LEVELS,
        targets=targets,
        cutoffs=targets - 24,
        history=load,
        history_days=np.datetime64("2024-01-01") + np.arange(STEPS) // 24,
        training_steps=TRAINING,
        step_seconds=3600,
    )
