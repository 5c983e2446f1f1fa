"""What an engine does for series that arrive sooner than others.

The engine learns up to the cutoff of the latest series. Each shorter latency has an `EarlyFeed`,
whose forecasts come to the lanes as `News`, for their `Conditioning`.
"""

from collections.abc import Callable
from typing import Self

import attrs
import numpy as np

from hplug_core.conditions.intake import Batch
from hplug_core.engine.context import Context
from hplug_core.engine.early_feed import EarlyFeed, Silences
from hplug_core.engine.generators.generators import Generators
from hplug_core.engine.reconciliation.mint import MinTShrink
from hplug_core.engine.reconciliation.projector import Projector
from hplug_core.engine.stage import News, Stretch
from hplug_core.forecasts.days import Days
from hplug_core.forecasts.outputs import Issued
from hplug_core.meters.meters import Meters
from hplug_core.meters.node_load import NodeLoad
from hplug_core.protocols import Array, Fitted, Indices, Mask
from hplug_core.runtime.notices import muted
from hplug_core.time.lanes import Rows
from hplug_core.time.schedule import last_known
from hplug_core.time.timeline import Timeline

MOST_TRAINING_ROWS = 500
"""Those that the errors' covariance is measured on, which bounds its rank."""
LEAST_LATE_SHARE = 0.02
"""Where corrections do not add up, each node gives way by its variance and its late share."""


@attrs.define(eq=False)
class Freshness:
    """The early feeds, from the freshest on, and what ties their forecasts to all nodes."""

    feeds: list[EarlyFeed]
    covariance: Fitted
    """Of the base forecasts' errors in training, as `MinTShrink` holds it."""
    silences: Silences

    @classmethod
    def start(
        cls, timeline: Timeline, meters: Meters, early: list[tuple[Timeline, Generators]]
    ) -> Self:
        """`early` has each shorter latency's timeline and generators."""
        members = abs(meters.membership)
        usual, feeds = members @ meters.usual, []
        for (own_timeline, generators), is_early in zip(early, meters.early_masks(), strict=True):
            shares = members @ (meters.usual * is_early) / np.where(usual > 0, usual, 1)
            feeds.append(EarlyFeed.start(own_timeline, generators, usual, shares, timeline.delay))
        return cls(feeds, {}, Silences.start(timeline.delay, len(usual)))

    def advance(
        self, context: Context, load: NodeLoad, batch: Batch
    ) -> Callable[[Stretch, Mask], Stretch]:
        """Move the feeds on. The function adds the news to a stretch with these usable rows."""
        steps, timeline = batch.steps, context.timeline
        sums = load.early_sums(len(self.feeds))
        early = [
            feed.advance(context, load, sums[:, number], batch)
            for number, feed in enumerate(self.feeds)
        ]
        silences = self.silences.extend(load.known).clip(max=timeline.steps(timeline.season))
        shares = np.array([feed.shares for feed in self.feeds])
        projections: list[Callable[[Array], Array]] = []

        def with_news(stretch: Stretch, usable: Mask) -> Stretch:
            if not self.covariance:
                self.covariance = _covariance(context, stretch, usable)
            if not projections:
                projections.extend(self._projections(context))
            rows = stretch.rows
            forecasts, trust, leads = (
                np.stack(values, axis=1)
                for values in zip(*(feed.of(rows) for feed in early), strict=True)
            )
            # Errors grow as a random walk's do, at worst, while the late meters are overdue.
            overdue = silences[rows.cutoffs - steps.stop] / (rows.targets - rows.cutoffs)[:, None]
            inflation = 1 + overdue * (1 - (shares * trust).max(axis=1))
            forecasts = np.where(shares > 0, forecasts, np.nan)
            news = News(
                forecasts, trust, leads[:, 0], inflation, shares, projections[1:], projections[0]
            )
            return attrs.evolve(stretch, news=news)

        return with_news

    def still_unknown(self, issued: Issued, latencies: Indices) -> Issued:
        """Without the steps that the freshest series know, and with each node's latency."""
        wholes = issued.wholes
        if wholes:
            wholes = attrs.evolve(
                wholes,
                days=self._wholly_unknown(wholes.days),
                weeks=self._wholly_unknown(wholes.weeks),
                months=self._wholly_unknown(wholes.months),
            )
        unknown = issued[self._is_unknown(issued.rows)]
        return attrs.evolve(unknown, wholes=wholes, latencies=latencies)

    def _wholly_unknown(self, periods: Days | None) -> Days | None:
        return None if periods is None else periods[self._is_unknown(periods.rows)]

    def _is_unknown(self, rows: Rows) -> Mask:
        timeline = self.feeds[0].timeline
        return rows.targets > last_known(timeline.grid, rows.issued, timeline.latency)

    def _projections(self, context: Context) -> list[Callable[[Array], Array]]:
        """One that makes corrections add up; then, for each feed, one that spreads its news."""
        hierarchy, fixed = context.hierarchy, context.recipe.fixed
        variances, factors = self.covariance["variances"], self.covariance["factors"]
        late = 1 - np.mean([feed.shares for feed in self.feeds], axis=0)
        whole = variances + np.square(factors).sum(axis=0)
        projector = Projector(hierarchy, fixed, whole * np.maximum(late, LEAST_LATE_SHARE), None)

        def coherent(corrections: Array) -> Array:
            corrections[:, projector.fixed] = 0
            return hierarchy.bottom_up(projector.project(corrections))

        projections: list[Callable[[Array], Array]] = [coherent]
        for feed in self.feeds:
            heard = tuple(hierarchy.ids[node] for node in np.flatnonzero(feed.shares))
            projections.append(Projector(hierarchy, heard, variances, factors).project)
        return projections


def _covariance(context: Context, stretch: Stretch, usable: Mask) -> Fitted:
    rows = np.flatnonzero(usable)
    rows = rows[np.unique(np.linspace(0, len(rows) - 1, MOST_TRAINING_ROWS).astype(np.intp))]
    with muted():
        return MinTShrink().fit(context.hierarchy, stretch.y[rows], stretch.base[rows].mean(axis=2))
