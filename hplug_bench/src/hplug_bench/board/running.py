"""From tasks and entries to a leaderboard."""

import os
import platform
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from hplug_bench.board.entrants import (
    Entrant,
    EntryChoice,
    installed_entrants,
    named_entrants,
    with_earlier,
)
from hplug_bench.board.freezing import Arena, TaskPlan, arena_of, plan_task
from hplug_bench.board.jobs import JobRunner, Setback, attempt
from hplug_bench.board.keys import library_versions
from hplug_bench.board.leaderboard import Leaderboard
from hplug_bench.board.scoring import StepLosses
from hplug_bench.board.standings import TaskOutcome
from hplug_bench.board.task import KINDS, Kind, Task, TaskChoice, choose_tasks
from hplug_bench.board.writing import write_board
from hplug_bench.datasets.downloads import Originals
from hplug_core import InputError, Registry, __version__, notify, open_workers, suggestion

KEPT = ".results"
"""The folder in a board from which a later run goes on."""


def run_board(
    out: str | os.PathLike[str],
    *,
    rules: EntryChoice = (),
    reconcilers: EntryChoice = (),
    quantile_learners: EntryChoice = (),
    tasks: TaskChoice = (),
    kinds: Iterable[Kind] = (),
    quick: bool = False,
    mirror: str | os.PathLike[str] | None = None,
    registry: Registry | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    progress: bool = False,
) -> Leaderboard:
    """Run entries on tasks, beside the plain mean and the oracles, and write the board to `out`.

    Entries are given by name, or as ``{label: what a study would give}``. They join those that
    `out` already has by name. If none is given, all that are installed run. `tasks` are names,
    study files or ``{name: Task}``; by default all that are installed, of these `kinds`.
    `quick` leaves out the slowest, and scores the first five weeks of the others. What `out`
    holds is not run again, unless its code, parameters or data have changed.
    """
    out, registry = Path(out), registry or Registry()
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file, so the board cannot go there. Name a folder.")
    Originals.open(mirror)  # Refuses a wrong one once, and not for each task.
    for problem in registry.problems:
        notify(problem)
    kinds = _checked(kinds)
    asked = zip(KINDS, (rules, reconcilers, quantile_learners), strict=True)
    named = [entrant for pair in asked for entrant in named_entrants(*pair, registry)]
    chosen = choose_tasks(tasks, kinds or dict.fromkeys(entrant.kind for entrant in named), quick)
    played = {task.kind for task in chosen.values()}
    if idle := [entrant for entrant in named if entrant.kind not in played]:
        raise InputError(
            f'"{idle[0].name}" needs a task of the kind {idle[0].kind}, and none was chosen. '
            "`hplug bench --list` shows each task's kind."
        )
    entrants = named or [each for kind in played for each in installed_entrants(kind, registry)]
    with open_workers(workers, scheduler) as pool:
        entrants = with_earlier(entrants, out / KEPT / "entries.json", registry)
        if named and not (tasks or kinds):  # One more rule leaves the reconcilers on the board.
            chosen = choose_tasks((), {entrant.kind for entrant in entrants}, quick)
        plans = {
            name: attempt(partial(plan_task, task, quick, registry, mirror))
            for name, task in chosen.items()
        }
        runner = JobRunner(pool, registry, out / KEPT, progress)
        outcomes, setbacks = _play(runner, plans, entrants)
    if not outcomes:
        name, setback = next(iter(setbacks.items()))
        raise InputError(f'The task "{name}" cannot be run: {setback.message}')
    for name, setback in setbacks.items():
        notify(f'The task "{name}" is left out: {setback.message}')
    board = Leaderboard.of(
        outcomes,
        skipped={name: setback.message for name, setback in setbacks.items()},
        versions=_versions(registry, entrants),
        quick=quick,
    )
    write_board(board, out, marked=[entrant.name for entrant in named])
    return board


def _checked(kinds: Iterable[Kind]) -> list[Kind]:
    kinds = list(kinds)
    for kind in kinds:
        if kind not in KINDS:
            raise InputError(f'There is no kind of task "{kind}". {suggestion(kind, KINDS)}')
    return kinds


def _play(
    runner: JobRunner, planned: Mapping[str, TaskPlan | Setback], entrants: list[Entrant]
) -> tuple[list[TaskOutcome], dict[str, Setback]]:
    """The outcome of each task that can be run, and why the others cannot."""
    setbacks: dict[str, Setback] = {}

    def survivors(results: Mapping[str, Any]) -> dict[str, Any]:
        setbacks.update({name: got for name, got in results.items() if isinstance(got, Setback)})
        return {name: got for name, got in results.items() if name not in setbacks}

    plans: dict[str, TaskPlan] = survivors(planned)
    runner = runner.near(plans)
    frozen = survivors(runner.experts(plans))
    for name, experts in frozen.items():
        if plans[name].task.data_set is None:  # A public set's quirks are not the user's to mend.
            for notice in experts.notices:
                notify(f"{name}: {notice}")
    arenas: dict[str, Arena] = survivors(
        {name: attempt(partial(arena_of, plans[name], frozen[name])) for name in frozen}
    )
    found = runner.losses([(arena, None) for arena in arenas.values()], "Means and oracles")
    baselines = survivors(dict(zip(arenas, found, strict=True)))

    pairs = [
        (name, each) for name in baselines for each in entrants if each.kind == arenas[name].kind
    ]
    found = runner.losses([(arenas[name], entrant) for name, entrant in pairs], "Entries")
    by_task: dict[str, dict[str, StepLosses | Setback]] = {name: {} for name in baselines}
    for (name, entrant), result in zip(pairs, found, strict=True):
        by_task[name][entrant.name] = result
    outcomes = [
        _outcome(name, plans[name].task, baselines[name], by_task[name]) for name in baselines
    ]
    return outcomes, setbacks


def _outcome(
    name: str, task: Task, baselines: StepLosses, results: Mapping[str, StepLosses | Setback]
) -> TaskOutcome:
    scored = [baselines, *(result for result in results.values() if isinstance(result, StepLosses))]
    return TaskOutcome(
        name=name,
        task=task,
        losses=pd.concat([part.losses for part in scored], axis=1),
        seconds={entry: time for part in scored for entry, time in part.seconds.items()},
        block=baselines.block,
        setbacks={entry: got for entry, got in results.items() if isinstance(got, Setback)},
    )


def _versions(registry: Registry, entrants: list[Entrant]) -> dict[str, str]:
    plugins = {entry.distribution: entry.version for entry in registry.entries}
    plugins |= {entrant.distribution: entrant.version for entrant in entrants}
    return {
        "hplug": __version__,
        **plugins,
        **library_versions(),
        "Python": platform.python_version(),
        "system": f"{platform.system()} {platform.machine()}",
    }
