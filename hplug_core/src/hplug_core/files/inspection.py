"""How a load source is read, and what is wrong with its meters."""

from typing import Any

import attrs
import numpy as np
import pandas as pd

from hplug_core.errors import InputError, suggestion
from hplug_core.files.formats.offered import readers_of
from hplug_core.files.formats.sources import Source
from hplug_core.files.load.audit import in_chunks
from hplug_core.files.load.reader import read_load
from hplug_core.files.load.readings import Readings
from hplug_core.files.options import ReadOptions
from hplug_core.meters.screening import Screen
from hplug_core.meters.suspects import MeterScreen, Suspects, join_flagged
from hplug_core.plugins.registry import Registry
from hplug_core.protocols import Array, Mask
from hplug_core.runtime.notices import collect_notices
from hplug_core.time.duration import WEEK, Duration
from hplug_core.time.masks import marked_runs

_STUCK_STEPS = 12
MOST_LISTED = 1000


@attrs.frozen(eq=False)
class Inspection:
    """What `inspect_load` finds: how a source was read, and the state of each meter."""

    details: dict[str, str]
    """How the (first) file was read: its format, its layout, and the columns that were used."""
    step: Duration
    times: pd.DatetimeIndex
    """The start of every interval."""
    meters: pd.DataFrame
    """A row per meter: readings, missing, gaps, longest_gap, longest_flat (both in steps), first,
    last, sum, negative, and status ("ok", "empty", "dead", "flat", "stuck" or "coarse")."""
    counts: dict[str, int]
    notices: tuple[str, ...]
    flagged: pd.DataFrame = attrs.field(factory=pd.DataFrame)
    """The readings that a study's screen would set aside: ``series, ds, value, reason``."""

    def with_status(self, status: str) -> list[str]:
        return self.meters.index[self.meters["status"] == status].tolist()

    def to_dict(self) -> dict[str, Any]:
        """A summary made of JSON values."""
        totals = ("readings", "missing", "gaps", "negative")
        statuses = ("empty", "dead", "flat", "stuck", "coarse")
        return {
            "meters": len(self.meters),
            "step": str(self.step),
            "step_seconds": round(self.step.mean_seconds),
            "steps": len(self.times),
            "first": self.times[0].isoformat(),
            "last": self.times[-1].isoformat(),
            "timezone": str(self.times.tz) if self.times.tz else None,
            **{name: int(self.meters[name].sum()) for name in totals},
            "sum": float(f"{self.meters['sum'].sum():.14g}"),
            "suspect": len(self.flagged),
            **self.counts,
            **{status: self.with_status(status) for status in statuses},
            "flagged": [
                {"series": series, "ds": ds.isoformat(), "value": value, "reason": reason}
                for series, ds, value, reason in self.flagged.head(MOST_LISTED).to_numpy().tolist()
            ],
            "read_as": self.details,
            "notices": list(self.notices),
        }


def inspect_load(source: Source, *, registry: Registry | None = None, **options: Any) -> Inspection:
    """Read a load source as a study would, with the keys of ``[data]`` as `options`."""
    known = attrs.fields_dict(ReadOptions)
    for key in options.keys() - known:
        raise InputError(f'there is no option "{key}". {suggestion(key, known)}')
    with collect_notices() as notices, readers_of(registry):
        readings = read_load(source, ReadOptions(**options), strict=False)
    times = readings.grid.times(0, readings.steps)
    meters, flagged = _examine(readings, times)
    return Inspection(
        readings.details,
        readings.grid.step,
        times,
        meters,
        readings.counts,
        tuple(notices),
        flagged,
    )


def _examine(readings: Readings, times: pd.DatetimeIndex) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for each meter, and what is set aside if all the readings are the training period."""
    count = len(readings.meters)
    grid = readings.grid
    summaries, suspects = [], []
    screen = MeterScreen.start(count, grid.step, judges=False)
    feed_is_off = screen.feed_is_off(readings, range(len(times)))
    # The temporary arrays are several times the size of the readings.
    for rows in in_chunks(np.arange(count), 4 * max(len(times), 200)):
        load = readings.read(rows, 0, len(times))
        screen.meters = Screen.start(len(rows), grid.step)
        summaries.append(_summary(load, times, readings))
        suspects.append(screen.set_aside(rows - rows[0], load, 0, feed_is_off).moved(rows[0]))
    meters = pd.concat(summaries).set_axis(pd.Index(readings.meters, name="meter"))
    return meters, join_flagged([Suspects.join(suspects).frame(readings.meters, grid)], grid)


def _summary(load: Array, times: pd.DatetimeIndex, readings: Readings) -> pd.DataFrame:
    missing = np.isnan(load)
    count = len(times) - missing.sum(axis=1)
    gaps, longest_gap = _runs(missing)
    longest_flat = _runs(load[:, 1:] == load[:, :-1])[1] + np.where(count > 0, 1, 0)
    low, high = np.fmin.reduce(load, axis=1), np.fmax.reduce(load, axis=1)
    week = max(Duration(WEEK).in_steps(readings.grid.step), _STUCK_STEPS)
    statuses = {
        "empty": count == 0,
        "dead": (low == 0) & (high == 0),
        "flat": (low == high) & (count > 1),
        "stuck": longest_flat >= week,
        "coarse": (count >= _STUCK_STEPS) & (missing[:, 1:] | missing[:, :-1]).all(axis=1),
    }
    return pd.DataFrame(
        {
            "readings": count,
            "missing": len(times) - count,
            "gaps": gaps,
            "longest_gap": longest_gap,
            "longest_flat": longest_flat,
            "first": times[missing.argmin(axis=1)].where(count > 0),
            "last": times[-1 - missing[:, ::-1].argmin(axis=1)].where(count > 0),
            "sum": np.nansum(load, axis=1),
            "negative": (load < 0).sum(axis=1),
            "status": np.select(list(statuses.values()), list(statuses), "ok"),
        }
    )


def _runs(mask: Mask) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the number of runs of True and the length of the longest."""
    rows, starts, stops = marked_runs(mask)
    longest = np.zeros(len(mask), dtype=np.intp)
    np.maximum.at(longest, rows, stops - starts)
    return np.bincount(rows, minlength=len(mask)), longest
