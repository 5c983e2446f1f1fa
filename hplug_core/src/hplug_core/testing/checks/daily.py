"""Running a component in a small study, as a backtest and then day by day."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from hplug_core import builtin
from hplug_core.backtesting.run import backtest
from hplug_core.conditions.variables import LOAD
from hplug_core.daily.forecaster import Forecaster
from hplug_core.errors import HplugError
from hplug_core.plugins.component import Component
from hplug_core.plugins.registry import Registry
from hplug_core.protocols import Array, Population, State
from hplug_core.study.study import Study
from hplug_core.testing.checks.probe import ConformanceError, expect_close
from hplug_core.testing.checks.study import WEATHER

TRAINING_DAYS, LATER_DAYS = 21, 6
ISSUE_HOUR = 9
NAME = "checked"


@attrs.frozen
class EachAlone:
    """A segmenter that makes each meter a leaf."""

    def segment(self, population: Population) -> Sequence[str]:
        return population.meters


@attrs.frozen
class Summing:
    """A rule whose forecast shows any change in a feature map's features."""

    def start(self, nodes: int, features: int) -> State:
        return {"weights": np.full((nodes, features), 1 / features)}

    def weights(self, state: State, x: Array) -> Array:
        return state["weights"]

    def update(self, state: State, x: Array, y: Array) -> None:
        """The weights are fixed."""


def expect_backtest_day_by_day(
    component: Component[Any], sources: Mapping[str, Array], reach: int
) -> None:
    """Daily running has no load after an issue, so a backtest that agrees did not look ahead.

    `reach` is how many hours back the component's variables go.
    """
    steps = (TRAINING_DAYS + reach // 24 + LATER_DAYS) * 24
    times = pd.date_range("2020-04-20", periods=steps, freq="h", tz="UTC", name="timestamp")
    series = pd.DataFrame({name: np.resize(sources[name], steps) for name in sources}, times)
    noise = np.random.default_rng(0).uniform(0.9, 1.1, (steps, 3))
    load = pd.DataFrame(series.pop(LOAD).to_numpy()[:, None] * noise, times, ["a", "b", "c"])
    known: dict[str, Any] = {"weather": series[list(WEATHER)]}
    if len(series.columns) > len(WEATHER):
        known["covariates"] = series.drop(columns=list(WEATHER))

    registry = Registry(discover=False)
    registry.register(builtin)
    days = [day.date() for day in times[::24]]
    study = Study(
        data={"load": load, "timezone": "UTC", "country": "GB", **known},
        periods={"train": [days[0], days[-LATER_DAYS - 1]], "evaluate": [days[-2], days[-1]]},
        schedule={"issue": f"{ISSUE_HOUR:02}:00", "days_ahead": 1},
        segmentation=EachAlone(),
        features=[{"use": "seasonal-naive", "lag": lag} for lag in ("2d", "7d")],
        **_tables(component, registry),
    )
    try:
        at_once = backtest(study, registry=registry, workers=1).forecasts
        forecaster = Forecaster.fit(study, until=days[-5], registry=registry, workers=1)
        for issued in times[ISSUE_HOUR::24][-3:-1]:
            forecaster.update(load[times < issued], **known, workers=1)
            daily = forecaster.forecast(**known, workers=1).filter(regex="^forecast")
            expect_close(
                daily.to_numpy(),
                at_once.loc[at_once["issued"] == issued, daily.columns].to_numpy(),
                "a study run day by day gave other forecasts than its backtest",
                "Let no row depend on how many come with it, nor on anything after its cutoff.",
            )
    except HplugError as error:
        raise ConformanceError(f"in an hourly study with a daily issue: {error}") from error


def _tables(component: Component[Any], registry: Registry) -> dict[str, Any]:
    """The parts of a study that put the component to work."""
    method = {"features": "experts", "warm_start": "2d", "follow_shifts": False}
    tables: dict[str, Any] = {"aggregator": Summing(), "method": method}
    if component.entry.kind == "feature-map":
        # A study takes a feature map only by name.
        registry.entries.append(attrs.evolve(component.entry, name=NAME))
        method["features"] = NAME
    elif component.entry.kind == "distribution":
        tables["intervals"] = {"use": component.instance, "quantiles": [0.3, 0.5]}
    else:
        tables["aggregator"] = component.instance
    return tables
