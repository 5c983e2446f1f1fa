"""All that a backtest found: its forecasts and scores, and how it came by them."""

from typing import Any

import attrs
import numpy as np
import pandas as pd

from hplug_core.errors import InputError
from hplug_core.results.scores import BacktestScores


@attrs.frozen(eq=False)
class Standardization:
    """One node's features and target at every online step, before and after standardization."""

    before: pd.DataFrame
    """A column per feature, as the loop made them."""
    after: pd.DataFrame
    """The same, as the rule saw them."""
    target: pd.DataFrame
    """Columns ``before``, the observation, and ``after``, its scaled error. NaN if unobserved."""


@attrs.frozen(eq=False, repr=False)
class Results(BacktestScores):
    """Forecasts, scores and diagnostics as pandas objects."""

    @property
    def traced_node(self) -> str:
        """The node of `weights` and `standardization`: the total, or else the first node."""
        return self.hierarchy.ids[self._trained.trace.node]

    @property
    def segments(self) -> pd.DataFrame:
        """Each meter's group in each segmentation."""
        return self._trained.segments.drop(columns="meter", errors="ignore").reset_index()

    @property
    def candidates(self) -> pd.DataFrame:
        """The settings that the calibration chose among, the most cautious first."""
        return pd.DataFrame(self._loaded.recipe.calibrated())

    @property
    def choices(self) -> "pd.Series[int]":
        """The row of `candidates` in use at each step."""
        return pd.Series(self._shown.outputs.choice, self.times.rename("ds"), name="candidate")

    @property
    def calibration(self) -> pd.DataFrame:
        """The value of each calibrated parameter at each step."""
        return self.candidates.iloc[self._shown.outputs.choice].set_axis(self.times.rename("ds"))

    @property
    def has_weights(self) -> bool:
        """Whether there are `weights` to show. A joint rule needs ``expert_weights`` for that."""
        rules = self._loaded.recipe.rules
        return self.has_features or all(rule.capabilities.expert_weights for rule in rules)

    @property
    def has_features(self) -> bool:
        """Whether the rule weighs standardized features, which no joint rule does."""
        return not self._loaded.recipe.is_joint

    @property
    def weights(self) -> pd.DataFrame:
        """The traced node's weight on each feature at up to forty steps, in original units.

        A joint rule's weights are those on its experts.
        """
        if not self.has_weights:
            raise InputError("This joint rule keeps its weights to itself.")
        trace = self._trained.trace
        times = self._loaded.timeline.grid.times_at(np.array([steps[-1] for steps in trace.steps]))
        return pd.DataFrame(trace.weights, times.rename("ds"), self._feature_names)

    @property
    def standardization(self) -> Standardization:
        """What the rule of the traced node was given. A joint rule gets the experts as they are."""
        trace = self._trained.trace
        steps = np.concatenate(trace.steps)
        steps = steps[steps >= self._shown.rows.targets[0]]
        times = self._loaded.timeline.grid.times_at(steps).rename("ds")
        before, after, target = (
            np.concatenate(blocks)[-len(times) :]
            for blocks in (trace.raw, trace.standardized, trace.targets)
        )
        target[np.isnan(target[:, 0])] = np.nan
        return Standardization(
            pd.DataFrame(before, times, self._feature_names, copy=False),
            pd.DataFrame(after, times, self._feature_names, copy=False),
            pd.DataFrame(target, times, ["before", "after"]),
        )

    @property
    def cleaning(self) -> dict[str, Any]:
        """Counts of what was dropped, filled in and replaced."""
        return self._trained.cleaning

    @property
    def flagged(self) -> pd.DataFrame:
        """The values that the screen set aside: ``series, ds, value, reason``."""
        return self._trained.flagged

    @property
    def run(self) -> dict[str, Any]:
        """What ``run.json`` holds: the resolved study, plugins, cleaning counts and timings."""
        components = (
            *self._loaded.segmenters,
            *self._loaded.recipe.components,
            *self._loaded.metrics,
        )
        return {
            "study": self._loaded.resolved(),
            "plugins": {part.entry.distribution: part.entry.version for part in components},
            "weather": self.weather_sources,
            "cleaning": self.cleaning,
            "notices": self.notices,
            "timings": self.timings,
        }

    @property
    def _feature_names(self) -> list[str]:
        if not self.has_features:
            return self._trained.models
        with self._loaded.recipe.feature_map.blamed() as feature_map:
            return list(feature_map.names(self.hierarchy, self._trained.models))
