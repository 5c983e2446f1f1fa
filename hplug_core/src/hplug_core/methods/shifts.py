"""Following a change of regime faster than any model or rule could learn it."""

from collections.abc import Sequence

import attrs
import numpy as np

from hplug_core.hierarchy import Hierarchy
from hplug_core.protocols import Array, Fitted
from hplug_core.rows import Row, Training

THRESHOLD = 3
"""The shift fades in between this many usual daily errors and one more."""


@attrs.frozen
class FollowShifts:
    """Adds the error of the last known hours, once it has been far larger than usual for two days.

    Both days' errors must be on the same side, so one odd day moves nothing.
    """

    def start(self, hierarchy: Hierarchy, experts: Sequence[str], scale: Array) -> Fitted:
        return {"usual": np.full(len(scale), np.inf)}

    def look_back(self, training: Training) -> dict[str, int]:
        return {"errors": 2 * training.window}

    def prepare(self, state: Fitted, training: Training) -> None:
        """The usual size of a day's mean error: its root mean square in training."""
        rows, window = training.rows, training.window
        errors = np.where(rows.past["errors"] == 0, np.nan, rows.past["errors"])
        errors[rows.targets] = training.y - rows.forecast
        days = errors[: len(errors) // window * window].reshape(-1, window, errors.shape[1])
        count = (~np.isnan(days)).any(axis=1).sum(axis=0)
        squares = ((np.nansum(days, axis=1) / window) ** 2).sum(axis=0)
        state["usual"] = np.where(count > 0, np.sqrt(squares / np.maximum(count, 1)), np.inf)

    def predict(self, state: Fitted, row: Row) -> Array:
        errors, usual = row.past["errors"], state["usual"]
        window = len(errors) // 2
        before, last = errors.reshape(2, window, -1).mean(axis=1)
        size = np.where(np.sign(last) == np.sign(before), np.minimum(abs(last), abs(before)), 0)
        ratio = np.divide(size, usual, out=np.where(size > 0, np.inf, 0), where=usual > 0)
        # The models catch up by themselves, so only the very latest errors give the size.
        latest = errors[-max(window // 6, 1) :].mean(axis=0)
        return np.asarray(row.forecast + latest * (ratio - THRESHOLD).clip(0, 1))

    def update(self, state: Fitted, row: Row, y: Array) -> None:
        """The errors that it follows come with each row."""
