"""The one engine behind the backtest and daily operation: all that a run has learned."""

import copy
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import product

import attrs
import numpy as np

from hplug_core.hierarchy import Hierarchy
from hplug_core.io.suspects import Suspects
from hplug_core.pipeline.aggregation import learners
from hplug_core.pipeline.base_forecasts.execution import Execution
from hplug_core.pipeline.base_forecasts.fallback import fill_forecasts, report_fallbacks
from hplug_core.pipeline.base_forecasts.models import BandModels, Past
from hplug_core.pipeline.base_forecasts.refits import Refits
from hplug_core.pipeline.base_forecasts.sequences import SequenceForecasts
from hplug_core.pipeline.distributions.joint import Joint
from hplug_core.pipeline.inputs.aligned import LoadSource
from hplug_core.pipeline.inputs.conditions import Conditions
from hplug_core.pipeline.inputs.grouping import report_incoherence
from hplug_core.pipeline.inputs.intake import Batch, Intake
from hplug_core.pipeline.inputs.meters import Meters
from hplug_core.pipeline.inputs.node_load import NodeLoad
from hplug_core.pipeline.inputs.sums import Tally
from hplug_core.pipeline.loop import Loop, Stretch, Surroundings
from hplug_core.pipeline.outputs import Issued, Outputs
from hplug_core.pipeline.record import RecentScores
from hplug_core.protocols import Array, Mask
from hplug_core.study.recipe import Recipe
from hplug_core.time.lanes import Band, Lane, Rows
from hplug_core.time.masks import as_slice
from hplug_core.time.timeline import Timeline
from hplug_core.time.windows import picked, sliding


@attrs.frozen(eq=False)
class Driver:
    """What an engine is run with."""

    recipe: Recipe
    intake: Intake
    execution: Execution


@attrs.frozen(eq=False)
class LaneForecasts:
    band: Band
    lane: Lane
    rows: Rows
    base: Array  # (rows, nodes, models), NaN where a model has no forecast
    rivals: Array  # (rows, nodes, 1 + outside models): the naive forecast first; never filled

    @property
    def naive(self) -> Array:
        return self.rivals[:, :, 0]

    def issued(self, outputs: Outputs, first: int = 0) -> Issued:
        """`outputs` are those of the rows from `first` on."""
        return Issued(self.rows[first:], attrs.evolve(outputs, rivals=self.rivals[first:].copy()))


@attrs.define(eq=False)
class Engine:
    """Plain data throughout."""

    timeline: Timeline
    hierarchy: Hierarchy
    position: int
    """The next step."""
    meters: Meters
    conditions: Conditions
    load: Array  # (kept steps, nodes): as the models see it, NaN before training
    known: Mask
    refits: Refits
    bands: list[BandModels]
    sequences: list[SequenceForecasts]
    loops: list[Loop]  # one for each lane of each band
    scores: RecentScores
    joint: Joint | None = None

    def copy(self) -> "Engine":
        """An engine that can advance without changing this one. Models are never changed."""
        shared = [self.timeline, self.hierarchy, self.meters.ids, self.meters.membership]
        shared += [self.load, self.known, *(series.past for series in self.conditions.series)]
        shared += [model for band in self.bands for model in band.models]
        shared += [loop.reconciliation for loop in self.loops]
        shared += [self.joint.precedents] if self.joint else []
        return copy.deepcopy(self, {id(part): part for part in shared})

    def stale(self, recipe: Recipe) -> dict[int, str]:
        """The generators whose models must be fitted again, with the reasons."""
        reasons, count = {}, len(recipe.generators)
        for which, generator in enumerate(recipe.generators):
            models = (
                m for band in self.bands for own in band.models[which::count] for m in own.values()
            )
            if hasattr(generator.instance, "stale") and (model := next(filter(None, models), None)):
                reasons[which] = generator.instance.stale(model)
        return {which: reason for which, reason in reasons.items() if reason}

    def renewed(self, driver: Driver, generators: Iterable[int]) -> "Engine":
        """A copy in which these generators have learned the latest window anew."""
        engine, none = self.copy(), NodeLoad.unobserved(self.load[:0], None)
        past = engine.take(driver, none, driver.intake.nothing(self.hierarchy.size, self.position))
        for band, which in product(engine.bands, generators):
            band.fit_again(driver.recipe.generators, which, past, driver.execution)
        return engine

    def update(self, driver: Driver, source: LoadSource, batch: Batch) -> Suspects:
        """Learn from the batch's steps, and give the readings that were set aside."""
        steps, tally = batch.steps, Tally.start(len(self.meters.ids))
        load = self.meters.advance(source, steps, tally)
        self.meters.report(load, tally)
        report_incoherence(load.observed, self.hierarchy, self.timeline.grid, steps.start)
        issued, suspects = self.advance(driver, load, batch), Suspects.join(tally.suspects)
        self.scores.add(self.timeline, steps, issued, load.observed, suspects)
        return suspects

    def advance(
        self, driver: Driver, load: NodeLoad, batch: Batch, until: int | None = None
    ) -> Issued:
        """Forecast the batch's steps and learn from them, leaving out issues after `until`.

        An engine that has left some out cannot go on.
        """
        is_blind = until is not None and not load.known.any()
        cost = sum(
            loop.learners.plain_cost(len(batch.steps)) * len(loop.candidates(is_blind))
            for loop in self.loops
        )
        setting = driver.recipe, self.hierarchy, self.timeline, driver.execution.workers
        around = Surroundings(*setting, plainly=cost <= learners.PLAIN_STEPS, is_blind=is_blind)
        errors, lanes, replaced = np.zeros(load.filled.shape), [], Counter[str]()
        for loop, own in zip(
            self.loops, self.base_forecasts(driver, load, batch, until), strict=True
        ):
            replaced.update(fill_forecasts(own.base, own.naive, self.hierarchy))
            stretch = stretch_of(own, load, batch.steps, errors)
            lanes.append(own.issued(loop.advance(around, stretch)))
        report_fallbacks(replaced)
        return self.joined(driver.recipe, batch.steps, lanes)

    def joined(self, recipe: Recipe, steps: range, lanes: list[Issued]) -> Issued:
        """Put the lanes' forecasts of these steps together, and learn from the whole issues."""
        issued = Issued.join(lanes)
        if self.joint is None:
            return issued
        wholes = self.joint.advance(recipe, self.timeline, steps, issued.curves)
        return attrs.evolve(issued, wholes=wholes)

    def base_forecasts(
        self, driver: Driver, load: NodeLoad, batch: Batch, until: int | None = None
    ) -> Iterator[LaneForecasts]:
        """Move on to the batch's end, giving each lane's base forecasts in turn."""
        timeline, steps, generators = self.timeline, batch.steps, driver.recipe.generators
        past, issues = self.take(driver, load, batch), timeline.issues(steps.start, steps.stop)
        every = [lane.rows(issues, steps) for models in self.bands for lane in models.band.lanes]
        every = [rows if until is None else rows[rows.issued <= until] for rows in every]
        joined, lanes = Rows.join(every), iter(every)
        sequences = np.empty((len(joined), self.hierarchy.size, len(self.sequences)))
        for n, (held, generator) in enumerate(
            zip(self.sequences, driver.recipe.sequences, strict=True)
        ):
            sequences[:, :, n] = held.forecast(generator, past, joined, driver.execution)
        for number, models in enumerate(self.bands):
            band, usual = models.band, attrs.evolve(timeline, delay=models.band.delay)
            asked = [next(lanes) for _ in band.lanes]
            own = [np.empty((len(rows), self.hierarchy.size, 0)) for rows in asked]
            if generators:
                epochs = self.refits.of_band(number, timeline.calendar.slots)
                own = models.forecast(generators, past, epochs, asked, driver.execution)
            for lane, rows in zip(band.lanes, asked, strict=True):
                earlier = np.minimum(rows.targets - usual.steps(usual.seasonal_lag), rows.cutoffs)
                base, naive = own.pop(0), picked(past.load, earlier - past.origin)
                if self.sequences:
                    base = np.concatenate([base, sequences[: len(rows)]], axis=2)
                    sequences = sequences[len(rows) :]
                if load.size is not None:
                    size = load.size[as_slice(rows.targets - steps.start)]
                    base *= size[:, :, None]
                    naive *= size
                    base[size == 0], naive[size == 0] = 0, 0
                rivals = naive[:, :, None]
                if driver.intake.models:
                    outside = driver.intake.outside_at(rows, batch)
                    base, rivals = (np.concatenate([x, outside], axis=2) for x in (base, rivals))
                yield LaneForecasts(band, lane, rows, base, rivals)
        past.outlook.report_holes(joined if until is None else joined[joined.issued == until])

    def take(self, driver: Driver, load: NodeLoad, batch: Batch) -> Past:
        """Move the windows of load and weather on, and give all that models may now be shown."""
        runs, steps = driver.intake.weather_runs, batch.steps
        outlook = self.conditions.advance(self.timeline, steps, batch.series, runs)
        history, self.load = sliding(self.load, load.modelled)
        known, self.known = sliding(self.known, load.learnable)
        self.position = steps.stop
        from_runs = bool(runs) and driver.recipe.method.train_weather == "forecast"
        return Past(steps, history, known, outlook, from_runs)


def stretch_of(lane: LaneForecasts, load: NodeLoad, steps: range, errors: Array) -> Stretch:
    """Also lay the lane's errors over `errors`, which hold those of the lanes before it."""
    at = lane.rows.targets - steps.start
    y, empty = load.filled[at], None
    y[~load.known[at]] = np.nan
    if load.size is not None and not load.size.all():
        empty = load.size[at] == 0
    own = lane.base.mean(axis=2)
    np.subtract(y, own, out=own)
    own[np.isnan(y)] = 0
    errors[at] = own
    return Stretch(steps, lane.rows, lane.base, y, errors, empty)
