"""From a prepared study to a fitted engine: sum the meters, share out the weather, and fit."""

from typing import Any

import attrs
import numpy as np
import pandas as pd

from hplug_core.conditions.conditions import HOLIDAYS, Conditions
from hplug_core.conditions.intake import Batch, Intake
from hplug_core.conditions.regions import by_region
from hplug_core.conditions.shares import best_shares, by_load, mapped_shares
from hplug_core.engine.cache import ForecastCache
from hplug_core.engine.context import Context, Trace
from hplug_core.engine.engine import Engine
from hplug_core.engine.freshness import Freshness
from hplug_core.engine.generators.generators import Generators
from hplug_core.errors import InputError, listing
from hplug_core.forecasts.outputs import Issued
from hplug_core.meters.as_sent import AsSent
from hplug_core.meters.node_load import NodeLoad, report_incoherence
from hplug_core.meters.sums import Tally
from hplug_core.meters.suspects import Suspects, announce, join_flagged
from hplug_core.protocols import Array
from hplug_core.runtime.notices import notify
from hplug_core.runtime.progress import timed
from hplug_core.runtime.workers import current_workers
from hplug_core.study.loading import Problem
from hplug_core.study.preparation import Prepared

MOSTLY_SCORED = 0.8


@attrs.frozen(eq=False)
class Trained:
    """A fitted engine, with what it issued and what was found on the way."""

    engine: Engine
    intake: Intake
    issued: Issued
    """For the steps after the training period."""
    segments: pd.DataFrame
    models: list[str]
    trace: Trace
    cleaning: dict[str, Any]
    flagged: pd.DataFrame
    as_sent: list[AsSent]
    history: Array | None = attrs.field(default=None, kw_only=True)
    """The nodes' observed load, (steps, nodes). It is kept only for a study's metrics."""


def fit_engine(
    problem: Problem,
    prepared: Prepared,
    stop: int,
    *,
    keeps_models: bool,
    keeps_experts: bool = False,
    cache: ForecastCache | None = None,
    scored_from: int | None = None,
    backtest_steps: tuple[int, int] = (0, 0),
) -> Trained:
    """Learn from the training period, then online from the steps up to `stop`.

    A backtest is `scored_from` a step on. A state keeps its scores over the `backtest_steps`.
    """
    recipe, timeline, hierarchy = problem.recipe, problem.timeline, prepared.hierarchy
    trace = Trace(hierarchy.total or 0)
    context = Context(
        recipe,
        hierarchy,
        timeline,
        prepared.intake,
        current_workers(),
        keeps_models,
        cache,
        trace,
        keeps_experts,
    )
    batch = prepared.batch.part(0, stop)
    generators = Generators.start(context, prepared.requests, batch)
    generators.conditions.years = prepared.years
    with timed("nodes"):
        load, counts, tally = _sum_meters(problem, prepared, stop, keeps_models)
        suspects = Suspects.join(tally.suspects)
        flagged = suspects.frame(prepared.meters.ids, timeline.grid)
        flagged = join_flagged([flagged, prepared.flagged_weather], timeline.grid)
        announce(flagged)
        _check_observed(load, timeline.training, scored_from, hierarchy.ids, suspects)
        _share_conditions(problem, prepared, generators.conditions, load)

    freshness = _freshness(context, prepared, generators.conditions, batch)
    engine, issued = Engine.fit(context, prepared.meters, generators, load, batch, freshness)
    engine.scores.nodes.backtest_steps = backtest_steps
    engine.scores.add(timeline, range(timeline.training, stop), issued, load.observed, suspects)
    engine.scores.report_wild(issued, hierarchy.ids, timeline.grid)
    counts |= {"suspect_values": len(flagged), "replaced_forecasts": dict(trace.replaced)}
    return Trained(
        engine=engine,
        intake=prepared.intake,
        issued=issued,
        segments=prepared.segments,
        models=context.expert_names,
        trace=trace,
        cleaning=counts,
        flagged=flagged,
        as_sent=tally.as_sent,
        history=load.observed if problem.metrics else None,
    )


def _freshness(
    context: Context, prepared: Prepared, conditions: Conditions, batch: Batch
) -> Freshness | None:
    """With generators for each shorter latency, which share out the weather as `conditions` do."""
    early = []
    for timeline, requests in prepared.early_requests:
        generators = Generators.start(attrs.evolve(context, timeline=timeline), requests, batch)
        generators.conditions.shares = conditions.shares
        generators.conditions.regions = conditions.regions
        generators.conditions.years = conditions.years
        early.append((timeline, generators))
    return Freshness.start(context.timeline, prepared.meters, early) if early else None


def _sum_meters(
    problem: Problem, prepared: Prepared, stop: int, goes_on: bool
) -> tuple[NodeLoad, dict[str, Any], Tally]:
    """The nodes' load, and the counts of what cleaning did. `stop` may lie past the readings.

    Only an engine that `goes_on` after these steps needs the meters' recent past.
    """
    meters, source, hierarchy = prepared.meters, prepared.source, prepared.hierarchy
    training = problem.timeline.training
    read = max(min(stop, source.stop), training)
    load, tally, past = meters.sum_history(source, training, read, problem.short_gap)
    if goes_on:
        meters.remember(past)
    meters.report(load, tally)
    counts = {
        **problem.sources.readings.counts,
        "meters": len(meters.ids),
        "dropped_meters": prepared.dropped,
        "filled_readings": int(tally.gaps.sum()),
        "meters_with_gaps": int(np.count_nonzero(tally.gaps)),
        "missing_observations": int(np.count_nonzero(~load.known)),
    }
    if problem.structure.is_given:
        wrong = report_incoherence(load.observed, hierarchy, problem.timeline.grid, 0)
        counts["incoherent_observations"] = wrong
    if stop > read:
        load = load.then(meters.load_ahead(range(read, stop), read))
    return load, counts, tally


def _check_observed(
    load: NodeLoad, training: int, scored_from: int | None, ids: tuple[str, ...], suspects: Suspects
) -> None:
    if not load.learnable[:training].any():
        raise InputError("[periods] train holds no observation of any node. Check its dates.")
    if scored_from is None:
        return
    if not load.learnable[scored_from:].any():
        advice = "Check its dates."
        if (suspects.steps >= scored_from).any():
            advice = "Its readings were set aside as suspect; [cleaning] screen = false keeps them."
        raise InputError(f"[periods] evaluate holds no observation of any node. {advice}")
    shares = load.known[scored_from:].mean(axis=0)
    if len(poor := np.flatnonzero(shares < MOSTLY_SCORED)):
        names = [f"{ids[node]} ({shares[node]:.0%})" for node in poor]
        notify(
            f"Learned from and scored on under {MOSTLY_SCORED:.0%} of the evaluation, for want of "
            f"readings: {listing(names)}."
        )


def _share_conditions(
    problem: Problem, prepared: Prepared, conditions: Conditions, load: NodeLoad
) -> None:
    """Settle how much each station, and each region's holidays, count in each node."""
    timeline, meters = problem.timeline, prepared.meters
    temperature = prepared.batch.series.get("temperature")
    for stations in prepared.intake.stations.values():
        if len(stations.labels) == 1:
            continue
        shares = mapped_shares(stations, prepared.attributes, meters)
        is_chosen = problem.recipe.method.stations == "best" and "temperature" in stations.anchors
        if shares is None and is_chosen and temperature is not None:
            slot, early = timeline.calendar.slot(0, timeline.training), slice(timeline.training)
            shares = best_shares(temperature[early], load.modelled[early], slot)
        if shares is not None:
            conditions.shares |= dict.fromkeys(stations.anchors, shares)
    if (holidays := problem.sources.holidays) is not None:
        conditions.regions, kinds = by_region(holidays, timeline.calendar, prepared.attributes)
        if conditions.regions:
            conditions.shares[HOLIDAYS] = by_load(kinds, meters)
