"""The main job: train, run online through the evaluation period, and score."""

import os
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pandas as pd

from hplug_core.backtesting.each_meter import check_study, forecast_each_meter, replacing_tables
from hplug_core.backtesting.output import check_output, write_backtest
from hplug_core.drafting.opening import Subject, open_study
from hplug_core.engine.cache import ForecastCache
from hplug_core.engine.recipe import Recipe
from hplug_core.errors import InputError
from hplug_core.plugins.extensions import Section, build_extensions
from hplug_core.plugins.registry import Registry
from hplug_core.protocols import Indices
from hplug_core.results.issue_tables import weigh_paths
from hplug_core.results.results import Results
from hplug_core.runtime.notices import collect_notices, notify
from hplug_core.runtime.progress import watching
from hplug_core.runtime.workers import open_workers
from hplug_core.study.fitting import fit_engine
from hplug_core.study.loading import LoadedStudy, about
from hplug_core.study.preparation import prepare


@attrs.frozen(eq=False, repr=False)
class Backtest(Results):
    """Forecasts, scores and diagnostics as pandas objects. `write` puts them in a folder."""

    meter_accuracy: pd.DataFrame | None = None
    """With `each_meter`: as `accuracy`, for all those meters together."""

    def write(
        self, folder: str | os.PathLike[str], *, report: bool = True, **options: Any
    ) -> list[Section]:
        """Write the tables, which replace earlier ones only once all are ready, then the report.

        `options` are those of extensions. What these have added is given back.
        """
        check_output(self._loaded.study, Path(folder))
        extensions = build_extensions(options)
        try:
            sections = [section for each in extensions for section in each.backtest_sections(self)]
        except InputError as error:  # A slip in an option must not cost the whole run.
            write_backtest(self, Path(folder), report, ())
            raise InputError(f"{error} The backtest's own results are in {folder}.") from None
        write_backtest(self, Path(folder), report, sections)
        return sections


def backtest(
    study: Subject,
    *,
    registry: Registry | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    cache: str | os.PathLike[str] | None = None,
    progress: bool = False,
    each_meter: str | os.PathLike[str] | None = None,
    experts: bool = False,
) -> Backtest:
    """Backtest a study or its file; or load alone, as the study that `draft_study` chooses.

    `workers` limits the threads, `scheduler` is a Dask address or client, and `cache` is a folder
    that keeps base forecasts for later runs. None of them changes the result.

    `each_meter` is a folder. Every meter then gets a forecast too, which adds up to its groups',
    and is written there in parts by whoever made it. With `experts`, the result has each base
    forecast too.
    """
    with (
        watching(progress) as timings,
        collect_notices() as notices,
        open_workers(workers, scheduler),
    ):
        store = None if cache is None else ForecastCache(Path(cache))
        if each_meter is None:
            result = run_backtest(open_study(study, registry), store, experts)
        else:
            with replacing_tables(Path(each_meter)) as draft:
                loaded = open_study(study, registry)
                with about(loaded.study):
                    check_study(loaded)
                result = run_backtest(loaded, store, experts)
                result = attrs.evolve(result, meter_accuracy=forecast_each_meter(result, draft))
    return attrs.evolve(result, notices=notices, timings=timings)


def run_backtest(
    loaded: LoadedStudy, cache: ForecastCache | None, experts: bool = False
) -> Backtest:
    timeline = loaded.timeline
    with about(loaded.study):
        first, stop = evaluated_steps(loaded)
        prepared = prepare(loaded, stop)
        # The outside forecasts are in the batch now, and their long table is several times larger.
        tables = attrs.evolve(loaded.sources.tables, forecasts=None)
        loaded = attrs.evolve(loaded, sources=attrs.evolve(loaded.sources, tables=tables))
        weigh_paths(loaded.recipe, timeline, prepared.hierarchy.size, range(first, stop))
        trained = fit_engine(
            loaded,
            prepared,
            stop,
            keeps_models=False,
            keeps_experts=experts,
            cache=cache,
            scored_from=first,
        )
    trained.engine.meters.report_silence(stop)
    rows = trained.issued.rows
    fair = rows.cutoffs >= timeline.training - 1
    if (unfair := ~fair & (rows.targets >= first)).any():
        notify(
            f"Scores {'are whole from' if timeline.schedule else 'start at'} "
            f"{timeline.grid.time(rows.targets[unfair].max() + 1)}, one delay after the last "
            "training reading: the models had seen load that earlier forecasts may not use."
        )
    days = None
    if timeline.schedule:
        fair &= rows.issued >= rows.issued[rows.targets >= first].min()
        ahead = rows[fair & (rows.targets >= first)].days_ahead(timeline.grid)
        days = int(ahead[np.abs(ahead - timeline.headline).argmin()])
    issued = trained.issued[int(fair.argmax()) :]
    if loaded.study.aggregator is not None:  # The default's grid is not the user's to widen.
        report_edge(loaded.recipe, issued.outputs.choice[issued.rows.targets >= first])
    return Backtest(loaded, trained, issued, first, days_ahead=days)


def evaluated_steps(loaded: LoadedStudy) -> tuple[int, int]:
    periods, sources, timeline = loaded.study.periods, loaded.sources, loaded.timeline
    if periods.evaluate is None:
        raise InputError('[periods] needs the key "evaluate" for a backtest.')
    origin = sources.period(*periods.training, "[periods] train")[0]
    first, stop = sources.period(*periods.evaluate, "[periods] evaluate")
    if stop - origin < timeline.training + timeline.delay:
        raise InputError("[periods] evaluate must end at least one delay after train does.")
    return first - origin, stop - origin


def report_edge(recipe: Recipe, choice: Indices) -> None:
    """Tell the user when most steps used the first or last value of a calibrated parameter."""
    settings = recipe.calibrated()
    usual = settings[int(np.bincount(choice).argmax())]
    for key, value in usual.items():
        values = [setting[key] for setting in settings]
        is_grid = len(set(map(repr, values))) > 2 and all(
            isinstance(v, int | float) for v in values
        )
        if is_grid and value in (min(values), max(values)):
            notify(
                f"The calibration mostly chose {key} = {value:g}, on the edge of its grid. "
                f"A wider list for [aggregator] {key} may do better."
            )
