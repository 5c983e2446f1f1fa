"""The whole method on hierarchicalforecast's tables, in one call."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from hplug_core.conditions.intake import Tables
from hplug_core.conditions.outside import KEYS, align_forecasts, model_names, steps_of
from hplug_core.engine.generators.fallback import fill_forecasts, report_fallbacks
from hplug_core.engine.recipe import Method
from hplug_core.errors import InputError, listing
from hplug_core.files import ReadOptions, read_forecasts, read_load, read_matrix
from hplug_core.forecasts.outputs import STRATEGIES, Outputs
from hplug_core.frames import Frame, as_pandas
from hplug_core.hierarchy import Hierarchy
from hplug_core.plugins.parameters import construct
from hplug_core.plugins.registry import Registry
from hplug_core.protocols import Indices
from hplug_core.results.step_tables import long_table
from hplug_core.runtime.notices import collect_notices
from hplug_core.runtime.workers import open_workers
from hplug_core.study.defaults import Choices, default_method, recipe_for_forecasts
from hplug_core.study.fitting import fit_engine
from hplug_core.study.loading import Problem
from hplug_core.study.preparation import prepare
from hplug_core.study.sources import Sources
from hplug_core.study.tables import Cleaning, IntervalLevels, Structure
from hplug_core.time.calendar import Calendar
from hplug_core.time.duration import DAY, Duration
from hplug_core.time.grid import Grid
from hplug_core.time.lanes import fixed_delay, lay_out
from hplug_core.time.schedule import Issues, Listed
from hplug_core.time.timeline import Timeline


def reconcile(
    Y_hat_df: Frame,
    S_df: Frame,
    tags: Mapping[str, Sequence[str]] | None = None,
    Y_df: Frame | None = None,
    *,
    aggregator: Any = None,
    reconciler: Any = None,
    delay: str = "24h",
    levels: Sequence[float] = (),
    quantiles: Sequence[float] = (),
    method: Mapping[str, Any] | None = None,
    registry: Registry | None = None,
) -> pd.DataFrame:
    """Aggregate and reconcile base forecasts made elsewhere, aligning every table by label.

    Returns `Y_hat_df`, completed to every node, with a column for each strategy: the coherent
    result is ``forecast``. `Y_df` has the observations and, in the models' columns, any training
    forecasts. Observations of the forecast period, from `Y_df` or a column ``y`` of `Y_hat_df`,
    are learned from online, one `delay` late; if `Y_hat_df` has a column ``cutoff``, each row
    knows those up to its cutoff instead. ``aggregator="none"`` only reconciles, and so does a call
    with no `Y_df`.
    """
    registry = registry or Registry()
    asked = construct(IntervalLevels, {"levels": levels, "quantiles": quantiles}, "reconcile():")
    levels, quantiles = sorted(set(asked.levels)), sorted(set(asked.quantiles))
    ahead = _checked(Y_hat_df, "Y_hat_df", KEYS)
    if taken := [name for name in STRATEGIES if name in ahead]:
        raise InputError(f"Y_hat_df has the columns {listing(taken)}, which the result needs.")
    if ahead.drop(columns=[*KEYS, "y", "cutoff"], errors="ignore").isna().all(axis=None):
        raise InputError("Y_hat_df holds no forecast.")
    when = [key for key in ("cutoff", "ds") if key in ahead]
    rows = ahead[when].drop_duplicates().sort_values(when, ignore_index=True)
    with collect_notices():
        if Y_df is not None:
            choices = Choices(
                aggregator, reconciler, construct(Method, method or {}, "[method]"), asked
            )
            structure = construct(Structure, {"summing": S_df, "tags": tags}, "reconcile():")
            history = _checked(Y_df, "Y_df", (*KEYS, "y"))
            hierarchy, outputs = _with_history(
                ahead, rows, history, delay, choices, structure, registry
            )
        elif levels or quantiles or aggregator not in (None, "none"):
            raise InputError("Aggregation and intervals learn from observations. Pass Y_df.")
        else:
            hierarchy = Hierarchy.from_summing(read_matrix(S_df), tags=tags)
            outputs = _without_history(ahead, rows, hierarchy, reconciler, registry)
    table = long_table(outputs, hierarchy.ids, rows.index, levels, quantiles, STRATEGIES)
    keys = table[["unique_id"]].join(rows.iloc[table["ds"], ::-1].reset_index(drop=True))
    return keys.merge(ahead, how="left", on=list(keys)).join(table.drop(columns=list(KEYS)))


def _checked(given: Frame, name: str, columns: Sequence[str]) -> pd.DataFrame:
    if not isinstance(frame := as_pandas(given), pd.DataFrame):
        raise InputError(
            f"{name} must be a pandas, Polars or Arrow table, not {type(frame).__name__}."
        )
    frame = frame.reset_index(drop=not set(frame.index.names) & set(KEYS))
    if absent := [column for column in columns if column not in frame]:
        raise InputError(f"{name} lacks the columns {listing(absent)}.")
    if frame.empty or frame[list(KEYS)].isna().any(axis=None):
        raise InputError(f"{name} needs rows, each with a unique_id and a ds.")
    if frame["ds"].dtype.kind not in "iuM":
        raise InputError(f"{name}'s ds must hold times or whole numbers. Use pandas.to_datetime.")
    frame = frame.astype({"unique_id": str})
    keys = list(KEYS)
    if "cutoff" in frame and name == "Y_hat_df":
        keys.append("cutoff")
        cutoff = frame["cutoff"]
        if cutoff.dtype.kind != frame["ds"].dtype.kind or not (cutoff < frame["ds"]).all():
            raise InputError(f"{name}'s cutoff must be of the same kind as its ds, and earlier.")
    if (twice := frame.duplicated(keys)).any():
        node, stamp = frame.loc[twice, list(KEYS)].iloc[0]
        raise InputError(f'{name} has two rows for "{node}" at {stamp}.')
    return frame


def _as_times(stamps: "pd.Series[Any]", first: Any) -> pd.DatetimeIndex:
    """Whole numbers stand for days, counted from `first`."""
    if stamps.dtype.kind == "M":
        return pd.DatetimeIndex(stamps)
    return pd.DatetimeIndex((stamps.to_numpy() - first).astype("M8[D]").astype("M8[us]"))


def _with_history(
    ahead: pd.DataFrame,
    rows: pd.DataFrame,
    history: pd.DataFrame,
    delay: str,
    choices: Choices,
    structure: Structure,
    registry: Registry,
) -> tuple[Hierarchy, Outputs]:
    kinds = {(ds.dtype.kind == "M", hasattr(ds.dtype, "tz")) for ds in (ahead["ds"], history["ds"])}
    if len(kinds) > 1:
        raise InputError(
            f"ds is {history['ds'].dtype} in Y_df but {ahead['ds'].dtype} in Y_hat_df."
        )
    origin = history["ds"].min()

    def timed(table: pd.DataFrame) -> pd.DataFrame:
        return table.assign(
            **{key: _as_times(table[key], origin) for key in rows.columns if key in table}
        )

    ahead, rows, history = map(
        timed, (ahead, rows, history.drop(columns="cutoff", errors="ignore"))
    )
    load = history[[*KEYS, "y"]]
    if "y" in ahead:
        load = pd.concat([load, ahead[[*KEYS, "y"]].dropna().drop_duplicates()])
    readings = read_load(load, ReadOptions())
    grid = readings.grid
    ahead = ahead.drop(columns="y", errors="ignore")
    steps = {key: steps_of(pd.DatetimeIndex(rows[key]), grid) for key in rows.columns}
    first = int(steps["ds"].min())
    fitted = history.loc[
        history["ds"] < rows["ds"].min(), history.columns.intersection(ahead.columns)
    ]
    if "cutoff" in steps:
        training = min(int(steps["cutoff"][0]) + 1, readings.steps)
    else:
        lag = Duration.parse(delay).in_steps(grid.step)
        training = readings.steps if readings.steps <= first else first + 1 - lag
    if training < 1 or ("cutoff" not in steps and lag < 1):
        raise InputError(
            "Y_df must start at least one delay, of a step or more, before the first forecast."
        )
    if "cutoff" in steps:
        timeline, bands = lay_out(
            Calendar(grid), training, _listed(grid, steps["cutoff"], steps["ds"])
        )
        # A forecast of the training period counts as known to every issue.
        fitted = fitted.assign(cutoff=grid.time(-1 - 2 * timeline.delay))
    else:
        timeline = Timeline(Calendar(grid), training, lag)
        bands = fixed_delay(timeline)

    forecasts = read_forecasts(pd.concat([fitted, ahead]), ReadOptions(), grid.timezone)
    meters = pd.DataFrame({"meter": readings.meters}, index=readings.meters)
    recipe = recipe_for_forecasts(choices, default_method(grid.step, 0, False), grid.step, registry)
    cleaning = Cleaning(screen=False, retire="0d")
    sources = Sources(readings, meters, Tables(forecasts=forecasts))
    problem = Problem(sources, timeline, bands, recipe, structure, cleaning)
    stop = int(steps["ds"].max()) + 1
    with open_workers():
        trained = fit_engine(problem, prepare(problem, stop), stop, keeps_models=False)
    made = {"cutoff": trained.issued.rows.cutoffs, "ds": trained.issued.rows.targets}
    wanted = _positions(pd.DataFrame(steps), pd.DataFrame(made)[list(steps)])
    return trained.engine.hierarchy, trained.issued.outputs[wanted]


def _positions(table: pd.DataFrame, keys: pd.DataFrame) -> Indices:
    """For each row of the table, the row of `keys` that it matches."""
    return pd.MultiIndex.from_frame(keys).get_indexer(pd.MultiIndex.from_frame(table[list(keys)]))


def _listed(grid: Grid, cutoffs: Indices, targets: Indices) -> Listed:
    """The issues of a cross-validation. Its rows are sorted by cutoff."""
    distinct, firsts = np.unique(cutoffs, return_index=True)
    stops = np.maximum.reduceat(targets, firsts) + 1
    every = int(np.median(np.diff(distinct)) if len(distinct) > 1 else stops[0] - distinct[0] - 1)
    period = round(max(every, np.diff(distinct).max(initial=0)) * grid.step.mean_seconds)
    return Listed(Issues(grid.seconds_at(distinct + 1), distinct, stops), every, period)


def _without_history(
    ahead: pd.DataFrame,
    rows: pd.DataFrame,
    hierarchy: Hierarchy,
    spec: Any,
    registry: Registry,
) -> Outputs:
    """With nothing to learn from, the rows only need telling apart."""
    grid = Grid(0, Duration(DAY))
    days = grid.times_at(_positions(ahead, rows))
    numbered = ahead.drop(columns="cutoff", errors="ignore").assign(ds=days)
    table = read_forecasts(numbered, ReadOptions(), None)
    base = align_forecasts(table, model_names(table), hierarchy, grid, range(len(rows)))
    unknown = np.full(base.shape[:2], np.nan)
    report_fallbacks(fill_forecasts(base, unknown, hierarchy))
    x = base.mean(axis=2)
    component = registry.build("reconciler", "projection" if spec is None else spec)
    with component.blamed() as reconciler:
        result = reconciler.reconcile(reconciler.fit(hierarchy, x[:0], x[:0]), hierarchy, x.copy())
    coherent = component.checked(result, x.shape, "forecasts")
    return attrs.evolve(
        Outputs.empty(x.shape, levels=0, quantiles=0, spread=False),
        y=unknown,
        benchmark=x,
        bottom_up=hierarchy.bottom_up(x),
        projection=coherent,
        aggregation=x,
        forecast=coherent,
    )
