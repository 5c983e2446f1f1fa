"""What the segments are like, and how far the segmentations agree."""

import calendar

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from hplug_core.report import canvas
from hplug_core.report.wording import label, labels
from hplug_core.results.results import Results
from hplug_core.time.duration import DAY

MOST_LEVELS = 3
MOST_SEGMENTS = 16


def plot_profiles(result: Results) -> Figure:
    """The mean week of the largest segments of each segmentation; the year, for steps over a day.

    Each profile runs from zero to its own peak, over the warm-up and the evaluation.
    """
    nodes = result.nodes
    if result.hierarchy.total is not None:
        nodes = nodes.drop(index=result.hierarchy.total)
    if nodes.empty:
        return canvas.Note("The hierarchy has no segments.")
    # Levels come coarsest first, so the first few are the segmentations themselves.
    levels = list(nodes.groupby("level", sort=False))[:MOST_LEVELS]
    if segmentations := result.segments.shape[1] - 1:
        levels = levels[:segmentations]
    tallest = min(max(len(members) for _, members in levels), MOST_SEGMENTS)
    figure, row = canvas.panels(canvas.WIDE, 0.8 + max(0.3 * tallest, 1.4), len(levels))
    for axes, (level, members) in zip(row, levels, strict=True):
        shown = members.nlargest(MOST_SEGMENTS, "size").sort_index()
        names = [
            f"{'/'.join(result.hierarchy.labels[node]) or '(blank)'} ({size:,})"
            for node, size in zip(shown.index, shown["size"], strict=True)
        ]
        canvas.rows(axes, names, 22)
        axes.set_ylim(max(len(names), tallest / 3) - 0.4, -0.6)
        _draw_profiles(axes, result.wide("y", list(shown["unique_id"])), result.step.mean_seconds)
        part = (
            f": the {len(shown)} largest of {len(members):,}" if len(shown) < len(members) else ""
        )
        canvas.title(axes, f"By {label(level, 16 if part else 30)}{part}")
    return figure


def _draw_profiles(axes: Axes, load: pd.DataFrame, step_seconds: float) -> None:
    clock = pd.DatetimeIndex(load.index)
    if step_seconds > DAY:
        names = [month[0] for month in calendar.month_abbr[1:]]
        place = clock.month.to_numpy() - 0.5
    else:
        names = list(calendar.day_abbr)
        hour = clock.hour.to_numpy() + 0.5 if step_seconds < DAY else 12
        place = clock.day_of_week.to_numpy() + hour / 24
    profiles = load.groupby(place).mean()
    if step_seconds >= DAY:
        # One value for a whole day or month is drawn as a block.
        whole = profiles.reindex(np.arange(len(names)) + 0.5)
        edges = np.add.outer(whole.index.to_numpy(), [-0.5, 0.5]).ravel()
        profiles = whole.loc[whole.index.repeat(2)].set_axis(edges)
    span = (profiles.max().clip(lower=0) - profiles.min().clip(upper=0)).replace(0, 1)
    for height, node in enumerate(load.columns):
        scaled = 0.85 * profiles[node].to_numpy() / span[node]
        zero = height + 0.45 + np.nanmin(np.r_[scaled, 0])
        axes.fill_between(profiles.index, zero, zero - scaled, color=canvas.BLUE, alpha=0.7, lw=0)
    axes.set_xticks(np.arange(len(names)) + 0.5, names)
    axes.set_xlim(0, len(names))
    axes.grid(visible=False)
    axes.vlines(range(1, len(names)), *axes.get_ylim(), color=canvas.RULE, lw=0.8, zorder=0)


def plot_agreement(result: Results) -> Figure:
    """The adjusted Rand index of each pair of segmentations."""
    groups = result.segments.drop(columns="meter")
    count = groups.shape[1]
    if count < 2:
        return canvas.Note("There are not two segmentations to compare.")
    index = np.array([[adjusted_rand_index(groups[a], groups[b]) for b in groups] for a in groups])
    figure, axes = canvas.chart("Adjusted Rand index", 1.3 + 0.42 * count)
    edges = np.arange(count + 1) - 0.5
    axes.pcolormesh(edges, edges, index, cmap="Blues", vmin=-0.1, vmax=1.2, ec="white", lw=2)
    heights = canvas.rows(axes, list(groups.columns), 20)
    axes.set_xticks(heights, labels(groups.columns, max(48 // count, 5)))
    axes.grid(visible=False)
    axes.spines["bottom"].set_visible(False)
    for (i, j), value in np.ndenumerate(index):
        colour = "white" if value > 0.6 else canvas.INK
        axes.text(j, i, f"{value:z.2f}", ha="center", va="center", size=canvas.FONT, color=colour)
    return figure


def adjusted_rand_index(first: ArrayLike, second: ArrayLike) -> float:
    """Hubert and Arabie's (1985) index: 1 for the same partition, and 0 on average by chance."""
    a, b = (np.unique(np.asarray(side), return_inverse=True)[1] for side in (first, second))
    both, in_a, in_b, anywhere = map(_pairs, (a * len(a) + b, a, b, np.zeros_like(a)))
    if both == in_a == in_b:
        return 1.0
    expected = in_a * in_b / anywhere
    return (both - expected) / ((in_a + in_b) / 2 - expected)


def _pairs(codes: np.ndarray) -> int:
    """How many pairs of items share a code."""
    sizes = np.unique(codes, return_counts=True)[1]
    return int((sizes * (sizes - 1)).sum()) // 2
