"""Putting each station's weather, or each series of the covariates, on the load's grid."""

from typing import Self

import attrs
import numpy as np
import pandas as pd

from hplug_core.errors import InputError, counted, listing
from hplug_core.protocols import Array, Indices, Mask
from hplug_core.runtime.notices import notify
from hplug_core.time.duration import DAY, HOUR
from hplug_core.time.grid import Grid, seconds_of

HOLD = 3 * HOUR
"""How far a reading reaches past either end of the file."""
WEATHER, COVARIATES = "weather", "covariates"


@attrs.define(eq=False)
class Stations:
    role: str
    """`WEATHER` or `COVARIATES`."""
    keys: tuple[str, ...]
    """The columns that tell the stations apart."""
    labels: tuple[tuple[str, ...], ...]
    spacing: float
    """The usual seconds between a station's readings."""
    interpolates: bool
    """Otherwise a step takes no reading from after its end, and so can count as known by then."""
    anchors: dict[str, Array]
    """For each column that is used, every station's last (time, value) so far: (stations, 2)."""

    @classmethod
    def of(cls, role: str, frame: pd.DataFrame, columns: list[str], interpolates: bool) -> Self:
        keys = keys_of(frame)
        labels = tuple(sorted(_rows_by_station(frame, keys)))
        gaps = np.diff(np.unique(_seconds(pd.DatetimeIndex(frame.index))))
        anchors = {column: np.full((len(labels), 2), np.nan) for column in columns}
        spacing = float(np.median(gaps)) if len(gaps) else 0.0
        return cls(role, keys, labels, spacing, interpolates, anchors)

    def numbers(self, frame: pd.DataFrame) -> Indices:
        """Each row's station, or -1 for one that was not seen in training."""
        self.require(frame)
        rows, numbers = _rows_by_station(frame, self.keys), np.full(len(frame), -1)
        if unknown := sorted(set(rows) - set(self.labels)):
            kind = "weather stations" if self.role == WEATHER else "covariates of groups"
            notify(f"Ignored {kind} not seen in training: {listing(map('/'.join, unknown))}.")
        for number, label in enumerate(self.labels):
            numbers[rows.get(label, [])] = number
        return numbers

    def on_grid(
        self, frame: pd.DataFrame, columns: list[str], grid: Grid, steps: range, strict: bool
    ) -> dict[str, Array]:
        """Each column at the next steps: (steps, stations).

        Steps past the readings are refused. So are those in a long gap if `strict`; otherwise they
        are bridged and reported.
        """
        self.require(frame, *columns)
        clock, numbers, result = grid.times(steps.start, steps.stop), self.numbers(frame), {}
        targets = _seconds(clock)
        for column in columns:
            anchors = self.anchors[column]
            values = np.full((len(targets), len(self.labels)), np.nan)
            near = np.zeros(values.shape, dtype=bool)
            for station, anchor in enumerate(anchors):
                given = self._by_step(frame[column][numbers == station].dropna(), grid)
                times, readings = _readings(given, anchor)
                if len(times):
                    values[:, station], near[:, station] = self._at(targets, times, readings)
                    if last := np.searchsorted(times, targets[-1], side="right"):
                        anchor[:] = times[last - 1], readings[last - 1]
            result[column] = self._complete(column, values, near, clock, strict)
        return result

    def within(self, frame: pd.DataFrame, column: str, grid: Grid, steps: range) -> Array:
        """The column at those of these steps that lie among the frame's readings, and else NaN."""
        targets, numbers = _seconds(grid.times(steps.start, steps.stop)), self.numbers(frame)
        values = np.full((len(targets), len(self.labels)), np.nan)
        for station in range(len(self.labels)):
            given = self._by_step(frame[column][numbers == station].dropna(), grid)
            times, readings = _readings(given, np.full(2, np.nan))
            if len(times):
                own, near = self._at(targets, times, readings)
                inside = near & (targets >= times[0]) & (targets <= times[-1])
                values[inside, station] = own[inside]
        return values

    def require(self, frame: pd.DataFrame, *columns: str) -> None:
        if absent := [name for name in (*self.keys, *columns) if name not in frame]:
            lacks = "lacks" if self.role == WEATHER else "lack"
            raise InputError(f"The {self.role} {lacks} the columns {listing(absent)}.")

    def _by_step(self, given: "pd.Series[float]", grid: Grid) -> "pd.Series[float]":
        """Average over long steps, leaving out those that the readings do not span."""
        is_finer = self.role == COVARIATES and 0 < self.spacing < grid.step.mean_seconds
        if not ((grid.follows_calendar or is_finer) and len(given)):
            return given
        times = pd.DatetimeIndex(given.index)
        table = pd.DataFrame({"value": given.to_numpy(), "time": _seconds(times)})
        steps = table.groupby(grid.locate(times)[0])
        span = steps["time"].max() - steps["time"].min() + self.spacing
        means = steps["value"].mean()[span >= 0.75 * grid.step.mean_seconds]
        return means.set_axis(grid.times_at(means.index.to_numpy()))

    def _at(self, targets: Array, times: Array, readings: Array) -> tuple[Array, Mask]:
        """The values, NaN beyond the ends, and whether each lies near a reading."""
        if not self.interpolates:
            last = (np.searchsorted(times, targets, side="right") - 1).clip(0)
            # A day's value lasts through a day of 25 hours.
            reach = max(HOLD, self.spacing - 1 + HOUR * (self.spacing >= DAY))
            inside = (targets >= times[0] - HOLD) & (targets <= times[-1] + reach)
            return np.where(inside, readings[last], np.nan), inside & (
                targets - times[last] <= reach
            )
        after = np.searchsorted(times, targets).clip(max=len(times) - 1)
        distance = np.minimum(
            abs(times[after] - targets), abs(times[(after - 1).clip(0)] - targets)
        )
        inside = (targets >= times[0] - HOLD) & (targets <= times[-1] + HOLD)
        values = np.where(inside, np.interp(targets, times, readings), np.nan)
        return values, inside & (distance <= max(HOLD, self.spacing / 2))

    def _complete(
        self, column: str, values: Array, near: Mask, clock: pd.DatetimeIndex, strict: bool
    ) -> Array:
        """Refuse the steps that no station covers; lend the others' mean to one that lacks one."""
        absent = np.isnan(values)
        uncovered = np.asarray((~near if strict else absent).all(axis=1))
        if uncovered.any():
            lacking = f'no "{column}" for {counted(uncovered.sum(), "step")}: '
            lacking += _spans(clock, uncovered)
            if self.role == COVARIATES:
                raise InputError(
                    f"The covariates have {lacking}. Give a value for every step or day, "
                    "0 on those when nothing happens."
                )
            reach = "a reading reaches three hours past the file's end"
            if len(clock) < 2 or clock[1] - clock[0] > pd.Timedelta(hours=12):
                reach += ", and a step of a day or more needs readings all through it"
            raise InputError(f"The weather has {lacking}. Give weather that covers them: {reach}.")
        if bridged := np.count_nonzero(~near & ~absent):
            how = "Interpolated" if self.interpolates else "Repeated the last reading for"
            notify(f'{how} {counted(bridged, "value")} of "{column}" across long gaps.')
        if absent.any():
            notify(f'Took {counted(absent.sum(), "value")} of "{column}" from the other stations.')
            return np.where(absent, np.nanmean(values, axis=1, keepdims=True), values)
        return values


def keys_of(frame: pd.DataFrame) -> tuple[str, ...]:
    """The columns of text, which name the station."""
    return tuple(str(name) for name in frame.columns if frame[name].dtype.kind not in "fM")


def _spans(clock: pd.DatetimeIndex, chosen: Mask) -> str:
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2)
    spans = [f"{clock[first]} to {clock[stop - 1]}" for first, stop in edges[:3]]
    return ", ".join(spans) + (f" and {len(edges) - 3} more spans" if len(edges) > 3 else "")


def _readings(given: "pd.Series[float]", anchor: Array) -> tuple[Array, Array]:
    """A station's times and values, led by the last one seen if the file starts after it."""
    times, values = _seconds(pd.DatetimeIndex(given.index)), given.to_numpy(dtype=np.float64)
    if not np.isnan(anchor[0]) and not (times <= anchor[0]).any():
        return np.r_[anchor[0], times], np.r_[anchor[1], values]
    return times, np.asarray(values)


def _rows_by_station(
    frame: pd.DataFrame, keys: tuple[str, ...]
) -> dict[tuple[str, ...], np.ndarray]:
    if not keys:
        return {(): np.arange(len(frame))}
    groups = frame.groupby(list(keys), sort=False).indices
    return {k if isinstance(k, tuple) else (str(k),): np.asarray(v) for k, v in groups.items()}


def _seconds(times: pd.DatetimeIndex) -> Array:
    return seconds_of(times).astype(np.float64)
