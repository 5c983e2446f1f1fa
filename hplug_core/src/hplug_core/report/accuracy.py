"""How much the strategies gain: by level, by day and by node."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from hplug_core.errors import InputError, suggestion
from hplug_core.report import canvas
from hplug_core.report.series import by_day, period_of
from hplug_core.report.wording import label, percent
from hplug_core.results.results import Results
from hplug_core.scores.strategies import distinct_rows, shown

MOST_LEVELS = 12


def plot_gains(result: Results) -> Figure:
    """Each strategy's gain on the base forecasts by level, with the final one's 95% interval."""
    tests = shown(result.significance, result.days_ahead)
    table = distinct_rows(tests, result.hierarchy, with_all=True).dropna(subset="gain")
    if table.empty:
        return canvas.Note("No gain can be measured: the base forecasts have no observed error.")
    levels = list(table["level"].unique())
    if len(levels) > MOST_LEVELS:
        levels = [*levels[: MOST_LEVELS - 1], levels[-1]]
    figure, axes = canvas.chart("Gain on the base forecasts", 1.3 + 0.34 * len(levels))
    heights = canvas.rows(axes, levels, 22)
    # A strategy that is far worse is marked at the edge, so that it does not squeeze the rest.
    final = table.loc[table["strategy"] == "forecast", ["gain", "gain_low", "gain_high"]]
    low, high = np.nanmin(final.to_numpy(), initial=0), np.nanmax(final.to_numpy(), initial=0)
    edge = low - max(high - low, 0.05)
    for strategy in table["strategy"].unique():
        rows = table[table["strategy"] == strategy].set_index("level").loc[levels]
        colour = canvas.STRATEGY_COLOURS[strategy]
        if strategy == "forecast":
            axes.hlines(heights, rows["gain_low"], rows["gain_high"], color=colour, lw=2)
            axes.plot(rows["gain"], heights, "o", color=colour, ms=7, label=strategy)
        else:
            beyond = rows["gain"] < edge
            below = heights + 0.28
            axes.plot(rows["gain"].mask(beyond), below, "^", c=colour, ms=5, mew=0, label=strategy)
            axes.plot(np.where(beyond, edge, np.nan), below, "<", c=colour, mfc="none", ms=5)
    axes.axvline(0, color=canvas.MUTED, lw=0.8, zorder=1)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set_xlabel("worse below zero, better above")
    canvas.legend(figure)
    return figure


def plot_error_spread(result: Results, level: str = "all") -> Figure:
    """For each strategy, the quartiles and the range of a level's daily mean squared error."""
    levels = result.losses.columns.unique("level")
    if level not in levels:
        raise InputError(f'There is no level "{level}". {suggestion(level, levels)}')
    daily = by_day(pd.DataFrame(result.losses.xs(level, axis=1, level="level"))).dropna()
    if daily.empty:
        return canvas.Note("There is no observation in the evaluation period.")
    nodes = "all nodes" if level == "all" else label(level, 20)
    figure, axes = canvas.chart(f"Squared error of {nodes} by {period_of(result)}", 3.1)
    quantiles = daily.quantile([0, 0.25, 0.5, 0.75, 1])
    canvas.spreads(
        axes, list(daily), quantiles, [canvas.STRATEGY_COLOURS[s] for s in daily.columns]
    )
    axes.plot(
        daily.mean(), range(daily.shape[1]), "o", mfc="white", mec=canvas.INK, ms=5, label="mean"
    )
    if daily.min().min() > 0 and daily.max().max() > 4 * daily.median().min():
        canvas.log_axis(axes)
    canvas.legend(figure)
    return figure


def plot_node_gains(result: Results, count: int = 8) -> Figure:
    """The `count` nodes whose squared error fell by the largest share, and those where it rose."""
    gains = result.node_scores.set_index("unique_id")["gain"].dropna()
    gained, lost = gains[gains > 0], gains[gains < 0]
    if gained.empty and lost.empty:
        return canvas.Note("No node's error differs from that of its base forecast.")
    height = min(max(len(gained), len(lost)), count)
    # A gain is at most 100%, and no loss beyond that should flatten every other bar.
    longest = min(gains.abs().max(), 1)
    figure, both = canvas.panels(canvas.WIDE, 0.7 + 0.27 * height, 2)
    for axes, side, verb, colour in zip(
        both, (gained, lost), ("gained", "lost"), (canvas.BLUE, canvas.RED), strict=True
    ):
        most = side.loc[side.abs().nlargest(count).index]
        canvas.rows(axes, [*most.index, *[""] * (height - len(most))], 36)
        canvas.bars(axes, most.abs().clip(upper=longest), list(map(percent, most)), longest, colour)
        canvas.title(axes, f"{len(side):,} of {result.hierarchy.size:,} nodes {verb}")
    return figure
