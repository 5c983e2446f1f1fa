"""The page of a running forecaster."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from hplug_core.report import canvas, patterns
from hplug_core.report.explorer import Column, ExplorerView, pack
from hplug_core.report.render import draw, write_page
from hplug_core.report.series import draw_curves, steps_shown
from hplug_core.report.wording import label
from hplug_core.results.live import Live
from hplug_core.scores.accuracy import naive_name

MOST_DRIFTED = 10
DRIFT = 1.5
"""A node has drifted if its recent error is this many times the backtest's."""
LEAST_DAYS = 5
"""A day's errors go together, so the coverage of fewer days says little of the intervals."""


def write_live_page(live: Live, path: Path) -> None:
    nodes = live.nodes
    curves = live.curves(live.node)
    rises = nodes["relative_error"] / nodes["backtest_error"].where(nodes["backtest_error"] > 0)
    drifted = rises[rises >= DRIFT].sort_values(ascending=False)
    ahead = int(curves.index.searchsorted(live.end))
    first = max(ahead - steps_shown(live.step), 0)
    plots = {
        "forecast": partial(_plot_latest, live, curves.iloc[first:].drop(columns="naive")),
        "hours": partial(patterns.errors_by_hour, curves, live.node, live.step),
        "weekdays": partial(patterns.errors_by_weekday, curves, live.node, live.step),
        "drift": partial(_plot_drift, live),
    }
    explorer = pack(
        [ExplorerView("recent", nodes, live.curves)],
        list(nodes["unique_id"]),
        pd.DatetimeIndex(curves.index),
        _columns(live),
        {"y": "observed", "naive": naive_name(live.step)},
        drifted.index[:MOST_DRIFTED],
        node=int((nodes["unique_id"] == live.node).argmax()),
        first=first,
        ahead=ahead,
        interval=next(iter(live.interval_levels), None),
    )
    content = {
        "live": live,
        "naive": naive_name(live.step),
        "is_early": live.days["wape"].count() < LEAST_DAYS,
        "explorer": explorer,
        "drifted": nodes.loc[drifted.index[:MOST_DRIFTED]].reset_index().to_dict("records"),
        "drift": {"count": len(drifted), "factor": DRIFT},
        "worst": patterns.worst_days(curves),
        "measure": patterns.measure_of(curves),
        "figures": {name: partial(draw, plot, name) for name, plot in plots.items()},
    }
    write_page("live.html", path, content)


def _columns(live: Live) -> list[Column]:
    return [
        Column("level", "Level", "text", spare=True),
        Column("relative_error", "Error", "error"),
        Column("backtest_error", "In the backtest"),
        Column("naive_error", naive_name(live.step).capitalize(), spare=True),
        Column("mae", "MAE", "number", spare=True),
        Column("relative_bias", "Bias", "signed", spare=True),
        *(
            Column(f"{prefix}coverage-{level:g}", title, spare=True)
            for level in live.interval_levels[:1]
            for prefix, title in (("", f"In {level:g}% interval"), ("backtest_", "In the backtest"))
        ),
    ]


def _plot_latest(live: Live, curves: pd.DataFrame) -> Figure:
    if curves.isna().all(axis=None):
        return canvas.Note("The state holds no forecast yet.")
    lines = {"observed": curves["y"], "final forecast": curves["forecast"]}
    bands = dict.fromkeys(live.interval_levels[:1], (curves["lower"], curves["upper"]))
    return draw_curves(live.node, lines, bands, live.end)


def _plot_drift(live: Live) -> Figure:
    if (first := live.days["wape"].first_valid_index()) is None:
        return canvas.Note("No day has been scored yet, so there is no drift to see.")
    days = live.days[live.days.index >= first]
    figure, axes, x = canvas.time_chart(f"WAPE and bias of {label(live.node, 24)}", 2.9, days.index)
    axes.plot(x, days["wape"], color=canvas.BLUE, lw=1.5, marker=".", label="error")
    axes.plot(x, days["bias"], color=canvas.ORANGE, lw=1.5, marker=".", label="bias")
    usual = live.nodes.set_index("unique_id")["backtest_wape"][live.node]
    if np.isfinite(usual):
        axes.axhline(usual, color=canvas.INK, lw=1, ls="--", label="backtest's error")
    axes.axhline(0, color=canvas.MUTED, lw=0.8)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    canvas.legend(figure)
    return figure
