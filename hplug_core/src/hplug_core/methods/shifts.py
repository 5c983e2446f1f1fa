"""Following a change of regime faster than any model or rule could learn it."""

from collections.abc import Sequence
from typing import ClassVar

import attrs
import numpy as np

from hplug_core.hierarchy import Hierarchy
from hplug_core.protocols import Array, Fitted
from hplug_core.rows import Row, RowBlock, Training
from hplug_core.time.windows import moving_mean

THRESHOLD = 3
"""The shift fades in between this many usual daily errors and one more."""


@attrs.frozen
class FollowShifts:
    """Adds the error of the last known hours, once it has been far larger than usual for two days.

    Both days' errors must be on the same side, so one odd day moves nothing. If the errors went
    with the forecast, as when a home is empty and its peaks are gone, so does what is added.
    """

    learns: ClassVar[bool] = False

    def start(self, hierarchy: Hierarchy, experts: Sequence[str], scale: Array) -> Fitted:
        return {"usual": np.full(len(scale), np.inf)}

    def look_back(self, training: Training) -> dict[str, int]:
        return {"errors": 2 * training.window, "means": 2 * training.window}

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
        before, last = errors.reshape(2, window, -1).sum(axis=1) / window
        if (abs(last) <= THRESHOLD * usual).all():
            return row.forecast
        size = np.where(np.sign(last) == np.sign(before), np.minimum(abs(last), abs(before)), 0)
        ratio = np.divide(size, usual, out=np.where(size > 0, np.inf, 0), where=usual > 0)
        # The models catch up by themselves, so only the very latest errors give the size.
        steps = max(window // 6, 1)
        shift, share = errors[-steps:].mean(axis=0), (ratio - THRESHOLD).clip(0, 1)
        # A state of format 2 keeps no means, and adds the same at every hour.
        if share.any() and "means" in row.past:
            means = np.where(errors == 0, np.nan, row.past["means"])
            nodes = (share > 0) & ~np.isnan(means).all(axis=0)
            shift[nodes] = _error_at(row.forecast[nodes], errors[:, nodes], means[:, nodes], steps)
        return np.asarray(row.forecast + shift * share)

    def update(self, state: Fitted, row: Row, y: Array) -> None:
        """The errors that it follows come with each row."""

    def replay(self, state: Fitted, rows: RowBlock, y: Array, ahead: RowBlock) -> Array:
        """Shifts are rare, so only the rows that come near the threshold are looked at closely."""
        window, cutoffs = ahead.look_back["errors"] // 2, ahead.cutoffs
        daily = moving_mean(ahead.past["errors"][cutoffs.min() + 1 - 2 * window :], window)
        size = np.minimum(np.abs(daily[cutoffs]), np.abs(daily[cutoffs - window]))
        forecasts = ahead.forecast.copy()
        for number in np.flatnonzero((size > 0.99 * THRESHOLD * state["usual"]).any(axis=1)):
            (row,) = ahead[number : number + 1]
            forecasts[number] = self.predict(state, row)
        return forecasts


def _error_at(forecast: Array, errors: Array, means: Array, steps: int) -> Array:
    """The error to expect of `forecast`, on a line through the last `steps` known errors.

    The slope is that of the errors on the means, times the share of them that it explains, so
    that chance gives next to none. `means` is (steps, nodes), and NaN where either is unknown.
    """
    known = ~np.isnan(means)
    latest = known & (known[::-1].cumsum(axis=0)[::-1] <= steps)
    x = np.where(known, means - means.mean(axis=0, where=known), 0)
    y = np.where(known, errors - errors.mean(axis=0, where=known), 0)
    xx, xy, yy = (x * x).sum(axis=0), (x * y).sum(axis=0), (y * y).sum(axis=0)
    varies = (xx > 0) & (yy > 0)
    slope = np.divide(xy, xx, out=np.zeros(len(xx)), where=varies)
    explained = np.divide(slope * xy, yy, out=np.zeros(len(xx)), where=varies)
    distance = forecast - means.mean(axis=0, where=latest)
    return np.asarray(errors.mean(axis=0, where=latest) + slope.clip(-1, 1) * explained * distance)
