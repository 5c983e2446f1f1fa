"""The contract of a lane's stages: a block in, a block out."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, Protocol, Self

import attrs
import numpy as np

from hplug_core.engine.context import Context
from hplug_core.forecasts.outputs import Outputs
from hplug_core.protocols import Array, Indices, Mask
from hplug_core.rows import Features
from hplug_core.time.lanes import Lane, Rows


@attrs.frozen(eq=False)
class News:
    """What the series that arrive sooner than the rest say of some rows."""

    forecasts: Array  # (rows, early feeds, nodes), NaN where a feed has none
    trust: Array
    """The same shape: 1, or less where the feed was later than declared."""
    leads: Indices
    """(rows,): the steps since the freshest cutoff, or 0 for a step that is not after it."""
    inflation: Array
    """(rows, nodes): how much larger the variance is for late meters that were overdue."""
    shares: Array  # (early feeds, nodes): the part of each node that a feed has
    spread: Sequence[Callable[[Array], Array]]
    """For each feed: from errors at its nodes to those expected at all nodes, (rows, nodes)."""
    coherent: Callable[[Array], Array]
    """Makes corrections add up, mostly by moving those of the late nodes."""

    def __getitem__(self, rows: slice) -> "News":
        return attrs.evolve(
            self,
            forecasts=self.forecasts[rows],
            trust=self.trust[rows],
            leads=self.leads[rows],
            inflation=self.inflation[rows],
        )


@attrs.frozen(eq=False)
class Stretch:
    """One lane's rows within some steps, with their base forecasts and their load."""

    lane: Lane
    steps: range
    rows: Rows
    base: Array  # (rows, nodes, models), with no NaN
    asleep: Mask  # (rows, nodes, models): where `base` has a stand-in
    quantiles: Array  # (rows, nodes, models, levels): the models' own, if any are asked for
    variables: Mapping[str, Array]  # (rows, nodes) each: those that the stages' plugins ask for
    y: Array  # (rows, nodes), NaN where unobserved
    errors: Array
    """(steps, nodes): the base forecasts' errors, 0 where unobserved. At a step that the lane
    lacks, they are those of the nearest lane with shorter leads."""
    disagreement: Array | None = attrs.field(default=None, kw_only=True)
    """(rows, nodes): the variance of the forecasts over the weather's members, NaN with none."""
    empty: Mask | None = None
    """(rows, nodes): where a node has no meter."""
    news: News | None = None

    def rows_within(self, steps: range) -> slice:
        return slice(self.rows.before(steps.start), self.rows.before(steps.stop))

    def part(self, steps: range) -> "Stretch":
        rows = self.rows_within(steps)
        return Stretch(
            lane=self.lane,
            steps=steps,
            rows=self.rows[rows],
            base=self.base[rows],
            asleep=self.asleep[rows],
            quantiles=self.quantiles[rows],
            variables={name: values[rows] for name, values in self.variables.items()},
            disagreement=None if self.disagreement is None else self.disagreement[rows],
            y=self.y[rows],
            errors=self.errors[steps.start - self.steps.start : steps.stop - self.steps.start],
            empty=None if self.empty is None else self.empty[rows],
            news=None if self.news is None else self.news[rows],
        )

    @cached_property
    def seen(self) -> Mask:
        """(rows, nodes): where there is a load to learn from."""
        observed = ~np.isnan(self.y)
        return observed if self.empty is None else observed & ~self.empty

    @cached_property
    def observed(self) -> Array:
        """The load where it is `seen`, and NaN elsewhere."""
        return np.where(self.seen, self.y, np.nan)


@attrs.frozen(eq=False)
class Block:
    """A short stretch on its way through the stages. It may have steps but no rows."""

    inputs: Stretch
    outputs: Outputs
    """Its `forecast` starts as the mean of the base forecasts, and each stage may improve it."""
    features: Features | None = None
    target: Array | None = None
    """(rows, nodes): what the rule learns, once there are features."""
    widening: Array | None = None
    """(rows, nodes): how much wider than usual the intervals must be."""

    def with_outputs(self, **changes: Any) -> Self:
        return attrs.evolve(self, outputs=attrs.evolve(self.outputs, **changes))


class Stage(Protocol):
    """One step of a lane, from following shifts to setting intervals.

    Its fields are what it has learned, as plain data that `state.schema` describes. Each lane has
    its own, which `training.fit_stages` starts and `LaneStages.stages` puts in order.
    """

    def advance(self, context: Context, block: Block) -> Block:
        """Learn from the block's steps, and give it back with this stage's part done.

        A row may depend only on the load up to its cutoff, and not on where the blocks were cut.
        The block holds later load too, so it is for the stage to hold that back. A new forecast
        is given as ``block.with_outputs(forecast=...)``, (rows, nodes).
        """
