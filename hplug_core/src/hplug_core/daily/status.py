"""How a running forecaster is doing."""

from collections import Counter
from typing import Any, Literal, Self, cast

import attrs
import numpy as np
import pandas as pd

from hplug_core.daily.rescoring import Scored
from hplug_core.engine.issuing import rows_of_issue
from hplug_core.errors import REFIT, counted
from hplug_core.plugins.extensions import Section
from hplug_core.protocols import Indices, Mask
from hplug_core.scores.accuracy import Errors, pooled
from hplug_core.scores.error_sums import TERMS, figures, nears_zero
from hplug_core.scores.recent import RECENT_DAYS
from hplug_core.scores.strategies import distinct_sets
from hplug_core.state.file import Saved


@attrs.frozen(eq=False)
class Status:
    """A running forecaster's position, recent accuracy and the state of its feed."""

    last_observation: pd.Timestamp
    """The start of the last step with a reading."""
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
    scored: Literal["issued", "recomputed"] = "recomputed"
    """Whether the figures are of forecasts on record, or of the state's own after the event."""
    basis: str = ""
    """The same in a sentence."""
    days: dict[str, list[dict[str, Any]]] = attrs.field(factory=dict)
    """Each level's last 28 days: ``wape``, ``relative_bias`` and ``scored``, oldest first."""
    sections: list[Section] = attrs.field(factory=list)
    """What extensions add."""

    @classmethod
    def of(cls, saved: Saved | Scored) -> Self:
        scored = saved if isinstance(saved, Scored) else Scored(saved)
        saved = scored.saved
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
        cure = f"Install that version, or else {REFIT} fits them anew."
        if engine.generators.refits.every:
            cure = "The next update fits its models again, on the window that the state holds."
        reasons = dict.fromkeys(engine.generators.stale(recipe).values())
        return cls(
            last_observation=grid.time(engine.received - 1),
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
            scored="issued" if scored.recorded_steps else "recomputed",
            basis=_basis(scored),
            days=_days(scored),
        )


def _basis(scored: Scored) -> str:
    if not scored.recorded_steps:
        return (
            "These scores are recomputed, with the corrected readings and the weather that was "
            "learned: there is no record of a forecast that was issued for these steps."
        )
    basis = (
        f"These scores are of the forecasts that were issued for "
        f"{counted(scored.recorded_steps, 'step')}, with the latest readings."
    )
    if scored.unrecorded_steps:
        basis += f" Left out for want of a record: {counted(scored.unrecorded_steps, 'step')}."
    return basis


def _days(scored: Scored) -> dict[str, list[dict[str, Any]]]:
    sets = distinct_sets(scored.saved.engine.hierarchy)
    days: dict[str, list[dict[str, Any]]] = {level: [] for level in sets}
    for day, sums in enumerate(scored.every_day):
        is_recorded = scored.is_recorded is not None and scored.is_recorded[day]
        scores = figures(pooled(sums[: len(TERMS)], sets))
        for position, level in enumerate(sets):
            values = {key: float(scores[key][position]) for key in ("wape", "relative_bias")}
            known = {key: None if np.isnan(value) else value for key, value in values.items()}
            days[level].append(known | {"scored": "issued" if is_recorded else "recomputed"})
    return days


def _since(saved: Saved, names: tuple[str, ...], lengths: Indices) -> dict[str, pd.Timestamp]:
    """When each spell began, given how many steps it has lasted. Those of no steps are left out."""
    lasting = np.flatnonzero(lengths)
    starts = saved.engine.timeline.grid.times_at(saved.engine.position - lengths[lasting])
    return {names[place]: start for place, start in zip(lasting, starts, strict=True)}


def accuracy_by_level(saved: Saved) -> tuple[pd.DataFrame, pd.DataFrame]:
    """In the last fourteen days, and in the backtest."""
    sets = distinct_sets(saved.engine.hierarchy)
    both, scaled = _errors(saved)
    recent, backtest = (
        errors.by_level(sets, saved.recipe.levels, scaled).set_index("level") for errors in both
    )
    return _comparable(recent, backtest)


def accuracy_by_node(saved: Saved) -> tuple[pd.DataFrame, pd.DataFrame]:
    ids = pd.Index(saved.engine.hierarchy.ids, name="unique_id")
    both, scaled = _errors(saved)
    recent, backtest = (
        errors.by_node(saved.recipe.levels, scaled).set_axis(ids) for errors in both
    )
    return _comparable(recent, backtest)


def _errors(saved: Saved) -> tuple[tuple[Errors, Errors], Mask]:
    """The recent ones and the backtest's, and the nodes whose load nears zero in either.

    Those are quoted as a WAPE in both, since a MAPE of one period would be meaningless.
    """
    record = saved.engine.scores.nodes
    recent = Errors.recorded(record.daily[-RECENT_DAYS:].sum(axis=0))
    backtest = Errors.recorded(record.backtest)
    return (recent, backtest), nears_zero(recent.forecast) | nears_zero(backtest.forecast)


def _comparable(recent: pd.DataFrame, backtest: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    backtest = backtest.drop(columns=["measure", "naive_error"])
    return recent.drop(columns="peak_error"), backtest.drop(columns="peak_error")


def _records(recent: pd.DataFrame, backtest: pd.DataFrame) -> dict[str, dict[str, Any]]:
    now, then = (
        table.astype(object).where(table.notna(), None).to_dict("index")
        for table in (recent, backtest)
    )
    return {
        str(name): {**cast(Any, figures), "backtest": then[name]} for name, figures in now.items()
    }
