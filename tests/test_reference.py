"""The API reference says what the docstrings do."""

import importlib
import inspect
import runpy
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
SCRIPT = runpy.run_path(str(DOCS / "make_reference.py"))


def test_the_reference_is_up_to_date():
    written = (DOCS / "reference.md").read_text("utf-8")
    assert written == SCRIPT["reference"](), "Run `make reference`."


def test_each_public_name_has_one_entry():
    sections = SCRIPT["reference"]().split("\n## ")[1:]
    for name, section in zip(SCRIPT["PACKAGES"], sections, strict=True):
        package = importlib.import_module(name)
        public = [key for key in package.__all__ if not inspect.ismodule(getattr(package, key))]
        entries = [line.split("`")[1] for line in section.splitlines() if line.startswith("- ")]
        assert entries == sorted(public)
