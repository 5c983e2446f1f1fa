"""The one engine behind the backtest and daily operation: all that a run has learned."""

import copy
from collections import Counter
from collections.abc import Collection
from typing import Self

import attrs
import numpy as np

from hplug_core.conditions.intake import Batch
from hplug_core.engine.aggregation.stage import Aggregation
from hplug_core.engine.context import Context
from hplug_core.engine.distributions.joint import Joint
from hplug_core.engine.distributions.marginals import asked_levels
from hplug_core.engine.distributions.periods import with_periods
from hplug_core.engine.distributions.widening import for_a_late_feed
from hplug_core.engine.early_feed import EarlyFeed
from hplug_core.engine.far.issue import FarIssue
from hplug_core.engine.far.issues import far_issues
from hplug_core.engine.far.lane import FarLane
from hplug_core.engine.freshness import Freshness
from hplug_core.engine.generators.fallback import report_fallbacks
from hplug_core.engine.generators.generators import Generators
from hplug_core.engine.generators.tasks import Past
from hplug_core.engine.lane import LaneStages
from hplug_core.engine.rescaling import at_present_scale, curves_to_learn
from hplug_core.engine.row_learners import candidates_in_play
from hplug_core.engine.training import Trainer
from hplug_core.forecasts.members import MemberMoves
from hplug_core.forecasts.outputs import Issued
from hplug_core.hierarchy import Hierarchy
from hplug_core.meters.meters import Meters
from hplug_core.meters.node_load import NodeLoad, report_incoherence
from hplug_core.meters.sources import LoadSource
from hplug_core.meters.sums import Tally
from hplug_core.meters.suspects import Suspects
from hplug_core.protocols import Array
from hplug_core.runtime.progress import timed
from hplug_core.scores.recent import RecentScores
from hplug_core.time.schedule import Schedule
from hplug_core.time.timeline import Timeline

COMPILE_THRESHOLD = 1500
"""Loading a compiled replay takes as long as this many plain steps of a small rule."""


@attrs.define(eq=False)
class Engine:
    """Turns the meters' readings into forecasts. All of it is plain data, so it can be saved."""

    timeline: Timeline
    hierarchy: Hierarchy
    position: int
    """The next step."""
    meters: Meters
    generators: Generators
    lanes: list[LaneStages]  # in the order of the generators' bands, and then of their lanes
    joint: Joint | None
    scores: RecentScores
    far: FarLane | None = attrs.field(default=None, kw_only=True)
    freshness: Freshness | None = None
    """None unless some series arrive sooner than others."""
    read_ahead_to: int = 0
    """With those, one past the last reading. Until the rest are due, they wait in the journal."""
    widens: bool = True
    """Whether a late feed gets wider intervals. A state of format 2 goes on without."""

    @classmethod
    def fit(
        cls,
        context: Context,
        meters: Meters,
        generators: Generators,
        load: NodeLoad,
        batch: Batch,
        freshness: Freshness | None = None,
    ) -> tuple[Self, Issued]:
        """Learn from step 0 to the batch's end. Also give the forecasts made after training.

        Training and the steps after it go in one pass, so that a backtest can drop each node's
        models as soon as they have forecast.
        """
        timeline, hierarchy = context.timeline, context.hierarchy
        scores = RecentScores.start(timeline, hierarchy.size, len(context.recipe.levels))
        engine = cls(timeline, hierarchy, 0, meters, generators, [], None, scores, freshness)
        return engine, engine.advance(context, load, batch)

    @property
    def received(self) -> int:
        """One past the last step that has been taken in, whether or not it is learned."""
        return max(self.position, self.read_ahead_to)

    @property
    def freshest(self) -> Timeline:
        """The timeline of the series that arrive first."""
        if not self.freshness:
            return self.timeline
        early, schedule = self.freshness.feeds[0].timeline, self.timeline.schedule
        if self.timeline.far and isinstance(schedule, Schedule):  # A feed has only the near leads.
            schedule = attrs.evolve(schedule, latency=early.latency)
            return attrs.evolve(early, schedule=schedule, far=self.timeline.far)
        return early

    @property
    def all_generators(self) -> list[Generators]:
        """Its own, and then each early feed's."""
        return [self.generators, *(feed.generators for feed in self.early_feeds)]

    @property
    def early_feeds(self) -> list[EarlyFeed]:
        return self.freshness.feeds if self.freshness else []

    def advance(self, context: Context, load: NodeLoad, batch: Batch) -> Issued:
        """Forecast the batch's steps, and learn from them. This is the only loop."""
        steps = batch.steps
        online = range(max(steps.start, self.timeline.training), steps.stop)
        trainer = Trainer(context) if steps.start == 0 else None
        if trainer is None:
            context = attrs.evolve(context, compiled=self._repays_compiling(context, len(steps)))

        if any(
            learner.capabilities.reads_quantiles for learner in context.recipe.quantile_learners
        ):
            context = attrs.evolve(context, quantile_levels=tuple(asked_levels(context).tolist()))

        errors = np.zeros(load.filled.shape)
        replaced = Counter[str]()
        by_lane, members = [], []
        with_news = self.freshness.advance(context, load, batch) if self.freshness else None
        for number, forecasts in enumerate(self.generators.forecast(context, load, batch)):
            with timed("online loop"):
                replaced.update(forecasts.replaced)
                stretch = forecasts.beside_load(load, steps, errors)
                if with_news:
                    stretch = with_news(stretch, forecasts.training.usable)
                if trainer:
                    self.lanes.append(trainer.start_lane(forecasts, stretch))
                self.lanes[number].see_signs(context, load, steps)
                stretch = stretch.part(online)
                lane_context = context if number == 0 else attrs.evolve(context, trace=None)
                outputs = self.lanes[number].forecast(lane_context, stretch)
                outputs = attrs.evolve(outputs, rivals=forecasts.rivals)
                if context.keeps_experts:
                    experts = np.where(stretch.asleep, np.nan, stretch.base)
                    outputs = attrs.evolve(outputs, experts=experts)
                by_lane.append(Issued(stretch.rows, outputs))
                if forecasts.members is not None and not context.keeps_models:
                    members.append(forecasts.member_moves(load, online))
        far = self._advance_far(context, forecasts.past, load)
        self.position = steps.stop
        report_fallbacks(replaced)
        if context.trace:
            context.trace.replaced.update(replaced)

        if trainer and trainer.precedents:
            self.joint = Joint.start(context.recipe, self.timeline, trainer.precedents)
        issued = at_present_scale(context, Issued.join(by_lane), load, steps.start)
        if context.late_by and self.widens:
            issued = for_a_late_feed(context, issued, self.scores.nodes.naive_ratio())
        if self.joint:
            with timed("online loop"):
                curves = curves_to_learn(issued, load.gains)
                wholes = self.joint.add_issues(context.recipe, self.timeline, online, curves)
            issued = attrs.evolve(issued, wholes=wholes)
            if not context.keeps_models:  # Else nothing is learned from the rest, or reads it.
                wholes = attrs.evolve(
                    wholes, members=MemberMoves.join(members) if members else None
                )
                issued = with_periods(context, attrs.evolve(issued, wholes=wholes), far)
        if self.freshness and self.meters.latencies:
            latencies = self.meters.latencies.of_nodes(self.meters.membership)
            issued = self.freshness.still_unknown(issued, latencies)
        return issued

    def _advance_far(self, context: Context, past: Past, load: NodeLoad) -> dict[int, FarIssue]:
        """Learn if the engine goes on. If not, give the issues whose far forecasts are wanted."""
        generators = self.generators
        if not generators.for_far_lane:
            return {}
        epochs = generators.refits.of_band(len(generators.bands), self.timeline.calendar.slots)
        with timed("base forecasts"):
            if self.far is None:
                self.far = FarLane.fit(context, generators.for_far_lane, past, 0, epochs.window(0))
            if not context.keeps_models:
                return far_issues(context, self.far, past, epochs, load, self.lanes[0].signs)
            (self.far,) = self.far.at_cutoffs(context, past, epochs, [past.steps.stop - 1])
        return {}

    def update(self, context: Context, source: LoadSource, batch: Batch) -> None:
        """Sum the meters' readings of the batch's steps, `advance`, and keep the scores."""
        steps, tally = batch.steps, Tally.start(len(self.meters.ids))
        load = self.meters.sum_steps(source, steps, tally)
        self.meters.report(load, tally)
        report_incoherence(load.observed, self.hierarchy, self.timeline.grid, steps.start)
        issued = self.advance(context, load, batch)
        suspects = Suspects.join(tally.suspects)
        self.scores.add(self.timeline, steps, issued, load.observed, suspects)

    def forecast(
        self,
        context: Context,
        batch: Batch,
        unread_from: int,
        last_issue: int,
        early: Array | None = None,
    ) -> Issued:
        """Forecast steps whose load is unknown, on a copy, so that this engine is unchanged.

        The readings end before step `unread_from`. Issues after `last_issue` are left out.
        `early` is what the early feeds have of the first steps, as in `NodeLoad`.
        """
        twin = self.copy()
        load = attrs.evolve(twin.meters.load_ahead(batch.steps, unread_from), early=early)
        context = attrs.evolve(context, keeps_models=False, last_issue=last_issue)
        return twin.advance(context, load, batch)

    def refitted(self, context: Context, generators: Collection[int]) -> "Engine":
        """A copy in which these generators have learned the latest window anew."""
        twin = self.copy()
        twin.generators.fit_again(context, generators, self.position)
        if twin.far:
            past = twin.generators.kept_past(context, self.position)
            window = range(self.position - self.timeline.training, self.position)
            twin.far = FarLane.fit(context, twin.far.models.variables, past, twin.far.epoch, window)
        for feed in twin.early_feeds:
            feed.generators.fit_again(feed.context(context), generators, self.position)
        return twin

    def copy(self) -> "Engine":
        """An engine that can advance without changing this one."""
        never_changed: list[object] = [
            self.timeline,
            self.hierarchy,
            self.far,
            self.meters.ids,
            self.meters.membership,
            *(stages.reconciliation for stages in self.lanes if not stages.reconciliation.learns),
            self.joint.precedents if self.joint else None,
        ]
        for generators in self.all_generators:
            never_changed += [generators.load, generators.known, generators.conditions.years]
            never_changed += [series.past for series in generators.conditions.series]
            never_changed += [models for band in generators.bands for models in band.models]
        return copy.deepcopy(self, {id(part): part for part in never_changed})

    def _repays_compiling(self, context: Context, steps: int) -> bool:
        cost = 0.0
        for aggregation in (stages.aggregation for stages in self.lanes):
            if isinstance(aggregation, Aggregation):
                candidates = candidates_in_play(context, aggregation.calibration)
                cost += aggregation.learners.plain_cost(steps) * len(candidates)
        return cost > COMPILE_THRESHOLD
