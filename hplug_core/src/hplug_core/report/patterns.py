"""When one node's errors are large: by hour, by weekday, and on its worst days."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from hplug_core.report import canvas
from hplug_core.report.wording import WEEKDAYS, label
from hplug_core.results.results import Results
from hplug_core.scores.accuracy import naive_name
from hplug_core.scores.error_sums import error_sums, figures, nears_zero, terms
from hplug_core.time.duration import DAY, Duration

WORST_DAYS = 5


def plot_errors_by_hour(result: Results, node: str | None = None) -> Figure:
    """A node's relative error in each local hour, with the naive forecast's and the bias."""
    node = node or result.traced_node
    return errors_by_hour(result.curves(node), node, result.step)


def plot_errors_by_weekday(result: Results, node: str | None = None) -> Figure:
    """The same for each day of the week."""
    node = node or result.traced_node
    return errors_by_weekday(result.curves(node), node, result.step)


def errors_by_hour(curves: pd.DataFrame, node: str, step: Duration) -> Figure:
    if step.mean_seconds >= DAY:
        return canvas.Note("Steps are a day or longer, so there are no errors by hour.")
    ticks = {hour: f"{hour:02}:00" for hour in range(0, 24, 6)}
    return _errors_by(curves, pd.DatetimeIndex(curves.index).hour, ticks, node, "hour", step)


def errors_by_weekday(curves: pd.DataFrame, node: str, step: Duration) -> Figure:
    if step.mean_seconds > DAY:
        return canvas.Note("Steps are longer than a day, so there are no errors by weekday.")
    days = pd.DatetimeIndex(curves.index).day_of_week
    return _errors_by(curves, days, dict(enumerate(WEEKDAYS)), node, "weekday", step)


def worst_days(curves: pd.DataFrame, days: pd.DataFrame | None = None) -> list[dict[str, Any]]:
    """Those with the largest relative error, with what `days` says of each."""
    table = _grouped(curves, pd.DatetimeIndex(curves.index).tz_localize(None).normalize())
    worst = table[table["error"] > 0].nlargest(WORST_DAYS, "error")
    worst = worst if days is None else worst.join(days)
    return [{"day": day, **row} for day, row in worst.iterrows()]


def measure_of(curves: pd.DataFrame) -> str:
    sums = error_sums(curves[["y"]].to_numpy(), curves[["forecast"]].to_numpy())
    return "WAPE" if nears_zero(sums)[0] else "MAPE"


def _grouped(curves: pd.DataFrame, groups: "pd.Index[Any]") -> pd.DataFrame:
    """The figures of the groups that have an observation."""

    def figures_of(column: str) -> pd.DataFrame:
        values = np.column_stack(terms(curves["y"].to_numpy(), curves[column].to_numpy()))
        sums = pd.DataFrame(values).groupby(groups).sum()
        return pd.DataFrame(figures(sums.to_numpy().T), sums.index)

    measure = measure_of(curves).lower()
    scores = figures_of("forecast")
    table = {
        "error": scores[measure],
        "naive": figures_of("naive")[measure],
        "bias": scores["relative_bias"],
        "mae": scores["mae"],
    }
    return pd.DataFrame(table).dropna(subset="error")


def _errors_by(
    curves: pd.DataFrame,
    groups: "pd.Index[Any]",
    ticks: dict[int, str],
    node: str,
    what: str,
    step: Duration,
) -> Figure:
    table = _grouped(curves, groups)
    if table.empty:
        return canvas.Note(f"The node has no load to measure errors by {what} against.")
    figure, axes = canvas.chart(f"{measure_of(curves)} of {label(node, 24)} by {what}", 2.9)
    bars = axes.bar(table.index, table["error"], 0.7, color=canvas.BLUE, label="forecast")
    axes.plot(table["naive"], "o", color=canvas.MUTED, mfc="white", ms=4.5, label=naive_name(step))
    axes.plot(table["bias"], color=canvas.ORANGE, lw=1.6, marker=".", label="bias")
    axes.set_xticks(list(ticks), list(ticks.values()))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    canvas.legend(figure, marks=[bars, *axes.lines])
    return figure
