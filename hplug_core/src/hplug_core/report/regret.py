"""Cumulative regret against the constant weights that would have done best."""

import attrs
import numpy as np
from matplotlib.figure import Figure

from hplug_core.protocols import Array, Indices
from hplug_core.report import canvas
from hplug_core.report.wording import label
from hplug_core.results.results import Results
from hplug_core.rules import hindsight

MOST_NODES = 200
MOST_STEPS = 6000
STEPS_PER_NODE = 4
"""With fewer steps for each weight, an oracle would only interpolate the observations."""
RADIUS = 2.0
POINTS = 300
ORACLE_COLOURS = (canvas.ORANGE, canvas.PINK, canvas.GREEN, canvas.INK)


@attrs.frozen
class Reach:
    """How many nodes the oracles combine, and how many of the scored steps they are fitted to."""

    nodes: int
    steps: int

    @classmethod
    def of(cls, result: Results) -> "Reach":
        steps = min(len(result.times) - result.warm_up, MOST_STEPS)
        return cls(min(result.hierarchy.size, MOST_NODES, max(steps // STEPS_PER_NODE, 1)), steps)


def plot_regret(result: Results, node: str | None = None) -> Figure:
    """A node's regret against the best base forecast, and the best constant mixes of them.

    The mixes are convex, in the L1 ball of radius 2, and linear. A large hierarchy lends only its
    first 200 nodes, which are the coarsest.
    """
    node = node or result.traced_node
    y, forecast = (_scored(result, column, [node])[:, 0] for column in ("y", "forecast"))
    if np.isnan(y).all():
        return canvas.Note("The node has no observation in the evaluation period.")
    experts = list(dict.fromkeys([node, *result.hierarchy.ids]))[: Reach.of(result).nodes]
    x = _scored(result, "benchmark", experts)
    rows = _sample(np.flatnonzero(~np.isnan(y)))
    sampled_x, sampled_y = x[rows], y[rows]
    oracles = {
        "best expert": hindsight.best_expert(sampled_x, sampled_y),
        "best convex": hindsight.best_convex(sampled_x, sampled_y),
        f"best in L1 ball of radius {RADIUS:g}": hindsight.best_in_ball(
            sampled_x, sampled_y, RADIUS
        ),
        "best linear": hindsight.best_linear(sampled_x, sampled_y),
    }
    regrets = {name: (y - forecast) ** 2 - (y - x @ u) ** 2 for name, u in oracles.items()}
    colours = dict(zip(oracles, ORACLE_COLOURS, strict=True))
    return _plot(result, regrets, colours, f"Regret of {label(node)} against each oracle")


def plot_coherent_regret(result: Results) -> Figure:
    """The strategies' regret, summed over nodes, against the best constant coherent linear map.

    A large hierarchy is cut down to its first 200 nodes, which are the coarsest.
    """
    count = Reach.of(result).nodes
    nodes = list(result.hierarchy.ids[:count])
    y, x, forecast = (_scored(result, column, nodes) for column in ("y", "benchmark", "forecast"))
    missing = np.isnan(y)
    if missing.all():
        return canvas.Note("There is no observation in the evaluation period.")
    # Among many nodes some observation is nearly always missing, so such steps cannot be dropped.
    filled = np.where(missing, forecast, y)
    rows = _sample(np.flatnonzero(~missing.all(axis=1)))
    # S Sᵀ spans the same coherent space as S, with no column for each of many leaves.
    summing = result.hierarchy.summing[:count]
    weights = hindsight.best_coherent(x[rows], filled[rows], (summing @ summing.T).toarray())
    best = np.nansum((y - x @ weights.T) ** 2, axis=1)
    regrets = {
        strategy: np.nansum((y - _scored(result, strategy, nodes)) ** 2, axis=1) - best
        for strategy in ("benchmark", "projection", "forecast")
    }
    size = result.hierarchy.size
    scope = "all nodes" if count == size else f"{count} of {size:,} nodes"
    return _plot(result, regrets, canvas.STRATEGY_COLOURS, f"Regret of {scope}, by strategy")


def _plot(
    result: Results, regrets: dict[str, Array], colours: dict[str, str], title: str
) -> Figure:
    times = result.times[result.warm_up :]
    kept = np.linspace(0, len(times) - 1, min(len(times), POINTS)).round().astype(int)
    figure, axes, x = canvas.time_chart(title, 3.3, times[kept])
    for position, (name, instant) in enumerate(regrets.items()):
        # The first two often coincide, and dashes let both be seen.
        style = "--" if position == 1 else "-"
        axes.plot(x, np.nancumsum(instant)[kept], style, color=colours[name], lw=1.4, label=name)
    axes.axhline(0, color=canvas.MUTED, lw=0.8)
    canvas.legend(figure, 2 if len(regrets) > 3 else 3)
    return figure


def _scored(result: Results, column: str, nodes: list[str]) -> Array:
    return result.wide(column, nodes).to_numpy()[result.warm_up :]


def _sample(steps: Indices) -> Indices:
    """At random, since a regular stride could fall on the same slot of every day."""
    return np.random.default_rng(0).choice(steps, min(len(steps), MOST_STEPS), replace=False)
