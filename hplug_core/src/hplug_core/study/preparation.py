"""All that comes before any model is fitted. Every fault in a study's data shows here."""

from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from hplug_core.conditions.intake import Batch, Intake
from hplug_core.conditions.offer import Offer
from hplug_core.conditions.outside import is_dated, model_names
from hplug_core.conditions.past_years import PastYears, years_before
from hplug_core.conditions.runs import Runs
from hplug_core.conditions.stations import WEATHER
from hplug_core.conditions.variables import Variable, describe_setting
from hplug_core.engine.aggregation.memory import check_memory
from hplug_core.engine.generators.requests import Requests, ShortHistoryError, request_variables
from hplug_core.engine.training import copies_of
from hplug_core.files.formats.offered import readers_of
from hplug_core.files.load.aligned import Aligned
from hplug_core.files.load.filling import Filling
from hplug_core.hierarchy import Hierarchy
from hplug_core.meters.latencies import Latencies, declared_latencies
from hplug_core.meters.meters import Meters
from hplug_core.meters.roster import NEVER, Roster
from hplug_core.meters.suspects import MeterScreen
from hplug_core.plugins.component import Component
from hplug_core.runtime.notices import notify
from hplug_core.runtime.progress import timed, track
from hplug_core.study.dropping import drop_meters
from hplug_core.study.grouping import (
    Grouping,
    group_as_given,
    group_by_labels,
    make_population,
    segment,
)
from hplug_core.study.loading import Problem
from hplug_core.time.lanes import lay_out
from hplug_core.time.schedule import Schedule
from hplug_core.time.timeline import Timeline


@attrs.frozen(eq=False)
class Prepared:
    """A study's data, checked and grouped, and the variables that its generators ask for."""

    hierarchy: Hierarchy
    meters: Meters
    """As they are before their first reading."""
    requests: Requests
    early_requests: list[tuple[Timeline, Requests]]
    """The same at each latency but the longest, with its timeline."""
    intake: Intake
    batch: Batch
    flagged_weather: pd.DataFrame
    source: Aligned
    attributes: pd.DataFrame
    segments: pd.DataFrame
    dropped: dict[str, list[str]]
    years: PastYears | None
    """The weather from before training, if earlier years stand in for forecasts."""


def prepare(problem: Problem, stop: int) -> Prepared:
    """Check the variables and the weather, then take the time to clean and segment meters."""
    sources, timeline, recipe = problem.sources, problem.timeline, problem.recipe
    grid, steps, cleaning = timeline.grid, range(stop), problem.cleaning
    offer = Offer.of(sources.tables, sources.known_ahead, timeline)
    requests = _requests(problem, offer)
    early = {
        sooner.timeline.latency: (sooner.timeline, _requests(sooner, offer))
        for sooner in _at_shorter_latencies(problem)
    }
    every_request = [requests, *(asked for _, asked in early.values())]
    used = {variable.source for asked in every_request for variable in asked.variables}
    intake = offer.intake(used, timeline, cleaning.screen)
    tables, flagged = intake.screened(offer.tables, grid, steps)
    series = intake.observed_series(tables, grid, steps)

    with timed("segmentation"):
        everyone = Aligned.of(sources.readings, _ids(sources.attributes), grid)
        attributes, dropped = drop_meters(sources.attributes, everyone, timeline.training, cleaning)
        source = Aligned.of(sources.readings, _ids(attributes), grid)
        grouping = _group(problem, attributes, source)
    hierarchy, nodes = grouping.hierarchy, grouping.hierarchy.size
    if tables.forecasts is not None:
        intake.models = model_names(tables.forecasts)
        if is_dated(tables.forecasts):
            intake.outside_runs = dict.fromkeys(intake.models, Runs.empty(nodes))
    copies = sum(copies_of(lane, recipe, timeline) for band in problem.bands for lane in band.lanes)
    experts = len(recipe.all_generators) * (1 + len(intake.rivals)) + len(intake.models)
    check_memory(recipe, nodes, experts, copies)
    if timeline.far and intake.models:
        notify(
            f"The base forecasts count only up to {timeline.far.after_days} days ahead. Later days "
            "come from the study's own models."
        )
    years = None
    if timeline.past_years and intake.weather_runs and tables.weather is not None:
        years = years_before(
            tables.weather, intake.stations[WEATHER], list(intake.weather_runs), timeline
        )
    intake.take_runs(tables, hierarchy, grid)
    batch = Batch(0, series, intake.undated(tables, hierarchy, grid, steps))
    latencies = _latencies(problem, attributes)
    return Prepared(
        hierarchy=hierarchy,
        meters=_meters(problem, grouping, source, latencies),
        requests=requests,
        early_requests=[early[latency] for latency in latencies.shorter] if latencies else [],
        intake=intake,
        batch=batch,
        flagged_weather=flagged,
        source=source,
        attributes=attributes,
        segments=grouping.segments,
        dropped=dropped,
        years=years,
    )


def _requests(problem: Problem, offer: Offer) -> Requests:
    recipe, bands = problem.recipe, problem.bands
    return Requests(
        {band: _variables(problem, offer, band.delay, recipe.generators) for band in bands},
        _variables(problem, offer, problem.timeline.delay, recipe.sequences),
        {band: _variables_of_stages(problem, offer, band.delay) for band in bands},
        _variables_of_far_lane(problem, offer) if problem.timeline.far else [],
    )


def _latencies(problem: Problem, attributes: pd.DataFrame) -> Latencies | None:
    """None unless some of these meters report sooner than the schedule's latency."""
    if not problem.latencies:
        return None
    of_meters = declared_latencies(problem.latencies, attributes)
    shorter = np.unique(of_meters[of_meters < problem.timeline.latency]).tolist()
    return Latencies(of_meters, tuple(shorter), problem.latencies) if shorter else None


def _at_shorter_latencies(problem: Problem) -> Iterator[Problem]:
    calendar, training = problem.timeline.calendar, problem.timeline.training
    schedule, latencies = problem.timeline.schedule, _latencies(problem, problem.sources.attributes)
    if latencies and isinstance(schedule, Schedule):
        if far := problem.timeline.far:  # So far ahead, fresher readings make no difference.
            schedule = far.near_part(schedule)
        for latency in latencies.shorter:
            timeline, bands = lay_out(calendar, training, attrs.evolve(schedule, latency=latency))
            timeline = attrs.evolve(timeline, past_years=problem.timeline.past_years)
            yield attrs.evolve(problem, timeline=timeline, bands=bands)


def _variables(
    problem: Problem,
    offer: Offer,
    delay: int,
    generators: Sequence[Component[Any]],
    far: bool = False,
) -> list[dict[str, Variable]]:
    timeline = attrs.evolve(problem.timeline, delay=delay)
    setting = describe_setting(timeline, offer.weather, offer.covariates, offer.past_only)
    setting = attrs.evolve(setting, far=far)
    return [request_variables(part, setting, timeline) for part in generators]


def _variables_of_far_lane(problem: Problem, offer: Offer) -> list[dict[str, Variable]]:
    """A generator whose lags the history cannot supply so far ahead asks for none, and sleeps."""
    asked, delay = [], problem.timeline.longest_lead
    for number, generator in enumerate(problem.recipe.generators, 1):
        try:
            asked += _variables(problem, offer, delay, [generator], far=True)
        except ShortHistoryError:
            if number == len(problem.recipe.generators) and not any(asked):
                raise
            asked.append({})
    return asked


def _variables_of_stages(problem: Problem, offer: Offer, delay: int) -> dict[str, Variable]:
    askers = [part for part in problem.recipe.row_readers if part.capabilities.variables]
    tables = _variables(problem, offer, delay, askers)
    return {name: variable for table in tables for name, variable in table.items()}


def _meters(
    problem: Problem, grouping: Grouping, source: Aligned, latencies: Latencies | None
) -> Meters:
    timeline, cleaning, season = problem.timeline, problem.cleaning, problem.gap_season
    ids = _ids(grouping.segments)
    dates = np.tile([-NEVER, NEVER], (source.count, 1))
    if problem.sources.dates is not None:
        given = problem.sources.dates[problem.sources.attributes.index.get_indexer(pd.Index(ids))]
        dates = np.where(np.abs(given) == NEVER, given, given + source.offset)
    patience = timeline.steps(cleaning.retire)
    roster = Roster.start(dates, grouping.hierarchy.size, patience, timeline.delay, season)
    step = timeline.grid.step
    screen = MeterScreen.start(len(ids), step, judges=False) if cleaning.screen else None
    if screen and latencies:  # A later meter's reading must not decide what an issue believes.
        screen = screen.with_panel_from(np.flatnonzero(latencies.of_meters == latencies.shorter[0]))
    meters = Meters.start(ids, grouping.membership, season, cleaning.filled_share, roster, screen)
    return attrs.evolve(meters, latencies=latencies)


def _group(problem: Problem, attributes: pd.DataFrame, source: Aligned) -> Grouping:
    meters, structure, known = _ids(attributes), problem.structure, problem.sources.labels
    if structure.is_given:
        with readers_of(problem.registry):
            return group_as_given(meters, structure)
    training, screens = problem.timeline.training, problem.cleaning.screen
    filling = Filling(training, problem.short_gap, problem.gap_season, screens)
    population = make_population(attributes, source, filling)
    labels = []
    for component in track(problem.segmenters, "Segmenting", len(problem.segmenters)):
        key = (repr(component), population.meters, source.offset, filling)
        if key not in known:
            known[key] = segment(component, population)
        labels.append(known[key])
    return group_by_labels(meters, problem.segmenters, labels, structure)


def _ids(table: pd.DataFrame) -> tuple[str, ...]:
    """By way of NumPy, since an index of Arrow strings is slow to iterate."""
    return tuple(table.index.to_numpy(object))
