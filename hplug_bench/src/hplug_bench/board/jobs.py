"""Doing the work that no cache holds, and keeping each result as soon as it is there."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import attrs
import pandas as pd
from rich.console import Console
from rich.progress import track

from hplug_bench.board import scoring
from hplug_bench.board.entrants import MEAN, Entrant
from hplug_bench.board.freezing import (
    Arena,
    FrozenExperts,
    TaskPlan,
    compute_experts,
    store_experts,
    stored_experts,
)
from hplug_bench.board.keys import key_of
from hplug_bench.board.scoring import StepLosses
from hplug_core import HplugError, InputError, Registry, code_digest, muted, notify, replacing

T = TypeVar("T")


@attrs.frozen
class Setback:
    """Why a job gave no result."""

    status: str
    """"unsuited" if it refused what it was given, and otherwise "failed"."""
    message: str


def attempt(job: Callable[[], T]) -> T | Setback:
    """Run somebody's code, whose faults must stop nothing else.

    It is muted, since every entry would repeat the same notices.
    """
    try:
        with muted():
            return job()
    except InputError as error:
        return Setback("unsuited", str(error))
    except HplugError as error:
        return Setback("failed", str(error))
    except (Exception, SystemExit) as error:
        return Setback("failed", f"{type(error).__name__}: {error}")


@attrs.frozen(eq=False)
class JobRunner:
    """Runs a board's jobs side by side, each on one thread."""

    workers: Any
    registry: Registry
    folder: Path
    """Where results are kept."""
    progress: bool

    def near(self, plans: Mapping[str, TaskPlan]) -> "JobRunner":
        """The same on this machine's threads, if the cluster cannot read the tasks' files."""
        paths = [path for plan in plans.values() for path in plan.study.paths]
        if self.workers.all_find(partial(_sizes, paths), _sizes(paths)):
            return self
        notify(
            "The Dask workers do not see the tasks' files, so the board runs on this machine. "
            "Put the files, and HPLUG_CACHE, on a disk that they share."
        )
        return attrs.evolve(self, workers=self.workers.local)

    def experts(self, plans: Mapping[str, TaskPlan]) -> dict[str, FrozenExperts | Setback]:
        """By task. Those that several tasks share are computed once."""
        distinct = {plan.key or name: plan for name, plan in plans.items()}
        found: dict[str, Any] = {key: stored_experts(plan.key) for key, plan in distinct.items()}
        missing = [key for key, experts in found.items() if experts is None]
        jobs = [
            partial(compute_experts, distinct[key].for_experts, self.registry) for key in missing
        ]
        for key, experts in zip(missing, self._run(jobs, "Experts"), strict=True):
            found[key] = experts
            if distinct[key].key and isinstance(experts, FrozenExperts):
                store_experts(key, experts)
        return {name: found[plan.key or name] for name, plan in plans.items()}

    def losses(
        self, pairs: Sequence[tuple[Arena, Entrant | None]], label: str
    ) -> list[StepLosses | Setback]:
        """For each entrant in its arena. None stands for the plain mean and the oracles."""
        paths = [self._path_of(*pair) for pair in pairs]
        found: list[Any] = [path and _read(path) for path in paths]
        missing = [number for number, result in enumerate(found) if result is None]
        jobs = [self._job(*pairs[number]) for number in missing]
        for number, result in zip(missing, self._run(jobs, label), strict=True):
            found[number] = result
            if (path := paths[number]) and isinstance(result, StepLosses):
                _write(path, result)
        return found

    def _job(self, arena: Arena, entrant: Entrant | None) -> Callable[[], StepLosses]:
        if entrant is None:
            return partial(scoring.score_baselines, arena, self.registry)
        return partial(scoring.score_entrant, arena, entrant, self.registry)

    def _path_of(self, arena: Arena, entrant: Entrant | None) -> Path | None:
        who = (entrant.name, entrant.spec, code_digest(entrant.factory)) if entrant else (MEAN,)
        key = key_of(arena.key, inspect.getsource(scoring), *who)
        return self.folder / f"{key}.parquet" if key else None

    def _run(self, jobs: Sequence[Callable[[], T]], label: str) -> Iterator[T | Setback]:
        console = Console(stderr=True)
        results = self.workers.map(attempt, jobs)
        if self.progress and console.is_terminal and jobs:
            yield from track(results, label, len(jobs), console=console, transient=True)
        else:
            yield from results


def _sizes(paths: list[Path]) -> list[int | None]:
    return [path.stat().st_size if path.is_file() else None for path in paths]


def _read(path: Path) -> StepLosses | None:
    """A damaged file counts as absent."""
    try:
        losses = pd.read_parquet(path)
        return StepLosses(losses, losses.attrs.pop("seconds"), losses.attrs.pop("block"))
    except (OSError, ValueError, KeyError):
        return None


def _write(path: Path, result: StepLosses) -> None:
    losses = result.losses.copy(deep=False)
    losses.attrs = {"seconds": result.seconds, "block": result.block}
    with replacing(path, durable=False) as draft:
        losses.to_parquet(draft)
