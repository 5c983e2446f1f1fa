"""Making each node's task from the past that the generators may be shown."""

from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np

from hplug_core.conditions.conditions import Outlook
from hplug_core.conditions.variables import LOAD, Variable
from hplug_core.engine.context import Context
from hplug_core.engine.generators.fitting import Models, NodeTask, View
from hplug_core.protocols import Array, Indices, Mask
from hplug_core.time.lanes import Rows

_VALUES_TOGETHER = 200_000
"""Up to this many forecasts have their variables computed for all nodes at once. Node by node, a
day's few rows would cost mostly calls."""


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

    def twins(self, models: Sequence[Models]) -> Indices:
        """For each node, the first that has the same load and weather, and the very same models.

        A region that is a whole state is two nodes, which need not be fitted twice.
        """
        shares = self.outlook.conditions.shares.values()
        first: dict[object, int] = {}
        twins = np.arange(len(models))
        for node, held in enumerate(models):
            key = self.load[-1, node], *((epoch, id(model)) for epoch, model in held.items())
            twin = first.setdefault(key, node)
            tables = (self.load.T, self.known.T, *shares)
            if twin < node and all(
                np.array_equal(t[node], t[twin], equal_nan=True) for t in tables
            ):
                twins[node] = twin
        return twins


@attrs.frozen(eq=False)
class Sight:
    """Some rows as a lane sees them: what a `View` is, before a node is chosen."""

    rows: Rows
    foreseen: Rows | None
    """The same rows with their own cutoffs, if they read the weather as it was forecast."""
    epochs: Indices
    """As in `View`."""
    hindsight: bool = False
    """As in `Versions`."""


@attrs.frozen(eq=False)
class TaskMaker:
    """Makes one generator's task for any node, and computes once what the nodes share."""

    context: Context
    which: int
    """The generator's place in the recipe."""
    variables: dict[str, Variable]
    past: Past
    sights: Sequence[Sight]
    fits: dict[int, range]
    origin: int
    """The first step that any fit or lag reaches. Earlier ones are not sent."""

    def task(self, node: int, models: Models) -> NodeTask:
        origin, past = self.origin, self.past
        views = [
            View(sight.rows.targets - origin, sight.rows.cutoffs - origin, columns, sight.epochs)
            for sight, columns in zip(self.sights, self._columns(node), strict=True)
        ]
        return NodeTask(
            generator=self.context.recipe.generators[self.which],
            variables=self.variables,
            calendar=self.context.timeline.calendar,
            origin=origin,
            load=past.load[origin - past.origin :, node].copy(),
            known=past.known[origin - past.origin :, node].copy(),
            views=views,
            fits={n: range(fit.start - origin, fit.stop - origin) for n, fit in self.fits.items()},
            models=models,
            keep=self.context.keeps_models,
            levels=self.context.quantile_levels,
        )

    def _columns(self, node: int) -> Sequence[dict[str, Array] | Array]:
        """For each sight, as in `View`."""
        forecasts = self.context.hierarchy.size * sum(len(sight.rows) for sight in self.sights)
        if forecasts <= _VALUES_TOGETHER and not self.fits:
            return [table[node] for table in self._tables_of_all_nodes]
        of_node = self.past.outlook.of_node
        return [
            {name: of_node(self.variables[name], values, node) for name, values in shared.items()}
            for shared in self._by_station
        ]

    @cached_property
    def _by_station(self) -> list[dict[str, Array]]:
        """For each sight, every variable but the load's: (rows,) or (rows, stations)."""
        outlooks = [self.past.outlook.with_hindsight(sight.hindsight) for sight in self.sights]
        return [
            {
                name: np.asfortranarray(outlook.values(variable, sight.rows, sight.foreseen))
                for name, variable in self.variables.items()
                if variable.source != LOAD
            }
            for sight, outlook in zip(self.sights, outlooks, strict=True)
        ]

    @cached_property
    def _tables_of_all_nodes(self) -> list[Array]:
        """For each sight: (nodes, variables, rows)."""
        past, calendar = self.past, self.context.timeline.calendar
        tables = []
        for sight, shared in zip(self.sights, self._by_station, strict=True):
            targets, cutoffs = sight.rows.targets, sight.rows.cutoffs
            columns = [
                past.outlook.of_nodes(variable, shared[name], self.context.hierarchy.size)
                if name in shared
                else variable.at(past.load, past.origin, targets, cutoffs, calendar).T
                for name, variable in self.variables.items()
            ]
            tables.append(np.stack(columns, axis=1, dtype=float))
        return tables
