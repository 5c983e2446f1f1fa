"""The docs' snippets run, their study files parse, and their links lead somewhere."""

import ast
import importlib
import re
import tomllib
from pathlib import Path

import attrs
import pytest

from hplug_core import Registry, Study
from hplug_core.plugins.capabilities import Capabilities
from hplug_core.study.defaults import recipe_of
from hplug_core.time.duration import Duration

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("benchmarks/*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_the_python_blocks_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples" / "squint" / "src")
    namespace = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_toml_blocks_parse_and_links_resolve(page):
    for block in blocks(page, "toml"):
        assert tomllib.loads(block)
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_documented_default_recipe_is_the_default_recipe():
    example, recipe, *_ = (tomllib.loads(b) for b in blocks(ROOT / "docs" / "study.md", "toml"))
    bare = {key: example[key] for key in ("data", "periods")}
    written, default = (
        recipe_of(Study(**tables), Duration(1800), Registry()) for tables in (bare | recipe, bare)
    )
    assert written == default


def test_the_table_of_optional_members_has_every_capability():
    page = (ROOT / "docs" / "plugins.md").read_text("utf-8")
    table = page.split("## Optional members\n")[1].split("\n#")[0]
    documented = set(re.findall(r"^\| `([\w.]+)", table, re.MULTILINE))
    spellings = {"accepts_missing_targets": "replay.takes_gaps"}
    assert {spellings.get(name, name) for name in attrs.fields_dict(Capabilities)} <= documented


@pytest.mark.parametrize("script", sorted(ROOT.glob("benchmarks/*.py")), ids=lambda p: p.name)
def test_what_a_benchmark_imports_from_hplug_exists(script):
    """The scripts themselves are not imported, since some need peers that are optional."""
    for node in ast.walk(ast.parse(script.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("hplug"):
            module = importlib.import_module(node.module)
            assert [alias.name for alias in node.names if not hasattr(module, alias.name)] == []
