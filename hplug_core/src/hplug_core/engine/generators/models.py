"""The generators' models for every node in a band of lanes."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import attrs
import numpy as np

from hplug_core.conditions.conditions import Outlook
from hplug_core.conditions.variables import LOAD, Variable
from hplug_core.engine.context import Context
from hplug_core.engine.generators.fitting import (
    IN_SAMPLE,
    LEAST_ROWS,
    UNASKED,
    Models,
    NodeTask,
    View,
    run_nodes,
)
from hplug_core.engine.generators.refits import Epochs
from hplug_core.errors import InputError, PluginError
from hplug_core.plugins.component import Component
from hplug_core.plugins.discovery import is_sequence_generator
from hplug_core.protocols import Array, Mask, Setting
from hplug_core.runtime.progress import track
from hplug_core.time.lanes import Band, Rows
from hplug_core.time.timeline import Timeline

_STEPS_FOR_THREADS = 1000
"""Fewer forecasts than this are mostly Python, where threads only contend for its lock."""
_VALUES_TOGETHER = 200_000
"""Up to this many of those, over all nodes, have their variables computed for all nodes at once."""
_ROWS_IN_CACHE = 256


@attrs.frozen(eq=False)
class Past:
    """All that models may be shown: the kept window, followed by the new `steps`."""

    steps: range
    load: Array  # (steps, nodes)
    known: Mask
    outlook: Outlook
    learns_from_runs: bool

    @property
    def origin(self) -> int:
        return self.steps.stop - len(self.load)


@attrs.frozen(eq=False)
class _Sight:
    """What a `View` is for every node."""

    rows: Rows
    foreseen: Rows | None
    """The same rows with their own cutoffs, if they read the weather as it was forecast."""
    epochs: np.ndarray


@attrs.define(eq=False)
class BandModels:
    band: Band
    variables: list[dict[str, Variable]]  # per generator
    models: list[Models]  # per node, then per generator

    def reach(self, lead: int) -> int:
        return max((v.reach(lead) for table in self.variables for v in table.values()), default=0)

    def forecast(
        self, context: Context, past: Past, refits: Epochs, asked: Sequence[Rows]
    ) -> list[Array]:
        """Forecast each lane's rows: (rows, nodes, generators), maybe NaN."""
        if not self.variables:
            return [np.empty((len(rows), context.hierarchy.size, 0)) for rows in asked]
        steps, band, timeline = past.steps, self.band, past.outlook.timeline
        issues = timeline.issues(steps.start, steps.stop + 1)
        lanes = [
            lane.rows(issues, steps, band.last)[: len(rows)]
            for lane, rows in zip(band.lanes, asked, strict=True)
        ]
        needed = max(int(refits.in_force(rows.cutoffs).max(initial=0)) for rows in lanes)
        fits = {
            n: own for n, own in refits.due(steps).items() if context.keeps_models or n <= needed
        }
        fits = {n: own for n, own in fits.items() if n not in self.models[0]}

        def epochs(rows: Rows) -> np.ndarray:
            online = np.where(
                rows.targets < refits.training, IN_SAMPLE, refits.in_force(rows.cutoffs)
            )
            return np.where(rows.targets < steps.start, UNASKED, online)

        first = min([steps.start, *(own.start for own in fits.values())])
        sights = [self._learning(past, range(first, steps.stop))]
        sights[0].epochs[:] = epochs(sights[0].rows)
        sight_of, forecast_weather = [], bool(past.outlook.runs)
        for lane, rows, own in zip(band.lanes, lanes, asked, strict=True):
            same_weather = not forecast_weather or (lane is band.lanes[0] and past.learns_from_runs)
            if not (same_weather and lane.number <= band.last):
                sights.append(_Sight(rows, own if forecast_weather else None, epochs(rows)))
            sight_of.append(0 if same_weather and lane.number <= band.last else len(sights) - 1)
        # The first sight forecasts only the rows that a lane takes from it.
        taken = [rows.targets for rows, which in zip(lanes, sight_of, strict=True) if not which]
        unasked = ~np.isin(sights[0].rows.targets, np.concatenate([[-1], *taken]))
        sights[0].epochs[unasked & (sights[0].epochs != IN_SAMPLE)] = UNASKED

        values = self._run(context, past, sights, fits, range(len(self.variables)))
        oldest = np.searchsorted(issues.cutoffs, steps.stop) - 1 - band.lanes[-1].number
        current = refits.in_force(issues.cutoffs[max(int(oldest), 0) :])[0]
        self.models = [{n: m for n, m in own.items() if n >= current} for own in self.models]
        starts = np.cumsum([0, *(len(sight.rows) for sight in sights)])
        return [
            _by_node(
                values, starts[n] + np.searchsorted(sights[n].rows.targets, rows.targets), past
            )
            for rows, n in zip(lanes, sight_of, strict=True)
        ]

    def fit_again(self, context: Context, which: int, past: Past) -> None:
        """Replace one generator's models by one that learns the latest window."""
        stop, count = past.steps.stop, len(self.variables)
        window = range(stop - past.outlook.timeline.training, stop)
        held = [list(own) for own in self.models[which::count]]
        self.models[which::count] = [{} for _ in held]
        sight = self._learning(past, window)
        self._run(context, past, [sight], {0: window}, [which])
        fresh = zip(held, self.models[which::count], strict=True)
        renewed: list[Models] = [dict.fromkeys(epochs, own[0]) for epochs, own in fresh]
        self.models[which::count] = renewed

    def _learning(self, past: Past, steps: range) -> _Sight:
        """The band's first lane has every step that its others have."""
        lane, issues = self.band.lanes[0], past.outlook.timeline.issues(steps.start, steps.stop)
        rows = lane.rows(issues, steps, self.band.last)
        foreseen = lane.rows(issues, steps) if past.learns_from_runs else None
        return _Sight(rows, foreseen, np.full(len(rows), UNASKED))

    def _run(
        self,
        context: Context,
        past: Past,
        sights: list[_Sight],
        fits: dict[int, range],
        chosen: Sequence[int],
    ) -> Array:
        """Fit and forecast: (nodes * generators, the sights' rows end to end)."""
        generators = context.recipe.generators
        outlook, calendar = past.outlook, past.outlook.timeline.calendar
        # Steps that no fit or lag reaches are not sent.
        earliest = min(int(sight.rows.targets.min(initial=past.steps.start)) for sight in sights)
        origin = max(earliest - self.reach(2 * outlook.timeline.delay), past.origin)
        fits = {n: range(own.start - origin, own.stop - origin) for n, own in fits.items()}
        indexes = [i for i in range(len(self.models)) if i % len(generators) in chosen]
        count, nodes = sum(len(sight.rows) for sight in sights), past.load.shape[1]
        brief = count < _STEPS_FOR_THREADS and not fits

        @cache
        def for_all_nodes(variable: Variable, sight: _Sight) -> Array:
            return np.asfortranarray(outlook.values(variable, sight.rows, sight.foreseen))

        @cache
        def by_node(variable: Variable, sight: _Sight) -> Array:
            if variable.source != LOAD:
                return outlook.of_nodes(variable, for_all_nodes(variable, sight), nodes)
            rows = sight.rows
            return variable.at(past.load, past.origin, rows.targets, rows.cutoffs, calendar).T

        @cache
        def tables(sight: _Sight, which: int) -> Array:
            """(nodes, variables, rows)."""
            columns = [by_node(variable, sight) for variable in self.variables[which].values()]
            return np.stack(columns, axis=1, dtype=float)

        def view(sight: _Sight, which: int, node: int) -> View:
            columns: dict[str, Array] | Array
            if brief and count * nodes <= _VALUES_TOGETHER:
                columns = tables(sight, which)[node]
            else:
                columns = {
                    name: outlook.of_node(variable, for_all_nodes(variable, sight), node)
                    for name, variable in self.variables[which].items()
                    if variable.source != LOAD
                }
            rows = sight.rows
            return View(rows.targets - origin, rows.cutoffs - origin, columns, sight.epochs)

        def task(index: int) -> NodeTask:
            node, which = divmod(index, len(generators))
            variables, steps = self.variables[which], slice(origin - past.origin, None)
            return NodeTask(
                generators[which],
                variables,
                calendar,
                origin,
                past.load[steps, node].copy(),
                past.known[steps, node].copy(),
                [view(sight, which, node) for sight in sights],
                fits,
                self.models[index],
                context.keeps_models,
            )

        forecasts, kept = np.empty((len(self.models), count)), list(self.models)
        workers = attrs.evolve(context.workers, threads=1) if brief else context.workers
        results = run_nodes(map(task, indexes), workers, context.cache)
        for number, values, models in track(results, "Base forecasts", len(indexes)):
            forecasts[indexes[number]], kept[indexes[number]] = values, models
        self.models = kept
        return forecasts


def _by_node(values: Array, rows: np.ndarray, past: Past) -> Array:
    """(rows, nodes, generators). Each generator's lie together, which makes their mean quick."""
    nodes = past.load.shape[1]
    by_generator = values.reshape(nodes, len(values) // nodes, -1).transpose(1, 2, 0)
    own = np.empty((len(by_generator), len(rows), nodes))
    for first in range(0, len(rows), _ROWS_IN_CACHE):
        part = slice(first, first + _ROWS_IN_CACHE)
        own[:, part] = by_generator[:, rows[part]]
    return own.transpose(1, 2, 0)


def request_variables(
    generator: Component[Any], setting: Setting, timeline: Timeline
) -> dict[str, Variable]:
    """Ask a generator for its variables, and check that the study can supply them."""
    with generator.blamed() as instance:
        names = instance.variables(setting)
    may_be_empty = is_sequence_generator(generator.entry.factory) and names is not None
    if (
        isinstance(names, str)
        or not (names or may_be_empty)
        or not all(isinstance(name, str) for name in names)
    ):
        raise PluginError(
            f"The {generator.entry} must name its variables in a list, not {names!r}."
        )
    variables, step = {}, timeline.grid.step
    for name in names:
        asked = f'[[features]] "{generator.entry.name}" asks for "{name}", but'
        try:
            variables[name] = Variable.parse(name, setting, timeline)
        except InputError as error:
            raise InputError(f"{asked} {error}") from None
        needed = variables[name].least_reach(timeline.delay) + max(
            2 * timeline.calendar.slots, LEAST_ROWS
        )
        if timeline.training < needed:
            raise InputError(
                f"{asked} the history is too short: that needs {step * needed} of training, and "
                f"[periods] train gives {step * timeline.training}."
            )
    return variables
