"""One node through time: its forecasts and its errors."""

import datetime as dt
import math
from collections.abc import Mapping

import pandas as pd
from matplotlib.figure import Figure

from hplug_core.errors import InputError
from hplug_core.report import canvas
from hplug_core.report.wording import label
from hplug_core.results.results import Results
from hplug_core.time.duration import DAY, WEEK, Duration

LEAST_STEPS = 60
_LOOKS = {
    "observed": (canvas.INK, 1.0, 4),
    "base forecast": (canvas.ORANGE, 1.1, 2),
    "final forecast": (canvas.BLUE, 1.4, 3),
}
"""Each line's colour, its width, and its place from back to front."""


def plot_forecasts(
    result: Results,
    node: str | None = None,
    *,
    start: dt.date | str | None = None,
    steps: int | None = None,
) -> Figure:
    """A node's observations, base forecast, final forecast and intervals.

    By default the node is the total, and the steps are the last week that was scored, or the last
    60 if that is longer. `start` is a local date or time.
    """
    node = node or result.traced_node
    window = _window(result, result.wide("y", [node])[node], start, steps)

    def values(column: str) -> "pd.Series[float]":
        return result.wide(column, [node])[node].iloc[window]

    columns = {"observed": "y", "base forecast": "benchmark", "final forecast": "forecast"}
    bands = {
        level: (values(f"forecast-lo-{level:g}"), values(f"forecast-hi-{level:g}"))
        for level in result.interval_levels
    }
    return draw_curves(node, {name: values(column) for name, column in columns.items()}, bands)


def draw_curves(
    node: str,
    lines: Mapping[str, "pd.Series[float]"],
    bands: Mapping[float, tuple["pd.Series[float]", "pd.Series[float]"]],
    ahead: pd.Timestamp | None = None,
) -> Figure:
    """The steps from `ahead` on are shaded."""
    times = lines["observed"].index
    figure, axes, x = canvas.time_chart(f"Forecasts of {label(node, 60)}", 3.3, times, canvas.WIDE)
    marker = "." if len(x) <= LEAST_STEPS else ""
    for name, values in lines.items():
        colour, width, order = _LOOKS[name]
        axes.plot(x, values, color=colour, lw=width, marker=marker, zorder=order, label=name)
    for rank, (level, (low, high)) in enumerate(bands.items(), 1):
        name = f"{level:g}% interval"
        axes.fill_between(x, low, high, color=canvas.BLUE, alpha=0.18 / rank, lw=0, label=name)
    if ahead is not None and ahead <= times[-1]:
        axes.axvspan(x[times >= ahead][0], x[-1], color=canvas.RULE, alpha=0.5, lw=0, zorder=0)
    axes.set_ylabel("load")
    canvas.legend(figure)
    return figure


def steps_shown(step: Duration) -> int:
    """How many a figure of forecasts starts with."""
    return max(math.ceil(WEEK / step.mean_seconds), LEAST_STEPS)


def plot_daily_errors(result: Results, node: str | None = None) -> Figure:
    """Each scored day's mean of forecast less observation; each step's, if steps are longer."""
    node = node or result.traced_node
    curves = result.curves(node)
    if curves["y"].isna().all():
        return canvas.Note("The node has no observation in the evaluation period.")
    errors = by_day(curves.sub(curves["y"], axis=0))
    figure, axes, x = canvas.time_chart(
        f"Mean error of {label(node)} by {period_of(result)}", 3.1, errors.index
    )
    marker = "." if len(x) <= LEAST_STEPS else ""
    for column, name in (("benchmark", "base forecast"), ("forecast", "final forecast")):
        colour = canvas.STRATEGY_COLOURS[column]
        axes.plot(x, errors[column], color=colour, lw=1.3, marker=marker, label=name)
    axes.axhline(0, color=canvas.MUTED, lw=0.8)
    axes.set_ylabel("forecast − observed")
    canvas.legend(figure)
    return figure


def by_day(values: pd.DataFrame) -> pd.DataFrame:
    """The mean over each local day. Steps of a day or more stay as they are."""
    return values.groupby(pd.DatetimeIndex(values.index).tz_localize(None).normalize()).mean()


def period_of(result: Results) -> str:
    """What `by_day` gives a row for."""
    return "day" if result.step.mean_seconds <= DAY else "step"


def _window(
    result: Results, y: "pd.Series[float]", start: dt.date | str | None, steps: int | None
) -> slice:
    if steps is None:
        steps = steps_shown(result.step)
    if steps < 1:
        raise InputError(f"steps must be at least 1, not {steps}.")
    if start is None:
        unobserved = int(y.iloc[result.warm_up :].notna().to_numpy()[::-1].argmax())
        stop = len(y) - unobserved
        return slice(max(stop - steps, result.warm_up), stop)
    later = result.times.tz_localize(None) >= pd.Timestamp(start).tz_localize(None)
    if not later.any():
        raise InputError(f"start = {start} is after the last forecast, for {result.times[-1]}.")
    return slice(int(later.argmax()), int(later.argmax()) + steps)
