"""The task that a worker runs: one generator on one node, through all its scheduled fits."""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

import attrs
import numpy as np

from hplug_core.conditions.variables import Variable
from hplug_core.engine.cache import ForecastCache
from hplug_core.errors import PluginError
from hplug_core.plugins.component import Component
from hplug_core.protocols import Array, FeatureGenerator, Fitted, Indices, Mask, Table
from hplug_core.runtime.workers import Workers
from hplug_core.time.calendar import Calendar

LEAST_ROWS = 4
"""With fewer usable rows a model is not fitted, and the node falls back on other forecasts."""

Models = dict[int, Fitted | None]
"""One node's, of one generator, by epoch."""


@attrs.frozen(eq=False)
class View:
    """Some rows, as a lane sees them. Steps count from the task's first."""

    targets: Indices
    cutoffs: Indices
    columns: dict[str, Array] | Array
    """The variables by name, but for the load's, which the task computes; or all, as its rows."""
    epochs: Indices
    """Whose model forecasts each row; `IN_SAMPLE` in training, and `UNASKED` for none."""


IN_SAMPLE, UNASKED = -1, -2


@attrs.frozen(eq=False)
class NodeTask:
    """All that one generator needs to fit and forecast one node."""

    generator: Component[FeatureGenerator]
    variables: dict[str, Variable]
    calendar: Calendar
    origin: int
    """The task's first step."""
    load: Array
    known: Mask
    views: list[View]
    """The models learn from the first."""
    fits: dict[int, range]
    """The steps that each new model learns, by epoch."""
    models: Models
    keep: bool
    """Whether the models will be needed again."""


def run_nodes(
    tasks: Iterable[NodeTask], workers: Workers, cache: ForecastCache | None
) -> Iterator[tuple[int, Array, Models]]:
    """Each task's number and results, in any order. Those found in the cache have no models."""
    found: list[tuple[int, Array, Models]] = []
    sent: deque[tuple[int, str | None]] = deque()

    def uncached() -> Iterator[NodeTask]:
        for number, task in enumerate(tasks):
            key = cache.key(task) if cache else None
            if cache and key and (forecasts := cache.get(key)) is not None:
                found.append((number, forecasts, {}))
            else:
                sent.append((number, key))
                yield task

    for forecasts, models in workers.map(run_node, uncached()):
        number, key = sent.popleft()
        if cache and key:
            cache.put(key, forecasts)
        yield number, forecasts, models
    yield from found


def run_node(task: NodeTask) -> tuple[Array, Models]:
    """Return the views' forecasts end to end, NaN where there is none, and the models by epoch."""
    tables = [_table(task, view) for view in task.views]
    generator, models, targets = task.generator, dict(task.models), task.views[0].targets
    crossed = np.full(len(task.load), np.nan)

    def named(table: Array, wanted: Mask) -> Table:
        return dict(zip(task.variables, table.compress(wanted, axis=1), strict=True))

    def predict(epoch: int, view: int, wanted: Mask) -> Array:
        table, complete = tables[view]
        usable = complete[wanted]
        values, count = np.full(len(usable), np.nan), np.count_nonzero(usable)
        if count and (fitted := models[epoch]) is not None:
            with generator.blamed() as instance:
                found = instance.predict(fitted, named(table, wanted & complete))
                values[usable] = generator.checked(found, (int(count),), "forecasts")
        return values

    for epoch, steps in task.fits.items():
        models[epoch] = previous = models.get(epoch - 1)
        inside = (targets >= steps.start) & (targets < steps.stop)
        rows = inside & tables[0][1] & task.known[targets]
        if np.count_nonzero(rows) < LEAST_ROWS:
            continue
        x, y = named(tables[0][0], rows), task.load[targets[rows]]
        if not epoch and (task.views[0].epochs == IN_SAMPLE).any():
            models[epoch], crossed[targets[rows]] = _first_fit(generator, x, y)
            crossed[targets[inside & ~rows]] = predict(epoch, 0, inside & ~rows)
        else:
            models[epoch] = _refit(generator, previous, x, y)

    forecasts = []
    for number, view in enumerate(task.views):
        values = crossed[view.targets]
        if number and (early := view.epochs == IN_SAMPLE).any():
            # Out of sample as the first view's are, and moved as this view's weather moves them.
            alike = np.isin(targets, view.targets[early])
            values[early] += predict(0, number, early) - predict(0, 0, alike)
        for epoch in np.unique(view.epochs[view.epochs >= 0]).tolist():
            values[view.epochs == epoch] = predict(epoch, number, view.epochs == epoch)
        forecasts.append(values)
    return np.concatenate(forecasts), models if task.keep else {}


def _table(task: NodeTask, view: View) -> tuple[Array, Mask]:
    """(variables, rows), and the rows that have them all."""
    if isinstance(table := view.columns, dict):
        rows = view.targets + task.origin, view.cutoffs + task.origin
        columns = [
            table[name] if name in table else own.at(task.load, task.origin, *rows, task.calendar)
            for name, own in task.variables.items()
        ]
        table = np.array(columns, dtype=float)
    return table, np.asarray(~np.isnan(table.sum(axis=0)))


def _first_fit(component: Component[Any], x: Table, y: Array) -> tuple[Fitted, Array]:
    with component.blamed() as generator:
        if cross_fit := component.capabilities.cross_fit:
            fitted, forecasts = cross_fit(x, y)
        else:
            fitted = _as_fitted(component, generator.fit(x, y))
            forecasts = generator.predict(fitted, x)
    return _as_fitted(component, fitted), component.checked(forecasts, y.shape, "forecasts")


def _refit(component: Component[Any], previous: Fitted | None, x: Table, y: Array) -> Fitted:
    with component.blamed() as generator:
        if previous is not None and (refit := component.capabilities.refit):
            return _as_fitted(component, refit(previous, x, y))
        return _as_fitted(component, generator.fit(x, y))


def _as_fitted(component: Component[Any], fitted: object) -> Fitted:
    if not isinstance(fitted, dict):
        kind = type(fitted).__name__
        raise PluginError(f"The {component.entry} must return a dict when it fits, not {kind}.")
    return fitted
