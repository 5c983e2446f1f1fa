"""The saved form of format 3: every key, with its type and its shape.

A change to a key is a new format: raise `FORMAT`, and add a step to `migrations`. An attribute can
be renamed with `SavedAs`, or moved into an object of its own with `Inline`, and needs neither.
"""

from typing import Any

import attrs

from hplug_core.conditions.conditions import Conditions, Series
from hplug_core.conditions.intake import Batch, Intake
from hplug_core.conditions.past_years import PastYears
from hplug_core.conditions.providers import Provider
from hplug_core.conditions.runs import Runs
from hplug_core.conditions.stations import Stations
from hplug_core.conditions.variables import Variable
from hplug_core.engine.aggregation.cohorts import Cohort
from hplug_core.engine.aggregation.features import FeatureStage
from hplug_core.engine.aggregation.learners import Learners
from hplug_core.engine.aggregation.stage import Aggregation, JointAggregation, Shifts
from hplug_core.engine.distributions.days import Daily
from hplug_core.engine.distributions.disagreement import Disagreement
from hplug_core.engine.distributions.joint import Joint
from hplug_core.engine.distributions.marginals import Marginals
from hplug_core.engine.early_feed import EarlyFeed, Silences
from hplug_core.engine.engine import Engine
from hplug_core.engine.far.lane import FarLane
from hplug_core.engine.freshness import Freshness
from hplug_core.engine.generators.generators import Generators
from hplug_core.engine.generators.models import BandModels
from hplug_core.engine.generators.refits import Refits
from hplug_core.engine.generators.sequences import SequenceForecasts
from hplug_core.engine.journal import Journal
from hplug_core.engine.lane import LaneStages
from hplug_core.engine.recipe import Method
from hplug_core.engine.reconciliation.conditioning import LEAD_RANGES, Conditioning
from hplug_core.engine.reconciliation.signs import Signs
from hplug_core.engine.reconciliation.stage import Reconciliation
from hplug_core.engine.row_learners import RowLearners
from hplug_core.files import ReadOptions
from hplug_core.files.feed import Feed, HeldReadings
from hplug_core.files.services import WeatherService
from hplug_core.forecasts.days import MEASURES, Curves
from hplug_core.forecasts.precedents import Precedents
from hplug_core.hierarchy import Hierarchy
from hplug_core.meters.enrolment import Enrolment
from hplug_core.meters.gains import Gains
from hplug_core.meters.habits import MEMORY_DAYS
from hplug_core.meters.latencies import Latencies
from hplug_core.meters.meters import Meters
from hplug_core.meters.roster import Roster
from hplug_core.meters.screening import REASONS, Screen
from hplug_core.meters.suspects import MeterScreen, Suspects
from hplug_core.rows import RowBlock
from hplug_core.rules.calibration import Calibration
from hplug_core.scores.node_record import (
    CURVES,
    KEPT_DAYS,
    NodeRecord,
    count_curves,
    count_sums,
)
from hplug_core.scores.recent import RecentScores
from hplug_core.state.components import Described
from hplug_core.state.forms import (
    Either,
    Inline,
    Keyed,
    Many,
    Maybe,
    Numbers,
    Pages,
    Record,
    SavedAs,
    Sparse,
    Value,
)
from hplug_core.time.calendar import Calendar
from hplug_core.time.duration import Duration
from hplug_core.time.grid import Grid
from hplug_core.time.lanes import Band, Lane, Rows
from hplug_core.time.schedule import Schedule
from hplug_core.time.timeline import FarLeads, Timeline

FORMAT = 3

TEXT, FLAG, NUMBER, LEARNED = Value((str,)), Value((bool,)), Value((float, int)), Value((dict,))
WHOLE, COUNT, POSITIVE = Value((int,)), Value((int,), 0), Value((int,), 1)
TEXTS = Many(TEXT)

# Time

DURATION = Record(Duration, seconds=COUNT, months=COUNT)
GRID = Record(Grid, origin=WHOLE, step=DURATION, timezone=Maybe(TEXT))
CALENDAR = Record(
    Calendar,
    grid=GRID,
    country=Maybe(TEXT),
    subdivision=Maybe(TEXT),
    added=Maybe(Many(WHOLE)),
    categories=TEXTS,
)
SCHEDULE = Record(
    Schedule,
    times=Many(COUNT),
    every_days=POSITIVE,
    days_ahead=Maybe(COUNT),
    horizon=Maybe(POSITIVE),
    latency=COUNT,
)
TIMELINE = Record(
    Timeline,
    calendar=CALENDAR,
    training=POSITIVE,
    delay=POSITIVE,
    schedule=Maybe(SCHEDULE),
    far=Maybe(Record(FarLeads, after_days=COUNT, delay=POSITIVE)),
    past_years=FLAG,
)
LANE = Record(Lane, number=COUNT, lead=POSITIVE, delay=POSITIVE, per_day=COUNT)

# Inputs

READ_OPTIONS = Record(
    ReadOptions,
    timezone=Maybe(TEXT),
    time=Maybe(TEXT),
    meter=Maybe(TEXT),
    value=Maybe(TEXT),
    where=TEXTS,
    drop=TEXTS,
    rename=TEXTS,
    cumulative=Maybe(FLAG),
    layout=Maybe(TEXT),
    stamps=Maybe(TEXT),
    date_format=Maybe(TEXT),
    step=Maybe(TEXT),
    resample=Maybe(TEXT),
    off_grid=TEXT,
    conflicts=TEXT,
    decimal=Maybe(TEXT),
    missing=TEXTS,
    encoding=Maybe(TEXT),
    separator=Maybe(TEXT),
    sheet=Maybe(TEXT),
    unit=Maybe(TEXT),
)
FEED = Record(
    Feed,
    options=READ_OPTIONS,
    habits=Keyed(TEXT),
    native_step=DURATION,
    dropped=TEXTS,
    service=Maybe(Record(WeatherService, name=TEXT, places=Many(Many(NUMBER, 2)), keys=TEXTS)),
    held=Maybe(
        Record(
            HeldReadings, grid=GRID, meters=Many(TEXT, "held"), values=Numbers("f", "held", None)
        )
    ),
)
ENROLMENT = Record(Enrolment, attributes=TEXTS, active=Maybe(Many(TEXT, 2)), unsettled=TEXTS)
STATIONS = Record(
    Stations,
    role=TEXT,
    keys=Many(TEXT, "keys"),
    labels=Many(Many(TEXT, "keys"), "stations"),
    spacing=NUMBER,
    interpolates=FLAG,
    anchors=Keyed(Numbers("f", "stations", 2)),
)
RUNS = Record(
    Runs,
    width=POSITIVE,
    cells=Numbers("i", "values"),
    issued=Numbers("i", "values"),
    values=Numbers("f", "values"),
)
INTAKE = Record(
    Intake,
    stations=Keyed(STATIONS),
    past_only=TEXTS,
    weather_runs=Keyed(RUNS),
    models=TEXTS,
    outside_runs=Keyed(RUNS),
    ranges=Keyed(Many(NUMBER, 2)),
    latency=COUNT,
    offered=TEXTS,
    headers=Maybe(Keyed(Many(TEXT, 2))),
    providers=Keyed(
        Record(Provider, patience=POSITIVE, mean=Keyed(RUNS), members=Keyed(Keyed(RUNS)))
    ),
    rivals=TEXTS,
    runs_from=Maybe(WHOLE),
)
HIERARCHY = Record(
    Hierarchy,
    ids=Many(TEXT, "nodes"),
    levels=Many(TEXT, "nodes"),
    labels=Many(TEXTS, "nodes"),
    summing=Sparse(("nodes", None)),
)


def _screen(series: str | int) -> Record:
    return Record(
        Screen,
        day=COUNT,
        shortest_run=POSITIVE,
        habits=Numbers("f", series, 3),
        days=Numbers("f", series, MEMORY_DAYS, 5),
        today=Numbers("f", series, 5),
        last=Numbers("f", series),
        run=Numbers("i", series),
        spell=Numbers("i", series, below=len(REASONS)),
        largest=Numbers("f", series),
        doubted=Numbers("i", series),
        trusted=Numbers("i", series, 2),
        scales=Numbers("f", series, 2),
        streak=Numbers("f", series, 3),
        watched=Numbers("i", series),
        back=Numbers("i", series),
    )


METERS = Record(
    Meters,
    ids=Many(TEXT, "meters"),
    membership=Sparse(("nodes", "meters")),
    filled_share=NUMBER,
    usual=Numbers("f", "meters"),
    recent=Pages("f", "meters", "season"),
    recent_gaps=Pages("b", "meters", "season"),
    recent_counted=Pages("b", "meters", "season"),
    silence=Numbers("i", "meters"),
    roster=Record(
        Roster,
        dates=Numbers("i", "meters", 2),
        retired=Numbers("i", "meters", 2),
        patience=COUNT,
        lead=POSITIVE,
        levels=Numbers("f", "meters", None),
        size=Numbers("f", "nodes and all"),
    ),
    screen=Maybe(
        Record(
            MeterScreen,
            meters=_screen("meters"),
            feed=_screen(1),
            panel=Numbers("i", "panel", below="meters"),
            units=Numbers("f", "panel"),
            profile=Numbers("f", None),
        )
    ),
    gains=Record(
        Gains,
        switched_at=Numbers("i", "switches"),
        meters=Numbers("i", "switches", below="meters"),
        scales=Numbers("f", "switches"),
        steps=Numbers("i", "changes"),
        values=Numbers("f", "changes", None, "nodes"),
        week=Numbers("f", "nodes", "season"),
    ),
    latencies=Maybe(
        Record(Latencies, of_meters=Numbers("i", "meters"), shorter=Many(COUNT), named=Keyed(COUNT))
    ),
)
CONDITIONS = Record(
    Conditions,
    series=Many(
        Record(Series, column=TEXT, half_life=NUMBER, past=Numbers("f", "kept", None)), kind=list
    ),
    shares=Keyed(Numbers("f", "nodes", None)),
    regions=Many(Many(WHOLE)),
    seen=Keyed(Numbers("f", 2, None)),
    years=Maybe(
        Record(PastYears, length=POSITIVE, first=WHOLE, weather=Keyed(Numbers("f", None, None)))
    ),
)

# Base forecasts

VARIABLE = Record(
    Variable,
    source=TEXT,
    lag=COUNT,
    count=POSITIVE,
    every=POSITIVE,
    half_life=NUMBER,
    before=Maybe(COUNT),
    like=NUMBER,
    look_back=COUNT,
)
BAND_MODELS = Record(
    BandModels,
    band=Record(Band, lanes=Many(LANE), last=COUNT, delay=POSITIVE),
    variables=Many(Keyed(VARIABLE), "generators", list),
    models=Many(Keyed(Maybe(LEARNED), int), "models", list),
)

SEQUENCE_FORECASTS = Record(
    SequenceForecasts, variables=Keyed(VARIABLE), made=Keyed(Numbers("f", None, "nodes", None), int)
)

GENERATORS = Record(
    Generators,
    load=Numbers("f", "kept", "nodes"),
    known=Numbers("b", "kept", "nodes"),
    conditions=CONDITIONS,
    refits=Record(Refits, training=POSITIVE, every=COUNT),
    bands=Many(BAND_MODELS, "bands", list),
    sequences=Many(SEQUENCE_FORECASTS, "sequences", list),
    for_stages=Many(Keyed(VARIABLE), "bands", list),
    for_far_lane=Many(Keyed(VARIABLE), kind=list),
)
FAR_LANE = Record(
    FarLane,
    models=BAND_MODELS,
    epoch=COUNT,
    weights=Numbers("f", "nodes", None),
    reconciler=LEARNED,
    errors=Numbers("f", None, "nodes"),
    stop=POSITIVE,
)

# The online loop

ROW_BLOCK = Record(
    RowBlock,
    filled=Numbers("f", "rows", "nodes", "experts"),
    asleep=Numbers("b", "rows", "nodes", "experts"),
    quantiles=Numbers("f", "rows", "nodes", "experts", None),
    forecast=Numbers("f", "rows", "nodes"),
    variables=Keyed(Numbers("f", "rows", "nodes")),
    slots=Numbers("i", "rows"),
    leads=Numbers("f", "rows"),
    steps_ahead=Numbers("i", "rows"),
    cutoffs=Numbers("i", "rows"),
    past=Keyed(Numbers("f", None, "nodes")),
    look_back=Keyed(POSITIVE),
)


def _calibration(candidates: str) -> Record:
    totals, queue = Numbers("f", candidates), Numbers("i", "delay", below=candidates)
    return Record(Calibration, totals=totals, queue=queue)


def _row_learners(candidates: str) -> Record:
    return Record(
        RowLearners,
        {"rows": lambda table: len(table["y"])},
        states=Many(LEARNED, candidates, list),
        waiting=ROW_BLOCK,
        y=Numbers("f", "rows", "nodes"),
        calibration=_calibration(candidates),
    )


COHORT = Record(
    Cohort,
    nodes=Numbers("i", None, below="nodes"),
    places=Numbers("i", None, below="nodes"),
    copies=Many(LEARNED, kind=list),
)
LEARNERS = Record(
    Learners,
    delay=POSITIVE,
    cohorts=Many(Many(COHORT, kind=list), "rules", list),
    x=Numbers("f", "waiting", None, "features"),
    y=Numbers("f", "waiting", "nodes"),
    learned=COUNT,
)
ROWS = Record(Rows, **dict.fromkeys(("targets", "cutoffs", "issued"), Numbers("i", "rows")))
BY_ROW, COUNT_ROWS = (
    Numbers("f", "rows", "nodes"),
    {"rows": lambda table: len(table["rows"]["issued"])},
)
JOINT = Record(
    Joint,
    precedents=Record(Precedents, COUNT_ROWS, rows=ROWS, errors=BY_ROW),
    daily=Maybe(
        Record(
            Daily,
            {"shares": lambda table: 2 * len(table["levels"]) + len(table["quantiles"])},
            levels=Many(NUMBER, "levels"),
            quantiles=Many(NUMBER, "quantiles"),
            nonnegative=FLAG,
            corrections=Numbers("f", "days", "days", len(MEASURES), "shares", "nodes"),
            waiting=Record(
                Curves,
                COUNT_ROWS,
                rows=ROWS,
                y=BY_ROW,
                forecast=BY_ROW,
                spread=BY_ROW,
                floored=Numbers("b", "rows", "nodes"),
            ),
        )
    ),
)
AGGREGATION = Either(
    {
        "per-node": Record(Aggregation, learners=LEARNERS, calibration=_calibration("rules")),
        "joint": Record(JointAggregation, learners=_row_learners("rules")),
    }
)
CONDITIONING = Record(
    Conditioning,
    products=Numbers("f", LEAD_RANGES, "nodes", "terms", "terms"),
    counts=Numbers("f", LEAD_RANGES, "nodes"),
    waiting=Numbers("f", "unlearned", "nodes", "terms"),
    waiting_ranges=Numbers("i", "unlearned"),
)
LANE_STAGES = Record(
    LaneStages,
    {"delay": lambda table: table["lane"]["delay"]},
    lane=LANE,
    shifts=Maybe(Record(Shifts, learners=_row_learners("shift rules"))),
    features=Maybe(Record(FeatureStage, state=LEARNED, kept=ROW_BLOCK)),
    aggregation=AGGREGATION,
    reconciliation=Record(
        Reconciliation,
        fitted=LEARNED,
        waiting=Maybe(Numbers("f", None, 2, "nodes")),
        conditioning=Maybe(CONDITIONING),
    ),
    signs=Maybe(Record(Signs, negative_from=Numbers("i", "nodes"))),
    marginals=Record(
        Marginals,
        learners=_row_learners("quantile learners"),
        nonnegative=FLAG,
        disagreement=Record(
            Disagreement, usual=Numbers("f", None, 2, "nodes"), counts=Numbers("f", "nodes")
        ),
    ),
)
SCORES = Record(
    RecentScores,
    {
        "sums": lambda table: count_sums(table["covered"].shape[1]),
        "curves": lambda table: count_curves(len(table["observed"]), len(table["unobserved"])),
    },
    observed=Numbers("f", "steps"),
    squared=Numbers("f", "steps", 2),
    covered=Numbers("f", "steps", "levels"),
    unobserved=Numbers("i", "nodes"),
    extremes=Numbers("f", 2, "nodes"),
    load=Numbers("f", "steps of load", "nodes"),
    suspects=Record(
        Suspects,
        meters=Numbers("i", "suspects", below="meters"),
        steps=Numbers("i", "suspects"),
        values=Numbers("f", "suspects"),
        reasons=Numbers("i", "suspects", below=len(REASONS)),
    ),
    nodes=Record(
        NodeRecord,
        today=WHOLE,
        daily=Numbers("f", KEPT_DAYS, "sums", "nodes"),
        backtest=Numbers("f", "sums", "nodes"),
        backtest_steps=Many(COUNT, 2),
        curves=Numbers("f", "steps", len(CURVES), "curves"),
    ),
)
COUNT_LANES = {"lanes": lambda table: sum(len(part["band"]["lanes"]) for part in table["bands"])}
SILENCES = Record(Silences, lengths=Numbers("i", None, "nodes"))
EARLY_FEED = Record(
    EarlyFeed,
    COUNT_LANES
    | {"kept": lambda table: len(table["load"]), "bands": lambda table: len(table["bands"])},
    timeline=TIMELINE,
    generators=Inline(GENERATORS),
    lanes=Many(LANE_STAGES, "lanes", list),
    usual=Numbers("f", "nodes"),
    shares=Numbers("f", "nodes"),
    silences=SILENCES,
    last_season=Numbers("f", None, "nodes"),
    change=Numbers("f", "nodes"),
    offsets=Numbers("f", None, "nodes"),
)
FRESHNESS = Record(
    Freshness, feeds=Many(EARLY_FEED, kind=list), covariance=LEARNED, silences=SILENCES
)
ENGINE = Record(
    Engine,
    COUNT_LANES,
    timeline=TIMELINE,
    hierarchy=HIERARCHY,
    position=POSITIVE,
    meters=METERS,
    generators=Inline(GENERATORS),
    lanes=SavedAs("loops", Many(LANE_STAGES, "lanes", list)),
    far=Maybe(FAR_LANE),
    scores=SCORES,
    joint=Maybe(JOINT),
    freshness=Maybe(FRESHNESS),
    read_ahead_to=COUNT,
    widens=FLAG,
)
JOURNAL = Record(
    Journal,
    anchor=ENGINE,
    load=Pages("f", "meters", "window"),
    batch=Record(
        Batch,
        first=COUNT,
        series=Keyed(Numbers("f", "window", None)),
        outside=Numbers("f", "window", "nodes", None),
    ),
)

# The whole

COMPONENT = Record(Described, use=TEXT, parameters=LEARNED, distribution=TEXT, version=TEXT)
METHOD = Record(
    Method,
    features=TEXT,
    scheme=TEXT,
    warm_start=TEXT,
    refit=TEXT,
    follow_shifts=Value((bool, str)),
    stations=TEXT,
    train_weather=TEXT,
)


@attrs.frozen(eq=False)
class Content:
    """A state before its components are built."""

    generators: tuple[Described, ...]
    sequences: tuple[Described, ...]
    rules: tuple[Described, ...]
    reconciler: Described
    feature_map: Described
    shift_rules: tuple[Described, ...]
    quantile_learners: tuple[Described, ...]
    method: Method
    levels: tuple[float, ...]
    quantiles: tuple[float, ...]
    paths: int
    seed: int
    feed: Feed
    enrolment: Enrolment
    intake: Intake
    engine: Engine
    revise: int
    journal: Journal | None
    origin: str
    extensions: dict[str, dict[str, Any]]


def _nodes(state: Any) -> int:
    return len(state["engine"]["hierarchy"]["ids"])


STATE = Record(
    Content,
    {
        "nodes": _nodes,
        "nodes and all": lambda state: _nodes(state) + 1,
        "models": lambda state: _nodes(state) * len(state["generators"]),
        "meters": lambda state: len(state["engine"]["meters"]["ids"]),
    },
    generators=Many(COMPONENT, "generators"),
    sequences=Many(COMPONENT, "sequences"),
    rules=Many(COMPONENT, "rules"),
    reconciler=COMPONENT,
    feature_map=COMPONENT,
    shift_rules=Many(COMPONENT, "shift rules"),
    quantile_learners=Many(COMPONENT, "quantile learners"),
    method=METHOD,
    levels=Many(NUMBER, "levels"),
    quantiles=Many(NUMBER, "quantiles"),
    paths=COUNT,
    seed=COUNT,
    feed=FEED,
    enrolment=ENROLMENT,
    intake=INTAKE,
    engine=ENGINE,
    revise=COUNT,
    journal=Maybe(JOURNAL),
    origin=TEXT,
    extensions=Keyed(LEARNED),
)
