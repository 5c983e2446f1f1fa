"""The picture at the top of the live page."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from hplug_operations.outputs.plot import ORANGE, draw_node


def draw_curve(
    forecast: pd.DataFrame,
    past: "pd.Series[float]",
    temperature: "pd.Series[float] | None",
    unit: str | None,
) -> Figure:
    """A node's forecast with its band, and under it the temperature that is expected."""
    figure = Figure(figsize=(5.1, 3.1 if temperature is None else 4.1), layout="constrained")
    heights = [3] if temperature is None else [3, 1]
    panels: Any = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)
    load = panels[0, 0]
    draw_node(load, forecast, past, is_large=False)
    load.set_ylabel(unit or "load", size=8, parse_math=False)
    figure.legend(loc="outside upper left", ncols=4, frameon=False, fontsize=8)
    if temperature is not None:
        weather = panels[1, 0]
        weather.plot(temperature.index, temperature, color=ORANGE, linewidth=1.6)
        weather.set_ylabel("°C", size=8)
        weather.spines[["top", "right", "left"]].set_visible(False)
        weather.tick_params(length=0, labelsize=8)
        weather.grid(color=load.get_xgridlines()[0].get_color())
    return figure
