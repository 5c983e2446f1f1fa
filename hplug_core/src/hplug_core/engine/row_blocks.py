"""Making the rows that plugins see, and keeping the past that later rows will read."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from hplug_core.engine.context import Context
from hplug_core.engine.stage import Block, Stretch
from hplug_core.errors import PluginError, listing
from hplug_core.plugins.component import Component
from hplug_core.protocols import Array, Fitted
from hplug_core.rows import RowBlock, Training
from hplug_core.time.duration import HOUR
from hplug_core.time.lanes import Lane

BEFORE_ANY_STEP = {"errors": 0.0, "means": np.nan}
"""What can be looked back on, and its value where the lane has not run."""


def rows_of(context: Context, stretch: Stretch, forecast: Array) -> RowBlock:
    """The stretch's rows, with its base forecasts' errors as their past."""
    rows, timeline = stretch.rows, context.timeline
    steps_ahead = rows.targets - rows.cutoffs
    return RowBlock(
        filled=stretch.base,
        asleep=stretch.asleep,
        quantiles=stretch.quantiles,
        forecast=forecast,
        variables=stretch.variables,
        slots=timeline.calendar.slot_at(rows.targets),
        leads=steps_ahead * timeline.grid.step.mean_seconds / HOUR,
        steps_ahead=steps_ahead,
        cutoffs=rows.cutoffs - stretch.steps.stop,
        past={"errors": stretch.errors},
        look_back={},
    )


def start_state(
    context: Context, component: Component[Any], training: Training, *more: Any
) -> Fitted:
    """The state of a plugin that sees rows, once it has seen the training period."""
    with component.blamed() as plugin:
        state = plugin.start(context.hierarchy, context.expert_names, training.scale(), *more)
        if not isinstance(state, dict):
            raise PluginError(f"The {component.entry} must return a dict from start().")
        if component.capabilities.prepare:
            component.capabilities.prepare(state, training)
    return state


def no_rows(components: Sequence[Component[Any]], training: Training, lane: Lane) -> RowBlock:
    """What is kept before the first row: a blank past, as long as any of the plugins asks."""
    look_back: dict[str, int] = {}
    for component in components:
        for name, steps in _asked_past(component, training).items():
            look_back[name] = max(steps, look_back.get(name, 0))
    nodes = training.y.shape[1]
    past = {
        name: np.full((lane.lead + steps, nodes), BEFORE_ANY_STEP[name])
        for name, steps in look_back.items()
    }
    return attrs.evolve(_copied(training.rows[:0]), past=past, look_back=look_back)


def followed_by(kept: RowBlock, context: Context, block: Block) -> RowBlock:
    """The kept rows and then the block's, with the past up to the block's last step."""
    inputs, outputs = block.inputs, block.outputs
    new = rows_of(context, inputs, outputs.forecast)
    past = {}
    for name, earlier in kept.past.items():
        if name == "errors":
            latest = inputs.errors.copy()
            latest[new.targets] = np.where(inputs.seen, inputs.y - outputs.forecast, 0)
        else:
            latest = np.full(inputs.errors.shape, np.nan)
            latest[new.targets] = outputs.benchmark
        past[name] = _joined(earlier, latest)
    return RowBlock(
        filled=_joined(kept.filled, new.filled),
        asleep=_joined(kept.asleep, new.asleep),
        quantiles=_joined(kept.quantiles, new.quantiles),
        forecast=_joined(kept.forecast, new.forecast),
        variables={
            name: _joined(kept.variables[name], new.variables[name]) for name in new.variables
        },
        slots=_joined(kept.slots, new.slots),
        leads=_joined(kept.leads, new.leads),
        steps_ahead=_joined(kept.steps_ahead, new.steps_ahead),
        cutoffs=_joined(kept.cutoffs - len(inputs.steps), new.cutoffs),
        past=past,
        look_back=kept.look_back,
    )


def last_rows(rows: RowBlock, count: int, lane: Lane) -> RowBlock:
    """This many rows, with the past that they and the lane's next rows can read."""
    kept = _copied(rows[max(len(rows) - count, 0) :])
    oldest_cutoff = kept.cutoffs.min(initial=-lane.lead)
    past = {
        name: rows.past[name][oldest_cutoff - steps :].copy()
        for name, steps in rows.look_back.items()
    }
    return attrs.evolve(kept, past=past)


def _asked_past(component: Component[Any], training: Training) -> Mapping[str, int]:
    look_back = component.capabilities.look_back
    with component.blamed():
        asked = dict(look_back(training)) if look_back else {}
        is_valid = all(name in BEFORE_ANY_STEP and steps >= 1 for name, steps in asked.items())
    if not is_valid:
        raise PluginError(
            f"The {component.entry} must look back a step or more on {listing(BEFORE_ANY_STEP)}, "
            f"not {asked}."
        )
    return {name: int(steps) for name, steps in asked.items()}


def _joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Every candidate is shown the same rows, so none may write to them."""
    joined = np.concatenate([first, second])
    joined.flags.writeable = False
    return joined


def _copied(rows: RowBlock) -> RowBlock:
    """A slice would keep the whole of a long block in memory."""
    variables = {name: values.copy() for name, values in rows.variables.items()}
    return attrs.evolve(
        rows,
        filled=rows.filled.copy(),
        asleep=rows.asleep.copy(),
        quantiles=rows.quantiles.copy(),
        forecast=rows.forecast.copy(),
        variables=variables,
    )
