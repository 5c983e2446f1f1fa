"""Writing a new plugin package from the templates."""

import os
import shutil
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from string import Template
from typing import Literal

from hplug_core.errors import InputError, WriteError, suggestion
from hplug_core.plugins.component import Kind
from hplug_core.plugins.discovery import HOOKS
from hplug_core.plugins.registry import TABLES, Registry
from hplug_core.runtime.atomic import check_folder
from hplug_core.scaffold.naming import Names

__all__ = ["new_plugin"]


def new_plugin(
    name: str,
    kind: Kind | Literal["sequence", "joint"] = "aggregator",
    *,
    parent: str | os.PathLike[str] = ".",
) -> Path:
    """Write the package ``parent/name``, which registers a working component called `name`.

    A ``"sequence"`` is a generator that reads a history, and a ``"joint"`` is an aggregator with
    one learner for all nodes. Returns the path of the module to edit.
    """
    kinds = [name for name in (*TABLES, "sequence", "joint") if name != "source"]
    if kind not in kinds:
        raise InputError(f'There is no kind "{kind}". {suggestion(kind, kinds)}')
    offered: Kind = "features" if kind == "sequence" else "aggregator" if kind == "joint" else kind
    names = Names.of(name, Registry())
    folder = Path(parent, name)
    if os.path.lexists(folder):
        raise InputError(f"{folder} exists already. Move it away, or choose another name.")
    check_folder(folder)
    is_reader = kind == "reader"
    values = {
        "name": name,
        "kind": offered,
        "cls": names.cls,
        "module": names.module,
        "distribution": names.distribution,
        "hook": next(hook for hook in HOOKS if HOOKS[hook] == offered),
        "table": TABLES[offered],
        "needs": ', "pandas>=2.2"' if is_reader else "",
        "sample_option": " --sample tests/sample.txt" if is_reader else "",
        "sample_argument": ", sample=SAMPLE" if is_reader else "",
    }
    module = Path("src", names.module, "__init__.py")
    usages = {"reader": "offered.md", "metric": "scored.md", "feature-map": "mapped.md"}
    files = {
        Path("pyproject.toml"): _fill(values, "pyproject.toml"),
        Path("README.md"): _fill(values, "README.md", usages.get(kind, "named.md"), gap=1),
        module: _fill(values, f"{kind}.py", "hook.py"),
        Path("tests", f"test_{names.module}.py"): _fill(values, f"test_{kind}.py", "conforms.py"),
    }
    if is_reader:
        files[Path("tests", "sample.txt")] = _fill(values, "sample.txt")
    _write(folder, files)
    return folder / module


def _fill(values: Mapping[str, str], *templates: str, gap: int = 2) -> str:
    folder = resources.files(__name__) / "templates"
    texts = ((folder / f"{name}.template").read_text(encoding="utf-8") for name in templates)
    return Template(("\n" * gap).join(texts)).substitute(values)


def _write(folder: Path, files: Mapping[Path, str]) -> None:
    """Write all of the files or none."""
    try:
        folder.mkdir(parents=True)
        try:
            for path, text in files.items():
                (folder / path).parent.mkdir(parents=True, exist_ok=True)
                (folder / path).write_text(text, encoding="utf-8")
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise
    except OSError as error:
        raise WriteError(f"{folder} cannot be written: {error}") from error
