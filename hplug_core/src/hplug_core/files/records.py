"""What weather and forecast tables share: rows of numbers, each for one time and one series."""

from collections.abc import Mapping

import attrs
import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from hplug_core.errors import InputError, counted
from hplug_core.files.cells.clock import Instants, Stamps, as_index, place, show, tell_apart
from hplug_core.files.cells.identifiers import read_labels
from hplug_core.files.cells.numbers import NumberReader
from hplug_core.files.job import Job, quoted
from hplug_core.files.rows import DatedRows
from hplug_core.protocols import Indices

TIME = "\0time"
"""The column of instants, under a name that no file's column can have."""
ISSUED = "\0issued"
_LATE = {TIME: "\0late", ISSUED: "\0late issue"}


@attrs.define
class Records:
    """Gathers tables into one frame that has a single row per series, time and issue."""

    job: Job
    keeps_issues: bool = False
    _frames: list[pd.DataFrame] = attrs.field(factory=list)
    _keys: dict[str, None] = attrs.field(factory=dict)

    def add(
        self,
        rows: DatedRows,
        numbers: NumberReader,
        keys: Mapping[str, int],
        values: Mapping[str, int],
    ) -> pd.DataFrame | None:
        """Read a table, given the names and positions of its labels and of its numbers.

        Gives its rows, if it has any, whose numbers may be changed in place until `finish`.
        """
        self._keys |= dict.fromkeys(keys)
        parts = []
        direction = 0
        issue = rows.time.issue if self.keeps_issues else None
        positions = [*keys.values(), *values.values()]
        for batch in rows.batches([*positions, *(issue.positions if issue else ())]):
            read = numbers.read(batch.arrays[len(keys) : len(positions)], list(values.values()))
            part = pd.DataFrame(
                read.T.astype(np.float64, copy=False), columns=list(values), copy=False
            )
            for name, array in zip(keys, batch.arrays, strict=False):
                codes, labels = read_labels(array)
                part[name] = pd.Categorical.from_codes(codes, pd.Index(labels, dtype="str"))
            instants = self._place(batch.stamps)
            _set_times(part, TIME, instants, batch.at)
            if issue:
                at, stamps = rows.other_times(
                    batch.arrays[len(positions) :], issue, may_lack=rows.time.is_cutoff
                )
                _set_times(part, ISSUED, self._place_issues(stamps), at)
            if instants.skipped.any():
                skipped = instants.skipped[batch.at]
                self._check_skipped(batch.stamps, batch.at[skipped & ~np.isnan(read).all(axis=0)])
                part = part[~skipped]
            parts.append(part)
            direction += batch.direction
        if not parts:
            return None
        self._frames.append(_without_repeats(_join(parts, list(keys)), list(keys), direction))
        return self._frames[-1]

    def finish(self, cure: str) -> tuple[pd.DataFrame, list[str]]:
        """The frame and the names of its keys. `cure` says what to do about conflicting rows."""
        if not self._frames:
            raise InputError("there are no rows with a time below the header.")
        keys = list(self._keys)
        frame = _join(self._frames, keys)
        self._frames = []
        if _has_repeats(frame, [*keys, *_clocks(frame)]):
            frame = self._merge(frame, keys, cure)
        for name in _clocks(frame):
            frame[name] = as_index(frame[name].to_numpy(), self.job.load_zone)
        return frame, keys

    def _place(self, stamps: Stamps) -> Instants:
        if self.job.load_zone is None and stamps.aware.any():
            raise InputError(
                "its times are in UTC or have an offset, and the load's have no time zone. "
                "Set timezone to that of the load's clock."
            )
        if self.job.load_zone and not (self.job.options.timezone or stamps.aware.all()):
            self.job.note("time zones", f"read its times as {self.job.load_zone}, like the load's.")
        return place(stamps, self.job.timezone if self.job.load_zone else None)

    def _place_issues(self, stamps: Stamps) -> Instants:
        """An issue at a time that the clocks skip came when they had gone forward."""
        skipped = self._place(stamps).skipped
        ticks = np.where(skipped, stamps.ticks + np.timedelta64(1, "h"), stamps.ticks)
        return self._place(attrs.evolve(stamps, ticks=ticks))

    def _check_skipped(self, stamps: Stamps, at: Indices) -> None:
        if not len(at):
            return
        time = show(stamps.ticks[at[0]])
        if self.job.options.off_grid != "skip":
            raise InputError(
                f"it has values at {time}, a time that the clocks skip in {self.job.load_zone}. "
                'If its times are in UTC, put "UTC" in the name of their column. To drop such '
                'rows, set off_grid = "skip".'
            )
        self.job.note("clock changes", f"dropped rows at times that the clocks skip, as {time}.")

    def _merge(self, frame: pd.DataFrame, keys: list[str], cure: str) -> pd.DataFrame:
        """Rows for one series and time merge if they agree wherever both have a value."""
        ids = _ids(frame, [*keys, *_clocks(frame)])
        shared = pd.Index(ids).duplicated(keep=False)
        columns = [name for name in frame.columns if name not in (*keys, TIME, ISSUED)]
        groups = frame.loc[shared, columns].groupby(ids[shared])
        low, high = groups.transform("min"), groups.transform("max")
        rows, clashes = np.nonzero((low < high).to_numpy())
        if len(rows):
            row, column = rows[0], clashes[0]
            first = frame[shared].iloc[row]
            series = "".join(f"{key} {quoted(first[key])} " for key in keys)
            if ISSUED in frame:
                series += f"issued {show(first[ISSUED].to_datetime64(), self.job.load_zone)} "
            series = series or "the row "
            raise InputError(
                f"{series}at {show(first[TIME].to_datetime64(), self.job.load_zone)} has both "
                f"{low.to_numpy()[row, column]:.10g} and {high.to_numpy()[row, column]:.10g} for "
                f"{quoted(columns[column])}. {cure}"
            )
        frame.loc[shared, columns] = low
        extra = pd.Index(ids).duplicated()
        self.job.note("duplicates", f"merged {counted(int(extra.sum()), 'repeated row')}.")
        return frame[~extra].reset_index(drop=True)


def _join(frames: list[pd.DataFrame], keys: list[str]) -> pd.DataFrame:
    """Stack frames, keeping their labels as categories."""
    if len(frames) == 1:
        return frames[0].reset_index(drop=True)
    joined = pd.concat(
        [frame.drop(columns=keys, errors="ignore") for frame in frames], ignore_index=True
    )
    for key in keys:
        parts = [
            pd.Categorical(frame[key] if key in frame else [""] * len(frame)) for frame in frames
        ]
        joined[key] = union_categoricals(parts, sort_categories=True)
    return joined


def _clocks(frame: pd.DataFrame) -> list[str]:
    return [name for name in (TIME, ISSUED) if name in frame]


def _set_times(frame: pd.DataFrame, name: str, instants: Instants, at: Indices) -> None:
    frame[name] = instants.early[at]
    if instants.repeated.any():
        late = np.where(instants.repeated, instants.late, np.datetime64("NaT", "us"))
        frame[_LATE[name]] = late[at]


def _ids(frame: pd.DataFrame, columns: list[str]) -> Indices:
    """A number for each combination."""
    return np.asarray(frame.groupby(columns, observed=True, dropna=False).ngroup(), np.intp)


def _has_repeats(frame: pd.DataFrame, columns: list[str]) -> bool:
    return pd.MultiIndex.from_frame(frame[columns]).has_duplicates


def _without_repeats(frame: pd.DataFrame, keys: list[str], direction: int) -> pd.DataFrame:
    """Give the rows of a repeated hour their own instants.

    An issue that is given once takes the later, so that it is never used before it was made.
    """
    lates = {name: frame.pop(late).to_numpy() for name, late in _LATE.items() if late in frame}
    for name, late in lates.items():
        rows = np.flatnonzero(~np.isnat(late))
        if direction < 0:
            rows = rows[::-1]
        held = frame.iloc[rows]
        times = frame[name].to_numpy(copy=True)
        content = pd.util.hash_pandas_object(held, index=False).to_numpy()
        instants = Instants(times[rows], late[rows], (times if name == TIME else late)[rows])
        series = _ids(held, [*keys, *_clocks(frame)])
        times[rows] = tell_apart(series, instants, content)
        frame[name] = times
    return frame
