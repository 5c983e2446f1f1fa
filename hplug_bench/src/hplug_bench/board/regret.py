"""The figure of every entry's regret on one task."""

import io
import warnings
from collections.abc import Collection, Sequence
from typing import Any

import matplotlib.style
import pandas as pd
from markupsafe import Markup
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from hplug_bench.board.entrants import MEAN
from hplug_bench.board.standings import TaskOutcome
from hplug_bench.board.tables import printable

POINTS = 120
COLOURS = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a3d9a"
DASHES = "-", "--", ":", "-."
# Text stays text: the browser draws it, and a dollar sign starts no formula.
_STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "hplug",
    "text.parse_math": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
}


def regret_curves(outcome: TaskOutcome) -> pd.DataFrame:
    """The running loss beyond the last oracle's, in percent of the plain mean's whole loss."""
    losses = outcome.losses
    beyond = losses[outcome.finishers].sub(losses[outcome.oracles[-1]], axis=0)
    return beyond.fillna(0).cumsum() * (100 / float(losses[MEAN].sum()))


def regret_svg(outcome: TaskOutcome, entries: Sequence[str], marked: Collection[str]) -> Markup:
    """An entry's place in `entries` gives its colour, which is thus the same on every task."""
    curves = regret_curves(outcome)
    curves = curves.iloc[:: -max(len(curves) // POINTS, 1)].iloc[::-1]
    times = pd.DatetimeIndex(curves.index).tz_localize(None)
    final = curves.iloc[-1].sort_values(ascending=False)
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = Figure(figsize=(6.4, 3.6))
        axes = figure.add_axes((0.1, 0.13, 0.66, 0.84))
        lines = []
        for entry in map(str, final.index):
            dash, colour = divmod(entries.index(entry), len(COLOURS))
            style: dict[str, Any] = {"color": COLOURS[colour], "ls": DASHES[dash % len(DASHES)]}
            if entry == MEAN:
                style = {"color": "#888888"}
            lines += axes.plot(times, curves[entry], lw=2.8 if entry in marked else 1.2, **style)
        # A few far worse than the rest would flatten the others.
        highest = curves.max()
        top = min(highest.max(), 2.5 * highest.quantile(0.6))
        bottom = min(curves.min().min(), 0)
        if top > bottom:
            axes.set_ylim(bottom - 0.04 * (top - bottom), top + 0.04 * (top - bottom))
        axes.axhline(0, color="black", lw=0.6)
        axes.set_ylabel("regret, % of the mean's loss")
        axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
        labels = [printable(str(entry)) for entry in final.index]
        axes.legend(
            lines,
            labels,
            loc="upper left",
            bbox_to_anchor=(1, 1.03),
            frameon=False,
            labelspacing=0.3,
        )
        buffer = io.StringIO()
        metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure.savefig(buffer, format="svg", metadata=metadata, bbox_inches="tight")
    svg = buffer.getvalue()
    return Markup(svg[svg.index("<svg") :])  # matplotlib escapes every text that it writes.
