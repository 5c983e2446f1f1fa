"""Forecasting again with other versions of the weather: each provider's, and each member's."""

from collections.abc import Callable, Iterator, Sequence

import attrs
import numpy as np

from hplug_core.conditions.foresight import Versions
from hplug_core.conditions.variables import LOAD, Variable
from hplug_core.engine.context import Context
from hplug_core.engine.generators.fitting import Models, TableTask, run_table
from hplug_core.engine.generators.models import BandModels
from hplug_core.engine.generators.refits import Epochs
from hplug_core.engine.generators.sequences import SequenceForecasts
from hplug_core.engine.generators.tasks import Past
from hplug_core.protocols import Array, Indices
from hplug_core.time.lanes import Rows

MEMBERS_IN_TRAINING_DAYS = 14
"""The end of the training period in which members forecast, to show how far they usually differ."""
_ROWS_AT_ONCE = 150_000

Forecast = Callable[[int, Indices, Versions], Array]
"""From a generator's place, some of a lane's rows and versions to (rows, versions, nodes)."""


def predict_versions(
    context: Context,
    models: BandModels,
    which: int,
    past: Past,
    rows: tuple[Rows, Rows],
    epochs: Indices,
    versions: Versions,
) -> Array:
    """One generator's forecasts from models that are fitted: (rows, versions, nodes).

    `rows` are as the models see them, and then as they were issued.
    """
    seen, issued = rows
    forecasts = np.empty((len(seen), len(versions), context.hierarchy.size))
    past = attrs.evolve(past, outlook=attrs.evolve(past.outlook, versions=versions))
    by_node = models.models[which :: len(models.variables)]
    twins = past.twins(by_node)
    nodes = np.unique(twins).tolist()
    by_node = [by_node[node] for node in nodes]
    size = _ROWS_AT_ONCE // len(versions) + 1
    for part in (slice(first, first + size) for first in range(0, len(seen), size)):
        tables = _tables(models.variables[which], past, seen[part], issued[part], nodes)
        tasks = _tasks(context, models, which, by_node, tables, epochs[part].repeat(len(versions)))
        for node, values in zip(nodes, context.workers.map(run_table, tasks), strict=True):
            forecasts[part, :, node] = values.reshape(-1, len(versions))
    return forecasts[:, :, twins]


def _tasks(
    context: Context,
    models: BandModels,
    which: int,
    by_node: Sequence[Models],
    tables: Iterator[Array],
    epochs: Indices,
) -> Iterator[TableTask]:
    generator, names = context.recipe.generators[which], tuple(models.variables[which])
    used = np.unique(epochs).tolist()
    for held, table in zip(by_node, tables, strict=True):
        yield TableTask(generator, names, table, epochs, {epoch: held[epoch] for epoch in used})


def _tables(
    variables: dict[str, Variable], past: Past, seen: Rows, issued: Rows, nodes: list[int]
) -> Iterator[Array]:
    """For each node: (variables, rows times versions), with a row's versions side by side."""
    outlook, count = past.outlook, len(past.outlook.versions)
    calendar, shared = outlook.timeline.calendar, []
    for variable in variables.values():
        if variable.source == LOAD:
            values = variable.at(past.load, past.origin, seen.targets, seen.cutoffs, calendar)
        else:
            values = outlook.values(variable, seen, issued if outlook.runs else None)
        if outlook.is_foreseen(variable):
            values = values.reshape(len(seen) * count, -1)
        shared.append(np.asfortranarray(values))
    for node in nodes:
        table = np.empty((len(variables), len(seen), count))
        for column, variable, values in zip(table, variables.values(), shared, strict=True):
            is_load = variable.source == LOAD
            of_node = values[:, node] if is_load else outlook.of_node(variable, values, node)
            column[:] = of_node.reshape(len(seen), -1)
        yield table.reshape(len(variables), -1)


def reads_runs(past: Past, variables: dict[str, Variable]) -> bool:
    return any(past.outlook.is_foreseen(variable) for variable in variables.values())


@attrs.frozen(eq=False)
class Reforecaster:
    """Tells how one lane's forecasts move when the weather is another version.

    Sequence generators are slow, so they take part only in a recipe that has no others.
    """

    past: Past
    rows: Rows
    variables: Sequence[dict[str, Variable]]
    """Of the generators that take part."""
    forecast: Forecast

    @classmethod
    def of_models(
        cls, context: Context, models: BandModels, past: Past, epochs: Epochs, rows: Rows
    ) -> "Reforecaster":
        def forecast(which: int, places: Indices, versions: Versions) -> Array:
            issued = rows[places]
            seen = models.as_seen(context.timeline, issued)
            in_force = epochs.in_force(seen.cutoffs)
            return predict_versions(
                context, models, which, past, (seen, issued), in_force, versions
            )

        return cls(past, rows, models.variables, forecast)

    @classmethod
    def of_sequences(
        cls, context: Context, sequences: Sequence[SequenceForecasts], past: Past, rows: Rows
    ) -> "Reforecaster":
        def forecast(which: int, places: Indices, versions: Versions) -> Array:
            generator, each = context.recipe.sequences[which], []
            for version in versions.each() or [versions]:
                shown = attrs.evolve(past, outlook=attrs.evolve(past.outlook, versions=version))
                anew = SequenceForecasts(sequences[which].variables, {})
                each.append(anew.forecast(generator, shown, rows[places], context)[:, :, 0])
            return np.stack(each, axis=1)

        return cls(past, rows, [held.variables for held in sequences], forecast)

    def by_provider(self, base: Array, providers: tuple[str, ...]) -> Array:
        """An expert for each generator and provider, NaN where asleep: (rows, nodes, experts).

        Each is the generator's forecast in `base`, moved, and so is out of sample where that is.
        """
        foresight = self.past.outlook.foresight
        awake = np.column_stack([foresight.covers(name, self.rows) for name in providers])
        places = np.flatnonzero(awake.any(axis=1))
        experts = np.full((*base.shape[:2], len(self.variables), len(providers)), np.nan)
        for which, variables in enumerate(self.variables):
            experts[places, :, which] = base[places, :, which, None]
            if len(places) and reads_runs(self.past, variables):
                moves = self._moves(which, places, Versions(providers=providers))
                experts[places, :, which] += moves.swapaxes(1, 2)
        experts = np.where(awake[:, None, None], experts, np.nan)
        return experts.reshape(*base.shape[:2], len(self.variables) * len(providers))

    def by_member(self) -> Array | None:
        """How far each member moves the forecast: (rows, members, nodes), or None with no members.

        It has only the last rows, from near the end of training, and is NaN past the number that
        a row's issue has. The first generator that reads the weather answers for all.
        """
        timeline, foresight = self.past.outlook.timeline, self.past.outlook.foresight
        readers = [n for n, named in enumerate(self.variables) if reads_runs(self.past, named)]
        if not (readers and foresight.has_members):
            return None
        first = timeline.training - MEMBERS_IN_TRAINING_DAYS * timeline.calendar.slots
        skipped = self.rows.before(first)
        rows = self.rows[skipped:]
        counts = foresight.count_members(rows)
        places = np.flatnonzero(counts)
        if not len(places):
            return None
        moves = np.zeros((len(rows), counts.max(), self.past.load.shape[1]))
        if len(places := places[foresight.members_differ(rows[places])]):
            versions = Versions(members=range(counts.max()))
            moves[places] = np.nan_to_num(self._moves(readers[0], skipped + places, versions))
        moves[np.arange(counts.max()) >= counts[:, None]] = np.nan
        return moves

    def _moves(self, which: int, places: Indices, versions: Versions) -> Array:
        return self.forecast(which, places, versions) - self.forecast(which, places, Versions())
