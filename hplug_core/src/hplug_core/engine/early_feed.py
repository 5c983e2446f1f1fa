"""Forecasts from the meters that report sooner than the rest, by the study's own recipe."""

from typing import Self

import attrs
import numpy as np

from hplug_core.conditions.intake import Batch
from hplug_core.engine.context import Context
from hplug_core.engine.generators.generators import Generators
from hplug_core.engine.lane import LaneStages
from hplug_core.engine.stage import Block
from hplug_core.engine.training import Trainer
from hplug_core.meters.gaps import fill_from_past
from hplug_core.meters.node_load import NodeLoad
from hplug_core.protocols import Array, Indices, Mask
from hplug_core.runtime.notices import muted
from hplug_core.time.lanes import Rows
from hplug_core.time.timeline import Timeline
from hplug_core.time.windows import sliding

SEASONS = 3
"""How many earlier weeks show how a node differs from its early meters."""
FADING_DAYS = 3
"""While a feed is silent, its last change since the week before fades with this time constant."""


@attrs.define(eq=False)
class Silences:
    """How long each node had gone unobserved, at each of the latest steps."""

    lengths: Indices  # (steps, nodes)

    @classmethod
    def start(cls, steps: int, nodes: int) -> Self:
        return cls(np.zeros((steps, nodes), np.intp))

    def extend(self, known: Mask) -> Indices:
        """Move on over these steps, and give the lengths at the kept steps and at these."""
        steps = np.arange(len(known))[:, None]
        last_known = np.maximum.accumulate(np.where(known, steps, -1 - self.lengths[-1]), axis=0)
        joined, self.lengths = sliding(self.lengths, steps - last_known)
        return joined


@attrs.frozen(eq=False)
class EarlyForecasts:
    """An early feed's forecasts of some steps, and the past that goes with them."""

    rows: Rows
    """With the feed's own cutoffs, in the order of their issues, and then of their steps."""
    values: Array  # (rows, nodes)
    silences: Indices
    offsets: Array
    """Like `silences`, (steps, nodes), up to step `stop`."""
    stop: int
    season: int

    def of(self, rows: Rows) -> tuple[Array, Array, Indices]:
        """The forecasts of these rows, NaN if there is none; the trust in them; and their leads.

        The trust falls from 1 as the feed's silence at the cutoff outgrows the lead.
        """
        nodes = self.values.shape[1]
        forecasts, trust = np.full((len(rows), nodes), np.nan), np.ones((len(rows), nodes))
        leads = np.zeros(len(rows), np.intp)
        own_keys, keys = (part.issued * self.stop + part.targets for part in (self.rows, rows))
        found = np.isin(keys, own_keys)
        places = own_keys.searchsorted(keys[found])
        own = self.rows[places]
        leads[found] = own.targets - own.cutoffs
        trust[found] = leads[found, None] / (
            leads[found, None] + self.silences[own.cutoffs - self.stop]
        )
        forecasts[found] = self.values[places] + self._usual_offsets(rows[found])
        return forecasts, trust, leads

    def _usual_offsets(self, rows: Rows) -> Array:
        """The mean at the same time of the latest seasons in which all meters are known."""
        latest = rows.cutoffs - (rows.cutoffs - rows.targets) % self.season
        earlier = [self.offsets[latest - back * self.season - self.stop] for back in range(SEASONS)]
        count = sum(~np.isnan(offsets) for offsets in earlier)
        return np.asarray(sum(map(np.nan_to_num, earlier)) / np.maximum(count, 1))


@attrs.define(eq=False)
class EarlyFeed:
    """The generators and the rule, run on the meters with at most some latency, at that latency.

    A node's load is taken to move in proportion to those of its meters. A node that has none of
    them moves with them all.
    """

    timeline: Timeline
    generators: Generators
    lanes: list[LaneStages]
    usual: Array  # (nodes,): the mean absolute training load
    shares: Array  # (nodes,): these meters' part of that
    silences: Silences
    last_season: Array  # (season, nodes): the load, with its gaps filled from a season before
    change: Array
    """(nodes,): by how much the last load that was known exceeded that of a season before."""
    offsets: Array
    """(steps, nodes): by how much the whole node's load exceeded what these meters suggested."""

    @classmethod
    def start(
        cls, timeline: Timeline, generators: Generators, usual: Array, shares: Array, delay: int
    ) -> Self:
        """`delay` is the longest lead from the cutoff of the latest series."""
        season, nodes = timeline.steps(timeline.season), len(usual)
        return cls(
            timeline=timeline,
            generators=generators,
            lanes=[],
            usual=usual,
            shares=shares,
            silences=Silences.start(delay, nodes),
            last_season=np.tile(usual, (season, 1)),
            change=np.zeros(nodes),
            offsets=np.full((delay + SEASONS * season, nodes), np.nan),
        )

    def context(self, context: Context) -> Context:
        """The engine's, as this feed's generators and stages are given it."""
        timeline = attrs.evolve(self.timeline, calendar=context.timeline.calendar)
        return attrs.evolve(
            context, timeline=timeline, trace=None, quantile_levels=(), of_early_feed=True
        )

    def advance(
        self, context: Context, load: NodeLoad, sums: Array, batch: Batch
    ) -> EarlyForecasts:
        """Forecast the batch's steps and learn from them. `sums` are its own in `load.early`."""
        own, silences = self._load(load, sums)
        steps = np.array(batch.steps)
        offsets = load.at_first_scale(load.observed, steps, steps) - own.observed
        offsets, self.offsets = sliding(self.offsets, offsets)
        with muted():  # The engine tells of the same things.
            rows, values = self._forecast(self.context(context), own, batch)
        order = np.lexsort((rows.targets, rows.issued))
        season = len(self.last_season)
        return EarlyForecasts(
            rows[order], values[order], silences, offsets, batch.steps.stop, season
        )

    def _load(self, load: NodeLoad, sums: Array) -> tuple[NodeLoad, Indices]:
        """The nodes' load as these meters suggest it, and the silences up to its last step."""
        places = np.where(self.shares > 0, np.arange(len(self.shares)), -1)
        level, missed = sums[:, 0, places], sums[:, 1, places]
        values, known = level * self.usual, missed == 0
        fill_from_past(values.T, self.last_season.T)
        history, self.last_season = sliding(self.last_season, values)

        # A gap holds the load of a season before, which would pass for a sudden change.
        silences = self.silences.extend(known)
        lengths = silences[-len(known) :]
        changes = np.vstack([self.change, values - history[: len(values)]])
        last_known = (np.arange(1, len(values) + 1)[:, None] - lengths).clip(0)
        changes = np.take_along_axis(changes, last_known, axis=0)
        self.change = changes[-1].copy()
        fading = np.exp(-lengths / (FADING_DAYS * self.timeline.calendar.slots))
        values += np.where(lengths < len(self.last_season), changes * fading * missed, 0)

        size = load.size
        if size is None:
            return NodeLoad(values, known, None, values, known), silences
        return NodeLoad(values * size, known, size, values, known & (size > 0)), silences

    def _forecast(self, context: Context, load: NodeLoad, batch: Batch) -> tuple[Rows, Array]:
        """The rule's forecasts. Before its warm start, the base forecasts' mean stands in."""
        steps = batch.steps
        online = range(max(steps.start, self.timeline.training), steps.stop)
        trainer = Trainer(context) if steps.start == 0 else None
        errors = np.zeros(load.filled.shape)
        rows, values = [], []
        for number, forecasts in enumerate(self.generators.forecast(context, load, batch)):
            stretch = forecasts.beside_load(load, steps, errors)
            forecast = stretch.base.mean(axis=2)
            forecast[np.flatnonzero(~forecasts.training.usable)] = np.nan
            rows.append(stretch.rows)
            values.append(forecast)

            def keep(block: Block) -> None:
                first = rows[-1].before(block.inputs.steps.start)
                values[-1][first : first + len(block.inputs.rows)] = block.outputs.forecast

            if trainer:
                self.lanes.append(trainer.start_lane(forecasts, stretch, keep))
            for block in self.lanes[number].run_blocks(context, stretch.part(online), "Early feed"):
                keep(block)
        return Rows.join(rows), np.concatenate(values)
