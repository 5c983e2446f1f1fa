"""Running all of a grid's settings over one series, and following the best so far."""

from typing import Self

import attrs
import numpy as np

from hplug_core.protocols import Array, Indices
from hplug_core.rules.calibration import leaders
from hplug_core.rules.grids import SettingGrid, size_of
from hplug_core.rules.losses import Loss, loss_of
from hplug_core.rules.tracks import SeriesRows, Track


@attrs.frozen(eq=False)
class Contest:
    """All that is needed, beside the rows themselves, to go on with more."""

    grid: SettingGrid
    delay: int
    tracks: list[Track] = attrs.field(factory=list)
    """Empty before the first row."""

    @property
    def settled(self) -> int:
        """The rows that are not run again."""
        return len(self.tracks[0].forecasts) if self.tracks else 0

    @property
    def loss(self) -> Loss:
        return getattr(self.grid.rules[0].instance, "loss", "square")

    @property
    def quantile(self) -> float:
        return getattr(self.grid.rules[0].instance, "quantile", 0.5)

    def advance(self, rows: SeriesRows) -> tuple[Self, Indices, Array, Array]:
        """Each row's choice of track and its forecast, and the weights from `settled` on.

        A setting that joins the grid is first run over the whole past, so it is as if it had
        always been there, except that it could not be chosen.
        """
        steps, experts = rows.x.shape
        # Until a row is not all zero the data have no size, and nothing has been learned.
        sized = np.nan_to_num(rows.x[: self.settled]).any()
        tracks = self.tracks if sized else []
        tracks = tracks or [Track.start(rule, experts) for rule in self.grid.sized(size_of(rows.x))]
        runs = [track.advance(rows) for track in tracks]
        totals = np.column_stack([self._totals(forecasts, rows) for _, forecasts, _ in runs])
        open_ = rows.teaches & (np.arange(steps) >= self.settled)
        while growth := self.grid.growth([run[0].rule for run in runs], totals, open_):
            step, rule = growth
            runs.append(Track.start(rule, experts, since=step).advance(rows))
            totals = np.column_stack([totals, self._totals(runs[-1][1], rows)])
            open_[: step + 1] = False

        tracks, forecasts, weights = (list(part) for part in zip(*runs, strict=True))
        joined = np.arange(steps)[:, None] >= [track.since for track in tracks]
        best = leaders(np.where(joined, totals, np.inf))
        choices = np.append(np.zeros(min(self.delay, steps), np.intp), best)[:steps]
        chosen = choices, np.arange(steps)
        return (
            attrs.evolve(self, tracks=tracks),
            choices,
            np.array(forecasts)[chosen],
            np.array(weights)[chosen][self.settled :],
        )

    def _totals(self, forecasts: Array, rows: SeriesRows) -> Array:
        return np.nancumsum(loss_of(self.loss, forecasts, rows.y, self.quantile))
