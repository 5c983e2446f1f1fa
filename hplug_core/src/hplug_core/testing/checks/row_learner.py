"""The checks of a `JointAggregator` and of a `QuantileLearner`, which the core runs alike."""

from abc import abstractmethod
from collections.abc import Mapping
from itertools import pairwise
from typing import Any, ClassVar
from unittest import SkipTest

import numpy as np

from hplug_core.protocols import Array, Fitted
from hplug_core.rows import Row
from hplug_core.testing.checks.joint_games import attack_joint_rule
from hplug_core.testing.checks.learning import PROGRESS
from hplug_core.testing.checks.probe import ConformanceError, Probe, expect_array, expect_close
from hplug_core.testing.checks.rows import (
    DAY,
    HIERARCHY,
    LEVELS,
    ROWS,
    SIZES,
    TRAINING,
    RowSuite,
    SampleRows,
    made_up,
)
from hplug_core.testing.checks.suite import Remark, during

WEIGHINGS = (0, 4 * DAY, 8 * DAY, 40 * DAY, 80 * DAY, 370 * DAY, 380 * DAY)
"""The rows after which a state is measured. A window of up to a year fills, and so passes."""
LEARNING_ROWS, COVERING_ROWS = 20 * DAY, 80 * DAY
MISCOVERAGE = 0.07
"""How far the share of the load under a quantile may lie from its level."""
SHARED_CHECKS = {
    "variables": None,
    "shapes": "variables",
    "finite": "shapes",
    "inputs-untouched": "shapes",
    "repeatable": "finite",
    "stateless": "repeatable",
    "save-and-load": "repeatable",
    "bounded-state": "save-and-load",
    "parameters": "repeatable",
    "in-a-study": "stateless",
}


class RowLearnerSuite(RowSuite):
    """Predicts each row, and learns it a day later."""

    @abstractmethod
    def predict(self, probe: Probe, state: Fitted, row: Row) -> Array:
        """One row's results, once their shape has been checked."""

    def follow(
        self, probe: Probe, state: Fitted, sample: SampleRows, first: int, stop: int
    ) -> Array:
        """The results of these rows. The state has been through the earlier ones."""
        oldest = max(first - DAY, 0)
        due, results = zip(sample.rows[oldest:stop], sample.y[oldest:stop], strict=True), []
        for number, row in enumerate(sample.rows[first:stop], first):
            if number >= DAY:
                earlier, y = next(due)
                probe.change("update", state, row=earlier, y=y)
            results.append(self.predict(probe, state, row))
        return np.array(results)

    def whole(self, probe: Probe, sample: SampleRows) -> Array:
        return self.follow(probe, self.start(probe, sample), sample, 0, len(sample.y))

    def learn(self, probe: Probe, sample: SampleRows) -> Fitted:
        state = self.start(probe, sample)
        self.follow(probe, state, sample, 0, ROWS // 2)
        return state

    def answer(self, probe: Probe, learned: Fitted, sample: SampleRows) -> Array:
        return self.follow(probe, learned, sample, ROWS // 2, ROWS)

    def exercise(self, probe: Probe, sample: SampleRows) -> list[Array]:
        return [self.whole(probe, sample)]

    def bounded_state(self) -> None:
        sample = self.rows_of(*made_up(rows=WEIGHINGS[-1]))
        state, sizes = self.start(self.probe, sample), []
        for first, stop in pairwise(WEIGHINGS):
            self.follow(self.probe, state, sample, first, stop)
            sizes.append(_size(state))
            if len(sizes) > 1 and sizes[-1] <= sizes[-2]:
                return
        raise ConformanceError(
            f"the state grew from {sizes[0]:,} values to {sizes[-1]:,}, and was still growing "
            "after a year. Keep sums or a window, and let update() drop predict()'s notes."
        )


class JointSuite(RowLearnerSuite):
    """Checks a rule that has one learner for all nodes."""

    checks: ClassVar = SHARED_CHECKS | dict.fromkeys(
        ("learns", "fast-replay", "regret-bound"), "repeatable"
    )
    at_any_setting = ("learns",)
    results = "forecasts"

    def predict(self, probe: Probe, state: Fitted, row: Row) -> Array:
        result = probe.call("predict", state, row=row)
        forecast = expect_array(result, "predict", "(nodes,)", row.forecast.shape)
        return _or_fallback(forecast, row.experts, row.forecast)

    def learns(self) -> None:
        """It must do better than if it saw no load, and than if it saw each error reversed."""
        if not self.component.capabilities.learns:
            raise SkipTest("it is not meant to learn")
        load, experts = made_up(rows=LEARNING_ROWS)
        experts[TRAINING:] += SIZES[:, None] * [0, 2, 4]
        sample = self.rows_of(load, experts)
        taught, untaught, misled = (
            ((self.whole(self.probe, sample._replace(y=y)) - sample.y)[-ROWS:] ** 2).sum()
            for y in (sample.y, np.nan * sample.y, 2 * sample.rows.forecast - sample.y)
        )
        if not taught < (1 - PROGRESS) * min(untaught, misled):
            raise ConformanceError(
                f"over {LEARNING_ROWS} rows in which all experts but one were too high, the load "
                "did not improve its forecasts. Check the signs and the step's size in update(), "
                "or set the class attribute learns = False if that is meant."
            )

    def fast_replay(self) -> None:
        if not self.component.capabilities.replay:
            raise SkipTest("it has no replay(), which is optional")
        for name, sample in {"ordinary inputs": self.sample(), **self.awkward()}.items():
            with during(name):
                expect_close(
                    self._replayed(sample),
                    self.whole(self.probe, sample),
                    "replay() forecasts otherwise than update() and predict() do",
                    "For each i, learn from rows[i] and y[i], and only then predict ahead[i]. "
                    "Write what is learned back into the state.",
                )

    def regret_bound(self) -> Remark:
        if not self.component.capabilities.regret_bound:
            raise SkipTest("it has no regret_bound(), which is optional")
        share = max(attack_joint_rule(self), default=None)
        if share is None:
            raise SkipTest("it claims no bound with these parameters")
        return Remark(share, f"the worst game came to {share:.0%} of the bound")

    def _replayed(self, sample: SampleRows) -> Array:
        """A block of one row and a long one, between rows that are run plainly."""
        probe, rows = Probe(self.probe.instance, watch=True), sample.rows
        state = self.start(self.probe, sample)
        parts = [self.follow(self.probe, state, sample, 0, DAY)]
        for first, stop in pairwise((0, 1, ROWS - 2 * DAY)):
            learned, ahead = slice(first, stop), rows[first + DAY : stop + DAY]
            result = probe.call(
                "replay", state, rows=rows[learned], y=sample.y[learned], ahead=ahead
            )
            made = expect_array(np.array(result), "replay", "(rows, nodes)", ahead.forecast.shape)
            parts.append(_or_fallback(made, ahead.experts, ahead.forecast))
        return np.concatenate([*parts, self.follow(self.probe, state, sample, ROWS - DAY, ROWS)])


class QuantileSuite(RowLearnerSuite):
    """Checks a quantile learner. Its results have its spread, if it has one, as a last column."""

    checks: ClassVar = SHARED_CHECKS | {"covers": "repeatable"}
    at_any_setting = ("covers",)
    results = "quantiles or spreads"

    def predict(self, probe: Probe, state: Fitted, row: Row) -> Array:
        result, shape = probe.call("predict", state, row=row), (HIERARCHY.size, len(LEVELS))
        quantiles = np.sort(expect_array(result, "predict", "(nodes, levels)", shape))
        if not self.component.capabilities.spread:
            return quantiles
        spread = expect_array(probe.call("spread", state, row=row), "spread", "(nodes,)", shape[:1])
        return np.column_stack([quantiles, spread])

    def covers(self) -> None:
        sample = self.rows_of(*made_up(rows=COVERING_ROWS))
        under = sample.y[:, :, None] <= self.whole(self.probe, sample)[:, :, : len(LEVELS)]
        shares = under[COVERING_ROWS // 2 :].mean(axis=(0, 1))
        worst = np.abs(shares - LEVELS).argmax()
        if abs(shares[worst] - LEVELS[worst]) > MISCOVERAGE:
            raise ConformanceError(
                f"after {COVERING_ROWS // 2} rows with steady Gaussian errors, {shares[worst]:.0%} "
                f"of the load lay under the quantile of level {LEVELS[worst]:g}. Give quantiles of "
                "the load, not of the error, and check the signs and the step's size in update()."
            )


def _or_fallback(forecast: Array, experts: Array, so_far: Array) -> Array:
    """With no expert awake a rule may give NaN, and the forecast so far stands."""
    return np.where(np.isnan(experts).all(axis=-1) & np.isnan(forecast), so_far, forecast)


def _size(content: Any) -> int:
    """How many values plain data holds."""
    if isinstance(content, Mapping):
        content = list(content.values())
    if isinstance(content, list | tuple):
        return sum(map(_size, content))
    return len(content) if isinstance(content, bytes | str) else int(np.size(content))
