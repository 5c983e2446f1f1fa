"""The look that the figures share. It is set on each figure, never in matplotlib's settings."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from hplug_core.protocols import Array
from hplug_core.report.wording import labels, tick

WIDE, HALF = 10.4, 5.1
"""Widths in inches: the page's, and that of one of two figures side by side."""
FONT = 9
AXIS_LETTERS = 42
"""How many digits fit along the axis of a figure of half the width."""
INK, MUTED, FAINT, RULE, PANEL = "#1c2430", "#5c6675", "#c3c9d1", "#e2e6eb", "#f7f8fa"
# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, PINK, SKY = (
    "#0072b2",
    "#e69f00",
    "#009e73",
    "#d55e00",
    "#cc79a7",
    "#56b4e9",
)
PALETTE = (BLUE, ORANGE, GREEN, RED, PINK, SKY, INK)
STRATEGY_COLOURS = {
    "benchmark": ORANGE,
    "bottom_up": PINK,
    "projection": GREEN,
    "aggregation": SKY,
    "forecast": BLUE,
}


class Note(Figure):
    """Stands in for a figure that has nothing to show, and says why."""

    def __init__(self, message: str) -> None:
        super().__init__(figsize=(HALF, 0.8))
        self.message = message
        self.text(0.5, 0.5, message, ha="center", va="center", size=FONT, color=MUTED, wrap=True)


def panels(width: float, height: float, count: int = 1) -> tuple[Figure, list[Axes]]:
    """A figure with `count` panels side by side."""
    figure = Figure(figsize=(width, height), layout=ConstrainedLayoutEngine(wspace=0.05))
    row = list(figure.subplots(1, count, squeeze=False)[0])
    for axes in row:
        axes.spines[["top", "right", "left"]].set_visible(False)
        axes.spines["bottom"].set_color(RULE)
        axes.tick_params(length=0, pad=5, labelsize=FONT, labelcolor=MUTED)
        axes.grid(axis="y", color=RULE)
        axes.set_axisbelow(True)
        for axis in (axes.xaxis, axes.yaxis):
            axis.label.set(size=FONT, color=MUTED)
            bins = 5 if axis is axes.yaxis or width > HALF else 4
            axis.set_major_locator(MaxNLocator(bins, steps=[1, 2, 2.5, 5, 10]))
            axis.set_major_formatter(partial(_linear_tick, axis))
    return figure, row


def chart(heading: str, height: float, width: float = HALF) -> tuple[Figure, Axes]:
    """A figure of one panel, with its title."""
    figure, (axes,) = panels(width, height)
    title(axes, heading)
    return figure, axes


def time_chart(
    heading: str, height: float, times: "pd.Index[Any]", width: float = HALF
) -> tuple[Figure, Axes, Array]:
    """A `chart` along the local clock, and the positions of these times."""
    figure, axes = chart(heading, height, width)
    calendar: Any = dates  # The module has no annotations.
    stamps = pd.DatetimeIndex(times)
    zone = stamps.tz or "UTC"
    locator = calendar.AutoDateLocator(tz=zone, minticks=2, maxticks=10 if width > HALF else 5)
    days = ["%Y", "%b %Y", "%d %b", "%H:%M", "%H:%M", "%H:%M"]
    starts = ["", "%b %Y", "%d %b", "%d %b", "%H:%M", "%H:%M"]
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(
        calendar.ConciseDateFormatter(locator, zone, days, zero_formats=starts, show_offset=False)
    )
    positions: Array = calendar.date2num(stamps.to_numpy("M8[us]"))
    margin = 1 if len(positions) == 1 else 0
    axes.set_xlim(positions[0] - margin, positions[-1] + margin)
    return figure, axes, positions


def title(axes: Axes, text: str) -> None:
    # A given height spares matplotlib from measuring every tick to find one.
    axes.set_title(text, loc="left", size=FONT + 1, color=INK, y=1)


def legend(figure: Figure, most_columns: int = 6, marks: Sequence[Any] | None = None) -> None:
    """Name these marks by their labels. By default, they are the first panel's labelled ones."""
    if marks is None:
        marks = figure.axes[0].get_legend_handles_labels()[0]
    figure.legend(
        marks,
        labels((mark.get_label() for mark in marks), 28),
        loc="outside lower center",
        ncols=min(len(marks), most_columns),
        frameon=False,
        fontsize=FONT,
        labelcolor=INK,
        columnspacing=1.4,
        handlelength=1.4,
        handletextpad=0.5,
    )


def rows(axes: Axes, names: Sequence[object], width: int = 28) -> Array:
    """Name a row for each item from the top down, and return their heights."""
    heights = np.arange(len(names), dtype=np.float64)
    axes.set_yticks(heights, labels(names, width))
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.tick_params(axis="y", labelcolor=INK)
    axes.grid(axis="y", visible=False)
    axes.grid(axis="x", color=RULE)
    return heights


def spreads(axes: Axes, names: Sequence[object], quantiles: ArrayLike, colours: list[str]) -> None:
    """A row for each name. `quantiles` is (5, names): an end, the quartiles, and the other end."""
    heights = rows(axes, names)
    least, low, median, high, most = np.asarray(quantiles)
    axes.hlines(heights, least, most, colors=colours, lw=1.2)
    axes.hlines(heights, low, high, colors=colours, lw=15)
    axes.plot(median, heights, "|", color=INK, ms=15, mew=1.5, label="median")


def bars(axes: Axes, lengths: ArrayLike, texts: list[str], longest: float, colour: str) -> None:
    """A bar in each of the first `rows`, with its text in place of an axis."""
    drawn = axes.barh(range(len(texts)), lengths, 0.62, color=colour)
    axes.bar_label(drawn, texts, padding=4, size=FONT)
    axes.set(xticks=[], xlim=(0, 1.3 * longest))
    axes.spines["bottom"].set_visible(False)


def log_axis(axes: Axes) -> None:
    """Make the horizontal axis logarithmic, with plain numbers."""
    axes.set_xscale("log")
    axes.minorticks_off()
    low, high = axes.get_xlim()
    powers = range(math.floor(math.log10(low)), math.floor(math.log10(high)) + 1)
    choices = [((1, 2, 5), 1), ((1, 3), 1), *(((1,), every) for every in range(1, len(powers) + 1))]
    for multiples, every in choices:
        ticks = [m * 10.0**p for p in powers[::every] for m in multiples]
        ticks = [value for value in ticks if low <= value <= high]
        room = np.diff(np.log(ticks)).min(initial=np.inf) / math.log(high / low) * AXIS_LETTERS
        if room >= max(map(len, map(tick, ticks)), default=0) + 1:
            break
    axes.set_xticks(ticks, list(map(tick, ticks)))


def _linear_tick(axis: Axis, value: float, position: int) -> str:
    """The locator's zero can be off by rounding."""
    return tick(value if abs(value) > 1e-9 * np.abs(axis.get_view_interval()).max() else 0.0)
