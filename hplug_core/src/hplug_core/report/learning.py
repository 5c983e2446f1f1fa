"""What the rule learned: its weights, and the calibration's choice."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from hplug_core.report import canvas
from hplug_core.report.wording import label, labels, setting
from hplug_core.results.results import Results

MOST_NAMED = 6
MOST_UNNAMED = 40
MOST_TICKS = 12


def plot_weights(result: Results) -> Figure:
    """The total's weights over time, in original units. The largest are named."""
    if not result.has_weights:
        return canvas.Note("A joint rule keeps its weights to itself.")
    weights = result.weights
    order = np.argsort(-weights.abs().mean().to_numpy(), kind="stable")
    named, rest = order[:MOST_NAMED], order[MOST_NAMED : MOST_NAMED + MOST_UNNAMED]
    figure, axes, x = canvas.time_chart(
        f"Weights of {label(result.traced_node)}", 3.6, weights.index
    )
    marker = "." if len(x) < 10 else ""
    for (name, values), colour in zip(weights.iloc[:, named].items(), canvas.PALETTE, strict=False):
        axes.plot(x, values, color=colour, lw=1.4, marker=marker, zorder=3, label=name)
    if len(rest):
        name = f"next {len(rest)} of {len(order):,}"
        axes.plot(x, weights.iloc[:, rest], color=canvas.FAINT, lw=0.6, label=name)
    # Left to itself, matplotlib hides a feature whose name starts with _.
    canvas.legend(figure, 2, axes.lines[: len(named) + 1])
    return figure


def plot_calibration(result: Results) -> Figure:
    """The candidate that the online calibration chose at each step."""
    candidates = result.candidates
    if len(candidates) == 1:
        return canvas.Note("The rule has one setting, so nothing was calibrated.")
    names = pd.Index([", ".join(map(_brief, row)) for row in candidates.itertuples(index=False)])
    choice = result.choices.to_numpy()
    changes = np.unique(np.r_[0, np.flatnonzero(np.diff(choice)) + 1, len(choice) - 1])
    figure, axes, x = canvas.time_chart(
        f"Calibrated {label(', '.join(candidates.columns), 30)}", 3.6, result.times
    )
    axes.step(x[changes], choice[changes], where="post", color=canvas.BLUE, label="in use")
    if result.warm_up:
        axes.axvspan(x[0], x[result.warm_up], color=canvas.RULE, alpha=0.6, lw=0, label="warm-up")
    ticks = np.unique(np.linspace(0, len(names) - 1, MOST_TICKS).round().astype(int))
    axes.set_yticks(ticks, labels(names[ticks], 24))
    axes.set_ylim(-0.5, len(names) - 0.5)
    canvas.legend(figure)
    return figure


def _brief(value: object) -> str:
    if isinstance(value, float):
        return "–" if np.isnan(value) else f"{value:.5g}"
    return setting(value)
