"""Plugins' commands, and the least version of hplug that a plugin needs."""

import tomllib
from pathlib import Path

import pytest

import hplug_core
from hplug_core import Registry, require_version

GREET = """
import click

@click.command
@click.argument("name")
def greet(name):
    "Say hello."
    print("Hello,", name)
"""


def offering(commands):
    return f"{GREET}\n@hookimpl\ndef hplug_commands():\n    return {commands}\n"


def test_a_command_is_listed_and_runs(install, hplug):
    install("acme-tools", offering('{"greet": greet}'))
    assert "greet Say hello." in " ".join(hplug("--help")[1].split())
    assert hplug("greet", "you") == (0, "Hello, you\n", "")
    assert Registry().problems == []


def test_help_runs_neither_a_named_command_nor_a_plugin_without_commands(install, hplug):
    install("acme-heavy", GREET + "print('Imported')")
    install("acme-tools", offering('{"greet": ("acme_heavy:greet", "Be polite.")}'))
    listed = hplug("--help")[1]
    assert "Be polite." in listed
    assert "Imported" not in listed
    assert hplug("greet", "you")[1] == "Imported\nHello, you\n"


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("import not_installed_anywhere\n" + offering("{}"), "not_installed_anywhere"),
        ("def (:", "SyntaxError"),
        (offering("1 / 0"), "ZeroDivisionError"),
        (offering('{"other": print}'), "must be a click command"),
        (offering('{"fit": greet}'), "hplug has one so named"),
        (offering('{"other": ("absent:command", "")}'), "No module named 'absent'"),
        (offering('{"other": ("json:loads", "")}'), "no click command"),
        ("import hplug_core\nhplug_core.require_version('99')" + offering("{}"), "hplug 99 or"),
    ],
)
def test_a_broken_command_is_named_and_stops_no_other(install, hplug, source, words):
    install("acme-broken", source)
    install("acme-tools", offering('{"greet": greet}'))
    code, _, errors = hplug("other")
    assert code != 0
    assert "acme-broken" in errors
    assert words in errors
    assert hplug("greet", "you")[:2] == (0, "Hello, you\n")
    assert hplug("--help")[0] == 0
    assert "STUDY" in hplug("fit", "--help")[1]


def test_two_plugins_cannot_share_a_command(install, hplug):
    for name in ("acme-one", "acme-two"):
        install(name, offering('{"greet": greet}'))
    code, _, errors = hplug("greet", "you")
    assert code == 2
    assert all(name in errors for name in ("acme-one", "acme-two"))


def test_the_version_is_the_distributions():
    project = tomllib.loads((Path(__file__).parents[3] / "pyproject.toml").read_text())["project"]
    assert hplug_core.__version__ == project["version"]


def test_a_plugin_that_needs_a_later_hplug_says_so(install, monkeypatch):
    monkeypatch.setattr(hplug_core, "__version__", "0.9.0")
    for least in ("0.9", "0.9.0", "0.8.12"):
        require_version(least)
    source = "import hplug_core\nhplug_core.require_version('0.10')\nfrom hplug_core import Later"
    install("acme-new", source)
    (problem,) = Registry().problems
    assert problem.startswith("The plugin acme-new cannot be used. It needs hplug 0.10 or later")
    assert "this is 0.9.0" in problem
