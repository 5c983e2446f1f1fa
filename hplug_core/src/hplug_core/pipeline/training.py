"""Starting an engine: train, then run to a given step."""

from collections import Counter
from functools import partial
from typing import Any

import attrs
import numpy as np
import pandas as pd

from hplug_core.errors import InputError, listing
from hplug_core.io.suspects import Suspects, announce, join_flagged
from hplug_core.pipeline.aggregation.learners import load_kernel
from hplug_core.pipeline.base_forecasts.execution import Execution
from hplug_core.pipeline.base_forecasts.fallback import (
    SOURCES,
    fill_forecasts,
    mean_of_models,
    report_fallbacks,
)
from hplug_core.pipeline.distributions.joint import Joint, needs_precedents
from hplug_core.pipeline.distributions.precedents import Precedents, oldest_needed
from hplug_core.pipeline.engine import Driver, Engine, LaneForecasts, stretch_of
from hplug_core.pipeline.inputs.as_sent import AsSent
from hplug_core.pipeline.inputs.conditions import HOLIDAYS
from hplug_core.pipeline.inputs.grouping import report_incoherence
from hplug_core.pipeline.inputs.intake import Intake
from hplug_core.pipeline.inputs.node_load import NodeLoad
from hplug_core.pipeline.inputs.regions import by_region
from hplug_core.pipeline.inputs.shares import best_shares, by_load, mapped_shares
from hplug_core.pipeline.inputs.sums import Tally
from hplug_core.pipeline.loading import Problem
from hplug_core.pipeline.loop import Loop, Surroundings
from hplug_core.pipeline.outputs import Issued, Trace
from hplug_core.pipeline.preparation import Untrained
from hplug_core.protocols import Array, Mask
from hplug_core.runtime.forks import meanwhile
from hplug_core.runtime.notices import notify
from hplug_core.runtime.progress import timed
from hplug_core.study.recipe import unique_names

MOSTLY_SCORED = 0.8


@attrs.frozen(eq=False)
class Trained:
    engine: Engine
    intake: Intake
    issued: Issued
    """For the steps after the training period."""
    segments: pd.DataFrame
    models: list[str]
    trace: Trace
    """Of the lane with the shortest leads."""
    cleaning: dict[str, Any]
    flagged: pd.DataFrame
    as_sent: list[AsSent]


def train(
    problem: Problem,
    start: Untrained,
    stop: int,
    execution: Execution,
    scored_from: int | None = None,
) -> Trained:
    """Learn from the training period, then online from the steps up to `stop`."""
    engine, recipe, timeline = start.engine, problem.recipe, problem.timeline
    training, hierarchy, batch = timeline.training, engine.hierarchy, start.batch.part(0, stop)
    with timed("nodes"):
        load, counts, tally = _sum_meters(problem, start, stop)
        suspects = Suspects.join(tally.suspects)
        flagged = suspects.frame(engine.meters.ids, timeline.grid)
        flagged = join_flagged([flagged, start.flagged_weather], timeline.grid)
        announce(flagged)
        _check_observed(load, training, scored_from, hierarchy.ids)
        _share_conditions(problem, start, load)
        if execution.keep:
            engine.meters = engine.meters.here()

    around, trace = (
        Surroundings(recipe, hierarchy, timeline, execution.workers),
        Trace(hierarchy.total or 0),
    )
    forecasts = engine.base_forecasts(Driver(recipe, start.intake, execution), load, batch)
    errors, replaced = np.zeros(load.filled.shape), Counter(dict.fromkeys(SOURCES, 0))
    lanes: list[Issued] = []
    precedents: list[Precedents] = []
    history = None
    while True:
        with timed("base forecasts"), meanwhile(partial(load_kernel, recipe.rules[0])):
            if (own := next(forecasts, None)) is None:
                break
        with timed("online loop"):
            split = own.rows.before(training)
            genuine, usable, unbroken = _fill_training(own, split, load, around)
            replaced.update(fill_forecasts(own.base[split:], own.naive[split:], hierarchy))
            stretch = stretch_of(own, load, batch.steps, errors)
            errors[own.rows.targets[:split][~usable]] = 0
            first = training
            # A lane that only a clock change opens takes its scales from the one before.
            if own.lane.per_day or history is None:
                history = stretch.part(0, training), genuine, usable
                first = max(training - timeline.steps(recipe.method.warm_start or "0d"), unbroken)
            usual = attrs.evolve(timeline, delay=min(own.lane.lead, own.band.delay))
            loop = Loop.fit(around, own.lane, usual, *history, first)
            if needs_precedents(recipe, timeline):
                early = stretch.part(min(max(oldest_needed(timeline, training), 0), first), first)
                own_usable = usable[own.rows.before(early.steps.start) :][: len(early.rows)]
                precedents.append(loop.precedents(timeline, early, own_usable))
            precedents += loop.warm_up(around, stretch.part(first, training))
            traced = attrs.evolve(around, trace=None if lanes else trace)
            outputs = loop.advance(traced, stretch.part(training, stop))
            engine.loops.append(loop)
            lanes.append(own.issued(outputs, split))
    report_fallbacks(replaced)
    with timed("online loop"):
        engine.joint = Joint.start(recipe, timeline, precedents) if precedents else None
        issued = engine.joined(recipe, range(training, stop), lanes)
    engine.scores.add(timeline, range(training, stop), issued, load.observed, suspects)
    engine.scores.report_wild(issued, hierarchy.ids, timeline.grid)
    models = unique_names(
        [*(part.entry.name for part in recipe.all_generators), *start.intake.models]
    )
    counts |= {"suspect_values": len(flagged), "replaced_forecasts": dict(replaced)}
    return Trained(
        engine, start.intake, issued, start.segments, models, trace, counts, flagged, tally.as_sent
    )


def _sum_meters(
    problem: Problem, start: Untrained, stop: int
) -> tuple[NodeLoad, dict[str, Any], Tally]:
    """The nodes' load, and the counts of what cleaning did. `stop` may lie past the readings."""
    engine, source, training = start.engine, start.source, problem.timeline.training
    meters, read = engine.meters, max(min(stop, source.stop), training)
    tally = Tally.start(len(meters.ids))
    load = meters.advance(source, range(training), tally, problem.short_gap)
    if read > training:
        load = load.then(meters.advance(source, range(training, read), tally))
    meters.report(load, tally)
    counts = {
        **problem.sources.readings.counts,
        "meters": len(meters.ids),
        "dropped_meters": start.dropped,
        "filled_readings": int(tally.gaps.sum()),
        "meters_with_gaps": int(np.count_nonzero(tally.gaps)),
        "missing_observations": int(np.count_nonzero(~load.known)),
    }
    if problem.structure.is_given:
        wrong = report_incoherence(load.observed, engine.hierarchy, problem.timeline.grid, 0)
        counts["incoherent_observations"] = wrong
    if stop > read:
        unknown = np.full((stop - read, engine.hierarchy.size), np.nan)
        load = load.then(NodeLoad.unobserved(unknown, meters.sizes_ahead(range(read, stop), read)))
    return load, counts, tally


def _check_observed(
    load: NodeLoad, training: int, scored_from: int | None, ids: tuple[str, ...]
) -> None:
    if not load.learnable[:training].any():
        raise InputError("[periods] train holds no observation of any node. Check its dates.")
    if scored_from is None:
        return
    if not load.learnable[scored_from:].any():
        raise InputError("[periods] evaluate holds no observation of any node. Check its dates.")
    shares = load.known[scored_from:].mean(axis=0)
    if len(poor := np.flatnonzero(shares < MOSTLY_SCORED)):
        names = [f"{ids[node]} ({shares[node]:.0%})" for node in poor]
        notify(
            f"Learned from and scored on under {MOSTLY_SCORED:.0%} of the evaluation, for want of "
            f"readings: {listing(names)}."
        )


def _share_conditions(problem: Problem, start: Untrained, load: NodeLoad) -> None:
    """Settle how much each station, and each region's holidays, count in each node."""
    conditions, meters = start.engine.conditions, start.engine.meters
    timeline, temperature = problem.timeline, start.batch.series.get("temperature")
    for stations in start.intake.stations.values():
        if len(stations.labels) == 1:
            continue
        shares = mapped_shares(stations, start.attributes, meters)
        is_chosen = problem.recipe.method.stations == "best" and "temperature" in stations.anchors
        if shares is None and is_chosen and temperature is not None:
            slot, early = timeline.calendar.slot(0, timeline.training), slice(timeline.training)
            shares = best_shares(temperature[early], load.modelled[early], slot)
        if shares is not None:
            conditions.shares |= dict.fromkeys(stations.anchors, shares)
    if (holidays := problem.sources.holidays) is not None:
        conditions.regions, kinds = by_region(holidays, timeline.calendar, start.attributes)
        if conditions.regions:
            conditions.shares[HOLIDAYS] = by_load(kinds, meters)


def _fill_training(
    own: LaneForecasts, split: int, load: NodeLoad, around: Surroundings
) -> tuple[Array, Mask, int]:
    """Fill the base forecasts of the training rows, which end at `split`.

    Gives their mean before that, the rows that had any, and the step from which all had. If none
    had, as when forecasts are given only for later, the seasonal naive one sets the scales.
    """
    base, naive = own.base[:split], own.naive[:split]
    genuine = mean_of_models(base)
    if load.size is not None:  # A node with no meter has a forecast of zero, from no model.
        genuine[load.size[own.rows.targets[:split]] == 0] = np.nan
    present = np.asarray(~np.isnan(genuine).all(axis=1))
    usable = present if present.any() else np.isnan(naive).sum(axis=1) == 0
    base[~usable] = 0
    fill_forecasts(base, naive, around.hierarchy)
    return genuine, usable, int(own.rows.targets[:split][~present].max(initial=-1)) + 1
