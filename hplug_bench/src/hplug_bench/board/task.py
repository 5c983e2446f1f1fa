"""What a task is, and where tasks are found."""

import os
from collections.abc import Callable, Iterable, Mapping
from importlib import metadata
from pathlib import Path
from typing import Literal, TypeAlias, get_args

import attrs
import pandas as pd
import pluggy

from hplug_core import InputError, Study, notify, suggestion

Kind: TypeAlias = Literal["rule", "reconciler", "quantiles"]
KINDS: tuple[Kind, ...] = get_args(Kind)
TaskChoice: TypeAlias = "Iterable[str | os.PathLike[str]] | Mapping[str, Task]"


@attrs.frozen(eq=False)
class Task:
    """A study whose experts are computed once, and then shown to every entry."""

    study: Study | str | os.PathLike[str] | Callable[[Path], Study]
    """A study or its file. With `data_set`, a function from that set's folder to a study."""
    summary: str = ""
    kind: Kind = attrs.field(default="rule", validator=attrs.validators.in_(KINDS), kw_only=True)
    """What competes on it."""
    data_set: str | None = attrs.field(default=None, kw_only=True)
    held_out: int | None = attrs.field(
        default=None, validator=attrs.validators.optional(attrs.validators.ge(1)), kw_only=True
    )
    """The days at the end of training that the experts are not fitted on, and that the entries
    start from. By default a twelfth of training, and at least 14."""
    edit: Callable[[pd.DataFrame], pd.DataFrame] | None = attrs.field(default=None, kw_only=True)
    """Changes the table of experts, laid out as `Backtest.experts`. NaN puts one to sleep."""
    quick: bool = attrs.field(default=True, kw_only=True)
    """False leaves a slow task out of a quick run, unless it is asked for."""

    def __attrs_post_init__(self) -> None:
        if callable(self.study) != (self.data_set is not None):
            raise InputError(
                "A task with a data_set needs a function from that set's folder to a study. "
                "Any other needs a study or its file."
            )


def installed_tasks() -> dict[str, Task]:
    """The tasks that plugins offer through the hook ``hplug_tasks``, hplug's own first."""
    points = sorted(
        metadata.entry_points(group="hplug"), key=lambda point: point.name != "hplug_bench"
    )
    tasks: dict[str, Task] = {}
    for point in points:
        owner = point.dist.name if point.dist else point.name
        try:
            offered = _offered_by(point)
        except (Exception, SystemExit) as error:
            notify(f"The plugin {owner} cannot offer its tasks. {type(error).__name__}: {error}")
            continue
        for name, task in offered.items():
            if not isinstance(task, Task):
                notify(f'The plugin {owner} must offer a hplug_bench.Task as "{name}".')
            elif tasks.setdefault(str(name), task) is not task:
                notify(f'The task "{name}" of {owner} is left out, since its name is taken.')
    return tasks


def _offered_by(point: metadata.EntryPoint) -> dict[str, object]:
    manager = pluggy.PluginManager("hplug")
    manager.register(point.load())
    if not hasattr(manager.hook, "hplug_tasks"):
        return {}
    return {name: task for named in manager.hook.hplug_tasks() for name, task in named.items()}


def choose_tasks(asked: TaskChoice, kinds: Iterable[Kind], quick: bool) -> dict[str, Task]:
    """The tasks that were asked for, or else all that are installed. No `kinds` means any.

    A study file gives a task for each of the `kinds`, or else one for rules.
    """
    kinds = list(kinds)
    if isinstance(asked, Mapping):
        chosen = dict(asked)
    else:
        names = [asked] if isinstance(asked, str | os.PathLike) else list(asked)
        installed = installed_tasks()
        usual = {name: task for name, task in installed.items() if task.quick or not quick}
        chosen = {} if names else usual
        for name in dict.fromkeys(map(str, names)):
            if name in installed:
                found = {name: installed[name]}
            elif Path(name).suffix == ".toml" or Path(name).is_file():
                found = _tasks_of_file(Path(name), kinds or ["rule"])
            else:
                raise InputError(
                    f'"{name}" is neither a task nor a study file. {suggestion(name, installed)}'
                )
            if twice := found.keys() & chosen.keys():
                raise InputError(f'Two tasks would be called "{min(twice)}". Rename a study file.')
            chosen |= found
    suited = {name: task for name, task in chosen.items() if not kinds or task.kind in kinds}
    if not suited:
        raise InputError(
            f"None of these tasks is of the kind {' or '.join(kinds or KINDS)}. "
            "`hplug bench --list` shows each task's kind."
        )
    return suited


def _tasks_of_file(path: Path, kinds: Iterable[Kind]) -> dict[str, Task]:
    """Named by its folder too, since most study files are called study.toml."""
    study = Study.from_file(path)
    name = f"{path.absolute().parent.name}/{path.stem}"
    return {
        name if kind == "rule" else f"{name} ({kind})": Task(study, f"The study {path}", kind=kind)
        for kind in kinds
    }
