"""What the rule was given: the standardization of its features, and the cleaning of the data."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from hplug_core.protocols import Array
from hplug_core.report import canvas
from hplug_core.report.wording import label
from hplug_core.results.results import Results

MOST_FEATURES = 200
ROUNDING = 1e-10
_COUNT_NAMES = {"missing_observations": "observations not scored"}
"""Keys of the cleaning counts that do not explain themselves."""


def plot_standardization(result: Results) -> Figure:
    """The magnitudes of the total's target and features, before and after standardization."""
    if not result.has_features:
        return canvas.Note("A joint rule keeps its features to itself.")
    samples = result.standardization
    quantiles = {}
    for stage in ("before", "after"):
        features = _some(getattr(samples, stage))
        for name, values in (("target", samples.target[stage]), ("features", features)):
            sizes = np.abs(values.to_numpy())
            if (sizes := sizes[sizes > ROUNDING * np.nanmax(sizes, initial=0)]).size:
                quantiles[name, stage] = np.quantile(sizes, [0.05, 0.25, 0.5, 0.75, 1])
    if not quantiles:
        return canvas.Note("The node's target and features are zero throughout.")
    figure, axes = canvas.chart(f"Scales at {label(result.traced_node)}", 2.7)
    colours = [canvas.ORANGE if stage == "before" else canvas.BLUE for _, stage in quantiles]
    names = [", ".join(key) for key in quantiles]
    canvas.spreads(axes, names, np.transpose(list(quantiles.values())), colours)
    canvas.log_axis(axes)
    axes.set_xlabel("absolute value")
    return figure


def plot_correlations(result: Results) -> Figure:
    """The correlation of the total's features, before and after standardization."""
    if not result.has_features:
        return canvas.Note("A joint rule keeps its features to itself.")
    samples = result.standardization
    figure, both = canvas.panels(canvas.HALF, 2.7, 2)
    for axes, stage in zip(both, ("before", "after"), strict=True):
        matrix = _correlation(_some(getattr(samples, stage)).to_numpy())
        image = axes.imshow(matrix, cmap="RdBu", vmin=-1, vmax=1, interpolation="none")
        axes.set(xticks=[], yticks=[])
        axes.spines[:].set(visible=True, color=canvas.RULE)
        off = np.abs(matrix[~np.eye(len(matrix), dtype=bool)])
        canvas.title(axes, f"{stage.capitalize()}: mean |r| = {off.sum() / max(off.size, 1):.2f}")
        shown, count = len(matrix), samples.before.shape[1]
        axes.set_xlabel(f"{shown} of {count:,} features" if shown < count else f"{count} features")
    bar = figure.colorbar(image, ax=both, ticks=[-1, 0, 1], shrink=0.7, aspect=16)
    bar.ax.tick_params(length=0, labelsize=canvas.FONT, labelcolor=canvas.MUTED)
    bar.ax.spines[:].set_visible(False)
    return figure


def plot_cleaning(result: Results) -> Figure:
    """How many meters, readings and forecasts were dropped, filled in or replaced."""
    counts = cleaning_counts(result)
    if not counts:
        return canvas.Note("Nothing was dropped, filled in or replaced.")
    figure, axes = canvas.chart("What cleaning did", 0.9 + 0.3 * len(counts))
    canvas.rows(axes, list(counts), 40)
    sizes = list(counts.values())
    canvas.bars(axes, sizes, [f"{size:,}" for size in sizes], max(sizes), canvas.SKY)
    return figure


def cleaning_counts(result: Results) -> dict[str, int]:
    """The counts that are not zero, under names in words."""
    counts = dict(result.cleaning)
    del counts["meters"]
    for key, meters in counts.pop("dropped_meters").items():
        counts[f"meters dropped by {key}"] = len(meters)
    counts["base forecasts replaced"] = sum(counts.pop("replaced_forecasts").values())
    return {
        _COUNT_NAMES.get(key, key if " " in key else key.replace("_", " ")): count
        for key, count in counts.items()
        if count
    }


def _some(features: pd.DataFrame) -> pd.DataFrame:
    """Evenly spaced features, where there are too many to see."""
    count = features.shape[1]
    return features.iloc[:, np.linspace(0, count - 1, min(count, MOST_FEATURES)).astype(int)]


def _correlation(features: Array) -> Array:
    """A constant feature is correlated with nothing."""
    centred = features - features.mean(axis=0)
    norms = np.linalg.norm(centred, axis=0)
    varies = norms > 1e-12 * np.linalg.norm(features, axis=0)
    unit = np.divide(centred, norms, out=np.zeros_like(centred), where=varies)
    return np.asarray(unit.T @ unit)
