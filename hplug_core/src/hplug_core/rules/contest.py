"""Running all of a grid's settings over one series, and following the best so far."""

from typing import Self

import attrs
import numpy as np

from hplug_core.protocols import Array, Indices
from hplug_core.rules.calibration import leaders
from hplug_core.rules.grids import SettingGrid, size_of
from hplug_core.rules.losses import loss_of
from hplug_core.rules.tracks import SeriesRows, Track, TrackRun


@attrs.frozen(eq=False)
class Contest:
    """A grid's settings, with all that is needed, beside the rows themselves, to go on."""

    grid: SettingGrid
    delay: int
    tracks: list[Track] = attrs.field(factory=list)
    """In the order in which they joined. Empty before the first row."""

    @property
    def settled(self) -> int:
        """The rows that are not run again."""
        return len(self.tracks[0].forecasts) if self.tracks else 0

    def run(self, rows: SeriesRows) -> tuple[Self, Indices, Array, Array]:
        """Each row's choice of track and its forecast, and the weights from `settled` on.

        A setting that joins the grid is first run over the whole past, so it is as if it had
        always been there, except that it could not be chosen.
        """
        steps, experts = np.arange(len(rows.y)), rows.x.shape[1]
        tracks = self.tracks
        # Until a row is not all zero the data have no size, and nothing has been learned.
        if not np.nan_to_num(rows.x[: self.settled]).any():
            tracks = [Track.start(rule, experts) for rule in self.grid.sized(size_of(rows.x))]
        runs = [track.run(rows) for track in tracks]
        losses = np.column_stack([self._losses(run, rows) for run in runs])
        may_grow = rows.teaches & (steps >= self.settled)
        while growth := self.grid.growth([run.track.rule for run in runs], losses, may_grow):
            step, rule = growth
            runs.append(Track.start(rule, experts, since=step).run(rows))
            losses = np.column_stack([losses, self._losses(runs[-1], rows)])
            may_grow[: step + 1] = False

        contest = attrs.evolve(self, tracks=[run.track for run in runs])
        choices = contest._choose(losses)
        forecasts = np.array([run.forecasts for run in runs])[choices, steps]
        weights = np.array([run.weights for run in runs])[choices, steps]
        return contest, choices, forecasts, weights[self.settled :]

    def _losses(self, run: TrackRun, rows: SeriesRows) -> Array:
        """Each row's loss, or 0 where it has no target or no forecast."""
        goal = self.grid.rules[0].capabilities
        losses = loss_of(goal.loss, run.forecasts, rows.y, goal.quantile)
        return np.where(np.isnan(losses), 0.0, losses)

    def _choose(self, losses: Array) -> Indices:
        """Each step follows the track that led `delay` steps before, of those that had joined."""
        has_joined = np.arange(len(losses))[:, None] >= [track.since for track in self.tracks]
        leader = leaders(np.where(has_joined, losses.cumsum(axis=0), np.inf))
        return np.pad(leader, (min(self.delay, len(losses)), 0))[: len(losses)]
