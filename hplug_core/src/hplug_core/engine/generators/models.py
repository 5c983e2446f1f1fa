"""The generators' models for every node in a band of lanes."""

from collections.abc import Sequence

import attrs
import numpy as np

from hplug_core.conditions.variables import Variable
from hplug_core.engine.context import Context
from hplug_core.engine.generators.fitting import IN_SAMPLE, UNASKED, Models, run_nodes
from hplug_core.engine.generators.refits import Epochs
from hplug_core.engine.generators.tasks import Past, Sight, TaskMaker
from hplug_core.protocols import Array, Indices
from hplug_core.runtime.progress import track
from hplug_core.time.lanes import Band, Rows
from hplug_core.time.timeline import Timeline

_ROWS_FOR_THREADS = 1000
"""Fewer forecasts than this are mostly Python, where threads only contend for its lock."""
PAST_YEARS_IN_TRAINING_DAYS = 182
"""The end of the training period that lanes forecast with earlier years' weather, to learn how
large their errors are. They skip the rest, where the observed weather would flatter them."""


@attrs.define(eq=False)
class BandModels:
    """The models that a band's lanes share. A model's number, its epoch, rises at each refit."""

    band: Band
    variables: list[dict[str, Variable]]  # per generator
    models: list[Models]  # per node, then per generator

    def reach(self, lead: int) -> int:
        """How many steps back, at this lead, the oldest value of any variable lies."""
        variables = [variable for named in self.variables for variable in named.values()]
        return max((variable.reach(lead) for variable in variables), default=0)

    def forecast(
        self, context: Context, past: Past, epochs: Epochs, asked: Sequence[Rows]
    ) -> list[Array]:
        """Make the fits that are due, and forecast each lane's rows.

        Each has (rows, nodes, generators, 1 + levels): the forecast, and then any quantiles. They
        are NaN where there is no model, or a variable is unknown.
        """
        nodes, steps, band = context.hierarchy.size, past.steps, self.band
        if not self.variables:
            return [
                np.empty((len(rows), nodes, 0, 1 + len(context.quantile_levels))) for rows in asked
            ]
        issues = context.timeline.issues(steps.start, steps.stop + 1)
        # The models see every lane with the cutoffs of the band's last.
        lane_rows = [
            lane.rows(issues, steps, band.last)[: len(rows)]
            for lane, rows in zip(band.lanes, asked, strict=True)
        ]
        fits = {n: window for n, window in epochs.due(steps).items() if n not in self.models[0]}
        if not context.keeps_models:
            last_used = epochs.in_force(Rows.join(lane_rows).cutoffs).max(initial=0)
            fits = {n: window for n, window in fits.items() if n <= last_used}
        sights, sight_of_lane = self._sights(past, epochs, fits, lane_rows, asked)
        if context.intake.rivals or past.outlook.foresight.has_members:
            # The models go on to forecast with the other versions of the weather.
            context = attrs.evolve(context, keeps_models=True, cache=None)
        forecasts = self.run(context, past, sights, fits, range(len(self.variables)))

        starts = np.cumsum([0, *(len(sight.rows) for sight in sights)])
        by_lane = []
        for rows, number in zip(lane_rows, sight_of_lane, strict=True):
            shown = sights[number].rows.targets
            places = starts[number] + np.searchsorted(shown, rows.targets)
            # Each generator's forecasts lie together in memory, which makes their mean quick.
            values = forecasts.swapaxes(1, 2).take(places, axis=1, mode="clip")
            values[:, ~np.isin(rows.targets, shown)] = np.nan
            by_lane.append(values.transpose(1, 2, 0, 3))
        return by_lane

    def as_seen(self, timeline: Timeline, rows: Rows) -> Rows:
        """A lane's rows with the cutoffs that the models see: those of the band's last lane."""
        issues = timeline.issues(int(rows.targets[0]), int(rows.targets[-1]) + 1)
        shared = np.searchsorted(issues.cutoffs, rows.targets) - 1 - self.band.last
        return attrs.evolve(rows, cutoffs=np.minimum(rows.cutoffs, issues.cutoffs[shared.clip(0)]))

    def drop_unneeded(self, context: Context, epochs: Epochs, steps: range) -> None:
        """Keep only the models that a forecast after these steps can use."""
        issues = context.timeline.issues(steps.start, steps.stop + 1)
        oldest_issue = np.searchsorted(issues.cutoffs, steps.stop) - 1 - self.band.lanes[-1].number
        oldest_used = epochs.in_force(issues.cutoffs[max(int(oldest_issue), 0) :])[0]
        self.models = [
            {n: model for n, model in models.items() if n >= oldest_used and context.keeps_models}
            for models in self.models
        ]

    def fit_again(self, context: Context, which: int, past: Past) -> None:
        """Replace one generator's models by one that learns the latest window."""
        window = range(past.steps.stop - context.timeline.training, past.steps.stop)
        indexes = range(which, len(self.models), len(self.variables))
        held_epochs = {index: list(self.models[index]) for index in indexes}
        for index in indexes:
            self.models[index] = {}
        self.run(context, past, [self._learning_sight(past, window)], {0: window}, [which])
        for index, epochs in held_epochs.items():
            self.models[index] = dict.fromkeys(epochs, self.models[index][0])

    def _sights(
        self,
        past: Past,
        epochs: Epochs,
        fits: dict[int, range],
        lane_rows: Sequence[Rows],
        asked: Sequence[Rows],
    ) -> tuple[list[Sight], list[int]]:
        """The sight that the models learn from, then any more that lanes need; and each lane's.

        A lane can take its forecasts from the first if it has the same weather and cutoffs.
        """
        steps, band, has_runs = past.steps, self.band, bool(past.outlook.runs)

        def epochs_of(rows: Rows) -> Indices:
            in_training = rows.targets < epochs.training
            return np.where(in_training, IN_SAMPLE, epochs.in_force(rows.cutoffs))

        first = min([steps.start, *(window.start for window in fits.values())])
        learning = self._learning_sight(past, range(first, steps.stop))
        wanted = (learning.rows.targets >= steps.start) & (learning.rows.targets < epochs.training)
        sights, sight_of_lane = [learning], []
        for lane, rows, as_issued in zip(band.lanes, lane_rows, asked, strict=True):
            same_weather = not has_runs or (lane is band.lanes[0] and past.learns_from_runs)
            if past.outlook.foresight.years:
                day = past.outlook.timeline.calendar.slots
                recent = rows.targets >= epochs.training - PAST_YEARS_IN_TRAINING_DAYS * day
                rows, as_issued, same_weather = rows[recent], as_issued[recent], False
            if same_weather and lane.number <= band.last:
                sight_of_lane.append(0)
                wanted |= np.isin(learning.rows.targets, rows.targets)
            else:
                sight_of_lane.append(len(sights))
                sights.append(Sight(rows, as_issued if has_runs else None, epochs_of(rows)))
        learning.epochs[wanted] = epochs_of(learning.rows[wanted])
        return sights, sight_of_lane

    def _learning_sight(self, past: Past, steps: range) -> Sight:
        """That of the band's first lane, which has every step that its others have."""
        lane, issues = self.band.lanes[0], past.outlook.timeline.issues(steps.start, steps.stop)
        rows = lane.rows(issues, steps, self.band.last)
        foreseen = lane.rows(issues, steps) if past.learns_from_runs else None
        return Sight(rows, foreseen, np.full(len(rows), UNASKED), hindsight=True)

    def run(
        self,
        context: Context,
        past: Past,
        sights: list[Sight],
        fits: dict[int, range],
        generators: Sequence[int],
    ) -> Array:
        """Fit and forecast with these generators: (generators, nodes, rows, 1 + levels)."""
        rows = Rows.join([sight.rows for sight in sights])
        earliest = int(rows.targets.min(initial=past.steps.start))
        lead = max(2 * context.timeline.delay, self.band.delay)
        origin = max(earliest - self.reach(lead), past.origin)
        makers = [
            TaskMaker(context, which, variables, past, sights, fits, origin)
            for which, variables in enumerate(self.variables)
        ]
        count, nodes = len(self.variables), context.hierarchy.size
        twins = {which: past.twins(self.models[which::count]) for which in generators}
        jobs = [
            (node, which)
            for node in range(nodes)
            for which in generators
            if twins[which][node] == node
        ]
        tasks = (
            makers[which].task(node, self.models[node * count + which]) for node, which in jobs
        )
        workers = context.workers
        if len(rows) < _ROWS_FOR_THREADS and not fits:
            workers = attrs.evolve(workers, threads=1)

        forecasts = np.full((count, nodes, len(rows), 1 + len(context.quantile_levels)), np.nan)
        results = run_nodes(tasks, workers, context.cache)
        for number, values, models in track(results, "Base forecasts", len(jobs)):
            node, which = jobs[number]
            forecasts[which, node] = values.reshape(forecasts.shape[2:])  # The cache is flat.
            self.models[node * count + which] = models
        for which, firsts in twins.items():
            for node in np.flatnonzero(firsts != np.arange(nodes)).tolist():
                forecasts[which, node] = forecasts[which, firsts[node]]
                self.models[node * count + which] = self.models[firsts[node] * count + which]
        return forecasts
