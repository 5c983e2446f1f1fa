"""Corrections: an engine that stays behind, and all that has come since, to be played again."""

from contextlib import nullcontext
from itertools import pairwise
from typing import Self

import attrs
import numpy as np

from hplug_core.conditions.intake import Batch, Intake
from hplug_core.engine.context import Context
from hplug_core.engine.engine import Engine
from hplug_core.engine.generators.models import BandModels
from hplug_core.meters.sources import LoadSource, Overlay
from hplug_core.runtime.notices import muted
from hplug_core.runtime.paged import Paged
from hplug_core.time.schedule import last_known
from hplug_core.time.timeline import Timeline


@attrs.frozen(eq=False)
class Journal:
    """An engine that stays at the start of the window for corrections, and the inputs since.

    Where series differ in latency, the inputs run on past what the engine ahead has learned.
    """

    anchor: Engine
    """It holds only the models that the engine ahead has dropped, and borrows the rest."""
    load: Paged  # (meters, steps): as it was sent, before any screening or filling
    batch: Batch

    @classmethod
    def start(cls, engine: Engine, intake: Intake) -> Self:
        load = Paged.full((len(engine.meters.ids), 0), np.nan)
        return cls(engine, load, intake.nothing(engine.hierarchy.size, engine.position))

    def under(
        self, new: LoadSource | None = None, new_from: int = 0, keep_first: bool = False
    ) -> Overlay:
        """The kept readings, overlaid from a step on by those of a new file."""
        return Overlay(self.load, self.anchor.position, new, new_from, keep_first)

    def engine_at(self, ahead: Engine, context: Context, position: int) -> Engine:
        """A new engine, as it stood when it knew the steps before this one."""
        engine = (self.anchor if position <= ahead.position else ahead).copy()
        _lend_models(ahead, engine)
        if position > engine.position:
            with muted():
                engine.update(context, self.under(), self.batch.part(engine.position, position))
        return engine

    def moved_on(
        self, engine: Engine, context: Context, source: LoadSource, changed: int, revise: int
    ) -> tuple[Engine, "Journal | None"]:
        """Learn what is due of this journal's batch, and leave an anchor behind.

        `source` has the load from the anchor on. If it `changed` before the engine's position,
        the engine is replaced by a replay. Nothing that is given is changed.
        """
        learned, received = engine.position, self.batch.steps.stop
        stop = max(learnable(engine.timeline, engine.freshest, received), learned)
        anchor = self.engine_at(engine, context, self.anchor.position)
        behind = max(anchor.position, anchorage(engine.timeline, stop, revise))
        if changed < learned:
            _forget_models(anchor, changed)
        head = (anchor if changed < learned else engine).copy()
        # Where the head passes the anchor's new place, a copy of it spares a second run.
        if anchor.position < behind == head.position:
            anchor = head.copy()
        stops = {head.position, learned, behind, stop}
        for first, last in pairwise(sorted(step for step in stops if step >= head.position)):
            with muted() if last <= learned else nullcontext():
                head.update(context, source, self.batch.part(first, last))
            if last == behind:
                anchor = head.copy()
            _lend_models(head, anchor)
        head.read_ahead_to = received if received > stop else 0
        if behind == received:
            return head, None
        if anchor.position < behind:
            with muted():
                anchor.update(context, source, self.batch.part(anchor.position, behind))
        _give_back_models(head, anchor)
        load = Paged.full((source.count, received - behind), np.nan)
        for meters, values in source.blocks(behind, received, "Keeping readings"):
            load[meters] = values
        return head, Journal(anchor, load, self.batch.part(behind, received))


def learnable(timeline: Timeline, freshest: Timeline, received: int) -> int:
    """How far an engine may learn when the `freshest` readings end before step `received`.

    If others come later, that is to their cutoff. It stays one issue behind, so that the series
    may come in separate updates, in any order.
    """
    if freshest.latency == timeline.latency or freshest.schedule is None:
        return received
    period = timeline.steps(f"{freshest.schedule.period}s")
    issues = freshest.issues(received - 2 * period, received + 1)
    issued = issues.issued[issues.cutoffs < received][-2:]
    return max(int(last_known(timeline.grid, issued, timeline.latency)[0]) + 1, timeline.training)


def anchorage(timeline: Timeline, stop: int, revise: int) -> int:
    """Where the anchor stays while the engine is at `stop`, if `revise` steps can be corrected.

    On a schedule, readings may run past an issue's cutoff, so it stays behind that too.
    """
    lag = max(revise, timeline.delay if timeline.schedule else 0)
    return max(stop - lag, timeline.training)


def _bands(engine: Engine) -> list[BandModels]:
    return [band for generators in engine.all_generators for band in generators.bands]


def _lend_models(lender: Engine, anchor: Engine) -> None:
    """So that the anchor need not fit again what the engine ahead has fitted."""
    for band, ahead in zip(_bands(anchor), _bands(lender), strict=True):
        pairs = zip(band.models, ahead.models, strict=True)
        band.models = [dict(sorted((held | lent).items())) for held, lent in pairs]


def _give_back_models(lender: Engine, anchor: Engine) -> None:
    """So that no model is saved twice."""
    for band, ahead in zip(_bands(anchor), _bands(lender), strict=True):
        band.models = [
            {epoch: held[epoch] for epoch in sorted(held.keys() - lent.keys())}
            for held, lent in zip(band.models, ahead.models, strict=True)
        ]


def _forget_models(anchor: Engine, step: int) -> None:
    """Those that have learned from this step or a later one."""
    for generators in anchor.all_generators:
        for number, band in enumerate(generators.bands):
            epochs = generators.refits.of_band(number, anchor.timeline.calendar.slots)
            last = epochs.in_force(np.array([step - 1]))[0]
            band.models = [
                {epoch: model for epoch, model in models.items() if epoch <= last}
                for models in band.models
            ]
