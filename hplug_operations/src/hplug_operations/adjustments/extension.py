"""Adjustments in the core's jobs: issues, updates and `status`."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from hplug_core import (
    Array,
    Extension,
    Forecaster,
    HplugError,
    Inputs,
    Issue,
    Section,
    Status,
    notify,
)
from hplug_operations.adjustments.effects import Effects
from hplug_operations.adjustments.records import (
    REMOVED,
    Adjustment,
    ledger_of,
    recorded_adjustments,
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
        if (load := inputs.load) is None or forecaster.path is None:
            return inputs
        recorded = _recorded(forecaster)
        if not (covering := _covering(list(recorded), load.times, forecaster)):
            return inputs
        recent_load = forecaster.recent_load()
        for adjustment in reversed(covering):
            # Readings that are sent again after a removal are learned as they are.
            change = (
                adjustment if recorded[adjustment] else attrs.evolve(adjustment, add=0, scale=1)
            )
            load, added = undone(load, change, forecaster, recent_load)
            if recorded[adjustment] and added.any(axis=None):
                notify(f"Took adjustment {adjustment.number} out of the load that is learned.")
            if len(recent := added[added.index >= recent_load.index[0]]) and self.record:
                details = {
                    "number": adjustment.number,
                    "times": [time.isoformat() for time in recent.index],
                    "nodes": recent.loc[:, recent.any()].to_dict("list"),
                }
                ledger_of(forecaster.path).append(TAKEN_OUT, details)
        return attrs.evolve(inputs, load=load)

    def restored(self, forecaster: Forecaster, load: pd.DataFrame) -> pd.DataFrame:
        if forecaster.path is None or not _recorded(forecaster):
            return load
        # For each adjustment and step, the latest delivery counts.
        added: dict[int | None, Array] = defaultdict(lambda: np.zeros(load.shape))
        for event in ledger_of(forecaster.path).events(TAKEN_OUT):
            has_zone = forecaster.last_observation.tz is not None
            times = pd.to_datetime(event.details["times"], utc=has_zone)
            if (is_recent := (rows := load.index.get_indexer(times)) >= 0).any():
                values = pd.DataFrame(event.details["nodes"], times, dtype=float)
                values = values.reindex(columns=load.columns, fill_value=0.0)
                added[event.details.get("number")][rows[is_recent]] = values[is_recent]
        return load - sum(added.values())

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
        lines += [
            f"Adjustment {adjustment.number} was {'entered' if stands else 'removed'} after the "
            "latest issue. Run `hplug forecast` again."
            for adjustment, stands in unissued(forecaster).items()
        ]
        return [Section(title="Adjustments", lines=lines, facts={"adjustments": facts})]


def unissued(forecaster: Forecaster) -> dict[Adjustment, bool]:
    """Those entered (True) or removed since the latest issue, if they cover its coming steps."""
    if forecaster.path is None or not (recorded := _recorded(forecaster)):
        return {}
    from hplug_operations.ledger.store import latest_issue

    if (latest := latest_issue(forecaster)) is None:
        return {}
    times = pd.DatetimeIndex(latest.forecasts["ds"].unique())
    ahead = times[times > forecaster.last_observation]
    removals = ledger_of(forecaster.path).events(REMOVED)
    removed_before = {event.details["number"] for event in removals if event.number < latest.event}
    changed = {}
    for adjustment, stands in recorded.items():
        is_in_issue = adjustment.number < latest.event and adjustment.number not in removed_before
        if is_in_issue != stands and adjustment.covers(ahead).any():
            changed[adjustment] = stands
    return changed


def standing(forecaster: Forecaster) -> list[Adjustment]:
    return [each for each, stands in _recorded(forecaster).items() if stands]


def _recorded(forecaster: Forecaster) -> dict[Adjustment, bool]:
    """Every job goes on while the ledger's database is down."""
    try:
        return recorded_adjustments(forecaster.path) if forecaster.path else {}
    except (HplugError, OSError) as error:
        notify(f"The adjustments cannot be read, so none is applied. {error}")
        return {}


def scored_adjustments(forecaster: Forecaster) -> list[tuple[Adjustment, dict[str, Any]]]:
    """Each with its node's mean absolute error, with and without adjusting, as last issued."""
    if not (adjustments := standing(forecaster)) or forecaster.path is None:
        return []
    ledger, load = ledger_of(forecaster.path), forecaster.recent_load()
    nodes = {adjustment.node for adjustment in adjustments}
    issues = ledger.issues(load.index[0])
    tables = [
        table[table["unique_id"].isin(nodes)].assign(event=event)
        for event, table in zip(issues["event"], ledger.forecasts(issues), strict=True)
        if "adjustment" in table
    ]
    if not tables:
        return [(adjustment, {}) for adjustment in adjustments]
    latest = pd.concat(tables).drop_duplicates(["unique_id", "ds"], keep="last")
    return [(adjustment, _errors(adjustment, latest, load)) for adjustment in adjustments]


def _errors(adjustment: Adjustment, issued: pd.DataFrame, load: pd.DataFrame) -> dict[str, Any]:
    """Its number is that of its event, so an issue with a lower one was made without it."""
    is_own = (issued["unique_id"] == adjustment.node) & (issued["event"] > adjustment.number)
    rows = issued[is_own & adjustment.covers(pd.DatetimeIndex(issued["ds"]))].set_index("ds")
    if adjustment.node not in load:
        return {}
    if (error := (rows["forecast"] - load[adjustment.node]).dropna()).empty:
        return {}
    size, without = error.abs().mean(), (error - rows["adjustment"]).abs().mean()
    return {"error": size, "error_without": without, "helped": bool(size < without)}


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
