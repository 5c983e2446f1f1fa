"""The components and settings that a study resolves to, defaults included."""

from collections.abc import Sequence
from typing import Any, Literal, Self

import attrs

from hplug_core.plugins.component import Component
from hplug_core.plugins.discovery import is_joint_aggregator, is_sequence_generator
from hplug_core.protocols import (
    FeatureGenerator,
    FeatureMap,
    JointAggregator,
    QuantileLearner,
    Reconciler,
    SequenceGenerator,
)
from hplug_core.time.duration import is_duration


@attrs.frozen(kw_only=True)
class Method:
    """How the components are put together. A key left at None is set by the recipe."""

    features: str | None = None
    """The name of a `FeatureMap`."""
    scheme: Literal["delayed", "per-slot"] = "delayed"
    warm_start: str | None = attrs.field(default=None, validator=is_duration)
    refit: str | None = attrs.field(default=None, validator=is_duration)
    follow_shifts: bool | str | None = None
    """A name is that of a `JointAggregator`, to run in place of "follow-shifts"."""
    stations: Literal["mean", "best"] | None = None
    train_weather: Literal["observed", "forecast"] = "forecast"


@attrs.frozen
class Recipe:
    """The components that an engine runs, and how. A saved state keeps its own."""

    generators: tuple[Component[FeatureGenerator], ...]
    rules: tuple[Component[Any], ...]
    """The candidates of the calibration, the most cautious first."""
    reconciler: Component[Reconciler]
    method: Method
    levels: tuple[float, ...]
    sequences: tuple[Component[SequenceGenerator], ...] = ()
    quantiles: tuple[float, ...] = ()
    paths: int = 0
    seed: int = 0
    """Of the paths."""
    feature_map: Component[FeatureMap] = attrs.field(kw_only=True)
    """A joint rule does not use it."""
    shift_rules: tuple[Component[JointAggregator], ...] = attrs.field(kw_only=True)
    """The candidates that run before the rule, if shifts are followed."""
    quantile_learners: tuple[Component[QuantileLearner], ...] = attrs.field(kw_only=True)

    def with_generators(self, generators: Sequence[Component[Any]]) -> Self:
        sequences = tuple(g for g in generators if is_sequence_generator(g.entry.factory))
        others = tuple(g for g in generators if not is_sequence_generator(g.entry.factory))
        return attrs.evolve(self, generators=others, sequences=sequences)

    @property
    def all_generators(self) -> tuple[Component[Any], ...]:
        """In the order of their forecasts."""
        return (*self.generators, *self.sequences)

    @property
    def components(self) -> tuple[Component[Any], ...]:
        return (
            *self.all_generators,
            *self.shift_rules,
            self.feature_map,
            *self.rules,
            self.reconciler,
            *self.quantile_learners,
        )

    @property
    def is_joint(self) -> bool:
        """Whether the rule is a `JointAggregator`, and not an `OnlineAggregator`."""
        return is_joint_aggregator(self.rules[0].entry.factory)

    @property
    def row_readers(self) -> tuple[Component[Any], ...]:
        """The components that are shown rows, and so may ask for variables."""
        main = self.rules if self.is_joint else (self.feature_map,)
        return (*self.shift_rules, *main, *self.quantile_learners)

    @property
    def nonnegative(self) -> bool:
        return self.reconciler.capabilities.nonnegative

    @property
    def fixed(self) -> tuple[str, ...]:
        """The nodes that the reconciler leaves as they were forecast."""
        return self.reconciler.capabilities.fixed

    def calibrated(self) -> list[dict[str, Any]]:
        """What sets each candidate apart from the others."""
        tables = [rule.table for rule in self.rules]
        keys = dict.fromkeys(key for table in tables for key in table)
        varied = [key for key in keys if len({repr(table.get(key)) for table in tables}) > 1]
        return [{key: table.get(key) for key in varied} for table in tables]

    def aggregator_table(self) -> dict[str, Any] | list[dict[str, Any]]:
        """The candidates as one ``[aggregator]`` table with lists, if they are of one rule."""
        settings = self.calibrated()
        if "use" in settings[0]:
            return [rule.table for rule in self.rules]
        lists = {key: list(dict.fromkeys(row[key] for row in settings)) for key in settings[0]}
        return self.rules[0].table | lists


def unique_names(names: list[str]) -> list[str]:
    """Number the repeats: gam, gam-2."""
    result: list[str] = []
    for name in names:
        options = (name if n == 1 else f"{name}-{n}" for n in range(1, len(names) + 2))
        result.append(next(option for option in options if option not in result))
    return result
