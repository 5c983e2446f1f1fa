"""Running the generators that read a whole history and forecast a whole horizon."""

import time
from collections.abc import Sequence

import attrs
import numpy as np

from hplug_core.conditions.variables import LOAD, Variable
from hplug_core.engine.cache import ForecastCache
from hplug_core.engine.generators.models import Past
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
    generator: Component[SequenceGenerator]
    history: History
    horizon: int


@attrs.frozen
class _Call:
    issued: int
    cutoff: int
    stop: int


def context_of(generator: Component[SequenceGenerator]) -> int:
    context = generator.capabilities.context
    if not isinstance(context, int) or context < 1:
        raise PluginError(f"The {generator.entry} must have a context of at least one step.")
    return context


@attrs.define(eq=False)
class SequenceForecasts:
    """One generator's variables, and its forecasts that reach past the last step."""

    variables: dict[str, Variable]
    made: dict[int, Array]  # (horizon, nodes), by issue time

    def forecast(
        self,
        generator: Component[SequenceGenerator],
        past: Past,
        rows: Rows,
        cache: ForecastCache | None,
    ) -> Array:
        """(rows, nodes), NaN early in the training period."""
        timeline, result = past.outlook.timeline, np.full((len(rows), past.load.shape[1]), np.nan)
        day, season = timeline.calendar.slots, timeline.steps(timeline.season)
        earliest = max(
            timeline.training - TRAINING_DAYS * day, min(2 * season, timeline.training // 2)
        )
        calls, call_of = _calls(timeline, rows)
        wanted = [number for number, call in enumerate(calls) if call.cutoff + 1 >= earliest]
        order = np.argsort(call_of, kind="stable")
        edges, made = np.searchsorted(call_of[order], np.arange(len(calls) + 1)), {}
        for done, number in enumerate(track(wanted, generator.entry.name, len(wanted))):
            call, start = calls[number], time.perf_counter()
            values, is_final = self.made.get(call.issued), True
            if values is None:
                history, is_final = self._history(generator, past, call)
                values = _run(SequenceTask(generator, history, call.stop - call.cutoff - 1), cache)
            if is_final and call.stop > past.steps.stop:
                made[call.issued] = values
            own = order[edges[number] : edges[number + 1]]
            result[own] = values[rows.targets[own] - call.cutoff - 1]
            # The first call may have loaded the model.
            if (
                done == 1
                and (seconds := (time.perf_counter() - start) * len(wanted)) > _LONG_SECONDS
            ):
                notify(
                    f'"{generator.entry.name}" has {counted(len(wanted), "issue")} to forecast, '
                    f"which will take about {counted(round(seconds / 60), 'minute')}."
                )
        self.made = made
        return result

    def _history(
        self, generator: Component[SequenceGenerator], past: Past, call: _Call
    ) -> tuple[History, bool]:
        """Also whether all that is known ahead has come. If not, its last day is repeated."""
        timeline, nodes, end = past.outlook.timeline, range(past.load.shape[1]), past.steps.stop
        day, first = timeline.calendar.slots, max(call.cutoff + 1 - context_of(generator), 0)
        outlook = attrs.evolve(
            past.outlook, timeline=attrs.evolve(timeline, delay=call.stop - call.cutoff)
        )
        before, after = np.arange(first, call.cutoff + 1), np.arange(call.cutoff + 1, call.stop)
        known = Rows(before, before, np.full(len(before), call.issued))
        # As a model that learns from runs does, it sees the past as it was forecast.
        stride = min(day, call.stop - call.cutoff - 1)
        cutoffs = call.cutoff - stride * ((call.cutoff - before) // stride + 1)
        starts = timeline.grid.seconds_at(np.r_[cutoffs, call.cutoff] + 1)
        earlier = Rows(before, cutoffs, call.issued + starts[:-1] - starts[-1])
        ahead = Rows(after, *(np.full(len(after), value) for value in (call.cutoff, call.issued)))
        repeated = attrs.evolve(
            ahead, targets=np.where(after < end, after, end - day + (after - end) % day)
        )

        def by_node(variable: Variable, rows: Rows, foreseen: Rows | None) -> Array:
            values = outlook.values(variable, rows, foreseen)
            return np.array([outlook.of_node(variable, values, node) for node in nodes])

        history, future, is_final = {}, {}, True
        for name, variable in self.variables.items():
            if variable.source == LOAD:
                continue
            history[name] = by_node(variable, known, earlier if past.learns_from_runs else None)
            if variable.before is None:
                is_given = (variable.source, variable.half_life) in outlook.past
                is_given &= variable.source not in outlook.runs
                future[name] = by_node(variable, repeated if is_given else ahead, ahead)
                is_final &= not is_given or call.stop <= end
        steps = before - past.origin
        load, observed = past.load[steps].T.copy(), past.known[steps].T.copy()
        step = timeline.grid.step.mean_seconds
        return History(
            load=load, observed=observed, past=history, future=future, step_seconds=step
        ), is_final


def _calls(timeline: Timeline, rows: Rows) -> tuple[Sequence[_Call], Indices]:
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
    return [_Call(*call) for call in np.column_stack([issued, cutoffs, stops]).tolist()], call_of


def _run(task: SequenceTask, cache: ForecastCache | None) -> Array:
    shape = (len(task.history.load), task.horizon)
    key = cache.key(task) if cache else None
    if cache and key and (kept := cache.get(key)) is not None:
        return kept.reshape(shape).T
    with task.generator.blamed() as generator:
        values = task.generator.checked(
            generator.forecast(task.history, task.horizon), shape, "forecasts"
        )
    if cache and key:
        cache.put(key, values)
    return values.T
