"""How a running forecaster is doing."""

import datetime as dt
from collections import Counter
from typing import TYPE_CHECKING, Any, Self, cast

import attrs
import numpy as np
import pandas as pd

from hplug_core.engine.issuing import rows_of_issue
from hplug_core.scores.accuracy import Errors
from hplug_core.scores.node_record import KEPT_DAYS
from hplug_core.scores.recent import RECENT_DAYS
from hplug_core.scores.strategies import distinct_sets
from hplug_core.state.file import Saved

if TYPE_CHECKING:
    from hplug_core.study.loading import LoadedStudy


@attrs.frozen(eq=False)
class Status:
    last_observation: pd.Timestamp
    """The start of the last step that was learned."""
    recent_steps: int
    """The steps with an observation in the last fourteen days, which the next two cover."""
    errors: dict[str, float]
    """The mean over those steps of the summed squared error, of the benchmark and the forecast."""
    coverage: dict[float, float]
    calibrated: dict[str, Any]
    """The values that the latest forecast uses."""
    silent_meters: dict[str, pd.Timestamp]
    """For each meter with no reading at the last step, the start of its silence."""
    plugins: dict[str, str]
    schedule: str | None = None
    next_issue: pd.Timestamp | None = None
    """The issue that a forecast would now be for."""
    unobserved_nodes: dict[str, pd.Timestamp] = attrs.field(factory=dict)
    """The nodes that were not learned from or scored at the last step, and since when."""
    retired_meters: list[str] = attrs.field(factory=list)
    """Those that count as zero for their silence."""
    suspect_meters: dict[str, int] = attrs.field(factory=dict)
    """How many readings of each were set aside in the last fourteen days."""
    stale: list[str] = attrs.field(factory=list)
    """Why this installation cannot use some of the models as they are, and the cure."""
    levels: dict[str, dict[str, Any]] = attrs.field(factory=dict)
    """Each level's figures of the last fourteen days, with the backtest's under ``backtest``."""
    nodes: dict[str, dict[str, Any]] = attrs.field(factory=dict)
    """The same for each node. A figure that cannot be had is None."""

    @classmethod
    def of(cls, saved: Saved) -> Self:
        engine, recipe = saved.engine, saved.recipe
        grid, meters, record = engine.timeline.grid, engine.meters, engine.scores
        steps, silent = int(np.count_nonzero(record.observed)), np.flatnonzero(meters.silence)
        errors, coverage = {}, {}
        if steps:
            means = (record.squared.sum(axis=0) / steps).tolist()
            errors = dict(zip(("benchmark", "forecast"), means, strict=True))
            shares = (record.covered.sum(axis=0) / record.observed.sum()).tolist()
            coverage = dict(zip(recipe.levels, shares, strict=True))
        since = grid.times_at(engine.position - meters.silence[silent])
        schedule, unseen = engine.timeline.schedule, np.flatnonzero(record.unobserved)
        unseen_since = grid.times_at(engine.position - record.unobserved[unseen])
        cure = "Install that version, or run `hplug fit` again."
        if engine.generators.refits.every:
            cure = "The next update fits its models again, on the window that the state holds."
        return cls(
            grid.time(engine.position - 1),
            steps,
            errors,
            coverage,
            recipe.calibrated()[engine.lanes[0].aggregation.calibration.queue[-1]],
            dict(zip((meters.ids[i] for i in silent), since, strict=True)),
            {part.entry.distribution: part.entry.version for part in recipe.components},
            str(schedule) if schedule else None,
            grid.clock(rows_of_issue(engine, None).issued[:1])[0] if schedule else None,
            dict(zip((engine.hierarchy.ids[i] for i in unseen), unseen_since, strict=True)),
            meters.retired_at(engine.position),
            dict(Counter(meters.ids[i] for i in record.suspects.meters)),
            [
                f"{reason} {cure}"
                for reason in dict.fromkeys(engine.generators.stale(recipe).values())
            ],
            _records(*accuracy_by_level(saved)),
            _records(*accuracy_by_node(saved)),
        )


def backtest_steps(loaded: "LoadedStudy") -> tuple[int, int]:
    """Those of ``evaluate``, or else the first four weeks that a backtest could score."""
    timeline, period = loaded.timeline, loaded.study.periods.evaluate
    if period is None:
        first = timeline.training + timeline.delay - 1
        return first, first + KEPT_DAYS * timeline.calendar.slots
    first, stop = map(timeline.grid.first_step_of, (period[0], period[1] + dt.timedelta(days=1)))
    return max(first, timeline.training + (0 if timeline.schedule else timeline.delay - 1)), stop


def accuracy_by_level(saved: Saved) -> tuple[pd.DataFrame, pd.DataFrame]:
    """In the last fourteen days, and in the backtest."""
    sets, levels = distinct_sets(saved.engine.hierarchy), saved.recipe.levels
    recent, backtest = (own.by_level(sets, levels).set_index("level") for own in _errors(saved))
    return _alike(recent, backtest)


def accuracy_by_node(saved: Saved) -> tuple[pd.DataFrame, pd.DataFrame]:
    ids = pd.Index(saved.engine.hierarchy.ids, name="unique_id")
    recent, backtest = (own.by_node(saved.recipe.levels).set_axis(ids) for own in _errors(saved))
    return _alike(recent, backtest)


def _errors(saved: Saved) -> tuple[Errors, Errors]:
    record = saved.engine.scores.nodes
    return Errors.recorded(record.daily[-RECENT_DAYS:].sum(axis=0)), Errors.recorded(
        record.backtest
    )


def _alike(recent: pd.DataFrame, backtest: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The backtest's error is quoted in the measure of the recent one."""
    error = backtest["mape"].where(recent["measure"] == "MAPE", backtest["wape"])
    backtest = backtest.assign(relative_error=error).drop(columns=["measure", "naive_error"])
    return recent.drop(columns="peak_error"), backtest.drop(columns="peak_error")


def _records(recent: pd.DataFrame, backtest: pd.DataFrame) -> dict[str, dict[str, Any]]:
    now, then = (
        t.astype(object).where(t.notna(), None).to_dict("index") for t in (recent, backtest)
    )
    return {str(name): {**cast(Any, own), "backtest": then[name]} for name, own in now.items()}
