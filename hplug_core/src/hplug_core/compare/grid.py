"""Backtesting many variants of one study, with the work that they share done once."""

import hashlib
import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import attrs
import pandas as pd

from hplug_core.backtest.run import Backtest, evaluated_steps, run_backtest
from hplug_core.compare.result import Comparison
from hplug_core.compare.variants import Named, Variant, make_variants, outermost_first
from hplug_core.engine.cache import ForecastCache
from hplug_core.engine.recipe import Method
from hplug_core.errors import HplugError
from hplug_core.frames import is_frame
from hplug_core.plugins.registry import Registry
from hplug_core.report.wording import setting
from hplug_core.runtime.atomic import check_folder
from hplug_core.runtime.notices import collect_notices, notify
from hplug_core.runtime.progress import track, watching
from hplug_core.runtime.workers import open_workers
from hplug_core.scores.significance import Gain, diebold_mariano
from hplug_core.scores.strategies import node_sets, shown
from hplug_core.study.defaults import recipe_of
from hplug_core.study.loading import LoadedStudy, about, load_study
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
    """
    grid, registry = make_variants(vary or {}, variants), registry or Registry()
    with ExitStack() as stack:
        stack.enter_context(watching(progress))
        notices = stack.enter_context(collect_notices())
        folder = Path(cache or stack.enter_context(tempfile.TemporaryDirectory(prefix="hplug-")))
        check_folder(folder)
        stack.enter_context(open_workers(workers, scheduler))
        loads = _load_variants(study, overrides or {}, grid, registry)
        for name, loaded in track(loads.items(), "Checking variants", len(loads)):
            with _blame(name):
                _rehearse(loaded)
        scoreboard = _Scoreboard()
        for name, loaded in track(loads.items(), "Variants", len(loads)):
            with _blame(name):
                scoreboard.add(name, run_backtest(loaded, ForecastCache(folder)))
    rows = [{"variant": v.name, **{k: setting(x) for k, x in v.overrides.items()}} for v in grid]
    scores = pd.concat(scoreboard.scores, ignore_index=True)
    studies = {name: loaded.resolved() for name, loaded in loads.items()}
    return Comparison(pd.DataFrame(rows), scores, studies, tuple(scoreboard.weather), notices)


def _load_variants(
    study: StudyLike, shared: Mapping[str, Any], grid: list[Variant], registry: Registry
) -> dict[str, LoadedStudy]:
    """Check every variant's names and keys, and only then read each set of files, once."""

    def changed(overrides: Mapping[str, Any]) -> Study:
        if isinstance(study, Study):
            return study.with_overrides(outermost_first(overrides))
        return Study.from_file(study, outermost_first(overrides))

    base, studies, defaults = changed(shared), {}, set()
    for variant in grid:
        with _blame(variant.name):
            studies[variant.name] = own = changed({**shared, **variant.overrides})
            with about(own):
                for spec in own.segmentation:
                    registry.build("segmenter", spec, seed=own.seed)
                bare = attrs.evolve(own, method=Method(), periods=base.periods)
                defaults.add(recipe_of(bare, Duration(HOUR), registry).method)

    loads, read = {}, dict[str, Sources]()
    for name, own in studies.items():
        with _blame(name):
            loaded = load_study(own, registry, read.get(key := _files_of(own.data)))
            read[key] = loaded.sources
            loads[name] = loaded if len(defaults) == 1 else _with_method_of(base, loaded, registry)
    if len(defaults) > 1:
        notify(
            "Naming both the features and the aggregator changes the defaults of [method], and "
            "only some variants do. So that they differ in what is varied alone, all take the "
            "defaults of the study itself."
        )
    return loads


def _with_method_of(base: Study, loaded: LoadedStudy, registry: Registry) -> LoadedStudy:
    """Fill the variant's ``[method]`` with the defaults that the base study gets."""
    alike = attrs.evolve(loaded.study, features=base.features, aggregator=base.aggregator)
    method = recipe_of(alike, loaded.timeline.grid.step, registry).method
    return load_study(attrs.evolve(loaded.study, method=method), registry, loaded.sources)


def _files_of(data: Data) -> str:
    """Equal for two ``[data]`` tables that read the same thing in the same way."""

    def identity(source: object) -> object:
        if isinstance(source, list | tuple):
            return list(map(identity, source))
        return id(source) if is_frame(source) else source

    files = [getattr(data, key) for key in (*FILE_KEYS["data"], "holidays")]
    return repr((identity(files), data.options, data.known_ahead, data.active))


def _rehearse(loaded: LoadedStudy) -> None:
    """Find the faults that only the data reveal, such as an unknown attribute or variable.

    This segments the meters, which the study's sources remember for the real run.
    """
    with about(loaded.study):
        prepare(loaded, evaluated_steps(loaded)[1])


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
    groups: dict[str, list[str]] = attrs.field(factory=dict)
    """Per level, the distinct digests of the observations that variants were scored on."""
    first: pd.DataFrame | None = None

    def add(self, name: str, result: Backtest) -> None:
        """On a schedule, the variant is scored on its headline day, which the table then names."""
        group = {}
        for level, digest in _digests(result).items():
            seen = self.groups.setdefault(level, [])
            seen += [digest] * (digest not in seen)
            group[level] = seen.index(digest) + 1
        table = shown(result.scores, result.days_ahead)
        table = table.assign(group=table["level"].map(group))
        if result.days_ahead is not None:
            table["days_ahead"] = result.days_ahead
        table.insert(0, "variant", name)
        self.scores.append(table.join(self._tests(table, result)))
        self.weather |= {
            c: None for c, kind in result.weather_sources.items() if kind == "observed"
        }
        if self.first is None:
            self.first = result.losses

    def _tests(self, table: pd.DataFrame, result: Backtest) -> pd.DataFrame:
        columns = ["gain_low", "gain_high", "p_value", "gain_on_first", "p_on_first"]
        losses, block, rows = result.losses, result.block, []
        for strategy, level, group in table[["strategy", "level", "group"]].to_numpy():
            own, on_base, on_first = losses[strategy, level].to_numpy(), Gain(), Gain()
            if strategy != "benchmark":
                on_base = diebold_mariano(losses["benchmark", level].to_numpy(), own, block)
            if self.first is not None and group == 1 and (strategy, level) in self.first:
                on_first = diebold_mariano(self.first[strategy, level].to_numpy(), own, block)
            tests = (on_base.gain_low, on_base.gain_high, on_base.p_value)
            rows.append((*tests, on_first.gain, on_first.p_value))
        return pd.DataFrame(rows, table.index, columns)


def _digests(result: Backtest) -> dict[str, str]:
    """Per level, a digest of the scored observations, whatever the nodes' names and order."""
    ids, nodes = result.hierarchy.ids, []
    for first in range(0, len(ids), 256):
        y = result.wide("y", ids[first : first + 256]).to_numpy()[result.warm_up :]
        nodes += [hashlib.sha256(series.tobytes()).hexdigest() for series in y.T]
    start = str(result.times[result.warm_up])
    return {
        level: hashlib.sha256("".join([start, *sorted(nodes[n] for n in own)]).encode()).hexdigest()
        for level, own in node_sets(result.hierarchy).items()
    }
