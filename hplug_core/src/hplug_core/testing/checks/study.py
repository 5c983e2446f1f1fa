"""The made-up study that supplies whatever variables a component asks for."""

import re
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from hplug_core.conditions.variables import LOAD, Variable, describe_setting
from hplug_core.engine.generators.requests import request_variables
from hplug_core.errors import HplugError
from hplug_core.protocols import Array, Table
from hplug_core.testing.checks.probe import ConformanceError
from hplug_core.testing.checks.suite import Suite
from hplug_core.time.calendar import Calendar
from hplug_core.time.duration import HOUR, Duration
from hplug_core.time.grid import Grid
from hplug_core.time.timeline import Timeline

WEATHER = ("temperature", "humidity", "visibility")
TIMELINE = Timeline(
    Calendar(Grid.starting(pd.Timestamp("2020-04-20"), Duration(HOUR)), "GB", "ENG"),
    training=2 * 365 * 24,
    delay=24,
)
"""Two years, so that a lag of one can be met. Only their end is used as rows."""


class StudyChecks(Suite):
    """The base of the checks of a component that asks for variables, which computes them."""

    def variables(self) -> None:
        """Making a sample asks for the variables, and so checks them."""
        self.sample()

    def sources(self, seed: int = 0) -> dict[str, Array]:
        """One node's load, and the series that go with it."""
        return _sources(seed, self._others)

    def table(self, sources: Mapping[str, Array]) -> Table:
        """The component's variables, at every step."""
        table = {}
        for name, variable in self.asked.items():
            source = sources.get(variable.source)
            if source is None:
                source = TIMELINE.calendar.column(variable.source, 0, TIMELINE.training)
            if variable.half_life:
                source = pd.Series(source).ewm(halflife=variable.half_life).mean().to_numpy()
            table[name] = variable.of(source, TIMELINE)
        return table

    @cached_property
    def _others(self) -> tuple[str, ...]:
        """The series that it asks for beyond the usual, such as a price, which a study may have."""
        if not self.component.capabilities.variables:
            return ()
        asked = self.probe.call("variables", describe_setting(TIMELINE, WEATHER))
        names = asked if isinstance(asked, Sequence) and not isinstance(asked, str) else ()
        sources = (
            re.sub(r"\([^()]*=[^()]*\)\s*$", "", str(name)).strip().lower() for name in names
        )
        # A name that only its punctuation sets apart from one of the core's is a slip.
        built_in = {_letters(name) for name in (LOAD, *TIMELINE.calendar.names)}
        others = (
            name for name in sources if name not in WEATHER and _letters(name) not in built_in
        )
        return tuple(dict.fromkeys(others))

    @cached_property
    def asked(self) -> dict[str, Variable]:
        if not self.component.capabilities.variables:
            return {}
        setting = describe_setting(TIMELINE, (*WEATHER, *self._others))
        try:
            return request_variables(self.component, setting, TIMELINE)
        except HplugError as error:
            raise ConformanceError(
                f"in an hourly study with a delay of a day: {error} "
                "Ask only for what the setting offers."
            ) from error.__cause__


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name)


def _sources(seed: int, others: Sequence[str]) -> dict[str, Array]:
    """Hourly weather, a load that follows it, the clock and the week, and positive other series."""
    generator, days = np.random.default_rng(seed), np.arange(TIMELINE.training) / 24
    warmth, damp, haze, noise = generator.normal(size=(4, len(days)))
    daily = np.cos(2 * np.pi * days)
    temperature = 10 + 7 * np.sin(2 * np.pi * days / 365) - 3 * daily + warmth
    load = generator.uniform(60, 120) - 20 * daily - 8 * (days % 7 >= 5) - temperature + 2 * noise
    usual = zip((LOAD, *WEATHER), (load, temperature, 70 + 5 * damp, 20 + haze), strict=True)
    return dict(usual) | {name: generator.uniform(10, 50, len(days)) for name in others}
