"""One lane's online loop: from base forecasts to coherent forecasts with intervals."""

import math
from collections.abc import Collection, Iterator
from typing import Self

import attrs
import numpy as np

from hplug_core.errors import PluginError
from hplug_core.hierarchy import Hierarchy
from hplug_core.mixing.calibration import Calibration
from hplug_core.pipeline.aggregation.features import AllNodes, Features, PerNode
from hplug_core.pipeline.aggregation.learners import Learners
from hplug_core.pipeline.aggregation.own_history import OwnHistory
from hplug_core.pipeline.aggregation.shifts import Shifts
from hplug_core.pipeline.distributions.joint import needs_precedents
from hplug_core.pipeline.distributions.marginals import Marginals, Margins
from hplug_core.pipeline.distributions.precedents import Precedents
from hplug_core.pipeline.outputs import Outputs, Trace
from hplug_core.protocols import Array, Fitted, Mask
from hplug_core.runtime.progress import track
from hplug_core.runtime.workers import Workers
from hplug_core.study.recipe import Recipe
from hplug_core.time.lanes import Lane, Rows
from hplug_core.time.masks import as_slice
from hplug_core.time.timeline import Timeline

BLOCKS = 40
"""A long run is cut into about this many blocks, for the progress bar and the trace."""
BLOCK_VALUES = 16_000_000
"""The most numbers in any one array of a block."""


@attrs.frozen
class Surroundings:
    """What a loop works with but does not change."""

    recipe: Recipe
    hierarchy: Hierarchy
    timeline: Timeline
    workers: Workers
    trace: Trace | None = None
    plainly: bool = False
    """True if the run is too brief to repay loading a rule's compiled replay."""
    is_blind: bool = False
    """True if nothing more will be observed."""

    def blank(self, rows: int) -> Outputs:
        recipe, spread = self.recipe, needs_precedents(self.recipe, self.timeline)
        shape = rows, self.hierarchy.size
        return Outputs.empty(shape, len(recipe.levels), len(recipe.quantiles), spread)


@attrs.frozen(eq=False)
class Stretch:
    """A lane's part of some steps."""

    steps: range
    rows: Rows
    base: Array  # (rows, nodes, models)
    y: Array  # (rows, nodes), NaN where unobserved
    errors: Array
    """(steps, nodes): the base forecasts' errors, 0 where unobserved. At a step that the lane
    lacks, they are those of the nearest lane with shorter leads."""
    empty: Mask | None = None
    """(rows, nodes): where a node has no meter."""

    def part(self, first: int, stop: int) -> "Stretch":
        own = slice(self.rows.before(first), self.rows.before(stop))
        errors = self.errors[first - self.steps.start : stop - self.steps.start]
        empty = None if self.empty is None else self.empty[own]
        return Stretch(
            range(first, stop), self.rows[own], self.base[own], self.y[own], errors, empty
        )


@attrs.define(eq=False)
class Loop:
    """Everything that a lane learns online."""

    lane: Lane
    shifts: Shifts | None
    features: AllNodes | PerNode | OwnHistory
    learners: Learners
    calibration: Calibration
    reconciliation: Fitted
    marginals: Marginals

    @classmethod
    def fit(
        cls,
        around: Surroundings,
        lane: Lane,
        usual: Timeline,
        training: Stretch,
        genuine: Array,
        usable: Mask,
        position: int,
    ) -> Self:
        """Set the scales from the training period, and wait for step `position`.

        `genuine` is the mean of the base forecasts, NaN where it is a stand-in. Only the `usable`
        rows have any. `usual` has the lane's longest lead when the clocks do not change.
        """
        recipe, hierarchy, timeline = around.recipe, around.hierarchy, around.timeline
        rows, base, observed = training.rows, training.base, training.y
        with recipe.reconciler.blamed() as reconciler:
            fitted = reconciler.fit(hierarchy, observed.copy(), genuine)
        if not isinstance(fitted, dict):
            raise PluginError(f"The {recipe.reconciler.entry} must return a dict from fit().")

        observed = np.where(usable[:, None], observed, np.nan)
        features: AllNodes | PerNode | OwnHistory
        if recipe.method.features == "all-nodes":
            own = as_slice(np.flatnonzero(usable))
            features = AllNodes.fit(base[own], observed[own])
        else:
            kind = PerNode if recipe.method.features == "per-node" else OwnHistory
            features = kind.fit(base, observed, usual, lane.lead)
        blank, start = np.zeros((1, *base.shape[1:])), Rows(*np.array([[0], [-1], [0]]))
        row = attrs.evolve(features).advance(blank, blank[:, :, 0], start, hierarchy).x.shape[1:]
        copies = copies_of(lane, recipe, timeline)
        delay = math.ceil(lane.delay / copies) * copies
        learners = Learners.start(recipe.rules, hierarchy.size, (row[0], row[1]), delay, copies)

        errors = observed - base.mean(axis=2)
        shifts = None
        if recipe.method.follow_shifts:
            by_step = np.where(training.errors == 0, np.nan, training.errors)
            by_step[rows.targets] = errors
            shifts = Shifts.fit(by_step, timeline.window, lane.lead)
        marginals = Marginals.fit(recipe, timeline, lane, rows, errors, position)
        calibration = Calibration.start(len(recipe.rules), lane.delay)
        return cls(lane, shifts, features, learners, calibration, fitted, marginals)

    def advance(self, around: Surroundings, stretch: Stretch) -> Outputs:
        """Forecast the next rows, each from the observations up to its cutoff."""
        outputs, rows = around.blank(len(stretch.rows)), stretch.rows
        for block in self._blocks(around, stretch, "Online loop"):
            own = slice(rows.before(block.steps.start), rows.before(block.steps.stop))
            outputs[own] = self._block(around, block)
        return outputs

    def candidates(self, is_blind: bool) -> Collection[int]:
        """Those worth running: with no more losses to come, the choices among them are made."""
        return self.calibration.in_view() if is_blind else range(len(self.learners.cohorts))

    def warm_up(self, around: Surroundings, stretch: Stretch) -> list[Precedents]:
        """Learn from the next rows, keeping only their errors, if days or paths need them."""
        kept = []
        for block in self._blocks(around, stretch, "Warm start"):
            own = self._block(around, block)
            if own.spread.size:
                kept.append(Precedents.of(block.rows, own.y - own.forecast, own.spread))
        return kept

    def precedents(self, timeline: Timeline, early: Stretch, usable: Mask) -> Precedents:
        """For training rows before the warm start, the base forecasts' errors stand in."""
        slot = self.lane.slots(timeline, early.rows.targets, early.steps.stop)[: len(early.rows)]
        errors = np.where(usable[:, None], early.y - early.base.mean(axis=2), np.nan)
        return Precedents.of(early.rows, errors, self.marginals.intervals.spread[slot])

    def _blocks(self, around: Surroundings, stretch: Stretch, label: str) -> Iterator[Stretch]:
        """Long enough to repay each call of a rule, yet small in memory."""
        learners, steps = self.learners, stretch.steps
        candidates, copies = len(learners.cohorts), len(learners.cohorts[0][0].copies)
        width = max(math.prod(learners.x.shape[1:]), candidates * learners.y.shape[1])
        week = 7 * around.timeline.window if around.timeline.schedule else 0
        wanted = max(len(steps) // BLOCKS, around.timeline.window, week, 16 * (copies - 1))
        size = min(wanted, max(BLOCK_VALUES // width, 16))
        starts = steps[::size]
        for start in track(starts, label, len(starts)):
            yield stretch.part(start, min(start + size, steps.stop))

    def _block(self, around: Surroundings, block: Stretch) -> Outputs:
        hierarchy, base, y, first = around.hierarchy, block.base, block.y, block.steps.start
        rows = Rows(block.rows.targets - first, block.rows.cutoffs - first, block.rows.issued)
        seen = ~np.isnan(y) if block.empty is None else ~np.isnan(y) & ~block.empty
        shifted = benchmark = base.mean(axis=2)
        if self.shifts:
            shifted = benchmark + self.shifts.advance(block.errors, rows.cutoffs)
        errors, by_step = np.where(seen, y - shifted, 0), block.errors.copy()
        by_step[rows.targets] = errors
        features = self.features.advance(base, by_step, rows, hierarchy)
        if not len(rows):
            return around.blank(0)
        scale = features.scale
        target = np.divide(errors, scale, out=np.zeros(y.shape), where=scale > 0)
        target.clip(-features.largest_target, features.largest_target, out=target)
        target[~seen] = np.nan

        how = around.workers, around.plainly, self.candidates(around.is_blind)
        corrections = self.learners.advance(around.recipe.rules, features.x, target, *how)
        corrections *= scale
        losses = [((errors - own) ** 2 * seen).sum(axis=1) for own in corrections]
        choice = self.calibration.advance(np.column_stack(losses))
        aggregation = shifted + corrections[choice, np.arange(len(rows))]
        if block.empty is not None:
            aggregation[block.empty] = 0

        projection, forecast = (self._reconcile(around, x, block) for x in (benchmark, aggregation))
        margins = self._margins(around, block, np.where(seen, y - forecast, np.nan), forecast)
        if around.trace:
            self._trace(around, around.trace, block, features, target, choice[-1])
        bottom_up = hierarchy.bottom_up(benchmark)
        return Outputs(y, benchmark, bottom_up, projection, aggregation, forecast, *margins, choice)

    def _margins(
        self, around: Surroundings, block: Stretch, errors: Array, forecast: Array
    ) -> Margins:
        recipe, timeline, targets = around.recipe, around.timeline, block.rows.targets
        is_joint = needs_precedents(recipe, timeline)
        if not (recipe.levels or recipe.quantiles or is_joint):
            blank = around.blank(len(targets))
            return Margins(blank.margins, blank.quantiles, blank.spread)
        slot = self.lane.slots(timeline, targets, block.steps.stop)
        margins = self.marginals.advance(errors, forecast, slot, block.empty)
        return margins if is_joint else margins._replace(spread=margins.spread[:, :0])

    def _reconcile(self, around: Surroundings, forecasts: Array, block: Stretch) -> Array:
        component, hierarchy = around.recipe.reconciler, around.hierarchy
        with component.blamed() as reconciler:
            result = reconciler.reconcile(self.reconciliation, hierarchy, forecasts.copy())
        result = component.checked(result, forecasts.shape, "forecasts")
        if block.empty is None or not block.empty.any():
            return result
        emptied = hierarchy.bottom_up(np.where(block.empty, 0, result))
        return np.where(block.empty.any(axis=1, keepdims=True), emptied, result)

    def _trace(
        self,
        around: Surroundings,
        trace: Trace,
        block: Stretch,
        features: Features,
        target: Array,
        choice: int,
    ) -> None:
        weights = self.learners.weights(around.recipe.rules, choice, trace.node)
        trace.steps.append(block.rows.targets)
        trace.weights.append(self.features.in_original_units(weights, trace.node))
        own = trace.node if features.x.shape[1] > 1 else 0
        trace.raw.append(features.raw[:, own].copy())
        trace.standardized.append(features.x[:, own].copy())
        trace.targets.append(np.column_stack([block.y[:, trace.node], target[:, trace.node]]))


def copies_of(lane: Lane, recipe: Recipe, timeline: Timeline) -> int:
    """How many copies of a rule take turns on the lane's rows."""
    if recipe.method.scheme != "per-slot":
        return 1
    return max(lane.per_day, 1) if timeline.schedule else lane.delay
