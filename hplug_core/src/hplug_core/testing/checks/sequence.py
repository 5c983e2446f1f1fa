"""The checks of a `SequenceGenerator`."""

from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple
from unittest import SkipTest

import attrs
import numpy as np

from hplug_core.conditions.variables import LOAD
from hplug_core.engine.generators.sequences import context_of
from hplug_core.errors import PluginError
from hplug_core.plugins.capabilities import DEFAULT_CONTEXT
from hplug_core.protocols import Array, History
from hplug_core.testing.checks.probe import ConformanceError, Probe, expect_array, expect_close
from hplug_core.testing.checks.study import TIMELINE, StudyChecks

NODES, HORIZON, WEEK = 3, 39, 7 * 24


class SampleIssue(NamedTuple):
    """What one issue knows, and how many steps it asks for."""

    history: History
    horizon: int


class SequenceSuite(StudyChecks):
    """It is shown nothing after the cutoff and keeps no state, so neither needs a check."""

    checks: ClassVar = {
        "variables": None,
        "shapes": "variables",
        "finite": "shapes",
        "inputs-untouched": "shapes",
        "repeatable": "finite",
        "parameters": "repeatable",
        "pinned": "parameters",
    }
    results = "forecasts"

    def sample(self, seed: int = 0) -> SampleIssue:
        return self._issue([self.sources(NODES * seed + node) for node in range(NODES)])

    def awkward(self) -> Mapping[str, SampleIssue]:
        first, second = self.sources(), self.sources(1)
        history = self.sample().history
        constant = {name: np.ones_like(values) for name, values in first.items()}
        observed = history.observed.copy()
        observed[0], observed[1, -24:] = False, False
        return {
            "load that is all zero": self._issue([first | {LOAD: 0 * first[LOAD]}, second]),
            "constant load and weather": self._issue([constant, constant]),
            "load that was filled in": SampleIssue(
                attrs.evolve(history, observed=observed), HORIZON
            ),
            "one node and a horizon of one step": self._issue([first], horizon=1),
            "a history of only a week": self._issue([first, second], steps=WEEK),
        }

    def answer(self, probe: Probe, learned: None, sample: SampleIssue) -> Array:
        forecasts = probe.call("forecast", history=sample.history, horizon=sample.horizon)
        shape = (len(sample.history.load), sample.horizon)
        return expect_array(forecasts, "forecast", "(nodes, horizon)", shape)

    def pinned(self) -> None:
        if not self.component.capabilities.pinned:
            raise SkipTest("it has no pinned()")
        twin = self.probe.call("pinned")
        if type(twin) is not type(self.probe.instance):
            raise ConformanceError(
                f"pinned() returned {type(twin).__name__}. Return an instance of the same class."
            )
        expect_close(
            self.run(Probe(twin), self.sample()),
            self.expected,
            "pinned() changed the forecasts",
            "Write out only what the instance would have used anyway.",
        )

    def _issue(
        self,
        nodes: Sequence[Mapping[str, Array]],
        horizon: int = HORIZON,
        steps: int = 4 * DEFAULT_CONTEXT,
    ) -> SampleIssue:
        try:
            steps = min(steps, context_of(self.component, TIMELINE))
        except PluginError as error:
            raise ConformanceError(str(error)) from None
        end = TIMELINE.training - horizon
        tables = [self.table(sources) for sources in nodes]
        load = np.array([sources[LOAD][end - steps : end] for sources in nodes])
        series = {
            name: np.array([table[name] for table in tables])
            for name, variable in self.asked.items()
            if variable.source != LOAD
        }
        history = History(
            load=load,
            observed=np.ones(load.shape, dtype=bool),
            past={name: values[:, end - steps : end] for name, values in series.items()},
            future={
                name: values[:, end:]
                for name, values in series.items()
                if self.asked[name].before is None
            },
            step_seconds=TIMELINE.grid.step.mean_seconds,
        )
        return SampleIssue(history, horizon)
