"""`hplug new-plugin` writes packages that work, whatever they are called."""

import ast
import re
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

from hplug_core import InputError, Registry, Study, WriteError, backtest, new_plugin, simulate
from hplug_core.testing import check_plugin
from installing import declare_project, run_hplug, run_python

KINDS = ("aggregator", "features", "reconciler", "segmenter", "sequence", "metric")
KINDS += ("joint", "distribution", "feature-map", "reader")
AWKWARD = ("MyRule", "with_Under-scores2", "class", "True", "json", "numpy", "I", "ValueError")
NAMES = {f"my-{kind}": kind for kind in KINDS} | {f"-{kind}".rjust(40, "x"): kind for kind in KINDS}
NAMES |= dict.fromkeys([*AWKWARD, "hplug-prefixed", "tests"], "aggregator")


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """The folder that holds the packages, and each one's paths to import from."""
    parent, sites = tmp_path_factory.mktemp("plugins"), tmp_path_factory.mktemp("sites")
    for name, kind in NAMES.items():
        new_plugin(name, kind, parent=parent)
    return parent, {name: declare_project(sites / name, parent / name) for name in NAMES}


@pytest.fixture
def installed(written, monkeypatch):
    for paths in written[1].values():
        for path in paths:
            monkeypatch.syspath_prepend(path)
    return Registry()


def test_each_package_registers_its_component_under_the_name_given(installed):
    assert installed.problems == []
    shared = {"sequence": "features", "joint": "aggregator"}
    offered = {(name, shared.get(kind, kind)) for name, kind in NAMES.items()}
    assert {(entry.name, entry.kind) for entry in installed.entries} >= offered
    assert installed.find("aggregator", "hplug-prefixed").distribution == "hplug-prefixed"


def test_a_plugin_named_after_a_module_does_not_shadow_it(installed):
    assert installed.find("aggregator", "numpy").distribution == "hplug-numpy"
    assert installed.find("aggregator", "json").factory.__module__ == "hplug_json"


def test_each_kind_passes_its_own_tests(written):
    parent, paths = written
    names = [f"my-{kind}" for kind in KINDS]
    every = [path for name in names for path in paths[name]]
    done = run_python("-m", "pytest", "-q", "-W", "error", *names, paths=every, cwd=parent)
    assert done.returncode == 0, done.stdout
    assert "105 passed, 7 skipped" in done.stdout


@pytest.mark.parametrize("command", [["check"], ["format", "--check"]], ids=" ".join)
def test_every_package_passes_ruff(written, command):
    done = run_python("-m", "ruff", *command, "--no-cache", cwd=written[0])
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize("kind", KINDS[:-1])
def test_a_package_needs_only_numpy_and_pluggy(written, kind):
    folder = written[0] / f"my-{kind}"
    project = tomllib.loads((folder / "pyproject.toml").read_text())["project"]
    assert [need.partition(">")[0] for need in project["dependencies"]] == ["numpy", "pluggy"]
    assert "hplug" not in str(project["optional-dependencies"])
    (module,) = folder.glob("src/*/__init__.py")
    nodes = ast.parse(module.read_text()).body
    imported = {node.names[0].name for node in nodes if isinstance(node, ast.Import)}
    imported |= {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    # A feature map returns the core's Features.
    core = {"hplug_core"} if kind == "feature-map" else set()
    assert imported - sys.stdlib_module_names == {"numpy", "pluggy", *core}


def test_the_reconcilers_commented_update_learns_and_conforms(written):
    source = (written[0] / "my-reconciler/src/hplug_my_reconciler/__init__.py").read_text()
    names = {"__name__": __name__}
    exec(re.sub(r"(?m)^    # (def |    )", r"    \1", source), names)
    reconciler, fitted = names["MyReconciler"](), {"bias": np.zeros(2)}
    reconciler.update(fitted, None, np.array([[1.0, np.nan]]), np.array([[2.0, 2.0]]))
    assert fitted["bias"].tolist() == [0.01, 0]
    assert {result.status for result in check_plugin(reconciler)} == {"passed"}


def test_the_kinds_together_beat_the_benchmark(installed):
    study = Study(
        data={"load": simulate(12, days=42).load, "timezone": "Europe/London"},
        periods={"train": ["2009-04-20", "2009-05-17"], "evaluate": ["2009-05-22", "2009-05-31"]},
        segmentation="my-segmenter",
        features=["my-features", "my-sequence"],
        aggregator="my-aggregator",
        reconciler="my-reconciler",
    )
    result = backtest(study, registry=installed)
    assert result.hierarchy.leaves == 3
    assert result.hierarchy.incoherence(result.wide("forecast").to_numpy()) < 1e-12
    assert result.scores.query("level == 'all' and strategy == 'aggregation'")["gain"].item() > 0


@pytest.mark.parametrize(
    ("name", "words"),
    [
        *((name, "cannot name a plugin") for name in ("", "2fast", "my rule", "../up", "a:b")),
        *((name, "cannot name a plugin") for name in ("règle", "a--b", "end-", "a\n", "x" * 41)),
        ("ml-pol", "names a component of hplug"),
        ("GAM", "names a component of hplug"),
        ("none", "names a component of hplug"),
        ("core", "the module hplug_core, which exists"),
        ("hplug-features", "the module hplug_features, which exists"),
    ],
)
def test_an_unusable_name_is_refused_and_nothing_is_written(tmp_path, name, words):
    with pytest.raises(InputError, match=words):
        new_plugin(name, parent=tmp_path)
    assert list(tmp_path.iterdir()) == []


def test_a_failed_write_leaves_no_half_package(tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError("No space left on device")

    monkeypatch.setattr(Path, "write_text", full)
    with pytest.raises(WriteError, match="No space left"):
        new_plugin("mine", parent=tmp_path)
    assert list(tmp_path.iterdir()) == []


def test_the_command_says_how_to_check_a_reader_and_that_works(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    _, out, _ = run_hplug(capsys, "new-plugin", "daily-lines", "--kind", "reader")
    for path in declare_project(tmp_path / "site", tmp_path / "daily-lines"):
        monkeypatch.syspath_prepend(path)
    code, out, _ = run_hplug(capsys, *out.splitlines()[-1].split()[1:])
    assert code == 0
    assert out.endswith("5 passed, 0 failed, 0 skipped.\n")


def test_the_command_writes_here_and_never_over_an_earlier_package(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    code, out, _ = run_hplug(capsys, "new-plugin", "mine")
    assert code == 0
    assert "pip install -e ./mine" in out
    module = tmp_path / "mine" / "src" / "hplug_mine" / "__init__.py"
    assert "def hplug_aggregators" in module.read_text()

    module.write_text("edited")
    code, _, errors = run_hplug(capsys, "new-plugin", "mine", "--kind", "features")
    assert (code, module.read_text()) == (2, "edited")
    assert "mine exists already" in errors


def test_a_wrong_kind_gets_a_suggestion(tmp_path):
    with pytest.raises(InputError, match='Did you mean "features"'):
        new_plugin("mine", "feature", parent=tmp_path)
