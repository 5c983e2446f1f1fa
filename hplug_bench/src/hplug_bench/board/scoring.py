"""One entry's loss at each step of one task; and those of the plain mean and the oracles."""

import time
from collections.abc import Callable
from functools import partial
from typing import Literal, TypeAlias

import attrs
import numpy as np
import pandas as pd

from hplug_bench.board.entrants import MEAN, ORACLE, Entrant
from hplug_bench.board.freezing import Arena
from hplug_core import (
    Array,
    Backtest,
    InputError,
    PluginError,
    Registry,
    backtest,
    coherent_oracle,
    oracle,
)

OracleName: TypeAlias = Literal["expert", "linear", "convex"]
STUDY_KEYS = {"rule": "aggregator", "reconciler": "reconciler", "quantiles": "intervals.use"}


@attrs.frozen(eq=False)
class StepLosses:
    """What one job found."""

    losses: pd.DataFrame
    """A row for each scored step and a column for each entry: the loss, summed over the nodes."""
    seconds: dict[str, float]
    """Each entry's CPU time, which other jobs beside it do not inflate."""
    block: int
    """The steps within which errors move together."""


def score_entrant(arena: Arena, entrant: Entrant, registry: Registry) -> StepLosses:
    study = arena.study.with_overrides({STUDY_KEYS[entrant.kind]: entrant.spec})
    started = time.thread_time()
    result = backtest(study, registry=registry, workers=1)
    seconds = time.thread_time() - started
    if arena.kind == "quantiles":
        columns = [f"forecast-q-{100 * level:g}" for level in result.quantile_levels]
        forecasts = np.dstack([_scored(result, column) for column in columns])
    else:
        # A rule is scored before reconciliation, which would hide some of what it does.
        column = "aggregation" if arena.kind == "rule" else "forecast"
        forecasts = _scored(result, column).to_numpy()
    losses = _losses(result, forecasts)
    if np.isinf(losses).any():
        raise PluginError("Its forecasts diverged.")
    return StepLosses(losses.to_frame(entrant.name), {entrant.name: seconds}, result.block)


def score_baselines(arena: Arena, registry: Registry) -> StepLosses:
    """The plain mean, and then the oracles. Regret is against the last of them."""
    started = time.thread_time()
    result = backtest(arena.study, registry=registry, workers=1, experts=True)
    seconds = {MEAN: time.thread_time() - started}
    if result.nodes["size"].tolist() != arena.sizes:
        raise InputError(
            "[cleaning] drops other meters when the last days of training are held out, so the "
            "experts would be of other nodes. Leave those meters out of the load."
        )
    mean = _scored(result, "benchmark").to_numpy()
    losses = {MEAN: _losses(result, mean[:, :, None] if arena.kind == "quantiles" else mean)}
    if not losses[MEAN].mean() > 0:
        raise InputError("The experts' mean makes no error, so there is nothing to compare.")
    for name, find in _oracles(arena, result).items():
        started = time.thread_time()
        losses[ORACLE + name] = _losses(result, find())
        seconds[ORACLE + name] = time.thread_time() - started
    return StepLosses(pd.DataFrame(losses), seconds, result.block)


def _scored(result: Backtest, column: str) -> pd.DataFrame:
    return result.wide(column).iloc[result.warm_up :]


def _losses(result: Backtest, forecasts: Array) -> "pd.Series[float]":
    """The square loss of (steps, nodes), or the mean pinball loss of (steps, nodes, levels)."""
    y = _scored(result, "y")
    if forecasts.ndim == 2:
        with np.errstate(over="ignore"):
            losses = (y.to_numpy() - forecasts) ** 2
    else:
        errors, levels = y.to_numpy()[:, :, None] - forecasts, np.array(result.quantile_levels)
        losses = np.maximum(levels * errors, (levels - 1) * errors).mean(axis=2)
    return pd.DataFrame(losses, y.index).sum(axis=1, min_count=1)


def _oracles(arena: Arena, result: Backtest) -> dict[str, Callable[[], Array]]:
    if arena.kind == "quantiles":
        return {"offsets": partial(_best_offsets, result)}
    if arena.kind == "reconciler":
        return {"coherent": partial(_best_coherent, result)}
    experts = _scored_experts(result)
    if arena.study.method.features == "all-nodes":
        every = np.broadcast_to(
            experts.reshape(len(experts), 1, -1), (*experts.shape[:2], experts[0].size)
        )
        return {"linear": partial(_best_weights, result, every, "linear")}
    kinds: tuple[OracleName, ...] = "expert", "linear", "convex"
    return {kind: partial(_best_weights, result, experts, kind) for kind in kinds}


def _scored_experts(result: Backtest) -> Array:
    """(steps, nodes, experts), of the issues that `Backtest.wide` shows."""
    table, y = result.experts, _scored(result, "y")
    assert table is not None
    if result.days_ahead is not None:
        issued, target = (
            table[key].dt.tz_localize(None).dt.normalize() for key in ("issued", "ds")
        )
        table = table[(target - issued).dt.days == result.days_ahead]
    table = table.sort_values("issued").drop_duplicates(["ds", "unique_id"], keep="last")
    table = table.drop(columns="issued").set_index(["ds", "unique_id"])
    cells = pd.MultiIndex.from_product([y.index, y.columns])
    return table.reindex(cells).to_numpy().reshape(*y.shape, -1)


def _best_weights(result: Backtest, experts: Array, kind: OracleName) -> Array:
    """Each node's best constant weights. The mean stands in where an oracle cannot do without."""
    y, forecasts = _scored(result, "y"), _scored(result, "benchmark").copy()
    for position, node in enumerate(y):
        x = experts[:, position]
        if kind == "linear":
            x = np.where(np.isnan(x), forecasts[[node]].to_numpy(), x)
        if np.isnan(x[y[node].notna().to_numpy()]).all():
            continue
        best = oracle(pd.DataFrame(x, y.index), y[node], kind)
        forecasts.loc[best.forecasts.index, node] = best.forecasts
    return forecasts.to_numpy()


def _best_coherent(result: Backtest) -> Array:
    """Fitted with each gap in the load filled by the mean's forecast, and applied at every step."""
    base, hierarchy = _scored(result, "benchmark"), result.hierarchy
    summing = pd.DataFrame(hierarchy.summing.toarray(), list(hierarchy.ids))
    return coherent_oracle(base, _scored(result, "y").fillna(base), summing).forecasts.to_numpy()


def _best_offsets(result: Backtest) -> Array:
    """The forecast plus the quantiles of each node's errors."""
    forecast = _scored(result, "forecast")
    offsets = (_scored(result, "y") - forecast).quantile(list(result.quantile_levels))
    quantiles: Array = forecast.to_numpy()[:, :, None] + offsets.to_numpy().T
    return quantiles
