"""Backtesting many variants of one study, with the work that they share done once."""

import hashlib
import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import attrs
import pandas as pd

from hplug_core.backtesting.run import Backtest, evaluated_steps, run_backtest
from hplug_core.comparing.holding import hold_method, hold_reconciler
from hplug_core.comparing.result import Comparison
from hplug_core.comparing.variants import Named, Variant, make_variants, outermost_first
from hplug_core.engine.cache import ForecastCache
from hplug_core.errors import HplugError
from hplug_core.frames import is_frame
from hplug_core.plugins.registry import Registry
from hplug_core.report.wording import setting
from hplug_core.runtime.atomic import check_folder
from hplug_core.runtime.notices import collect_notices
from hplug_core.runtime.progress import track, watching
from hplug_core.runtime.workers import open_workers
from hplug_core.scores.significance import Gain, diebold_mariano, significance_table
from hplug_core.scores.strategies import node_sets, shown
from hplug_core.study.defaults import recipe_of
from hplug_core.study.loading import LoadedStudy, about, load_study, metrics_of
from hplug_core.study.preparation import prepare
from hplug_core.study.sources import Sources
from hplug_core.study.study import Study, StudyLike
from hplug_core.study.tables import FILE_KEYS, Data
from hplug_core.time.duration import HOUR, Duration


def compare(
    study: StudyLike,
    vary: Mapping[str, Sequence[Any]] | None = None,
    *,
    variants: Named | None = None,
    overrides: Mapping[str, Any] | None = None,
    registry: Registry | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    cache: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Comparison:
    """Backtest every variant of a study, or of the study file at this path.

    `vary` maps dotted keys to the values to try, in every combination. `variants` maps names to
    overrides, or is a TOML file that does; they are crossed with `vary`. `overrides` hold in every
    variant. `cache` keeps the base forecasts for later runs; without it they last for this one.

    A default that follows from a varied key is held at the study's own value.
    """
    grid = make_variants(vary or {}, variants)
    if cache:
        check_folder(Path(cache))
    with (
        watching(progress),
        collect_notices() as notices,
        nullcontext(cache) if cache else tempfile.TemporaryDirectory(prefix="hplug-") as folder,
        open_workers(workers, scheduler),
    ):
        loads = _load_variants(study, overrides or {}, grid, registry or Registry())
        # Some faults show only on the data, such as an unknown attribute. This segments the
        # meters too, which the study's sources remember for the real run.
        for name, loaded in track(loads.items(), "Checking variants", len(loads)):
            with _blame(name), about(loaded.study):
                prepare(loaded, evaluated_steps(loaded)[1])
        scoreboard = _Scoreboard()
        for name, loaded in track(loads.items(), "Variants", len(loads)):
            with _blame(name):
                scoreboard.add(name, run_backtest(loaded, ForecastCache(Path(folder))))
    rows = [
        {
            "variant": variant.name,
            **{key: setting(value) for key, value in variant.overrides.items()},
        }
        for variant in grid
    ]
    scores = pd.concat(scoreboard.scores, ignore_index=True)
    studies = _resolved(loads)
    return Comparison(pd.DataFrame(rows), scores, studies, tuple(scoreboard.weather), notices)


def _load_variants(
    study: StudyLike, shared: Mapping[str, Any], grid: list[Variant], registry: Registry
) -> dict[str, LoadedStudy]:
    """Check every variant's names and keys, and only then read each set of files, once."""

    def changed(overrides: Mapping[str, Any]) -> Study:
        if isinstance(study, Study):
            return study.with_overrides(outermost_first(overrides))
        return Study.from_file(study, outermost_first(overrides))

    base = changed(shared)
    studies = {}
    for variant in grid:
        with _blame(variant.name):
            studies[variant.name] = varied = changed({**shared, **variant.overrides})
            with about(varied):
                _check_names(attrs.evolve(varied, reconciler=None), registry)
    studies = hold_reconciler(base, studies, registry)
    for name, varied in studies.items():
        with _blame(name), about(varied):
            _check_names(varied, registry)

    loads = {}
    read: dict[str, Sources] = {}
    for name, varied in studies.items():
        with _blame(name):
            loads[name] = load_study(varied, registry, read.get(_files_of(varied.data)))
            read[_files_of(varied.data)] = loads[name].sources
    return hold_method(base, loads, registry)


def _check_names(study: Study, registry: Registry) -> None:
    """Build every component, which needs no file."""
    for spec in study.segmentation:
        registry.build("segmenter", spec, seed=study.seed)
    metrics_of(study, registry)
    recipe_of(study, Duration(HOUR), registry)


def _resolved(loads: Mapping[str, LoadedStudy]) -> dict[str, dict[str, Any]]:
    """Each variant's study. Frames have no names, so those that differ under a key are numbered."""
    studies = {name: loaded.resolved() for name, loaded in loads.items()}
    for table, keys in FILE_KEYS.items():
        for key in keys:
            given = {name: getattr(getattr(loads[name].study, table), key) for name in loads}
            frames = {name: id(source) for name, source in given.items() if is_frame(source)}
            distinct = list(dict.fromkeys(frames.values()))
            if len(distinct) > 1:
                for name, frame in frames.items():
                    studies[name][table][key] = f"<DataFrame {distinct.index(frame) + 1}>"
    return studies


def _files_of(data: Data) -> str:
    """Equal for two ``[data]`` tables that read the same thing in the same way."""

    def identity(source: object) -> object:
        if isinstance(source, list | tuple):
            return list(map(identity, source))
        return id(source) if is_frame(source) else source

    files = [getattr(data, key) for key in (*FILE_KEYS["data"], "holidays")]
    return repr((identity(files), data.options, data.known_ahead, data.active, data.query, data.at))


@contextmanager
def _blame(name: str) -> Iterator[None]:
    try:
        yield
    except HplugError as error:
        raise type(error)(f'Variant "{name}": {error}') from error.__cause__


@attrs.define
class _Scoreboard:
    """Keeps of each backtest only its scores, and of the first its losses too."""

    scores: list[pd.DataFrame] = attrs.field(factory=list)
    weather: dict[str, None] = attrs.field(factory=dict)
    groups: dict[str, dict[str, int]] = attrs.field(factory=dict)
    """Per level, a number for each digest of the observations that variants were scored on."""
    first: pd.DataFrame | None = None

    def add(self, name: str, result: Backtest) -> None:
        """On a schedule, the variant is scored on its headline day, which the table then names."""
        group = {}
        for level, digest in _digests(result).items():
            numbers = self.groups.setdefault(level, {})
            group[level] = numbers.setdefault(digest, len(numbers) + 1)
        table = shown(result.scores, result.days_ahead)
        table = table.assign(group=table["level"].map(group))
        if result.days_ahead is not None:
            table["days_ahead"] = result.days_ahead
        table.insert(0, "variant", name)
        losses = result.losses
        on_benchmark = significance_table(losses, result.block).set_index(["strategy", "level"])
        table = table.join(
            on_benchmark[["gain_low", "gain_high", "p_value"]], ["strategy", "level"]
        )
        self.scores.append(table.join(self._gains_on_first(table, losses, result.block)))
        self.weather |= {
            column: None for column, kind in result.weather_sources.items() if kind == "observed"
        }
        if self.first is None:
            self.first = losses

    def _gains_on_first(
        self, table: pd.DataFrame, losses: pd.DataFrame, block: int
    ) -> pd.DataFrame:
        rows = []
        for strategy, level, group in table[["strategy", "level", "group"]].to_numpy():
            test = Gain()
            if self.first is not None and group == 1 and (strategy, level) in self.first:
                reference = self.first[strategy, level].to_numpy()
                test = diebold_mariano(reference, losses[strategy, level].to_numpy(), block)
            rows.append((test.gain, test.p_value))
        return pd.DataFrame(rows, table.index, ["gain_on_first", "p_on_first"])


def _digests(result: Backtest) -> dict[str, str]:
    """Per level, a digest of the scored observations, whatever the nodes' names and order."""
    y = result._shown.outputs.y[result.warm_up :]
    by_node = [hashlib.sha256(series.tobytes()).hexdigest() for series in y.T]
    start = str(result.times[result.warm_up])
    return {
        level: hashlib.sha256(
            "".join([start, *sorted(by_node[i] for i in nodes)]).encode()
        ).hexdigest()
        for level, nodes in node_sets(result.hierarchy).items()
    }
