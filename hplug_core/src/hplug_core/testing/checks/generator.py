"""The checks of a `FeatureGenerator`."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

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
from hplug_core.testing.checks.rowwise import RowwiseSuite
from hplug_core.testing.checks.study import TIMELINE, StudyChecks

LEARNED, ASKED = 14 * 24, 2 * 24


class Node(NamedTuple):
    x: Table
    y: Array
    later: Table
    """The rows to forecast."""


class GeneratorSuite(StudyChecks, RowwiseSuite):
    checks = MappingProxyType(
        {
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
    )

    def sample(self, seed: int = 0) -> Node:
        return self._node(self.sources(seed))

    def awkward(self) -> Mapping[str, Node]:
        sources, (x, y, later) = self.sources(), self.sample()
        constant = {name: np.ones_like(values) for name, values in sources.items()}
        few = slice(LEAST_ROWS)
        return {
            "load that is all zero": self._node(sources | {LOAD: 0 * sources[LOAD]}),
            "constant load and weather": self._node(constant),
            "load that repeats each day, so that its lags are duplicates": self._node(
                sources | {LOAD: np.resize(sources[LOAD][:24], TIMELINE.training)}
            ),
            f"only {LEAST_ROWS} rows to learn from": Node(_rows(x, few), y[few], later),
        }

    def learn(self, probe: Probe, sample: Node) -> Fitted:
        return expect_dict(probe.call("fit", x=sample.x, y=sample.y), "fit")

    def answer(self, probe: Probe, learned: Fitted, sample: Node) -> Array:
        steps = len(next(iter(sample.later.values())))
        forecasts = probe.call("predict", learned, x=sample.later)
        return expect_array(forecasts, "predict", "(steps,)", (steps,))

    def asking(self, sample: Node, rows: Indices) -> Node:
        return sample._replace(later=_rows(sample.later, rows))

    def exercise(self, probe: Probe, sample: Node) -> list[Array]:
        fitted = self.learn(probe, sample)
        results = [self.answer(probe, fitted, sample)]
        if probe.has("refit"):
            refitted = expect_dict(probe.call("refit", fitted, x=sample.x, y=sample.y), "refit")
            results.append(self.answer(probe, refitted, sample))
        if probe.has("cross_fit"):
            pair = probe.call("cross_fit", x=sample.x, y=sample.y)
            if not isinstance(pair, tuple) or len(pair) != 2:
                raise ConformanceError("cross_fit() must return a pair: (fitted, forecasts).")
            results.append(self.answer(probe, expect_dict(pair[0], "cross_fit"), sample))
            results.append(expect_array(pair[1], "cross_fit", "(steps,)", sample.y.shape))
        return results

    def open_saved(self, loaded: Fitted, sample: Node) -> None:
        if self.probe.has("check_fitted"):
            self.probe.call("check_fitted", loaded)
        if self.probe.has("stale") and (reason := self.probe.call("stale", loaded)):
            raise ConformanceError(f"stale() gave {reason!r}. Return None for a usable model.")

    def variables(self) -> None:
        self.sample()

    def inputs_untouched(self) -> None:
        super().inputs_untouched()
        if self.probe.has("refit"):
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

    def _node(self, sources: Mapping[str, Array]) -> Node:
        table, past = self.table(sources), slice(-LEARNED - ASKED, -ASKED)
        return Node(_rows(table, past), sources[LOAD][past], _rows(table, slice(-ASKED, None)))


def _rows(table: Table, rows: slice | Indices) -> Table:
    return {name: values[rows] for name, values in table.items()}
