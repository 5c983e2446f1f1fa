"""Reading a running forecaster's new files the way that its training files were read."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Self, TypeVar

import attrs
import numpy as np
import pandas as pd

from hplug_core.errors import InputError, counted
from hplug_core.files import Readings, ReadOptions, Source
from hplug_core.files.job import FileError, Job, about
from hplug_core.files.load.aligned import Aligned
from hplug_core.files.load.reader import read_native
from hplug_core.files.load.resampling import as_load
from hplug_core.files.services import WeatherService
from hplug_core.plugins.parameters import construct
from hplug_core.protocols import Array, Indices
from hplug_core.runtime.notices import notify
from hplug_core.time.duration import Duration
from hplug_core.time.grid import Grid

T = TypeVar("T")
_HABITS = ("date_format", "decimal")
_FIXED = ("timezone", "step", "resample", "cumulative")


@attrs.frozen
class HeldReadings:
    """Readings at the files' own step, waiting for the rest of their step, or the next register."""

    grid: Grid
    meters: tuple[str, ...]
    values: Array = attrs.field(eq=attrs.cmp_using(partial(np.array_equal, equal_nan=True)))
    """(meters, steps)"""

    @classmethod
    def since(
        cls, native: Readings, start: pd.Timestamp, meters: Sequence[str], limit: int | None
    ) -> Self | None:
        grid = Grid.starting(start, native.grid.step, native.grid.timezone)
        source = Aligned.of(native, meters, grid)
        values = source.read(np.arange(len(meters)), 0, limit or max(source.end_of_readings(), 0))
        return cls(grid, tuple(meters), values) if values.size else None

    def unfinished(self, grid: Grid, stop: int, cumulative: bool) -> Self | None:
        """Each meter's readings of the step of `grid` in which they end, and any from `stop` on."""
        count, is_read = self.values.shape[1], ~np.isnan(self.values)
        steps = grid.locate(self.grid.times(0, count + 1))[0]
        last = count - 1 - is_read[:, ::-1].argmax(axis=1)
        # A register closes one step and opens the next, while any other reading covers its own.
        unfinished = np.minimum(steps[last if cumulative else last + 1], stop)
        is_kept = is_read & (steps[:-1] >= unfinished[:, None])
        if not is_kept.any():
            return None
        first = int(steps.searchsorted(steps[is_kept.any(axis=0).argmax()]))
        later = Grid.starting(self.grid.time(first), self.grid.step, self.grid.timezone)
        return type(self)(later, self.meters, np.where(is_kept, self.values, np.nan)[:, first:])

    def before(self, new: Readings, options: ReadOptions) -> Readings:
        """These readings under the new ones, at the shorter of their steps."""
        step = self.grid.step
        if new.grid.step != step:
            step = Duration(math.gcd(step.seconds, new.grid.step.seconds))
        fine = attrs.evolve(self.grid, step=step)
        refined = attrs.evolve(new, grid=attrs.evolve(new.grid, step=step))
        offset = Aligned.of(refined, (), fine).offset  # Refuses another zone or phase.
        old_parts = round(self.grid.step.mean_seconds / step.mean_seconds)
        new_parts = round(new.grid.step.mean_seconds / step.mean_seconds)
        first = min(offset, 0)
        steps = max(self.values.shape[1] * old_parts, offset + new.steps * new_parts) - first
        meters = pd.Index(sorted({*self.meters, *new.meters}))
        old_rows = pd.Index(self.meters).get_indexer(meters)
        new_rows = pd.Index(new.meters).get_indexer(meters)

        def overlay(rows: Indices) -> Array:
            kept, sent = old_rows[rows], new_rows[rows]
            both = np.full((len(rows), steps), np.nan)
            for has, start, values, parts in (
                (kept >= 0, -first, self.values[kept[kept >= 0]], old_parts),
                (sent >= 0, offset - first, new.read(sent[sent >= 0], 0, new.steps), new_parts),
            ):
                values = _split(values, parts, options)
                span = slice(start, start + values.shape[1])
                both[has, span] = np.where(np.isnan(values), both[has, span], values)
            return both

        grid = Grid.starting(fine.time(first), step, fine.timezone)
        joined = attrs.evolve(new, meters=tuple(meters), grid=grid, steps=steps, native_step=step)
        return joined.filled_by(overlay, 2 * steps)


def _split(values: Array, parts: int, options: ReadOptions) -> Array:
    """Each step as several, which resampling will join again. A register is known at the first."""
    if options.cumulative:
        shares = np.r_[1, np.full(parts - 1, np.nan)]
    else:
        shares = np.full(parts, 1 / parts if options.resample == "sum" else 1)
    return np.asarray(values.repeat(parts, axis=1) * np.tile(shares, values.shape[1]))


@attrs.frozen(eq=False)
class Feed:
    """How a running forecaster reads its new files, and the readings that it holds back."""

    options: ReadOptions
    habits: dict[str, str]
    """What the training load showed of its dates and decimals; a day's file may be too short to."""
    native_step: Duration
    dropped: tuple[str, ...]
    """The meters that cleaning left out."""
    held: HeldReadings | None = None
    service: WeatherService | None = None
    """Where its weather comes from when it is given none."""

    @classmethod
    def of(cls, options: ReadOptions, readings: Readings, dropped: Sequence[str]) -> Self:
        habits = {key: value for key, value in readings.details.items() if key in _HABITS}
        options = attrs.evolve(
            options, timezone=readings.grid.timezone, unit=readings.details.get("unit")
        )
        return cls(options, habits, readings.native_step, tuple(dropped))

    @property
    def resamples(self) -> bool:
        """Whether a step's load can need readings from more than one file."""
        return bool(self.options.resample or self.options.cumulative)

    def with_unit(self, unit: str) -> Self:
        return attrs.evolve(self, options=attrs.evolve(self.options, unit=unit))

    def read(self, reader: Callable[[ReadOptions], T], keys: Mapping[str, Any] | None) -> T:
        """Call a reader with the study's options and these `keys`, or else with the habits too."""
        if fixed := [key for key in _FIXED if key in (keys or {})]:
            raise InputError(f"[data] {fixed[0]} cannot change once a state is fitted.")
        options = construct(ReadOptions, attrs.asdict(self.options) | dict(keys or {}), "[data]")
        try:
            return reader(options)
        except FileError as error:
            if (key := error.key or "") not in self.habits or getattr(options, key):
                raise
        notify(f'Read with {key} = "{self.habits[key]}", as the training load was.')
        return self.read(reader, {**(keys or {}), key: self.habits[key]})

    def native(self, load: Source, keys: Mapping[str, Any] | None = None) -> Readings:
        """The load at the files' own step, after any readings that were held for it."""
        readings = self.read(lambda options: read_native(load, options, self.native_step)[0], keys)
        return readings if self.held is None else self.held.before(readings, self.options)

    def at_study_step(self, native: Readings) -> Readings:
        with about("The load"):
            return as_load(native, Job("The load", "load", self.options))

    def holding(
        self,
        native: Readings,
        grid: Grid,
        waiting: range,
        meters: Sequence[str],
        limit: int | None = None,
    ) -> Self:
        """Keep the readings after the steps `waiting`, up to `limit`: their step is not yet whole.

        With no limit, the same goes for a late meter whose readings end within those steps.
        """
        start = grid.time(waiting.stop if limit else waiting.start)
        held = HeldReadings.since(native, start, meters, limit) if self.resamples else None
        if held is not None and waiting and not limit:
            held = held.unfinished(grid, waiting.stop, bool(self.options.cumulative))
        if held is not None and not self.options.cumulative:
            count = counted(np.count_nonzero(~np.isnan(held.values)), "reading")
            start = held.grid.time(0)
            notify(f"Holding {count} until the rest of the step from {start} arrives.")
        return self if held == self.held else attrs.evolve(self, held=held)
