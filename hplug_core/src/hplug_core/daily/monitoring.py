"""How a running forecaster is doing, by its own account and that of the extensions."""

import datetime as dt
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import attrs
import pandas as pd

from hplug_core.daily.alarms import JUMP, doubted_meters, jumped_errors, stale_feed
from hplug_core.daily.issue import Issue
from hplug_core.daily.live import check_page, write_live
from hplug_core.daily.rescoring import Scored, rescored
from hplug_core.daily.status import Status
from hplug_core.errors import InputError
from hplug_core.forecasts.levels import bound_columns
from hplug_core.plugins.extensions import Extension
from hplug_core.runtime.notices import collect_notices
from hplug_core.state.file import Saved

if TYPE_CHECKING:
    from hplug_core import Forecaster


@attrs.frozen(eq=False)
class Monitor:
    """The scores, alarms and page of a forecaster as it stands."""

    forecaster: "Forecaster"
    saved: Saved
    extensions: list[Extension]

    @cached_property
    def load(self) -> pd.DataFrame:
        engine, load = self.saved.engine, self.saved.engine.scores.load
        times = engine.timeline.grid.times(engine.position - len(load), engine.position)
        table = pd.DataFrame(load.copy(), times.rename("ds"), list(engine.hierarchy.ids))
        for extension in self.extensions:
            table = extension.restored(self.forecaster, table)
        return table

    @cached_property
    def issued(self) -> pd.DataFrame | None:
        tables = (each.issued(self.forecaster, self.load.index[0]) for each in self.extensions)
        return next((table for table in tables if table is not None), None)

    @cached_property
    def scored(self) -> Scored:
        return rescored(self.saved, self.issued, self.load.to_numpy())

    @cached_property
    def own_status(self) -> Status:
        return Status.of(self.scored)

    def status(self) -> Status:
        status = self.own_status
        added = (each.status_sections(self.forecaster, status) for each in self.extensions)
        return attrs.evolve(status, sections=[section for some in added for section in some])

    def alarms(self, now: dt.datetime | str | None, max_age: str | None, jump: float) -> list[str]:
        engine = self.saved.engine
        usual: dict[str, float] = {}
        for extension in self.extensions:
            usual |= extension.usual_errors(self.forecaster)
        alarms = stale_feed(engine, now, max_age)
        alarms += jumped_errors(engine, self.scored.every_day, usual, jump)
        alarms += doubted_meters(engine)
        for extension in self.extensions:
            alarms += extension.alarms(self.forecaster, self.own_status)
        return alarms

    def write_page(
        self,
        path: Path,
        preview: Callable[[], Issue],
        has_files: bool,
        now: dt.datetime | str | None,
    ) -> None:
        """With no files, the page shows the forecast on record, or else says why it has none."""
        check_page(path)
        alarms = self.alarms(now, None, JUMP)
        issue: Issue | None = None
        latest: pd.DataFrame | str
        with collect_notices() as notices:
            try:
                issue = preview()
                latest = issue.forecasts
            except InputError as error:
                if has_files:
                    raise
                latest = str(error)
        if not has_files and (recorded := self._on_record()) is not None:
            issue, latest = None, recorded
        added = (each.page_sections(self.forecaster, issue) for each in self.extensions)
        sections = [section for some in added for section in some]
        shown = {"status": self.status(), "alarms": alarms, "sections": sections}
        write_live(self.scored.saved, path, latest, notices, **shown)

    def _on_record(self) -> pd.DataFrame | None:
        """The current issue, unless a model with other nodes or intervals made it."""
        if self.issued is None:
            return None
        time = self.own_status.next_issue or self.forecaster.end
        rows = self.issued[self.issued["issued"] == time].dropna(axis=1, how="all")
        has_bounds = set(bound_columns(self.saved.recipe.levels)) <= set(rows)
        if rows.empty or tuple(rows["unique_id"].unique()) != self.saved.engine.hierarchy.ids:
            return None
        return rows.reset_index(drop=True) if has_bounds else None
