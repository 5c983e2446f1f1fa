"""The page and the figure of a comparison."""

from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

from hplug_core.forecasts.outputs import STRATEGIES
from hplug_core.report import canvas
from hplug_core.report.render import draw, write_page
from hplug_core.results.ranking import Ranking

MOST_VARIANTS = 60
HEADINGS = {"all": "All nodes", "total": "The total", "leaves": "The leaves"}


def plot_comparison(comparison: Ranking) -> Figure:
    """Each variant's error by strategy, on the levels at which all variants can be compared."""
    levels = comparison.comparable_levels
    if not levels:
        return canvas.Note("The variants score different observations, so no figure ranks them.")
    tables = dict(list(comparison.table.groupby("level")))
    shown = tables[levels[0]].nsmallest(MOST_VARIANTS, "forecast").sort_index()["variant"]
    figure, row = canvas.panels(canvas.WIDE, 1.2 + 0.26 * len(shown), len(levels))
    for axes, level in zip(row, levels, strict=True):
        errors = tables[level].set_index("variant").loc[shown]
        heights = canvas.rows(axes, list(shown), 56 - 4 * len(levels))
        axes.tick_params(labelleft=axes is row[0])
        axes.set_facecolor(canvas.PANEL)
        axes.hlines(heights, errors["benchmark"], errors["forecast"], color=canvas.FAINT, lw=2)
        # Bottom-up can be far worse than the rest, and would squeeze them into one point.
        for strategy, marker in (("benchmark", "s"), ("projection", "^"), ("forecast", "o")):
            colour = canvas.STRATEGY_COLOURS[strategy]
            axes.plot(errors[strategy], heights, marker, color=colour, label=strategy)
        axes.locator_params(axis="x", nbins=4 if len(levels) > 1 else 6)
        canvas.title(axes, HEADINGS[level])
    canvas.legend(figure)
    return figure


def write_comparison_page(comparison: Ranking, path: Path) -> None:
    table = comparison.table
    levels = {level: rows.to_dict("records") for level, rows in table.groupby("level", sort=False)}
    ranked = table[table["level"].isin(comparison.comparable_levels[:1])].dropna(subset="forecast")
    content = {
        "comparison": comparison,
        "levels": levels,
        "headings": HEADINGS,
        "strategies": STRATEGIES,
        "best": next(iter(ranked.nsmallest(1, "forecast").to_dict("records")), None),
        "figure": partial(draw, partial(plot_comparison, comparison), "plot_comparison"),
        "most_variants": MOST_VARIANTS,
    }
    write_page("comparison.html", path, content)
