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
from hplug_operations.decisions.tables import by_node, first_node, position_of
from hplug_operations.decisions.usual import Usual
from hplug_operations.ledger.store import Ledger

USUAL, CALENDAR, RECENT, OUTSIDE = "usual load", "calendar", "recent load", "outside forecasts"
RULE, RECONCILIATION, ADJUSTMENTS = "rule", "reconciliation", "adjustments"
Parts = dict[str, pd.DataFrame]
"""Each has a row per node and a column per step."""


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
        position_of(node, forecaster.hierarchy)
    if against not in (None, "previous"):
        raise InputError(f'against = "{against}" must be "previous".')
    issue = forecaster.preview(weather, forecasts, **options)
    parts = parts_of(forecaster, issue.forecasts, issue.used)
    if against:
        parts = changes_of(forecaster, issue.time, parts)[1]
    table = _long(parts)
    return table if node is None else table[table["unique_id"] == node].reset_index(drop=True)


def _long(parts: Parts) -> pd.DataFrame:
    ids, times = parts[USUAL].axes
    index = pd.MultiIndex.from_product([ids, times, list(parts)], names=["unique_id", "ds", "part"])
    values = np.stack([part.to_numpy() for part in parts.values()], axis=2)
    return pd.Series(values.ravel(), index, name="value").reset_index()


def parts_of(
    forecaster: Forecaster, table: pd.DataFrame, used: Inputs, usual: Usual | None = None
) -> Parts:
    """Those of an issue's `table`. What the engine does not give again counts as recent load."""
    hierarchy, usual = forecaster.hierarchy, usual or Usual(forecaster.remembered())
    times = pd.DatetimeIndex(first_node(table, hierarchy)["ds"])
    issued = table["issued"].iloc[0] if "issued" in table else None
    by_day, by_week = usual.by_day(times), usual.by_week(times)
    stand_ins = _stand_ins(usual, used, pd.DataFrame(by_week, list(hierarchy.ids), times))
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
    is_ordinary = np.array_equal(ask(players - {CALENDAR})["aggregation"], as_it_is["aggregation"])
    always = frozenset([CALENDAR] if is_ordinary else [])
    varied = [name for name in (CALENDAR, *stand_ins) if name not in always]
    effects = shapley_values(varied, lambda real: ask(real | always)["aggregation"])

    zero = np.zeros(by_day.shape)
    parts = {USUAL: by_day, CALENDAR: by_week - by_day + effects.pop(CALENDAR, zero), **effects}
    last = {
        RULE: ask(always)["aggregation"] - ask(always)["benchmark"],
        RECONCILIATION: as_it_is["forecast"] - as_it_is["aggregation"],
        ADJUSTMENTS: by_node(table, "adjustment", hierarchy) if "adjustment" in table else zero,
    }
    recent = by_node(table, "forecast", hierarchy) - sum([*parts.values(), *last.values()])
    # A covariate may have the name of one of these parts, and is then counted in it.
    for name, values in {RECENT: recent, **last}.items():
        parts[name] = parts.get(name, zero) + values
    return {name: pd.DataFrame(part, list(hierarchy.ids), times) for name, part in parts.items()}


def _stand_ins(
    usual: Usual, used: Inputs, load: pd.DataFrame
) -> dict[str, tuple[str, dict[str, Array]]]:
    """For each group of variables, its table among the inputs, and its columns as they usually are.

    An outside forecast is held at the usual `load`.
    """
    groups = {}
    for role in ("weather", "covariates"):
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


def changes_of(
    forecaster: Forecaster, time: pd.Timestamp, parts: Parts
) -> tuple[pd.Timestamp, Parts]:
    """When the issue before this time was made, and these parts less its own, as recorded."""
    ledger = Ledger(forecaster.path) if forecaster.path else None
    before = ledger.issue(before=time) if ledger else None
    if ledger is None or before is None:
        raise InputError(f"No issue before that of {time} is on record. Explain without --against.")
    ids, times = parts[USUAL].axes
    old = before.forecasts.pivot(index="unique_id", columns="ds", values="forecast")
    if (shared := times[times.isin(old.columns)]).empty:
        raise InputError(
            f"The issue before, of {before.issued}, has none of this one's steps. "
            "Explain without --against."
        )
    if list(before.forecasts["unique_id"].unique()) != list(ids):
        raise InputError("The issue before had other nodes. Explain without --against.")
    maker = Forecaster.load(before.state, record=False) if before.state else forecaster
    if maker is forecaster and "issued" not in before.forecasts:
        raise InputError("The state that made the issue before is no longer kept.")
    old_parts = parts_of(maker, before.forecasts, before.used, Usual(forecaster.remembered()))
    if maker.origin != forecaster.origin:
        notify("The model has changed since the issue before, and each part includes that.")
    zero = parts[USUAL][shared] * 0
    names = dict.fromkeys([*parts, *old_parts])
    changes = {name: parts.get(name, zero) - old_parts.get(name, zero) for name in names}
    return before.issued, {name: change[shared] for name, change in changes.items()}
