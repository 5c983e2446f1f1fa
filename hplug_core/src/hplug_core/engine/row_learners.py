"""Running a plugin that has one state for all nodes, under the delay and with calibration."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, Self

import attrs
import numpy as np

from hplug_core.engine.context import Context
from hplug_core.engine.row_blocks import followed_by, last_rows, no_rows, start_state
from hplug_core.engine.stage import Block
from hplug_core.plugins.component import Component
from hplug_core.protocols import Array, Fitted
from hplug_core.rows import Row, RowBlock, Training
from hplug_core.rules.calibration import Calibration
from hplug_core.time.lanes import Lane

Predict = Callable[[Component[Any], Fitted, Row], Any]


@attrs.define(eq=False)
class RowLearners:
    """Each candidate's state, and the rows that wait out the delay before they are learned.

    When row t arrives, a state learns from row t - delay and predicts row t. So every row is
    predicted once, and later learned once, in the same order.
    """

    states: list[Fitted]
    waiting: RowBlock
    y: Array  # (waiting rows, nodes), NaN where unobserved
    calibration: Calibration

    @classmethod
    def start(
        cls,
        context: Context,
        candidates: Sequence[Component[Any]],
        lane: Lane,
        training: Training,
        *more: Any,
    ) -> Self:
        """`more` are further arguments of the plugin's ``start``."""
        return cls(
            states=[start_state(context, candidate, training, *more) for candidate in candidates],
            waiting=no_rows(candidates, training, lane),
            y=np.empty((0, context.hierarchy.size)),
            calibration=Calibration.start(len(candidates), lane.delay),
        )

    def predictions(
        self, context: Context, candidates: Sequence[Component[Any]], block: Block, predict: Predict
    ) -> dict[int, list[Any]]:
        """Take the block, and give the predictions of its rows by each candidate worth running."""
        lane, first_new = block.inputs.lane, len(self.y)
        rows = followed_by(self.waiting, context, block)
        y = np.concatenate([self.y, block.inputs.observed])
        y.flags.writeable = False
        each_row: list[Row] = []
        predictions = {}
        for number in candidates_in_play(context, self.calibration):
            candidate, state = candidates[number], self.states[number]
            replay = candidate.capabilities.replay if candidate.entry.kind == "aggregator" else None
            with candidate.blamed() as plugin:
                made = [predict(candidate, state, row) for row in rows[first_new : lane.delay]]
                learned = range(max(len(rows) - lane.delay, 0))
                if replay and learned:
                    made += list(
                        replay(state, rows[: len(learned)], y[learned], rows[lane.delay :])
                    )
                else:
                    each_row = each_row or list(rows)
                    for row in learned:
                        plugin.update(state, each_row[row], y[row])
                        made.append(predict(candidate, state, each_row[row + lane.delay]))
            predictions[number] = made
        self.waiting = last_rows(rows, lane.delay, lane)
        self.y = y[len(y) - len(self.waiting) :].copy()
        return predictions


def candidates_in_play(context: Context, calibration: Calibration) -> Collection[int]:
    """With no more losses to come, the choices are made, and the others need not run."""
    if context.forecast_only:
        return sorted(calibration.in_view())
    return range(len(calibration.totals))
