"""The task that a worker runs: one generator on one node, through all its scheduled fits."""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any, Self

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
    levels: tuple[float, ...]
    """Those of the quantiles that are wanted beside the forecasts."""


def run_nodes(
    tasks: Iterable[NodeTask], workers: Workers, cache: ForecastCache | None
) -> Iterator[tuple[int, Array, Models]]:
    """Each task's number and results, in any order. Those found in the cache have no models."""
    cached: list[tuple[int, Array, Models]] = []
    sent: deque[tuple[int, str | None]] = deque()

    def uncached() -> Iterator[NodeTask]:
        for number, task in enumerate(tasks):
            key = cache.key(task) if cache else None
            if cache and key and (forecasts := cache.get(key)) is not None:
                cached.append((number, forecasts, {}))
            else:
                sent.append((number, key))
                yield task

    for forecasts, models in workers.map(run_node, uncached()):
        number, key = sent.popleft()
        if cache and key:
            cache.put(key, forecasts)
        yield number, forecasts, models
    yield from cached


def run_node(task: NodeTask) -> tuple[Array, Models]:
    """Return the views' rows end to end, and the models by epoch.

    A row has the forecast and then the quantiles, NaN where there is none: (rows, 1 + levels).
    """
    tables = [_VariableTable.of(task, view) for view in task.views]
    learning, generator, models = tables[0], task.generator, dict(task.models)
    targets = task.views[0].targets
    out_of_sample = np.full(len(task.load), np.nan)  # By step, for the training period.
    for epoch, steps in task.fits.items():
        models[epoch] = previous = models.get(epoch - 1)
        inside = (targets >= steps.start) & (targets < steps.stop)
        learned = inside & learning.complete & task.known[targets]
        if np.count_nonzero(learned) < LEAST_ROWS:
            continue
        x, y = learning.rows(learned), task.load[targets[learned]]
        if epoch == 0 and (task.views[0].epochs == IN_SAMPLE).any():
            models[0], out_of_sample[targets[learned]] = _first_fit(generator, x, y)
            unlearned = inside & ~learned
            out_of_sample[targets[unlearned]] = learning.predict(generator, models[0], unlearned)
        else:
            models[epoch] = _refit(generator, previous, x, y)

    forecasts = []
    for view, table in zip(task.views, tables, strict=True):
        values = out_of_sample[view.targets]
        in_training = view.epochs == IN_SAMPLE
        if table is not learning and in_training.any():
            # Out of sample as the first view's are, and moved as this view's weather moves them.
            same_steps = np.isin(targets, view.targets[in_training])
            as_learned = learning.predict(generator, models[0], same_steps)
            values[in_training] += table.predict(generator, models[0], in_training) - as_learned
        for epoch in np.unique(view.epochs[view.epochs >= 0]).tolist():
            in_epoch = view.epochs == epoch
            values[in_epoch] = table.predict(generator, models[epoch], in_epoch)
        forecasts.append(np.column_stack([values, _quantiles(task, view, table, models, values)]))
    return np.concatenate(forecasts), models if task.keep else {}


@attrs.frozen(eq=False)
class _VariableTable:
    """All the variables of one view."""

    names: tuple[str, ...]
    values: Array  # (variables, rows)
    complete: Mask  # (rows,): those with no NaN

    @classmethod
    def of(cls, task: NodeTask, view: View) -> Self:
        values = view.columns
        if isinstance(values, dict):
            targets, cutoffs = view.targets + task.origin, view.cutoffs + task.origin
            columns = [
                values[name]
                if name in values
                else variable.at(task.load, task.origin, targets, cutoffs, task.calendar)
                for name, variable in task.variables.items()
            ]
            values = np.array(columns, dtype=float)
        return cls(tuple(task.variables), values, np.asarray(~np.isnan(values.sum(axis=0))))

    def rows(self, wanted: Mask) -> Table:
        return dict(zip(self.names, self.values.compress(wanted, axis=1), strict=True))

    def predict(
        self, generator: Component[FeatureGenerator], model: Fitted | None, wanted: Mask
    ) -> Array:
        """The forecasts of the wanted rows, NaN where there is no model or a variable is NaN."""
        usable = self.complete[wanted]
        forecasts = np.full(len(usable), np.nan)
        if model is not None and usable.any():
            with generator.blamed() as instance:
                values = instance.predict(model, self.rows(wanted & self.complete))
            forecasts[usable] = generator.checked(values, (int(usable.sum()),), "forecasts")
        return forecasts


@attrs.frozen(eq=False)
class TableTask:
    """Rows for one node's fitted models to forecast."""

    generator: Component[FeatureGenerator]
    names: tuple[str, ...]
    values: Array  # (variables, rows)
    epochs: Indices
    models: Models


def run_table(task: TableTask) -> Array:
    table = _VariableTable(task.names, task.values, ~np.isnan(task.values.sum(axis=0)))
    forecasts = np.empty(len(task.epochs))
    for epoch, model in task.models.items():
        rows = task.epochs == epoch
        forecasts[rows] = table.predict(task.generator, model, rows)
    return forecasts


def _quantiles(
    task: NodeTask, view: View, table: _VariableTable, models: Models, forecasts: Array
) -> Array:
    """(rows, levels). In training they are moved along with the forecast that is out of sample."""
    generator, quantiles = task.generator, np.full((len(forecasts), len(task.levels)), np.nan)
    predict_quantiles = generator.capabilities.predict_quantiles
    if not (task.levels and predict_quantiles):
        return quantiles
    epochs = np.where(view.epochs == IN_SAMPLE, 0, view.epochs)
    for epoch in np.unique(epochs[epochs >= 0]).tolist():
        rows = (epochs == epoch) & table.complete
        if (model := models[epoch]) is not None and rows.any():
            with generator.blamed():
                values = predict_quantiles(model, table.rows(rows), np.array(task.levels))
            moves = forecasts[rows] - table.predict(generator, model, rows)
            values = generator.checked(values, quantiles[rows].shape, "quantiles")
            quantiles[rows] = values + moves[:, None]
    return quantiles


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
