"""Why a forecast is what it is: parts that sum to it, or to its change since the last issue.

The engine is asked again with some groups of variables held at their usual values, and Shapley
values share the difference among those groups. So it works for any generator and any rule. The past
is never held, since a model that reads it would then be asked about a history that cannot be.
"""

import os
from functools import cache
from typing import Any, Literal

import attrs
import numpy as np
import pandas as pd

from hplug_core import Array, Forecaster, InputError, Inputs, notify
from hplug_operations.decisions.shapley import shapley_values
from hplug_operations.decisions.usual import Usual
from hplug_operations.ledger.store import Ledger
from hplug_operations.tables import ROLES, by_node, first_node, node_ids

USUAL, CALENDAR, RECENT, OUTSIDE = "usual load", "calendar", "recent load", "outside forecasts"
RULE, RECONCILIATION, ADJUSTMENTS = "rule", "reconciliation", "adjustments"
Parts = dict[str, pd.DataFrame]
"""Each has a row per node and a column per step."""
StandIns = dict[str, tuple[str, dict[str, Array]]]
"""For each group of variables, its table among the inputs, and the columns that it is held at."""


def explain(
    state: Forecaster | str | os.PathLike[str],
    weather: Any = None,
    forecasts: Any = None,
    *,
    node: str | None = None,
    against: Literal["previous"] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """``unique_id, ds, part, value``: a step's parts sum to its forecast. Nothing is recorded.

    With ``against="previous"`` they sum to its change since the last recorded issue before this
    one, at the steps that both have. The files and `options` are those of `Forecaster.forecast`.
    """
    forecaster = state if isinstance(state, Forecaster) else Forecaster.load(state)
    if node is not None:
        (node,) = node_ids([node], forecaster.hierarchy)
    if against not in (None, "previous"):
        raise InputError(f'against = "{against}" must be "previous".')
    issue = forecaster.preview(weather, forecasts, **options)
    if against:
        before, parts = changes_of(forecaster, issue.time, issue.forecasts, issue.used)
        if (last := parts[USUAL].columns[-1]) < issue.forecasts["ds"].max():
            notify(
                f"The issue before, of {before}, ends at {last}, so later steps have no change to "
                "explain. Without --against, they are explained too."
            )
    else:
        parts = parts_of(forecaster, issue.forecasts, issue.used)
    table = _long(parts)
    return table if node is None else table[table["unique_id"] == node].reset_index(drop=True)


def _long(parts: Parts) -> pd.DataFrame:
    ids, times = parts[USUAL].axes
    index = pd.MultiIndex.from_product([ids, times, list(parts)], names=["unique_id", "ds", "part"])
    values = np.stack([part.to_numpy() for part in parts.values()], axis=2)
    return pd.Series(values.ravel(), index, name="value").reset_index()


def parts_of(forecaster: Forecaster, table: pd.DataFrame, used: Inputs) -> Parts:
    """Those of an issue's `table`, against what is usual."""
    usual, like = Usual(forecaster.remembered()), _wide(forecaster, table)
    times = pd.DatetimeIndex(like.columns)
    by_day, by_week = usual.by_day(times), usual.by_week(times)
    stand_ins = _as_usual(usual, used, like * 0 + by_week)
    parts = _split(forecaster, table, used, stand_ins, holds_calendar=True)
    parts[CALENDAR] = parts[CALENDAR] + by_week - by_day
    parts[RECENT] = parts[RECENT] - by_week
    return {USUAL: like * 0 + by_day, **parts}


def changes_of(
    forecaster: Forecaster, time: pd.Timestamp, table: pd.DataFrame, used: Inputs
) -> tuple[pd.Timestamp, Parts]:
    """When the issue before this time was made, and the parts of the change since then.

    Each variable is held at what that issue expected, so one that has not changed has no part.
    """
    before = Ledger(forecaster.path).issue(before=time) if forecaster.path else None
    if before is None:
        raise InputError(f"No issue before that of {time} is on record. Explain without --against.")
    if tuple(before.forecasts["unique_id"].unique()) != forecaster.hierarchy.ids:
        raise InputError("The issue before had other nodes. Explain without --against.")
    times = _wide(forecaster, table).columns
    if (shared := times[times.isin(before.forecasts["ds"])]).empty:
        raise InputError(
            f"The issue before, of {before.issued}, has none of this one's steps. "
            "Explain without --against."
        )
    maker = Forecaster.load(before.state, record=False) if before.state else forecaster
    if maker is forecaster and "issued" not in before.forecasts:
        raise InputError("The state that made the issue before is no longer kept.")
    if maker.origin != forecaster.origin:
        notify("The model has changed since the issue before. That counts as recent load and rule.")
    old = _split(maker, before.forecasts, before.used, {}, holds_calendar=False)
    new = _split(forecaster, table, used, _as_before(before.used, used), holds_calendar=False)
    changes = {name: (part - old.get(name, 0))[shared] for name, part in new.items()}
    return before.issued, {USUAL: changes[CALENDAR] * 0, **changes}


def _split(
    forecaster: Forecaster,
    table: pd.DataFrame,
    used: Inputs,
    stand_ins: StandIns,
    *,
    holds_calendar: bool,
) -> Parts:
    """The effect of each group, and the rest of the forecast as it is with all of them held."""
    hierarchy = forecaster.hierarchy
    issued = table["issued"].iloc[0] if "issued" in table else None
    players = frozenset([CALENDAR, *stand_ins])

    @cache
    def ask(real: frozenset[str]) -> dict[str, Array]:
        inputs = used
        for name in sorted(players - real - {CALENDAR}):
            role, columns = stand_ins[name]
            inputs = attrs.evolve(inputs, **{role: getattr(inputs, role).assign(**columns)})
        answer = forecaster.what_if(inputs, issued=issued, holidays=CALENDAR in real).strategies
        wanted = ("benchmark", "aggregation", "forecast")
        return {column: by_node(answer, column, hierarchy) for column in wanted}

    # With no holiday in the issue, half of the runs can be spared.
    as_it_is = ask(players)
    has_holiday = holds_calendar and not np.array_equal(
        ask(players - {CALENDAR})["aggregation"], as_it_is["aggregation"]
    )
    always = frozenset([] if has_holiday else [CALENDAR])
    varied = [name for name in (CALENDAR, *stand_ins) if name not in always]
    effects = shapley_values(varied, lambda real: ask(real | always)["aggregation"])

    forecast = _wide(forecaster, table)
    zero = np.zeros(forecast.shape)
    parts = {CALENDAR: zero} | effects
    last = {
        RULE: ask(always)["aggregation"] - ask(always)["benchmark"],
        RECONCILIATION: as_it_is["forecast"] - as_it_is["aggregation"],
        ADJUSTMENTS: by_node(table, "adjustment", hierarchy) if "adjustment" in table else zero,
    }
    # What the engine does not give again, as after a correction, counts as recent load.
    recent = forecast.to_numpy() - sum([*parts.values(), *last.values()])
    # A covariate may have the name of one of these parts, and is then counted in it.
    for name, values in {RECENT: recent, **last}.items():
        parts[name] = parts.get(name, zero) + values
    ids, times = forecast.axes
    return {name: pd.DataFrame(part, ids, times) for name, part in parts.items()}


def _wide(forecaster: Forecaster, table: pd.DataFrame) -> pd.DataFrame:
    """The forecast, with a row per node and a column per step."""
    hierarchy = forecaster.hierarchy
    times = pd.DatetimeIndex(first_node(table, hierarchy)["ds"])
    return pd.DataFrame(by_node(table, "forecast", hierarchy), list(hierarchy.ids), times)


def _as_usual(usual: Usual, used: Inputs, load: pd.DataFrame) -> StandIns:
    """An outside forecast is held at the usual `load`."""
    groups: StandIns = {}
    for role in ROLES:
        if (expected := getattr(used, role)) is not None:
            for column, values in usual.conditions(role, expected).items():
                groups[str(column)] = role, {str(column): values.to_numpy()}
    if (outside := used.forecasts) is not None:
        rows = load.index.get_indexer(pd.Index(outside["unique_id"]))
        steps = load.columns.get_indexer(pd.Index(outside["ds"]))
        held = load.to_numpy()[rows, steps]
        models = outside.select_dtypes("float").items()
        columns = {str(name): np.where(given.isna(), np.nan, held) for name, given in models}
        groups[OUTSIDE] = "forecasts", columns
    return groups


def _as_before(before: Inputs, used: Inputs) -> StandIns:
    """Where the issue before had no value, this one's stays."""

    def keyed(frame: pd.DataFrame) -> pd.DataFrame:
        rows = frame if "ds" in frame else frame.rename_axis("ds").reset_index()
        return rows.set_index(list(rows.select_dtypes(exclude="float").columns))

    groups: StandIns = {}
    for role in (*ROLES, "forecasts"):
        old, new = getattr(before, role), getattr(used, role)
        if new is None:
            continue
        held = keyed(new)
        if old is not None and keyed(old).index.names == held.index.names:
            held = keyed(old).reindex_like(held).fillna(held)
        columns = {str(name): values.to_numpy() for name, values in held.items()}
        if role in ROLES:
            groups |= {name: (role, {name: values}) for name, values in columns.items()}
        else:
            groups[OUTSIDE] = role, columns
    return groups
