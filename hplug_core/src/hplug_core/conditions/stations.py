"""Putting each station's weather, or each series of the covariates, on the load's grid."""

from typing import Self

import attrs
import numpy as np
import pandas as pd

from hplug_core.errors import REFIT, InputError, counted, listing
from hplug_core.protocols import Array, Indices, Mask
from hplug_core.runtime.notices import notify
from hplug_core.time.duration import DAY, HOUR
from hplug_core.time.grid import Grid, seconds_of

HOLD = 3 * HOUR
"""How far a reading reaches past either end of the file."""
WEATHER, COVARIATES = "weather", "covariates"


@attrs.define(eq=False)
class Stations:
    """The stations of the weather's table, or the groups of the covariates' table."""

    role: str
    """`WEATHER` or `COVARIATES`."""
    keys: tuple[str, ...]
    """The columns that tell the stations apart."""
    labels: tuple[tuple[str, ...], ...]
    spacing: float
    """The usual seconds between a station's readings."""
    interpolates: bool
    """If not, a step takes no reading from after its end, and so is known once it is over."""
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
        self._check_keys(frame)
        rows = _rows_by_station(frame, self.keys)
        if unknown := sorted(set(rows) - set(self.labels)):
            kind = "weather stations" if self.role == WEATHER else "covariates of groups"
            notify(f"Ignored {kind} not seen in training: {listing(map('/'.join, unknown))}.")
        numbers = np.full(len(frame), -1)
        for number, label in enumerate(self.labels):
            numbers[rows.get(label, [])] = number
        return numbers

    def on_grid(
        self, frame: pd.DataFrame, columns: list[str], grid: Grid, steps: range, strict: bool
    ) -> dict[str, Array]:
        """Each column at the next steps: (steps, stations). The anchors move on to their end.

        Steps past the readings are refused. So are those in a long gap if `strict`; otherwise they
        are bridged and reported.
        """
        self.require(frame, *columns)
        clock = grid.times(steps.start, steps.stop)
        targets = _seconds(clock)
        numbers = self.numbers(frame)
        result = {}
        for column in columns:
            values = np.full((len(targets), len(self.labels)), np.nan)
            near = np.zeros(values.shape, dtype=bool)
            for station, anchor in enumerate(self.anchors[column]):
                times, readings = self._readings(frame[column][numbers == station], grid)
                anchor_time, anchor_value = anchor
                if not np.isnan(anchor_time) and not (times <= anchor_time).any():
                    times, readings = np.r_[anchor_time, times], np.r_[anchor_value, readings]
                if len(times):
                    values[:, station], near[:, station] = self._at(targets, times, readings)
                    if passed := np.searchsorted(times, targets[-1], side="right"):
                        anchor[:] = times[passed - 1], readings[passed - 1]
            result[column] = self._complete(column, values, near, clock, strict)
        return result

    def within(self, frame: pd.DataFrame, column: str, grid: Grid, steps: range) -> Array:
        """(steps, stations): the column where the frame's readings surround a step, or else NaN."""
        targets = _seconds(grid.times(steps.start, steps.stop))
        numbers = self.numbers(frame)
        values = np.full((len(targets), len(self.labels)), np.nan)
        for station in range(len(self.labels)):
            times, readings = self._readings(frame[column][numbers == station], grid)
            if len(times):
                at_steps, near = self._at(targets, times, readings)
                inside = near & (targets >= times[0]) & (targets <= times[-1])
                inside &= ~self._in_long_gap(targets, times)
                values[inside, station] = at_steps[inside]
        return values

    def last_values(self, steps: int) -> dict[str, Array]:
        """Each column's last readings, repeated: (steps, stations).

        A station that has had none takes the others' mean.
        """
        last = {column: anchors[:, 1] for column, anchors in self.anchors.items()}
        return {
            column: np.tile(np.where(np.isnan(values), np.nanmean(values), values), (steps, 1))
            for column, values in last.items()
        }

    def require(self, frame: pd.DataFrame, *columns: str) -> None:
        if absent := [name for name in (*self.keys, *columns) if name not in frame]:
            lacks = "lacks" if self.role == WEATHER else "lack"
            raise InputError(f"The {self.role} {lacks} the columns {listing(absent)}.")

    def _check_keys(self, frame: pd.DataFrame) -> None:
        """Refuse rows that only a further column tells apart, since one would hide the other."""
        if further := [key for key in keys_of(frame) if key not in self.keys]:
            known = frame.drop(columns=further).select_dtypes(exclude="float")
            if known.reset_index().duplicated().any():
                raise InputError(
                    f"Rows of the {self.role} for one time differ by {listing(further)}, which "
                    f"the {self.role} of the training period did not. If it names the sources of "
                    f'weather forecasts, call it "provider" or "member". Or else {REFIT} takes '
                    f"the whole past with that column: --set data.{self.role}=FILE."
                )

    def _readings(self, series: "pd.Series[float]", grid: Grid) -> tuple[Array, Array]:
        """One station's times, in seconds, and values.

        Over steps of a day or more, and for covariates that are finer than the steps, these are
        the steps' means. A step is left out if its readings span under three quarters of it.
        """
        series = series.dropna()
        times = pd.DatetimeIndex(series.index)
        is_finer = self.role == COVARIATES and 0 < self.spacing < grid.step.mean_seconds
        if series.empty or not (grid.follows_calendar or is_finer):
            return _seconds(times), np.asarray(series, np.float64)
        table = pd.DataFrame({"value": series.to_numpy(), "time": _seconds(times)})
        steps = table.groupby(grid.locate(times)[0])
        span = steps["time"].max() - steps["time"].min() + self.spacing
        means = steps["value"].mean()[span >= 0.75 * grid.step.mean_seconds]
        return _seconds(grid.times_at(means.index.to_numpy())), np.asarray(means, np.float64)

    def _at(self, targets: Array, times: Array, readings: Array) -> tuple[Array, Mask]:
        """The values at the `targets`, NaN beyond the ends, and whether each is near a reading."""
        if self.interpolates:
            after = np.searchsorted(times, targets).clip(max=len(times) - 1)
            before = (after - 1).clip(0)
            distance = np.minimum(abs(times[after] - targets), abs(times[before] - targets))
            inside = (targets >= times[0] - HOLD) & (targets <= times[-1] + HOLD)
            values = np.where(inside, np.interp(targets, times, readings), np.nan)
            return values, inside & (distance <= max(HOLD, self.spacing / 2))
        last = (np.searchsorted(times, targets, side="right") - 1).clip(0)
        # A day's value lasts through a day of 25 hours.
        lasts = self.spacing + HOUR if self.spacing >= DAY else self.spacing
        reach = max(HOLD, lasts - 1)
        inside = (targets >= times[0] - HOLD) & (targets <= times[-1] + reach)
        near = inside & (targets - times[last] <= reach)
        return np.where(inside, readings[last], np.nan), near

    def _in_long_gap(self, targets: Array, times: Array) -> Mask:
        """Such as the days between two that are sent again, of which the file says nothing."""
        last = (np.searchsorted(times, targets, side="right") - 1).clip(0)
        gaps = np.diff(times, append=times[-1])[last]
        since_reading = targets - times[last]
        is_past_reading = since_reading > 0 if self.interpolates else since_reading >= self.spacing
        is_long = gaps > max(2 * HOLD, 1.5 * self.spacing)
        return np.asarray(is_past_reading & is_long)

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
            action = "Interpolated" if self.interpolates else "Repeated the last reading for"
            notify(f'{action} {counted(bridged, "value")} of "{column}" across long gaps.')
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


def _rows_by_station(
    frame: pd.DataFrame, keys: tuple[str, ...]
) -> dict[tuple[str, ...], np.ndarray]:
    if not keys:
        return {(): np.arange(len(frame))}
    groups = frame.groupby(list(keys), sort=False).indices
    return {
        label if isinstance(label, tuple) else (str(label),): np.asarray(rows)
        for label, rows in groups.items()
    }


def _seconds(times: pd.DatetimeIndex) -> Array:
    return seconds_of(times).astype(np.float64)
