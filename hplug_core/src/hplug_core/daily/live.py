"""Gathering the page of a running forecaster from its state."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hplug_core.daily.status import accuracy_by_level, accuracy_by_node
from hplug_core.errors import InputError
from hplug_core.report.extra import require
from hplug_core.results.live import Live
from hplug_core.results.weather import weather_sources
from hplug_core.runtime.atomic import check_file
from hplug_core.runtime.notices import notify
from hplug_core.scores.error_sums import TERMS, figures
from hplug_core.scores.node_record import CURVES, KEPT_DAYS
from hplug_core.state.file import Saved
from hplug_core.time.duration import DAY


def check_page(path: Path) -> None:
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path} is not a page's name. Choose one that ends in .html.")
    check_file(path)
    require("The page of a forecaster")


def write_live(
    saved: Saved, path: Path, latest: pd.DataFrame | str, notices: list[str], **shown: Any
) -> None:
    """`shown` has the page's ``status``, ``alarms`` and ``sections``."""
    from hplug_core.report.live_page import write_live_page

    if isinstance(latest, str):
        notify(f"The page has no latest forecast. {latest}")
    write_live_page(_gather(saved, latest, notices, shown), path)


def _gather(
    saved: Saved, latest: pd.DataFrame | str, notices: list[str], shown: dict[str, Any]
) -> Live:
    engine, record = saved.engine, saved.engine.scores.nodes
    timeline, hierarchy, grid = engine.timeline, engine.hierarchy, engine.timeline.grid
    node = hierarchy.ids[hierarchy.total or 0]
    first, stop = record.backtest_steps[0], min(record.backtest_steps[1], engine.position)
    nodes = _beside(*accuracy_by_node(saved))
    return Live(
        **shown,
        notices=notices,
        step=grid.step,
        end=grid.time(engine.received),
        days_ahead=timeline.headline if timeline.schedule else None,
        interval_levels=saved.recipe.levels,
        weather=weather_sources(saved.intake),
        node=node,
        levels=_beside(*accuracy_by_level(saved)),
        nodes=nodes.assign(level=hierarchy.levels),
        backtest=(grid.time(first), grid.time(stop - 1)) if first < stop else None,
        days=_days(saved),
        latest=latest if isinstance(latest, str) else latest[latest["unique_id"] == node],
        curves=partial(_curves, saved, *_ahead(saved, latest)),
        recorded=record.curves.shape[2],
    )


def _beside(recent: pd.DataFrame, backtest: pd.DataFrame) -> pd.DataFrame:
    """The recent figures, with the backtest's in further columns."""
    backtest = backtest.rename(columns={"relative_error": "error"}).add_prefix("backtest_")
    return recent.join(backtest).reset_index()


def _days(saved: Saved) -> pd.DataFrame:
    """The total's error and bias on each day that is kept."""
    grid, record = saved.engine.timeline.grid, saved.engine.scores.nodes
    of_total = figures(record.daily[:, : len(TERMS), saved.engine.hierarchy.total or 0].T)
    days = np.arange(1 - KEPT_DAYS, 1) + record.today
    times = grid.times_at(days) if grid.step.mean_seconds > DAY else pd.to_datetime(days, unit="D")
    return pd.DataFrame({"wape": of_total["wape"], "bias": of_total["relative_bias"]}, times)


def _ahead(saved: Saved, latest: pd.DataFrame | str) -> tuple[pd.DatetimeIndex, np.ndarray]:
    """The times of the recent and the coming steps, and the coming (steps, curves, nodes)."""
    engine, grid, nodes = saved.engine, saved.engine.timeline.grid, saved.engine.hierarchy.size
    first = engine.position - len(engine.scores.nodes.curves)
    if isinstance(latest, str):
        return grid.times(first, engine.position), np.empty((0, len(CURVES), nodes))
    steps = grid.locate(pd.DatetimeIndex(latest["ds"][: len(latest) // nodes]))[0] - engine.position
    values = np.full((max(steps[-1] + 1, 0), len(CURVES), nodes), np.nan)
    columns = {"forecast": "forecast"}
    if saved.recipe.levels:
        level = saved.recipe.levels[0]
        columns |= {"lower": f"forecast-lo-{level:g}", "upper": f"forecast-hi-{level:g}"}
    for curve, column in columns.items():
        by_step = latest[column].to_numpy().reshape(nodes, -1).T
        values[steps[steps >= 0], CURVES.index(curve)] = by_step[steps >= 0]
    return grid.times(first, engine.position + len(values)), values


def _curves(saved: Saved, times: pd.DatetimeIndex, ahead: np.ndarray, node: str) -> pd.DataFrame:
    """One node's recent and coming curves. The past is blank if the node was not recorded."""
    kept = saved.engine.scores.nodes.curves
    position = saved.engine.hierarchy.ids.index(node)
    past = kept[:, :, position] if position < kept.shape[2] else np.full(kept.shape[:2], np.nan)
    return pd.DataFrame(np.vstack([past, ahead[:, :, position]]), times, list(CURVES))
