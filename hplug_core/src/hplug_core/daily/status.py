"""How a running forecaster is doing."""

from collections import Counter
from typing import Any, Self, cast

import attrs
import numpy as np
import pandas as pd

from hplug_core.engine.issuing import rows_of_issue
from hplug_core.protocols import Indices
from hplug_core.scores.accuracy import Errors
from hplug_core.scores.recent import RECENT_DAYS
from hplug_core.scores.strategies import distinct_sets
from hplug_core.state.file import Saved


@attrs.frozen(eq=False)
class Status:
    """A running forecaster's position, recent accuracy and the state of its feed."""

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
        meters, scores, schedule = engine.meters, engine.scores, engine.timeline.schedule
        grid = engine.timeline.grid
        steps = int(np.count_nonzero(scores.observed))
        errors, coverage = {}, {}
        if steps:
            benchmark, forecast = (scores.squared.sum(axis=0) / steps).tolist()
            errors = {"benchmark": benchmark, "forecast": forecast}
            shares = (scores.covered.sum(axis=0) / scores.observed.sum()).tolist()
            coverage = dict(zip(recipe.levels, shares, strict=True))
        cure = "Install that version, or run `hplug fit` again."
        if engine.generators.refits.every:
            cure = "The next update fits its models again, on the window that the state holds."
        reasons = dict.fromkeys(engine.generators.stale(recipe).values())
        return cls(
            last_observation=grid.time(engine.position - 1),
            recent_steps=steps,
            errors=errors,
            coverage=coverage,
            calibrated=recipe.calibrated()[engine.lanes[0].aggregation.calibration.queue[-1]],
            silent_meters=_since(saved, meters.ids, meters.silence),
            plugins={part.entry.distribution: part.entry.version for part in recipe.components},
            schedule=str(schedule) if schedule else None,
            next_issue=grid.clock(rows_of_issue(engine, None).issued[:1])[0] if schedule else None,
            unobserved_nodes=_since(saved, engine.hierarchy.ids, scores.unobserved),
            retired_meters=meters.retired_at(engine.position),
            suspect_meters=dict(Counter(meters.ids[meter] for meter in scores.suspects.meters)),
            stale=[f"{reason} {cure}" for reason in reasons],
            levels=_records(*accuracy_by_level(saved)),
            nodes=_records(*accuracy_by_node(saved)),
        )


def _since(saved: Saved, names: tuple[str, ...], lengths: Indices) -> dict[str, pd.Timestamp]:
    """When each spell began, given how many steps it has lasted. Those of no steps are left out."""
    lasting = np.flatnonzero(lengths)
    starts = saved.engine.timeline.grid.times_at(saved.engine.position - lengths[lasting])
    return {names[place]: start for place, start in zip(lasting, starts, strict=True)}


def accuracy_by_level(saved: Saved) -> tuple[pd.DataFrame, pd.DataFrame]:
    """In the last fourteen days, and in the backtest."""
    sets = distinct_sets(saved.engine.hierarchy)
    recent, backtest = (
        errors.by_level(sets, saved.recipe.levels).set_index("level") for errors in _errors(saved)
    )
    return _comparable(recent, backtest)


def accuracy_by_node(saved: Saved) -> tuple[pd.DataFrame, pd.DataFrame]:
    ids = pd.Index(saved.engine.hierarchy.ids, name="unique_id")
    recent, backtest = (
        errors.by_node(saved.recipe.levels).set_axis(ids) for errors in _errors(saved)
    )
    return _comparable(recent, backtest)


def _errors(saved: Saved) -> tuple[Errors, Errors]:
    record = saved.engine.scores.nodes
    return Errors.recorded(record.daily[-RECENT_DAYS:].sum(axis=0)), Errors.recorded(
        record.backtest
    )


def _comparable(recent: pd.DataFrame, backtest: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The backtest's error is quoted in the measure of the recent one."""
    error = backtest["mape"].where(recent["measure"] == "MAPE", backtest["wape"])
    backtest = backtest.assign(relative_error=error).drop(columns=["measure", "naive_error"])
    return recent.drop(columns="peak_error"), backtest.drop(columns="peak_error")


def _records(recent: pd.DataFrame, backtest: pd.DataFrame) -> dict[str, dict[str, Any]]:
    now, then = (
        table.astype(object).where(table.notna(), None).to_dict("index")
        for table in (recent, backtest)
    )
    return {
        str(name): {**cast(Any, figures), "backtest": then[name]} for name, figures in now.items()
    }
