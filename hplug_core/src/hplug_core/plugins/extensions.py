"""Extensions: the way in which an installed package takes part in the core's own jobs."""

import inspect
import os
import pkgutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from importlib import metadata, util
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import attrs
import pluggy

from hplug_core.errors import InputError, PluginError, suggestion
from hplug_core.plugins import hooks
from hplug_core.runtime.notices import notify

if TYPE_CHECKING:
    import pandas as pd

    from hplug_core import Backtest, Change, Forecaster, Inputs, Issue, Status

Target: TypeAlias = Path | str
"""Where a table goes: a path, which is ``-`` for the standard output, or a URL as text."""
SWITCH = "HPLUG_EXTENSIONS"


@attrs.frozen(eq=False, kw_only=True)
class Section:
    """What an extension adds to ``status``, to the live page or to a backtest."""

    title: str
    lines: Sequence[str] = ()
    """Sentences that ``status`` prints."""
    facts: Mapping[str, Any] = attrs.field(factory=dict)
    """Further keys of ``status --json``."""
    html: str = ""
    """The section's body on a page. It is not escaped, so users' text in it must be."""
    leads: bool = False
    """Whether it stands at the top of the page."""
    tables: "Mapping[str, pd.DataFrame | None]" = attrs.field(factory=dict)
    """CSV files of a backtest, by name. None removes the one that an earlier run left."""


class Extension:
    """A part in the core's jobs. Override what you need; docs/plugins.md gives the order.

    The arguments of its constructor are its options. A forecaster builds its own, and others for
    any call that has further options.
    """

    order: ClassVar[int] = 0
    """Lower ones are nearer to the engine: they are the first to see an issue or a table."""
    table: ClassVar[type | None] = None
    """The class whose arguments are the keys of the study's table of this extension's name."""

    @property
    def keeps_inputs(self) -> bool:
        """Whether each `Change` must hold what was delivered."""
        return False

    @property
    def outputs(self) -> Sequence[Path]:
        """The files of its own that `delivering` writes. With any, ``--out`` may be left out."""
        return ()

    def amended(self, forecaster: "Forecaster", inputs: "Inputs") -> "Inputs":
        """What an update or a refit is to learn in place of what was delivered."""
        return inputs

    def restored(self, forecaster: "Forecaster", load: "pd.DataFrame") -> "pd.DataFrame":
        """Undo `amended` in the load of the nodes, which has a row per step."""
        return load

    def saving(
        self, forecaster: "Forecaster", path: Path, changes: "Sequence[Change]"
    ) -> AbstractContextManager[object]:
        """Surround the writing of the state, under its lock. `path` still holds the old one."""
        return nullcontext()

    def issue(
        self, forecaster: "Forecaster", inputs: "Inputs", make: "Callable[[Inputs], Issue]"
    ) -> "Issue":
        """The issue, from any calls of `make`, which runs the engine and the lower extensions."""
        return make(inputs)

    def delivering(
        self, forecaster: "Forecaster", issue: "Issue", targets: Mapping[str, Target]
    ) -> AbstractContextManager[object]:
        """Surround the writing of a finished issue to its `targets`, of which there may be none."""
        return nullcontext()

    def presented(self, table: "pd.DataFrame", name: str, issue: "Issue | None") -> "pd.DataFrame":
        """A table as it is to be written. `name` says which, such as "forecasts" or "daily"."""
        return table

    def writes(self, target: Target) -> bool:
        """Whether `write` takes this target. It is asked before any work, and may refuse it."""
        return False

    def write(
        self, parts: "Iterator[pd.DataFrame]", target: Target, name: str, issue: "Issue | None"
    ) -> None:
        """Write a table, which comes in one part unless it is of paths."""
        raise NotImplementedError

    def issued(self, forecaster: "Forecaster", since: "pd.Timestamp") -> "pd.DataFrame | None":
        """The forecasts that were issued for the steps from `since` on, to be scored."""
        return None

    def usual_errors(self, forecaster: "Forecaster") -> Mapping[str, float]:
        """A WAPE for each level, to tell a jump by once the state has forgotten its start."""
        return {}

    def alarms(self, forecaster: "Forecaster", status: "Status") -> Sequence[str]:
        return ()

    def status_sections(self, forecaster: "Forecaster", status: "Status") -> Sequence[Section]:
        return ()

    def page_sections(self, forecaster: "Forecaster", issue: "Issue | None") -> Sequence[Section]:
        """`issue` is the latest, or None if it cannot be made or the recorded one is shown."""
        return ()

    def backtest_sections(self, result: "Backtest") -> Sequence[Section]:
        return ()

    def compare(self, states: Sequence[Path], out: Path) -> Sequence[str] | None:
        """Do ``hplug compare`` for states, and give the lines to print. None declines."""
        return None


def build_extensions(options: Mapping[str, Any]) -> list[Extension]:
    """The installed extensions in their order, each with the options that its constructor names."""
    extensions, known = [], set()
    for cls in extension_classes().values():
        names = inspect.signature(cls).parameters
        known |= set(names)
        extensions.append(cls(**{name: options[name] for name in names if name in options}))
    if unknown := sorted(set(options) - known):
        hint = suggestion(unknown[0], sorted(known)) if known else "Is hplug-operations installed?"
        raise InputError(f'No installed package takes the option "{unknown[0]}". {hint}')
    return sorted(extensions, key=lambda extension: extension.order)


def extension_classes() -> dict[str, type[Extension]]:
    """By name. One that cannot be imported gets a notice, and the job goes on without it."""
    classes = {}
    for name, offer in sorted(_offers().items()):
        try:
            cls = pkgutil.resolve_name(offer) if isinstance(offer, str) else offer
            if not (isinstance(cls, type) and issubclass(cls, Extension)):
                raise PluginError("It is no subclass of Extension.")
            classes[name] = cls
        except (Exception, SystemExit) as error:
            notify(f'The extension "{name}" is left out. {reason(error)}')
    return classes


def _offers() -> dict[str, object]:
    """What the installed plugins offer, found without importing those that offer none."""
    offers: dict[str, object] = {}
    for point in points_that_extend():
        try:
            for named in call_hook(point, "hplug_extensions"):
                offers |= named
        except (Exception, SystemExit) as error:
            notify(f"The plugin {point.name} cannot offer its extensions. {reason(error)}")
    return offers


def points_that_extend() -> list[metadata.EntryPoint]:
    is_off = os.environ.get(SWITCH) == "off"
    return [] if is_off else list(metadata.entry_points(group=hooks.PROJECT))


def call_hook(point: metadata.EntryPoint, hook: str) -> list[Any]:
    """One plugin's results. Its module is imported only if it names the hook."""
    if not point.attr and not _names_the_hook(point.module, hook):
        return []
    manager = pluggy.PluginManager(hooks.PROJECT)
    manager.add_hookspecs(hooks)
    manager.register(point.load())
    return list(getattr(manager.hook, hook)())


def _names_the_hook(module: str, hook: str) -> bool:
    """Asked without running the module, since one with models takes seconds to import."""
    spec: Any = util.find_spec(module)
    code = spec.loader.get_code(module) if spec else None
    return code is not None and hook in code.co_names


def reason(error: BaseException) -> str:
    return str(error) if isinstance(error, PluginError) else f"{type(error).__name__}: {error}"
