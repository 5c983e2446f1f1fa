"""The index has every public name. `help(name)` is where it sends the reader."""

import importlib
import inspect
import re
import runpy
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
SCRIPT = runpy.run_path(str(DOCS / "make_reference.py"))


def test_the_reference_is_up_to_date():
    written = (DOCS / "reference.md").read_text("utf-8")
    assert written == SCRIPT["reference"](), "Run `make reference`."


def test_each_public_name_has_one_entry():
    sections = SCRIPT["reference"]().split("\n## ")[1:]
    for name, section in zip(SCRIPT["TOPICS"], sections, strict=True):
        package = importlib.import_module(name)
        public = [key for key in package.__all__ if not inspect.ismodule(getattr(package, key))]
        heading, *entries = re.findall(r"`([\w.]+)`", section)
        assert (heading, sorted(entries)) == (name, sorted(public))


def test_each_public_class_and_function_has_a_docstring():
    lacking = []
    for name in SCRIPT["TOPICS"]:
        package = importlib.import_module(name)
        for key in package.__all__:
            value = getattr(package, key)
            if (inspect.isclass(value) or inspect.isfunction(value)) and not value.__doc__:
                lacking.append(f"{name}.{key}")
    assert lacking == []
