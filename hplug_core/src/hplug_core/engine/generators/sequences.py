"""Running the generators that read a whole history and forecast a whole horizon."""

import time
from collections.abc import Sequence

import attrs
import numpy as np

from hplug_core.conditions.variables import LOAD, Variable
from hplug_core.engine.cache import ForecastCache
from hplug_core.engine.context import Context
from hplug_core.engine.generators.tasks import Past
from hplug_core.errors import PluginError, counted
from hplug_core.plugins.component import Component
from hplug_core.protocols import Array, History, Indices, SequenceGenerator
from hplug_core.runtime.notices import notify
from hplug_core.runtime.progress import track
from hplug_core.time.lanes import Rows
from hplug_core.time.timeline import Timeline

TRAINING_DAYS = 42
"""The end of the training period that is forecast, for the rule and the intervals to start from."""
_LONG_SECONDS = 60


@attrs.frozen(eq=False)
class SequenceTask:
    """All that one call of a sequence generator depends on."""

    generator: Component[SequenceGenerator]
    history: History
    horizon: int
    levels: tuple[float, ...]


@attrs.frozen
class _SequenceIssue:
    """One issue that a sequence generator is run for: from after `cutoff` up to step `stop`."""

    issued: int
    cutoff: int
    stop: int


def context_of(generator: Component[SequenceGenerator], timeline: Timeline) -> int:
    """The most steps of history that it reads."""
    context = generator.capabilities.context
    if isinstance(context, str):
        with generator.blamed():
            context = timeline.steps(context)
    if not isinstance(context, int) or context < 1:
        raise PluginError(f"The {generator.entry} must have a context of at least one step.")
    return context


@attrs.define(eq=False)
class SequenceForecasts:
    """One generator's variables, and its forecasts that reach past the last step."""

    variables: dict[str, Variable]
    made: dict[int, Array]  # (horizon, nodes, 1 + levels), by issue time

    def forecast(
        self,
        generator: Component[SequenceGenerator],
        past: Past,
        rows: Rows,
        context: Context,
    ) -> Array:
        """The forecast and any quantiles: (rows, nodes, 1 + levels), NaN early in training."""
        timeline = past.outlook.timeline
        day, season = timeline.calendar.slots, timeline.steps(timeline.season)
        least_history = min(2 * season, timeline.training // 2)
        earliest = max(timeline.training - TRAINING_DAYS * day, least_history)
        calls, call_of_row = _calls(timeline, rows)
        wanted = [number for number, call in enumerate(calls) if call.cutoff + 1 >= earliest]
        forecasts = np.full(
            (len(rows), past.load.shape[1], 1 + len(context.quantile_levels)), np.nan
        )
        still_needed = {}
        for done, number in enumerate(track(wanted, generator.entry.name, len(wanted))):
            call, started = calls[number], time.perf_counter()
            values, is_final = self.made.get(call.issued), True
            if values is None:
                history, is_final = self._history(generator, past, call)
                horizon = call.stop - call.cutoff - 1
                task = SequenceTask(generator, history, horizon, context.quantile_levels)
                values = _run(task, context.cache)
            if is_final and call.stop > past.steps.stop:
                still_needed[call.issued] = values
            served = call_of_row == number
            forecasts[served] = values[rows.targets[served] - call.cutoff - 1]
            seconds = (time.perf_counter() - started) * len(wanted)
            if done == 1 and seconds > _LONG_SECONDS:  # The first call may have loaded the model.
                notify(
                    f'"{generator.entry.name}" has {counted(len(wanted), "issue")} to forecast, '
                    f"which will take about {counted(round(seconds / 60), 'minute')}."
                )
        self.made = still_needed
        return forecasts

    def _history(
        self, generator: Component[SequenceGenerator], past: Past, call: _SequenceIssue
    ) -> tuple[History, bool]:
        """Also whether all that is known ahead has come. If not, its last day is repeated."""
        timeline, end = past.outlook.timeline, past.steps.stop
        day = timeline.calendar.slots
        lengthened = attrs.evolve(timeline, delay=call.stop - call.cutoff)
        outlook = attrs.evolve(past.outlook, timeline=lengthened)
        first = max(call.cutoff + 1 - context_of(generator, timeline), 0)
        before = np.arange(first, call.cutoff + 1)
        after = np.arange(call.cutoff + 1, call.stop)
        known = Rows(before, before, np.full(len(before), call.issued))
        earlier = _as_forecast_then(timeline, call, before) if past.learns_from_runs else None
        ahead = Rows(after, np.full(len(after), call.cutoff), np.full(len(after), call.issued))
        last_day = end - day + (after - end) % day
        repeated = attrs.evolve(ahead, targets=np.where(after < end, after, last_day))

        def by_node(variable: Variable, rows: Rows, foreseen: Rows | None) -> Array:
            values = outlook.with_hindsight(rows is known).values(variable, rows, foreseen)
            return np.array(outlook.of_nodes(variable, values, past.load.shape[1]), order="C")

        history, future, is_final = {}, {}, True
        for name, variable in self.variables.items():
            if variable.source == LOAD:
                continue
            history[name] = by_node(variable, known, earlier)
            if variable.before is None:
                is_given = (variable.source, variable.half_life) in outlook.past
                is_given &= variable.source not in outlook.runs
                future[name] = by_node(variable, repeated if is_given else ahead, ahead)
                is_final &= not is_given or call.stop <= end
        return History(
            load=past.load[before - past.origin].T.copy(),
            observed=past.known[before - past.origin].T.copy(),
            past=history,
            future=future,
            step_seconds=timeline.grid.step.mean_seconds,
        ), is_final


def _as_forecast_then(timeline: Timeline, call: _SequenceIssue, steps: Indices) -> Rows:
    """Past steps as earlier calls like this one forecast them, for a model that reads runs."""
    stride = min(timeline.calendar.slots, call.stop - call.cutoff - 1)
    cutoffs = call.cutoff - stride * ((call.cutoff - steps) // stride + 1)
    starts = timeline.grid.seconds_at(np.r_[cutoffs, call.cutoff] + 1)
    return Rows(steps, cutoffs, call.issued + starts[:-1] - starts[-1])


def _calls(timeline: Timeline, rows: Rows) -> tuple[Sequence[_SequenceIssue], Indices]:
    """The calls that the rows need, and which is each row's.

    Under a fixed delay every step is an issue, so only the first of each day is run, a day further.
    """
    if not len(rows):
        return [], np.empty(0, np.intp)
    if timeline.schedule:
        issued, call_of = np.unique(rows.issued, return_inverse=True)
        issues = timeline.issues(int(rows.targets.min()), int(rows.targets.max()) + 1)
        issues = issues[np.searchsorted(issues.issued, issued)]
        cutoffs, stops = issues.cutoffs, issues.stops
    else:
        day = timeline.calendar.slots
        cutoffs, call_of = np.unique((rows.cutoffs + 1) // day * day - 1, return_inverse=True)
        issued, stops = timeline.grid.seconds_at(cutoffs + 1), cutoffs + timeline.delay + day
    return [
        _SequenceIssue(*call) for call in np.column_stack([issued, cutoffs, stops]).tolist()
    ], call_of


def _run(task: SequenceTask, cache: ForecastCache | None) -> Array:
    component, history, horizon = task.generator, task.history, task.horizon
    values = np.full((len(history.load), horizon, 1 + len(task.levels)), np.nan)
    key = cache.key(task) if cache else None
    if cache and key and (kept := cache.get(key)) is not None:
        return kept.reshape(values.shape).swapaxes(0, 1)
    with_quantiles = component.capabilities.forecast_with_quantiles
    with component.blamed() as generator:
        if task.levels and with_quantiles:
            forecasts, quantiles = with_quantiles(history, horizon, np.array(task.levels))
            values[:, :, 1:] = component.checked(quantiles, values[:, :, 1:].shape, "quantiles")
        else:
            forecasts = generator.forecast(history, horizon)
    forecasts = component.shaped(forecasts, values.shape[:2], "forecasts")
    asleep = np.isnan(forecasts) & component.capabilities.sleeps
    component.checked(np.where(asleep, 0, forecasts), values.shape[:2], "forecasts")
    values[:, :, 0] = forecasts
    if cache and key:
        cache.put(key, values)
    return values.swapaxes(0, 1)
