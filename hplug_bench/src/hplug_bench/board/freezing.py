"""Computing a task's experts once, and making the study that replays them."""

import datetime as dt
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs
import pandas as pd

from hplug_bench.board.keys import files_digest, key_of, study_digest
from hplug_bench.board.task import Kind, Task
from hplug_bench.datasets.building import cached_data
from hplug_bench.datasets.downloads import cache_folder
from hplug_core import InputError, Population, Registry, Study, backtest, code_digest, replacing

QUICK_DAYS = 35
"""Five weeks: the fewest blocks that the test of a task with a week's delay can work on."""
LEAST_HELD_OUT = 14
ROW_KEYS = ["issued", "unique_id", "ds"]
DECILES = tuple(number / 10 for number in range(1, 10))


@attrs.frozen(eq=False)
class TaskPlan:
    """A task with its files found and its periods settled."""

    task: Task
    study: Study
    held_out: int
    for_experts: Study
    """The study whose backtest makes the experts."""
    files: str | None
    key: str | None
    """Of the experts. Tasks that differ only in their kind or their edit share it."""


@attrs.frozen(eq=False)
class FrozenExperts:
    """The experts' forecasts, and the nodes that they are of."""

    table: pd.DataFrame
    groups: dict[str, dict[str, str]]
    """For each segmentation, each meter's group."""
    sizes: list[int]
    """Each node's number of meters."""
    notices: list[str]
    """What the backtest that made them had to say, as of gaps that it filled."""


@attrs.frozen(eq=False)
class Arena:
    """All that an entry is run on: a study that has its experts as forecasts made elsewhere."""

    kind: Kind
    study: Study
    sizes: list[int]
    key: str | None


@attrs.frozen
class FrozenGroups:
    """The groups that the experts were made for. A segmenter might find others in more days."""

    name: str
    groups: dict[str, str]

    def segment(self, population: Population) -> list[str]:
        return [self.groups[meter] for meter in population.meters]


def plan_task(
    task: Task, quick: bool, registry: Registry, mirror: str | os.PathLike[str] | None
) -> TaskPlan:
    study = _study_of(task, mirror)
    if study.periods.train is None or study.periods.evaluate is None:
        raise InputError('[periods] needs "train" and "evaluate". `hplug init` writes both.')
    (start, trained), (first, last) = study.periods.train, study.periods.evaluate
    if quick:
        last = min(last, first + dt.timedelta(QUICK_DAYS - 1))
    study = study.with_overrides({"periods.evaluate": (first, last)})
    days = (trained - start).days + 1
    held_out = task.held_out or max(days // 12, LEAST_HELD_OUT)
    if 2 * held_out > days:
        raise InputError(
            f"[periods] train has {days} days, and needs {2 * held_out}: its last {held_out} are "
            "kept from the experts, for the entries to start from."
        )
    fitted = trained - dt.timedelta(held_out)
    for_experts = study.with_overrides(
        {
            "periods.train": (start, fitted),
            "periods.evaluate": (fitted + dt.timedelta(1), last),
            # Whether a study names its rule settles the defaults of [method], such as refits.
            "aggregator": None if study.aggregator is None else "none",
            "reconciler": "bottom-up",
            "intervals": {"levels": ()},
            "scores": {},
            "name": "",
        }
    )
    files = files_digest(study)
    key = key_of(study_digest(for_experts), files, *map(code_digest, _makers(study, registry)))
    return TaskPlan(task, study, held_out, for_experts, files, key)


def _study_of(task: Task, mirror: str | os.PathLike[str] | None) -> Study:
    if callable(task.study):
        assert task.data_set is not None
        return task.study(cached_data(task.data_set, mirror=mirror))
    return task.study if isinstance(task.study, Study) else Study.from_file(task.study)


def _makers(study: Study, registry: Registry) -> list[type]:
    """The classes whose code the experts depend on. The default recipe may use any generator."""
    named = [spec for spec in study.features if _use_of(spec) != "default"]
    makers = [Study, *(registry.build("features", spec).entry.factory for spec in named)]
    makers += [registry.build("segmenter", spec).entry.factory for spec in study.segmentation]
    if not named or len(named) < len(study.features):
        makers += [entry.factory for entry in registry.entries if entry.kind == "features"]
    return makers


def _use_of(spec: Any) -> object:
    return spec.get("use") if isinstance(spec, Mapping) else spec


def compute_experts(study: Study, registry: Registry) -> FrozenExperts:
    result = backtest(study, registry=registry, workers=1, experts=True)
    assert result.experts is not None
    segments = result.segments
    names = list(segments.columns.drop("meter"))
    # A segmentation by meter has no column of its own, and goes back in its place.
    for position, spec in enumerate(study.segmentation):
        if registry.build("segmenter", spec).capabilities.name == "meter":
            names.insert(position, "meter")
    groups = {name: dict(zip(segments["meter"], segments[name], strict=True)) for name in names}
    # When this backtest's own scores start is of no concern to the board.
    notices = [notice for notice in result.notices if not notice.startswith("Scores ")]
    return FrozenExperts(result.experts, groups, result.nodes["size"].tolist(), notices)


def stored_experts(key: str | None) -> FrozenExperts | None:
    """From the cache. A damaged file counts as absent."""
    if key is None:
        return None
    try:
        table = pd.read_parquet(_path_of(key))
        return FrozenExperts(table, *map(table.attrs.pop, ("groups", "sizes", "notices")))
    except (OSError, ValueError, KeyError):
        return None


def store_experts(key: str, experts: FrozenExperts) -> None:
    table = experts.table.copy(deep=False)
    table.attrs = {"groups": experts.groups, "sizes": experts.sizes, "notices": experts.notices}
    with replacing(_path_of(key), durable=False) as draft:
        table.to_parquet(draft)


def _path_of(key: str) -> Path:
    return cache_folder() / "experts" / f"{key}.parquet"


def arena_of(plan: TaskPlan, experts: FrozenExperts) -> Arena:
    """The study under which the plain mean competes. An entry replaces one of its components."""
    task, study = plan.task, plan.study
    table = task.edit(experts.table.copy()) if task.edit else experts.table
    # With one expert there is nothing to mix at a node, but it can learn from the other nodes'.
    is_alone = task.kind == "rule" and len(table.columns.difference(ROW_KEYS)) == 1
    method = study.method
    overrides = {
        "features": (),
        "aggregator": "none",
        # Rules are scored before it, so they get the cheapest.
        "reconciler": "bottom-up" if task.kind == "rule" else "projection",
        "method.features": method.features or ("all-nodes" if is_alone else "experts"),
        "method.warm_start": method.warm_start or f"{plan.held_out}d",
        "method.follow_shifts": False,
        "method.stations": method.stations or "mean",
        "intervals": {"levels": ()},
        "scores": {},
        "name": "",
    }
    if task.kind == "quantiles":
        overrides["intervals"] = {"levels": (), "quantiles": study.intervals.quantiles or DECILES}
    overrides["segmentation"] = [FrozenGroups(*pair) for pair in experts.groups.items()]
    forecasts = table if study.schedule else table.drop(columns="issued")
    replay = study.with_overrides(overrides | {"data.forecasts": forecasts})
    key = key_of(task.kind, study_digest(replay), plan.files, code_digest(Study))
    return Arena(task.kind, replay, experts.sizes, key)
