"""One setting of a rule, run over one series from wherever it had got to."""

import copy
from functools import cached_property
from typing import Any, Self, TypeAlias

import attrs
import numpy as np

from hplug_core.errors import InputError, PluginError
from hplug_core.plugins.component import Component
from hplug_core.protocols import Array, Mask, OnlineAggregator, State
from hplug_core.rules.convex import ConvexRule

Rule: TypeAlias = Component[OnlineAggregator]


@attrs.frozen(eq=False, slots=False)
class SeriesRows:
    """All the rows of one series, from its first."""

    x: Array  # (steps, experts), NaN where asleep
    y: Array  # (steps,)
    awake: Array  # like x
    delay: int

    @cached_property
    def present(self) -> Mask:
        return np.asarray(~np.isnan(self.x).all(axis=1))

    @cached_property
    def teaches(self) -> Mask:
        return self.present & ~np.isnan(self.y)

    @cached_property
    def partly(self) -> Mask:
        """The steps at which some expert is neither asleep nor fully awake."""
        return np.asarray(((self.awake > 0) & (self.awake < 1)).any(axis=1))

    @cached_property
    def settled(self) -> int:
        """The number of rows up to the last that teaches. The rest still wait for their `y`."""
        return int(np.flatnonzero(self.teaches).max(initial=-1)) + 1


@attrs.frozen(eq=False)
class Track:
    """One setting of the rule, and what it has learned from the settled rows."""

    rule: Rule
    since: int
    """The step whose loss brought it into the calibration, or 0."""
    state: State
    """As it stood when it had made `forecasts`."""
    forecasts: Array
    """Of the settled rows."""

    @classmethod
    def start(cls, rule: Rule, experts: int, since: int = 0) -> Self:
        with rule.blamed() as instance:
            return cls(rule, since, instance.start(1, experts), np.empty(0))

    def run(self, rows: SeriesRows) -> "TrackRun":
        """Run the rows that it has not settled."""
        first = len(self.forecasts)
        if rows.partly.any() and not isinstance(self.rule.instance, ConvexRule):
            raise InputError(
                f"awake has fractions, and the {self.rule.entry} cannot weigh by them. "
                'Use a convex rule such as "ml-pol".'
            )
        state = copy.deepcopy(self.state)
        weights = np.full(rows.x.shape, np.nan)
        self._follow(state, rows, range(first, rows.settled), weights)
        self._follow(copy.deepcopy(state), rows, range(rows.settled, len(weights)), weights)
        ran = weights[first:][rows.present[first:]]
        self.rule.checked(ran, ran.shape, "weights")
        forecasts = np.vecdot(weights, np.nan_to_num(rows.x))
        forecasts[:first] = self.forecasts
        track = attrs.evolve(self, state=state, forecasts=forecasts[: rows.settled])
        return TrackRun(track, forecasts, weights)

    def _follow(self, state: State, rows: SeriesRows, steps: range, weights: Array) -> None:
        """Write each step's weights, from the rule's state `delay` steps before."""
        x, y = rows.x, rows.y

        def confidence(step: int) -> dict[str, Any]:
            return {"awake": rows.awake[step, None]} if rows.partly[step] else {}

        with self.rule.blamed() as rule:
            for step in steps:
                if (past := step - rows.delay) >= 0 and rows.teaches[past]:
                    rule.update(state, x[past, None], y[past, None], **confidence(past))
                if not rows.present[step]:
                    continue
                row = rule.weights(state, x[step, None], **confidence(step))
                if np.shape(row) != (1, x.shape[1]):
                    raise PluginError(
                        f"The {self.rule.entry} gave weights of shape {np.shape(row)}, "
                        f"not {(1, x.shape[1])}."
                    )
                if row[0, np.isnan(x[step])].any():
                    raise InputError(
                        f"experts has NaN, and the {self.rule.entry} cannot let an expert sleep. "
                        'Fill the gaps, or use a convex rule such as "ml-pol".'
                    )
                weights[step] = row[0]


@attrs.frozen(eq=False)
class TrackRun:
    """What a track made of some rows."""

    track: Track
    """As it stands at the settled rows."""
    forecasts: Array  # (steps,)
    weights: Array  # (steps, experts), NaN in the rows that were settled before
