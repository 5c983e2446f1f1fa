"""Released module paths that a saved state or a study may name as ``module:Class``."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

_RECONCILERS = ("", ".bottom_up", ".mint", ".projection", ".top_down", ".wls")
MOVED = {
    "base": "engine.generators",
    "base.naive": "engine.generators.naive",
    "online": "engine.aggregation",
    "online.none": "engine.aggregation.none",
    **{f"reconcilers{name}": f"engine.reconciliation{name}" for name in _RECONCILERS},
    "pipeline": "engine",
    "pipeline.aggregation": "engine.aggregation",
    "pipeline.aggregation.none": "engine.aggregation.none",
    "pipeline.base_forecasts": "engine.generators",
    "pipeline.base_forecasts.naive": "engine.generators.naive",
    "pipeline.builtin": "builtin",
    **{f"pipeline.reconciliation{name}": f"engine.reconciliation{name}" for name in _RECONCILERS},
    "io": "files",
    "io.readers": "files.readers",
    "io.readers.green_button": "files.readers.green_button",
    "io.readers.nem12": "files.readers.nem12",
}


class _Forwarder:
    """An import hook that makes an old path a module with the public names of the new one."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        package, _dot, rest = name.partition(".")
        if package == "hplug_core" and rest in MOVED:
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        new = importlib.import_module(f"hplug_core.{MOVED[module.__name__.partition('.')[2]]}")
        vars(module).update(
            {name: value for name, value in vars(new).items() if not name.startswith("_")}
        )


def forward_old_paths() -> None:
    # First, since a folder of stale bytecode at an old path would pass for a package.
    sys.meta_path.insert(0, _Forwarder())
