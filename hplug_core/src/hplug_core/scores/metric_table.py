"""Calling a study's metrics on each strategy and level."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import attrs
import numpy as np
import pandas as pd

from hplug_core.errors import PluginError
from hplug_core.forecasts.outputs import STRATEGIES
from hplug_core.plugins.component import Component
from hplug_core.protocols import Array, Metric, Outcome
from hplug_core.scores.scorecard import Scorecard

_ADDED_LATER = (
    "days_ahead",
    "variant",
    "group",
    "gain_low",
    "gain_high",
    "p_value",
    "gain_on_first",
    "p_on_first",
)
"""The columns that a schedule and a comparison add to a table of scores."""


def metric_scores(
    card: Scorecard,
    metrics: Sequence[Component[Metric]],
    levels: Sequence[float],
    history: Array,
    training_steps: int,
) -> pd.DataFrame:
    """The metrics' columns for the rows of `Scorecard.strategies`. `levels` are the quantiles'."""
    table, issued = card.strategies(), card.scored
    outputs = issued.outputs
    days = card.grid.days_of(card.grid.seconds_at(np.arange(len(history)))).astype("M8[D]")
    results: list[dict[tuple[str, str], dict[str, float]]] = [{} for _ in metrics]
    for level, nodes in card.sets.items():
        final = Outcome(
            y=outputs.y[:, nodes],
            forecast=outputs.forecast[:, nodes],
            quantiles=outputs.quantiles[:, :, nodes].transpose(0, 2, 1),
            levels=np.array(levels, dtype=float),
            targets=issued.rows.targets,
            cutoffs=issued.rows.cutoffs,
            history=history[:, nodes],
            history_days=days,
            training_steps=training_steps,
            step_seconds=card.grid.step.mean_seconds,
        )
        for strategy in STRATEGIES:
            outcome = final
            if strategy != "forecast":
                outcome = without_quantiles(final, getattr(outputs, strategy)[:, nodes])
            for metric, result in zip(metrics, results, strict=True):
                if len(outcome.levels) or not metric.capabilities.needs_quantiles:
                    result[strategy, level] = _columns(metric, outcome)
    usual = table.columns
    for result in results:
        columns = pd.DataFrame(list(result.values()), pd.MultiIndex.from_tuples(list(result)))
        table = table.join(_named_apart(columns, table), ["strategy", "level"])
    return table.drop(columns=usual)


def without_quantiles(outcome: Outcome, forecast: Array) -> Outcome:
    """The outcome of another strategy. Only the final forecast has quantiles."""
    return attrs.evolve(
        outcome, forecast=forecast, quantiles=outcome.quantiles[:, :, :0], levels=outcome.levels[:0]
    )


def as_numbers(result: Any) -> dict[str, Any] | None:
    """A metric's result by the endings of its columns' names, or None if it is malformed."""
    if isinstance(result, Real):
        return {"": result}
    if isinstance(result, Mapping) and all(isinstance(value, Real) for value in result.values()):
        return {f"_{key}": value for key, value in result.items()}
    return None


def _columns(metric: Component[Metric], outcome: Outcome) -> dict[str, float]:
    with metric.blamed() as instance:
        result = instance.score(outcome)
    if (numbers := as_numbers(result)) is None:
        raise PluginError(
            f"The {metric.entry} gave {type(result).__name__}. "
            "It must give one number, or a dict with one number for each column."
        )
    name = metric.entry.name.replace(":", ".").rpartition(".")[2]
    return {name + ending: value for ending, value in numbers.items()}


def _named_apart(columns: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """Number the names that are taken: mase, mase-2."""
    taken = {*table.columns, *_ADDED_LATER}
    names = []
    for name in columns:
        options = (name if n == 1 else f"{name}-{n}" for n in range(1, len(taken) + 2))
        names.append(next(option for option in options if option not in taken))
    return columns.set_axis(names, axis=1)
