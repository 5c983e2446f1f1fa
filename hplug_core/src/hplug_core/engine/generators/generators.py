"""Every generator's models, and the windows of load and weather that they read."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from typing import Self

import attrs
import numpy as np

from hplug_core.conditions.conditions import Conditions
from hplug_core.conditions.intake import Batch
from hplug_core.conditions.variables import LOAD, Variable
from hplug_core.conditions.weather_runs import mean_of_known
from hplug_core.engine.context import Context
from hplug_core.engine.generators.fallback import fill_forecasts
from hplug_core.engine.generators.lane_forecasts import LaneForecasts, fill_training
from hplug_core.engine.generators.models import BandModels
from hplug_core.engine.generators.refits import Epochs, Refits
from hplug_core.engine.generators.requests import Requests
from hplug_core.engine.generators.sequences import SequenceForecasts, context_of
from hplug_core.engine.generators.tasks import Past
from hplug_core.engine.generators.versions import Reforecaster
from hplug_core.engine.recipe import Recipe
from hplug_core.meters.node_load import NodeLoad
from hplug_core.protocols import Array, Mask
from hplug_core.runtime.progress import timed
from hplug_core.time.lanes import Band, Lane, Rows
from hplug_core.time.windows import picked, sliding


@attrs.define(eq=False)
class Generators:
    """Step one of the engine: it makes each lane's base forecasts."""

    conditions: Conditions
    load: Array  # (kept steps, nodes): as the models see it, NaN before training
    known: Mask
    refits: Refits
    bands: list[BandModels]
    sequences: list[SequenceForecasts]
    for_stages: list[dict[str, Variable]]
    """For each band, the variables that the plugins of its lanes' stages ask for."""
    for_far_lane: list[dict[str, Variable]] = attrs.field(factory=list)
    """What each generator asks for there, if there is one."""

    @classmethod
    def start(cls, context: Context, requests: Requests, batch: Batch) -> Self:
        """With no models yet, and blank windows as long as any variable or refit needs."""
        recipe, timeline, nodes = context.recipe, context.timeline, context.hierarchy.size
        bands = [
            BandModels(band, variables, [{} for _ in range(nodes * len(variables))])
            for band, variables in requests.by_band.items()
        ]
        sequences = [SequenceForecasts(variables, {}) for variables in requests.of_sequences]
        every = timeline.steps(recipe.method.refit or "0d") if recipe.generators else 0
        kept = _reach(context, requests, sequences) + (timeline.training if every else 0)

        series = [
            (variable.source, variable.half_life)
            for variable in requests.variables
            if variable.source in batch.series
        ]
        series += [(column, 0.0) for column in context.intake.weather_runs]
        stations = {column: values.shape[1] for column, values in batch.series.items()}
        return cls(
            conditions=Conditions.start(series, stations, kept, nodes),
            load=np.full((kept, nodes), np.nan),
            known=np.zeros((kept, nodes), dtype=bool),
            refits=Refits(timeline.training, every),
            bands=bands,
            sequences=sequences,
            for_stages=list(requests.for_stages.values()),
            for_far_lane=requests.far,
        )

    def forecast(self, context: Context, load: NodeLoad, batch: Batch) -> Iterator[LaneForecasts]:
        """Move on to the batch's end, giving each lane's base forecasts in turn."""
        rows_by_band = [_rows_of_lanes(context, models.band, batch.steps) for models in self.bands]
        every_row = Rows.join([rows for lanes in rows_by_band for rows in lanes])
        with timed("base forecasts"):
            past = self._extend_windows(context, load, batch)
            of_sequences = self._forecast_sequences(context, past, every_row)
        for number, models in enumerate(self.bands):
            with timed("base forecasts"):
                epochs = self.refits.of_band(number, context.timeline.calendar.slots)
                of_models = models.forecast(context, past, epochs, rows_by_band[number])
            for lane, rows in zip(models.band.lanes, rows_by_band[number], strict=True):
                base = of_models.pop(0)
                if self.sequences:
                    base = np.concatenate([base, of_sequences[: len(rows)]], axis=2)
                    of_sequences = of_sequences[len(rows) :]
                variables = {
                    name: _of_every_node(variable, rows, past, load)
                    for name, variable in self.for_stages[number].items()
                }
                base, members = self._with_versions(context, models, past, epochs, rows, base)
                yield _completed(
                    context, models.band, lane, rows, base, members, variables, past, load, batch
                )
            models.drop_unneeded(context, epochs, batch.steps)
        if context.last_issue is not None:
            every_row = every_row[every_row.issued == context.last_issue]
        past.outlook.report_holes(every_row)

    def stale(self, recipe: Recipe) -> dict[int, str]:
        """The generators whose models must be fitted again, with the reasons."""
        reasons = {}
        for which, generator in enumerate(recipe.generators):
            count = len(recipe.generators)
            by_node = (models for band in self.bands for models in band.models[which::count])
            model = next((model for node in by_node for model in node.values() if model), None)
            why_stale = generator.capabilities.stale
            if model and why_stale and (reason := why_stale(model)):
                reasons[which] = reason
        return reasons

    def fit_again(self, context: Context, generators: Iterable[int], position: int) -> None:
        """Have these generators learn the latest window anew. It ends before step `position`."""
        past = self.kept_past(context, position)
        for models, which in product(self.bands, generators):
            models.fit_again(context, which, past)

    def kept_past(self, context: Context, position: int) -> Past:
        """The windows as they stand, which is before step `position`."""
        no_load = NodeLoad.unobserved(self.load[:0])
        no_steps = context.intake.nothing(context.hierarchy.size, position)
        return self._extend_windows(context, no_load, no_steps)

    def _with_versions(
        self,
        context: Context,
        models: BandModels,
        past: Past,
        epochs: Epochs,
        rows: Rows,
        base: Array,
    ) -> tuple[Array, Array | None]:
        """Add the providers' experts, and move all to the mean of the members' forecasts.

        Also gives those forecasts less their mean, as `Reforecaster.by_member` does.
        """
        if not past.outlook.runs:
            return base, None
        with timed("base forecasts"):
            if models.variables:
                again = Reforecaster.of_models(context, models, past, epochs, rows)
            else:
                again = Reforecaster.of_sequences(context, self.sequences, past, rows)
            if context.intake.rivals:
                experts = again.by_provider(base[..., 0], context.intake.rivals)
                added = np.full((*experts.shape, base.shape[3]), np.nan)
                added[..., 0] = experts
                base = np.concatenate([base, added], axis=2)
            if (members := again.by_member()) is None:
                return base, None
            mean = mean_of_known(members, axis=1)
            base[len(base) - len(mean) :] += np.nan_to_num(mean)[:, :, None, None]
            return base, members - mean[:, None]

    def _extend_windows(self, context: Context, load: NodeLoad, batch: Batch) -> Past:
        """Move the windows of load and weather on, and give all that models may now be shown."""
        runs = context.intake.weather_runs
        outlook = self.conditions.extend(
            context.timeline, batch.steps, batch.series, context.intake
        )
        history, self.load = sliding(self.load, load.modelled)
        known, self.known = sliding(self.known, load.learnable)
        learns_from_runs = bool(runs) and context.recipe.method.train_weather == "forecast"
        return Past(batch.steps, history, known, outlook, learns_from_runs)

    def _forecast_sequences(self, context: Context, past: Past, rows: Rows) -> Array:
        forecasts = np.empty(
            (
                len(rows),
                context.hierarchy.size,
                len(self.sequences),
                1 + len(context.quantile_levels),
            )
        )
        for number, generator in enumerate(context.recipe.sequences):
            held = self.sequences[number]
            forecasts[:, :, number] = held.forecast(generator, past, rows, context)
        return forecasts


def _reach(context: Context, requests: Requests, sequences: Sequence[SequenceForecasts]) -> int:
    """How many steps back the oldest value that any forecast reads can lie."""
    timeline = context.timeline
    reaches = [timeline.steps(timeline.seasonal_lag)]
    reaches += [variable.reach(timeline.delay) for variable in requests.variables]
    if timeline.far:
        far = attrs.evolve(timeline, delay=timeline.far.delay)
        reaches.append(far.steps(far.seasonal_lag))
        reaches += [each.reach(far.delay) for named in requests.far for each in named.values()]
    for generator, held in zip(context.recipe.sequences, sequences, strict=True):
        lags = [variable.reach(timeline.delay) for variable in held.variables.values()]
        reaches.append(context_of(generator, timeline) + max(lags, default=0))
    if timeline.schedule or context.intake.weather_runs or sequences:
        return max(reaches) + timeline.delay + timeline.calendar.slots
    return max(reaches)


def _rows_of_lanes(context: Context, band: Band, steps: range) -> list[Rows]:
    issues = context.timeline.issues(steps.start, steps.stop)
    lanes = [lane.rows(issues, steps) for lane in band.lanes]
    if context.last_issue is None:
        return lanes
    return [rows[rows.issued <= context.last_issue] for rows in lanes]


def _of_every_node(variable: Variable, rows: Rows, past: Past, load: NodeLoad) -> Array:
    """A variable as each row's issue knew it: (rows, nodes)."""
    outlook = past.outlook
    if variable.source != LOAD:
        values = outlook.values(variable, rows, rows if outlook.runs else None)
        return outlook.of_nodes(variable, values, past.load.shape[1]).T
    values = variable.at(
        past.load, past.origin, rows.targets, rows.cutoffs, outlook.timeline.calendar
    )
    size = load.size_for(rows, past.steps.start)
    return values if size is None else values * size


def _completed(
    context: Context,
    band: Band,
    lane: Lane,
    rows: Rows,
    of_models: Array,
    members: Array | None,
    variables: dict[str, Array],
    past: Past,
    load: NodeLoad,
    batch: Batch,
) -> LaneForecasts:
    """Scale the models' forecasts to the nodes' sizes, add the outside ones, and fill the gaps."""
    timeline = attrs.evolve(context.timeline, delay=band.delay)
    season_before = np.minimum(rows.targets - timeline.steps(timeline.seasonal_lag), rows.cutoffs)
    naive = picked(past.load, season_before - past.origin)
    if (size := load.size_for(rows, batch.first)) is not None:
        of_models *= size[:, :, None, None]
        naive *= size
        of_models[size == 0] = 0
        naive[size == 0] = 0
        members = None if members is None else members * size[-len(members) :, None]
    base, quantiles = of_models[..., 0], of_models[..., 1:]
    online = slice(rows.before(timeline.training), None)
    rivals = [naive[online, :, None]]
    if context.intake.models:
        outside = context.intake.outside_at(rows, batch)
        given = [load.at_first_scale(model.T, rows.targets, rows.cutoffs) for model in outside.T]
        base = np.dstack([base, *given])
        none = np.full((*outside.shape, quantiles.shape[3]), np.nan)
        quantiles = np.concatenate([quantiles, none], axis=2)
        rivals.append(outside[online])
    asleep = np.isnan(base)
    training = fill_training(context, rows, base, naive, load)
    replaced = fill_forecasts(base[online], naive[online], context.hierarchy)
    # A provider that is asleep is no fault of a model's.
    of_providers = asleep[online, :, len(context.recipe.all_generators) : of_models.shape[2]]
    replaced["other_models"] = max(replaced["other_models"] - int(of_providers.sum()), 0)
    return LaneForecasts(
        band=band,
        lane=lane,
        rows=rows,
        base=base,
        asleep=asleep,
        quantiles=quantiles,
        variables=variables,
        training=training,
        rivals=np.concatenate(rivals, axis=2),
        replaced=replaced,
        members=members,
        past=past,
    )
