"""A picture of an issue: the first node large, and the next few below it."""

import math
from typing import TYPE_CHECKING, Any

import pandas as pd

from hplug_core import InputError, Issue, counted
from hplug_operations.outputs.labels import node_labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_SMALL, ACROSS = 6, 3
BLUE, INK, ORANGE, RULE = "#0072b2", "#1c2430", "#e69f00", "#e2e6eb"


def plot_issue(issue: Issue, load: pd.DataFrame | None = None) -> "Figure":
    """Draw the forecast and its intervals, after the end of `load`, from ``recent_load()``."""
    check_matplotlib()
    from matplotlib.figure import Figure

    table = issue.forecasts
    every = node_labels(table["unique_id"].unique())
    first, *others = list(every)[: 1 + MOST_SMALL]
    rows, across = math.ceil(len(others) / ACROSS), max(min(len(others), ACROSS), 1)
    figure = Figure(figsize=(11, 4.2 + 2.1 * rows), dpi=120, layout="constrained")
    grid = figure.add_gridspec(1 + rows, across, height_ratios=[2] + [1] * rows)
    places = [grid[0, :], *(grid[1 + i // across, i % across] for i in range(len(others)))]
    for node, place in zip([first, *others], places, strict=True):
        forecast = table[table["unique_id"] == node].set_index("ds")
        past = None if load is None else load[node][: forecast.index[-1]].tail(len(forecast))
        axes = figure.add_subplot(place)
        draw_node(axes, forecast, past, is_large=node == first)
        peak = forecast["forecast"].idxmax()
        size = f"{forecast['forecast'].max():,.{0 if forecast['forecast'].max() >= 1000 else 2}f}"
        title = f"{every[node][:40]}: peak {size} {issue.unit or ''}".rstrip()
        when = f" on {peak:%a %d %b at %H:%M}" if node == first else ""
        axes.set_title(title + when, loc="left", size=12 if node == first else 9, parse_math=False)
        axes.set_ylabel(issue.unit or "", parse_math=False)
    figure.axes[0].legend(frameon=False, ncols=5, loc="lower right", bbox_to_anchor=(1, 1))
    words = (
        f"{'Scenario' if issue.is_hypothetical else 'Forecast'} of {issue.time:%a %d %b %Y, %H:%M}"
    )
    if issue.time.tz:
        words += f" ({issue.time.tz})"
    if len(every) > len(places):
        words += f", for {len(places)} of {counted(len(every), 'node')}"
    figure.suptitle(words, x=0.01, ha="left", weight="bold")
    return figure


def check_matplotlib() -> None:
    from importlib.util import find_spec

    if find_spec("matplotlib") is None:
        raise InputError(
            'A plot needs matplotlib. Run `pip install "./hplug_core[report]"` in a checkout '
            "of hplug."
        )


def draw_node(
    axes: Any, forecast: pd.DataFrame, past: "pd.Series[float] | None", is_large: bool
) -> None:
    import matplotlib.dates

    dates: Any = matplotlib.dates  # It has no annotations.
    times = pd.DatetimeIndex(forecast.index)
    marker = "o" if len(times) < 10 else None
    if past is not None:
        axes.plot(past.index, past, color=INK, linewidth=1.2, marker=marker, label="Actual")
    axes.plot(
        times, forecast["forecast"], color=BLUE, linewidth=1.8, marker=marker, label="Forecast"
    )
    for low in forecast.filter(regex="^forecast-lo-"):
        level = str(low).removeprefix("forecast-lo-")
        band = forecast[low], forecast[f"forecast-hi-{level}"]
        axes.fill_between(times, *band, color=BLUE, alpha=0.16, lw=0, label=f"{level}% interval")
    if "bid" in forecast:
        axes.plot(times, forecast["bid"], color=ORANGE, linewidth=1.2, label="Bid")
    ticks = dates.AutoDateLocator(
        tz=times.tz, minticks=6 if is_large else 2, maxticks=17 if is_large else 6
    )
    axes.xaxis.set_major_locator(ticks)
    formats = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S"]
    at_turns = ["", "%Y", "%d %b", "%a %d", "%H:%M", "%H:%M"]
    axes.xaxis.set_major_formatter(
        dates.ConciseDateFormatter(ticks, times.tz, formats, None, at_turns, show_offset=False)
    )
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.tick_params(length=0, labelsize=9 if is_large else 8)
    axes.grid(color=RULE)
    axes.margins(x=0.01)
