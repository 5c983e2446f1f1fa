"""The root wheel equals its six parts, and imports point one way."""

import ast
import tomllib
from collections import Counter
from pathlib import Path

import pytest
from packaging.requirements import Requirement

import hplug_core
from installing import run_python

ROOT = Path(__file__).parents[1]
PLUGINS = (
    "hplug_aggregators",
    "hplug_bench",
    "hplug_clustering",
    "hplug_features",
    "hplug_operations",
)
PACKAGES = ("hplug_core", *PLUGINS)
BUNDLED_EXTRAS = ("report", "check")
"""The core's extras that the root always installs."""


def settings(folder):
    return tomllib.loads((ROOT / folder / "pyproject.toml").read_text())


WHOLE = settings(".")["project"]
PARTS = {package: settings(package)["project"] for package in PACKAGES}


def imports(package):
    """Each (file, module, name) imported anywhere in a package, inside functions too."""
    files = sorted((ROOT / package / "src").rglob("*.py*"))
    for file in (file for file in files if file.suffix in (".py", ".pyi")):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((file.name, alias.name, None) for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                yield from ((file.name, node.module, alias.name) for alias in node.names)


def test_the_roots_dependencies_are_those_of_the_parts():
    needs = {need for part in PARTS.values() for need in part["dependencies"]} - {"hplug-core"}
    extras = PARTS["hplug_core"]["optional-dependencies"]
    needs |= {need for extra in BUNDLED_EXTRAS for need in extras[extra]}
    assert sorted(WHOLE["dependencies"]) == sorted(needs)


def test_the_roots_extras_are_the_rest_of_the_parts():
    extras = {}
    for part in PARTS.values():
        for extra, needs in part.get("optional-dependencies", {}).items():
            if extra not in BUNDLED_EXTRAS:
                extras.setdefault(extra, set()).update(needs)
    offered = WHOLE["optional-dependencies"]
    assert {
        extra: set(needs) for extra, needs in offered.items() if needs and extra != "dev"
    } == extras


def test_the_roots_entry_points_and_scripts_are_those_of_the_parts():
    points = [item for part in PARTS.values() for item in part["entry-points"]["hplug"].items()]
    scripts = [item for part in PARTS.values() for item in part.get("scripts", {}).items()]
    assert WHOLE["entry-points"] == {"hplug": dict(points)}
    assert WHOLE["scripts"] == dict(scripts)


def test_the_root_wheel_holds_every_package():
    bundled = settings(".")["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    present = [path.parent.relative_to(ROOT).as_posix() for path in ROOT.glob("*/src/*/py.typed")]
    assert sorted(bundled) == sorted(present) == sorted(f"{p}/src/{p}" for p in PACKAGES)


@pytest.mark.parametrize("key", ["version", "requires-python", "license"])
def test_the_parts_agree_with_the_root(key):
    assert {part[key] for part in PARTS.values()} == {WHOLE[key]}


def test_the_core_needs_no_package_of_a_plugin():
    needs = {Requirement(need).name for need in PARTS["hplug_core"]["dependencies"]}
    assert not needs & {"lightgbm", "numba", "scikit-learn", "statsmodels"}


@pytest.mark.parametrize("package", PACKAGES)
def test_no_package_imports_a_plugin_other_than_itself(package):
    others = set(PLUGINS) - {package}
    assert [entry for entry in imports(package) if entry[1].partition(".")[0] in others] == []


@pytest.mark.parametrize("package", PLUGINS)
def test_a_plugin_imports_only_the_cores_public_names(package):
    used = [entry for entry in imports(package) if entry[1].partition(".")[0] == "hplug_core"]
    public = {("hplug_core", name) for name in (*hplug_core.__all__, "__version__")}
    assert used
    assert [entry for entry in used if entry[1:] not in public] == []


def test_help_gives_each_commands_summary_whole():
    listed = " ".join(run_python("-m", "hplug_core", "--help").stdout.split("Commands:")[1].split())
    assert listed.startswith("demo Simulate")
    assert "check-plugin Check that a plugin keeps to its protocol. adjust" in listed
    assert listed.endswith("rollback Undo the last refit, fit or update.")
    assert "..." not in listed


def test_every_class_has_a_name_of_its_own_and_says_what_it_is():
    trees = [ast.parse(file.read_text("utf-8")) for file in ROOT.glob("hplug_*/src/**/*.py")]
    classes = [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]
    counts = Counter(node.name.lstrip("_") for node in classes)
    assert len(classes) > 100
    assert [name for name, count in counts.items() if count > 1] == []
    assert [node.name for node in classes if not ast.get_docstring(node)] == []


def test_no_module_has_the_name_of_a_public_function():
    """Importing such a module would put it in the function's place."""
    modules = {path.stem for path in (ROOT / "hplug_core/src/hplug_core").iterdir()}
    assert modules & set(hplug_core.__all__) == {"report"}
