"""Scoring a recipe on the public benchmarks."""

import datetime as dt
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import attrs
import pandas as pd

from hplug_bench.datasets.building import DATA_SETS, cached_data
from hplug_bench.datasets.downloads import Originals, PathLike
from hplug_bench.recipes.benchmarks import BENCHMARKS, PublicBenchmark
from hplug_bench.recipes.resuming import SCORE_FILE, keep_score, kept_score, score_key
from hplug_bench.recipes.tables import RecipeScore, records_table, write_records
from hplug_core import (
    Forecaster,
    HplugError,
    InputError,
    Registry,
    Study,
    WriteError,
    backtest,
    notify,
    replacing_files,
    suggestion,
)

_NO_TASK: dict[str, Any] = {
    "data": {"load": "load.parquet"},
    "periods": None,
    "schedule": None,
    "segmentation": [],
    "hierarchy": None,
}
"""The tables of a study that each benchmark sets for itself."""


def score_recipes(
    out: PathLike,
    *,
    study: PathLike | None = None,
    overrides: Mapping[str, Any] | None = None,
    tasks: Iterable[str] = (),
    data: PathLike | None = None,
    mirror: PathLike | None = None,
    registry: Registry | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Score a recipe on public benchmarks, each by its own measure, beside the published records.

    The recipe is the default one or that of the file `study`, with `overrides` as in
    `Study.from_file`. Each benchmark brings its own data, periods, groups, schedule and quantiles.
    `tasks` chooses among fev-gfc14, fev-gfc12, hamelin, postcovid and isone. hamelin and postcovid
    cannot be downloaded, and run only if the folder `data` has a folder of that name.

    The result has the columns ``task, entry, error, ratio, rank, seconds, measure, status,
    message, source``, where ``ratio`` is over the best published record. `out` gets it as
    ``results.csv`` and ``results.md``, and each benchmark's forecasts in a folder. A benchmark
    that fails has a row that says why, and stops no other. One that `out` has is run again only
    if the recipe, the data or the code has changed.
    """
    out, benchmarks = Path(out), _chosen(tasks)
    recipe = _recipe(study, dict(overrides or {}))
    Originals.open(mirror)  # Refuses a mistyped mirror before any long work.
    if data is not None and not Path(data).is_dir():
        raise InputError(f"{data} is not a folder. Name one that holds hamelin/ or postcovid/.")
    changes = [f"{key}={value}" for key, value in (overrides or {}).items()]
    entry = ", ".join([Path(study).name if study else "default recipe", *changes])
    run = _RecipeRun(recipe, out, registry or Registry(), workers, scheduler, progress)
    scores = {each.name: RecipeScore("not run") for each in benchmarks}
    # Written first, so that an interrupted run never leaves an earlier run's figures.
    write_records(records_table(entry, scores), out)
    for benchmark in benchmarks:
        scores[benchmark.name] = _attempt(run, benchmark, data, mirror)
        write_records(records_table(entry, scores), out)
    return records_table(entry, scores)


def _chosen(tasks: Iterable[str]) -> list[PublicBenchmark]:
    names = [tasks] if isinstance(tasks, str) else list(dict.fromkeys(tasks))
    for name in names:
        if name not in BENCHMARKS:
            raise InputError(f'There is no benchmark "{name}". {suggestion(name, BENCHMARKS)}')
    return [BENCHMARKS[name] for name in names or BENCHMARKS]


def _recipe(study: PathLike | None, overrides: dict[str, Any]) -> Study:
    for key in overrides:
        if key.partition(".")[0] in _NO_TASK or key == "intervals.quantiles":
            raise InputError(
                f'"{key}" is fixed by each benchmark, so that scores compare with its records. '
                "Change only the recipe, as in aggregator.use=boa."
            )
    if study is None:
        return Study(**_NO_TASK).with_overrides(overrides)
    return Study.from_file(study, overrides | _NO_TASK)


@attrs.frozen
class _RecipeRun:
    """A recipe, where its forecasts go, and what it runs on."""

    recipe: Study
    out: Path
    registry: Registry
    workers: int | None
    scheduler: Any
    progress: bool

    def score(self, benchmark: PublicBenchmark, folder: Path) -> RecipeScore:
        study = benchmark.study(self.recipe, folder)
        target, key = self.out / benchmark.name, score_key(study, self.registry)
        if kept := kept_score(target, key):
            return kept
        start = time.perf_counter()
        tables = self._forecasts(study, benchmark.rounds)
        seconds = time.perf_counter() - start
        with replacing_files(target, owned=[SCORE_FILE]) as draft:
            for name, table in tables.items():
                table.to_parquet(draft / f"{name}.parquet", index=False)
        load = pd.read_parquet(folder / "load.parquet").astype(float)
        error = benchmark.score(load, pd.concat(tables.values(), ignore_index=True))
        score = RecipeScore("ok", error, seconds)
        keep_score(target, key, score)
        return score

    def _forecasts(self, study: Study, rounds: tuple[str, ...]) -> dict[str, pd.DataFrame]:
        """The tables of forecasts, by the names of their files."""
        options = {
            "registry": self.registry,
            "workers": self.workers,
            "scheduler": self.scheduler,
            "progress": self.progress,
        }
        if not rounds:
            return {"forecasts": backtest(study, **options).forecasts}
        tables = {}
        for day in rounds:
            eve = dt.date.fromisoformat(day) - dt.timedelta(days=1)
            tables[day] = Forecaster.fit(study, until=eve, **options).forecast(workers=self.workers)
        return tables


def _attempt(
    run: _RecipeRun, benchmark: PublicBenchmark, data: PathLike | None, mirror: PathLike | None
) -> RecipeScore:
    try:
        folder = _data_folder(benchmark.name, data, mirror)
    except InputError as error:
        return RecipeScore("not available", message=str(error))
    try:
        return run.score(benchmark, folder)
    except WriteError:
        raise
    except Exception as error:  # A recipe runs plugins' code, which can raise anything.
        is_ours = isinstance(error, HplugError)
        message = str(error) if is_ours else f"{type(error).__name__}: {error}"
        notify(f"The benchmark {benchmark.name} failed. {message}")
        return RecipeScore("failed", message=message)


def _data_folder(name: str, data: PathLike | None, mirror: PathLike | None) -> Path:
    if name in DATA_SETS:
        return cached_data(name, mirror=mirror)
    if data is None or not (Path(data) / name).is_dir():
        raise InputError(
            f"Its data cannot be downloaded. Name a folder that holds {name}/ with --data."
        )
    return Path(data) / name
