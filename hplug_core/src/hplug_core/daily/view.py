"""What can be asked of a state without changing it. Extensions build on these members."""

import datetime as dt
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from scipy import sparse

from hplug_core.daily.files import read_tables
from hplug_core.daily.inputs import Inputs, inputs_of
from hplug_core.daily.issue import Issue
from hplug_core.daily.learning import renewed
from hplug_core.daily.making import make_issue, without_holidays
from hplug_core.daily.refitting import read_files
from hplug_core.daily.remembering import Remembered, remembered_by
from hplug_core.engine.issuing import rows_of_issue
from hplug_core.files import Source
from hplug_core.files.formats.offered import readers_of
from hplug_core.hierarchy import Hierarchy
from hplug_core.plugins.registry import Registry
from hplug_core.runtime.notices import muted
from hplug_core.runtime.workers import open_workers
from hplug_core.state.file import Saved
from hplug_core.study.study import Study


class StateView:
    """The members of a `Forecaster` in which no extension takes part."""

    def __init__(self, saved: Saved, registry: Registry | None) -> None:
        self._saved, self._registry = saved, registry
        self._path: Path | None = None

    @property
    def path(self) -> Path | None:
        """The state file that it was last loaded from or saved to."""
        return self._path

    @property
    def origin(self) -> str:
        """A digest of the fit that it stems from. It is empty in a state of format 1 or 2."""
        return self._saved.origin

    def table(self, name: str) -> dict[str, Any]:
        """The study's table that the extension of this name owns, as the study gave it."""
        return dict(self._saved.extensions.get(name, {}))

    @property
    def meters(self) -> tuple[str, ...]:
        return self._saved.engine.meters.ids

    @property
    def membership(self) -> sparse.csr_array:
        """(nodes, meters): each meter's weight in each node."""
        return self._saved.engine.meters.membership

    @property
    def hierarchy(self) -> Hierarchy:
        return self._saved.engine.hierarchy

    @property
    def last_observation(self) -> pd.Timestamp:
        engine = self._saved.engine
        return engine.timeline.grid.time(engine.received - 1)

    @property
    def end(self) -> pd.Timestamp:
        """When the last step with a reading ends."""
        engine = self._saved.engine
        return engine.timeline.grid.time(engine.received)

    @property
    def step(self) -> str:
        """The length of its steps, such as "30min", "1d" or "1mo"."""
        return str(self._saved.engine.timeline.grid.step)

    def steps_between(self, start: pd.Timestamp, end: pd.Timestamp) -> pd.DatetimeIndex:
        """The steps that start at `start` or later, and before `end`."""
        grid = self._saved.engine.timeline.grid
        positions, is_exact = grid.locate(pd.to_datetime([start, end], utc=bool(grid.timezone)))
        return grid.times(*(positions + ~is_exact).tolist())

    @property
    def unit(self) -> str | None:
        """The load's unit, from ``[data] unit`` or the header of the training load."""
        return self._saved.feed.options.unit

    def read(self, study: Study, keys: Collection[str]) -> Inputs:
        """A study's files under these keys, such as "load" and "weather", read for `refit`."""
        with readers_of(self._registry):
            return read_files(self._saved, study, keys)

    def read_conditions(
        self,
        weather: Source | None = None,
        forecasts: Source | None = None,
        *,
        weather_forecasts: Source | None = None,
        covariates: Source | None = None,
        read_as: Mapping[str, Any] | None = None,
    ) -> Inputs:
        """An issue's files, read as the study's were."""
        with readers_of(self._registry):
            tables = read_tables(
                self._saved, weather, forecasts, weather_forecasts, covariates, read_as
            )
        return inputs_of(tables)

    def what_if(
        self, inputs: Inputs, *, issued: dt.datetime | str | None = None, holidays: bool = True
    ) -> Issue:
        """The engine's own answer to these inputs, with no screen, extension or notice.

        Without `holidays`, every day that is forecast is an ordinary one.
        """
        with muted(), open_workers(None):
            rows, saved = rows_of_issue(self._saved.engine, issued), renewed(self._saved)
            saved = saved if holidays else without_holidays(saved, rows)
            issue = make_issue(saved, rows, inputs)
        return issue.edited(hypothetical=True)

    def remembered(self) -> Remembered:
        return remembered_by(self._saved)
