"""Adjustments in the core's jobs: issues, updates and `status`."""

from collections.abc import Callable, Sequence
from typing import Any

import attrs
import pandas as pd

from hplug_core import (
    Extension,
    Forecaster,
    HplugError,
    Inputs,
    Issue,
    Section,
    Status,
    counted,
    notify,
)
from hplug_operations.adjustments.effects import Effects
from hplug_operations.adjustments.records import (
    Adjustment,
    ledger_of,
    list_adjustments,
    was_adjusted,
)
from hplug_operations.adjustments.undoing import undone

TAKEN_OUT = "adjustment-taken-out"
"""The event that says what was added to each node's load before it was learned."""


@attrs.frozen
class Adjusting(Extension):
    """Applies the recorded adjustments, keeps them from being learned, and scores them."""

    record: bool = True

    order = 10

    def issue(
        self, forecaster: Forecaster, inputs: Inputs, make: Callable[[Inputs], Issue]
    ) -> Issue:
        issue = make(inputs)
        if not (adjustments := standing(forecaster)):
            return issue
        times = pd.DatetimeIndex(issue.forecasts["ds"].unique())
        if not (in_force := _covering(adjustments, times, forecaster)):
            return issue
        for adjustment in in_force:
            notify(f"Applied adjustment {adjustment.number}, {adjustment}")
        return Effects.of(in_force, forecaster, issue).applied()

    def amended(self, forecaster: Forecaster, inputs: Inputs) -> Inputs:
        if inputs.load is None or forecaster.path is None:
            return inputs
        if not (in_force := _covering(standing(forecaster), inputs.load.times, forecaster)):
            return inputs
        load, added = undone(inputs.load, in_force, forecaster)
        recent = added[added.index >= forecaster.recent_load().index[0]]
        if len(recent) and self.record:
            changed = recent.loc[:, recent.any()].to_dict("list")
            details = {"times": [time.isoformat() for time in recent.index], "nodes": changed}
            ledger_of(forecaster.path).append(TAKEN_OUT, details)
        notify(f"Took {counted(len(in_force), 'adjustment')} out of the load that is learned.")
        return attrs.evolve(inputs, load=load)

    def restored(self, forecaster: Forecaster, load: pd.DataFrame) -> pd.DataFrame:
        if forecaster.path is None or not was_adjusted(forecaster.path):
            return load
        added = pd.DataFrame(0.0, load.index, load.columns)
        for event in ledger_of(forecaster.path).events(TAKEN_OUT):
            has_zone = forecaster.last_observation.tz is not None
            times = pd.to_datetime(event.details["times"], utc=has_zone)
            values = pd.DataFrame(event.details["nodes"], times, dtype=float)
            values = values.reindex(columns=load.columns, fill_value=0.0)
            rows = load.index.get_indexer(times)
            added.iloc[rows[rows >= 0]] = values.to_numpy()[rows >= 0]
        return load - added

    def status_sections(self, forecaster: Forecaster, status: Status) -> Sequence[Section]:
        lines, facts = [], []
        for adjustment, errors in scored_adjustments(forecaster):
            is_over = adjustment.end <= forecaster.last_observation
            if is_over and not errors:
                continue
            verdict = ""
            if errors:
                helped = "helped" if errors["helped"] else "did not help"
                verdict = (
                    f" It {helped}: the mean error was {errors['error']:,.4g}, and would have "
                    f"been {errors['error_without']:,.4g} without it."
                )
            lines.append(f"Adjustment {adjustment.number}, {str(adjustment).rstrip('.')}.{verdict}")
            facts.append(attrs.asdict(adjustment) | errors)
        return [Section(title="Adjustments", lines=lines, facts={"adjustments": facts})]


def standing(forecaster: Forecaster) -> list[Adjustment]:
    """A forecast is still made while the ledger's database is down."""
    if forecaster.path is None or not was_adjusted(forecaster.path):
        return []
    try:
        return list_adjustments(forecaster.path)
    except (HplugError, OSError) as error:
        notify(f"The adjustments cannot be read, so none is applied. {error}")
        return []


def scored_adjustments(forecaster: Forecaster) -> list[tuple[Adjustment, dict[str, Any]]]:
    """Each with its node's mean absolute error, with and without adjusting, as last issued."""
    if not (adjustments := standing(forecaster)) or forecaster.path is None:
        return []
    ledger, load = ledger_of(forecaster.path), forecaster.recent_load()
    nodes = {adjustment.node for adjustment in adjustments}
    tables = ledger.forecasts(ledger.issues(load.index[0]))
    adjusted = [table[table["unique_id"].isin(nodes)] for table in tables if "adjustment" in table]
    if not adjusted:
        return [(adjustment, {}) for adjustment in adjustments]
    latest = pd.concat(adjusted).drop_duplicates(["unique_id", "ds"], keep="last")
    scored = []
    for adjustment in adjustments:
        errors: dict[str, Any] = {}
        if adjustment.node in load:
            rows = latest[latest["unique_id"] == adjustment.node].set_index("ds")
            rows = rows[adjustment.covers(pd.DatetimeIndex(rows.index))]
            if len(error := (rows["forecast"] - load[adjustment.node]).dropna()):
                size, without = error.abs().mean(), (error - rows["adjustment"]).abs().mean()
                errors = {"error": size, "error_without": without, "helped": bool(size < without)}
        scored.append((adjustment, errors))
    return scored


def _covering(
    adjustments: Sequence[Adjustment], times: pd.DatetimeIndex, forecaster: Forecaster
) -> list[Adjustment]:
    """Those that cover any of these steps. A refit may have done away with a node."""
    covering = []
    for adjustment in (each for each in adjustments if each.covers(times).any()):
        if adjustment.node in forecaster.hierarchy.ids:
            covering.append(adjustment)
        else:
            notify(
                f'Left out adjustment {adjustment.number}: there is no node "{adjustment.node}".'
            )
    return covering
