"""Write docs/reference.md from the docstrings of the public names. `make reference` runs it."""

import ast
import importlib
import inspect
import itertools
import re
from collections.abc import Iterator
from importlib import util
from pathlib import Path

PACKAGES = (
    "hplug_core",
    "hplug_core.testing",
    "hplug_core.report",
    "hplug_operations",
    "hplug_bench",
)
PAGE = Path(__file__).with_name("reference.md")
OPENING = """# API reference

Every public name, with the first paragraph of its docstring. `help(name)` has the rest, with
the arguments and members. [Python API](python.md) has examples. `make reference` writes this page,
so edit the docstrings and not the page. `hplug plugins` lists the components."""


def reference() -> str:
    parts = [OPENING]
    for package in PACKAGES:
        parts.append(f"## `{package}`")
        entries = (entry(module, name) for name, module in sorted(public_names(package)))
        parts.append("\n".join(entries))
    return "\n\n".join(parts) + "\n"


def public_names(package: str) -> Iterator[tuple[str, str]]:
    """Each name in the package's stub, and the module that it comes from."""
    stub = Path(importlib.import_module(package).__file__).with_suffix(".pyi")
    for node in ast.parse(stub.read_text("utf-8")).body:
        if isinstance(node, ast.ImportFrom) and node.module:
            module = util.resolve_name(f".{node.module}", package)
            yield from ((alias.name, module) for alias in node.names)


def entry(module: str, name: str) -> str:
    value = getattr(importlib.import_module(module), name)
    if (docstring := assignment_docstring(module, name)) is not None:
        return f"- **`{name}`** {summary(docstring)}".rstrip()
    return f"- **`{name}`** {summary(value.__doc__)}".rstrip()


def assignment_docstring(module: str, name: str) -> str | None:
    """The text under a constant or an alias, which Python does not keep. None for other names."""
    body = ast.parse(inspect.getsource(importlib.import_module(module))).body
    for node, following in itertools.pairwise([*body, None]):
        targets = node.targets if isinstance(node, ast.Assign) else [getattr(node, "target", None)]
        if any(isinstance(target, ast.Name) and target.id == name for target in targets):
            return ast.literal_eval(following.value) if isinstance(following, ast.Expr) else ""
    return None


def summary(docstring: str | None) -> str:
    paragraph = inspect.cleandoc(docstring or "").partition("\n\n")[0]
    return re.sub(r"\s+", " ", paragraph).replace("``", "`")


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
