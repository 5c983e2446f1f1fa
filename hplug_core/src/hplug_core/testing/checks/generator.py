"""The checks of a `FeatureGenerator`."""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import numpy as np

from hplug_core.conditions.variables import LOAD
from hplug_core.engine.generators.fitting import LEAST_ROWS
from hplug_core.protocols import Array, Fitted, Indices, Table
from hplug_core.testing.checks.probe import (
    ConformanceError,
    Probe,
    expect_array,
    expect_close,
    expect_dict,
)
from hplug_core.testing.checks.study import TIMELINE, StudyChecks
from hplug_core.testing.checks.suite import RowwiseSuite

LEARNED, ASKED = 14 * 24, 2 * 24


class SampleNode(NamedTuple):
    """One node's rows to learn from, and its later ones."""

    x: Table
    y: Array
    later: Table
    """The rows to forecast."""


class GeneratorSuite(StudyChecks, RowwiseSuite):
    """Checks a generator on one node of the made-up study."""

    checks: ClassVar = {
        "variables": None,
        "shapes": "variables",
        "finite": "shapes",
        "inputs-untouched": "shapes",
        "repeatable": "finite",
        "stateless": "repeatable",
        "no-look-ahead": "repeatable",
        "save-and-load": "repeatable",
        "parameters": "repeatable",
    }

    def sample(self, seed: int = 0) -> SampleNode:
        return self._node(self.sources(seed))

    def awkward(self) -> Mapping[str, SampleNode]:
        sources = self.sources()
        x, y, later = self.sample()
        constant = {name: np.ones_like(values) for name, values in sources.items()}
        few = slice(LEAST_ROWS)
        return {
            "load that is all zero": self._node(sources | {LOAD: 0 * sources[LOAD]}),
            "constant load and weather": self._node(constant),
            "load that repeats each day, so that its lags are duplicates": self._node(
                sources | {LOAD: np.resize(sources[LOAD][:24], TIMELINE.training)}
            ),
            f"only {LEAST_ROWS} rows to learn from": SampleNode(_rows(x, few), y[few], later),
        }

    def learn(self, probe: Probe, sample: SampleNode) -> Fitted:
        return expect_dict(probe.call("fit", x=sample.x, y=sample.y), "fit")

    def answer(self, probe: Probe, learned: Fitted, sample: SampleNode) -> Array:
        steps = len(next(iter(sample.later.values())))
        forecasts = probe.call("predict", learned, x=sample.later)
        return expect_array(forecasts, "predict", "(steps,)", (steps,))

    def asking(self, sample: SampleNode, rows: Indices) -> SampleNode:
        return sample._replace(later=_rows(sample.later, rows))

    def exercise(self, probe: Probe, sample: SampleNode) -> list[Array]:
        fitted = self.learn(probe, sample)
        results = [self.answer(probe, fitted, sample)]
        if self.component.capabilities.refit:
            refitted = expect_dict(probe.call("refit", fitted, x=sample.x, y=sample.y), "refit")
            results.append(self.answer(probe, refitted, sample))
        if self.component.capabilities.cross_fit:
            pair = probe.call("cross_fit", x=sample.x, y=sample.y)
            if not isinstance(pair, tuple) or len(pair) != 2:
                raise ConformanceError("cross_fit() must return a pair: (fitted, forecasts).")
            results.append(self.answer(probe, expect_dict(pair[0], "cross_fit"), sample))
            results.append(expect_array(pair[1], "cross_fit", "(steps,)", sample.y.shape))
        return results

    def open_saved(self, loaded: Fitted, sample: SampleNode) -> None:
        if self.component.capabilities.check_fitted:
            self.probe.call("check_fitted", loaded)
        if self.component.capabilities.stale and (reason := self.probe.call("stale", loaded)):
            raise ConformanceError(f"stale() gave {reason!r}. Return None for a usable model.")

    def inputs_untouched(self) -> None:
        super().inputs_untouched()
        if self.component.capabilities.refit:
            sample, other = self.sample(), self.sample(seed=1)
            fitted = self.learn(self.probe, sample)
            before = self.answer(self.probe, fitted, sample)
            self.probe.call("refit", fitted, x=other.x, y=other.y)
            expect_close(
                self.answer(self.probe, fitted, sample),
                before,
                "refit() changed the forecasts of the model that it was given",
                "Return a new dict: the old model stays in use for one more delay.",
            )

    def _node(self, sources: Mapping[str, Array]) -> SampleNode:
        table, past = self.table(sources), slice(-LEARNED - ASKED, -ASKED)
        return SampleNode(
            _rows(table, past), sources[LOAD][past], _rows(table, slice(-ASKED, None))
        )


def _rows(table: Table, rows: slice | Indices) -> Table:
    return {name: values[rows] for name, values in table.items()}
