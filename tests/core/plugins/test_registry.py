"""Asking for components by name, by class and with parameters."""

import importlib
import json
from dataclasses import dataclass, field
from importlib import metadata
from typing import Literal

import pytest

from hplug_core import InputError, PluginError, Registry, builtin
from hplug_core.plugins.discovery import origin_of
from hplug_core.plugins.registry import BUILT_IN
from installing import run_hplug

PACKAGES = ("hplug_aggregators", "hplug_clustering", "hplug_features")


@dataclass(frozen=True)
class Typed:
    groups: int
    share: float = 0.5
    strict: bool = False
    order: Literal["up", "down"] = "up"
    by: tuple[str, ...] = ()
    extras: list = field(default_factory=list)
    seed: int = 0

    def __post_init__(self):
        if self.groups < 1:
            raise ValueError("groups must be positive.")

    def segment(self, population):
        return population.meters


@pytest.fixture(scope="module")
def registry():
    return Registry()


def only(plugin):
    registry = Registry(discover=False)
    registry.register(plugin)
    return registry


def test_the_installed_packages_load_without_a_problem(registry):
    assert registry.problems == []


def test_the_list_of_built_ins_is_what_the_packages_offer():
    offered = {
        (package, entry.kind, entry.name)
        for package in PACKAGES
        for entry in only(importlib.import_module(package)).entries
    }
    listed = {
        (package, kind, name)
        for kind, (package, names) in BUILT_IN.items()
        for name in names.split()
    }
    assert listed == offered


@pytest.mark.parametrize(
    ("kind", "name", "package"),
    [
        ("aggregator", "ml-pol", "hplug-aggregators"),
        ("features", "gam", "hplug-features"),
        ("segmenter", "nmf", "hplug-clustering"),
    ],
)
def test_a_built_in_that_is_not_installed_names_its_package(kind, name, package):
    with pytest.raises(InputError, match=rf"comes with {package}: run `pip install \./hplug_core"):
        only(builtin).find(kind, name)


def test_a_misspelt_name_gets_a_suggestion(registry):
    with pytest.raises(InputError, match=r'"mlpol" is not installed\. Did you mean "ml-pol"\?'):
        registry.build("aggregator", "mlpol")


def test_registries_share_nothing(registry):
    assert "boa" in {entry.name for entry in registry.entries}
    assert Registry(discover=False).entries == []


def test_a_class_can_be_named_without_being_registered(install, tmp_path):
    (tmp_path / "site" / "loose_rules.py").write_text(
        "from hplug_core.online.none import NoAggregation\nclass Mine(NoAggregation): pass"
    )
    rule = Registry().build("aggregator", "loose_rules:Mine")
    assert str(rule.entry) == 'aggregator "loose_rules:Mine" (from the module loose_rules)'


def test_a_class_from_an_installed_package_is_put_down_to_its_distribution():
    assert origin_of("attr.validators") == ("attrs", metadata.version("attrs"))


def test_a_registered_class_keeps_its_name_when_asked_for_by_class(registry):
    assert registry.build("aggregator", "hplug_aggregators:BOA").entry.name == "boa"


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("no_such_module:Rule", "cannot be found: No module named 'no_such_module'"),
        ("json:Rule", "cannot be found: module 'json' has no attribute 'Rule'"),
        ("json:dumps", "is not a class"),
        ("json:JSONDecoder", 'is no OnlineAggregator: it lacks "start", "weights", "update"'),
        (":Rule", "must have the form"),
        ("rules/mine.py:Rule", "must have the form"),
    ],
)
def test_a_wrong_class_path_says_what_is_wrong(registry, name, words):
    with pytest.raises(InputError) as raised:
        registry.build("aggregator", name)
    assert words in str(raised.value)


def test_a_module_that_raises_is_the_plugins_fault(install):
    install("acme-broken", "1 / 0")
    with pytest.raises(PluginError, match=r"cannot be imported: ZeroDivisionError.*acme_broken.py"):
        Registry(discover=False).build("aggregator", "acme_broken:Rule")


def test_parameters_take_their_annotated_types(registry):
    table = {"use": Typed, "groups": 3.0, "by": "region", "extras": [1, "a"]}
    built = registry.build("segmenter", table).instance
    assert built == Typed(3, by=("region",), extras=[1, "a"])
    assert type(built.groups) is int


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({}, 'needs the key "groups"'),
        ({"group": 2}, 'has no key "group". Did you mean "groups"?'),
        ({"groups": 2.5}, "groups must be a whole number, not 2.5"),
        ({"groups": True}, "groups must be a whole number, not true"),
        ({"groups": 0}, "groups must be positive"),
        ({"groups": 2, "share": "half"}, 'share must be a number, not "half"'),
        ({"groups": 2, "strict": "no"}, 'strict must be true or false, not "no"'),
        ({"groups": 2, "order": "left"}, 'order must be "up" or "down", not "left"'),
        ({"groups": 2, "by": [1]}, "by must be a list, each text in quotes, not [1]"),
    ],
)
def test_a_wrong_parameter_is_named_with_what_was_expected(registry, given, words):
    with pytest.raises(InputError) as raised:
        registry.build("segmenter", {"use": Typed, **given})
    assert words in str(raised.value)


def test_the_studys_seed_yields_to_the_components_own(registry):
    table = {"use": Typed, "groups": 2}
    assert registry.build("segmenter", table, seed=7).instance.seed == 7
    assert registry.build("segmenter", table | {"seed": 1}, seed=7).instance.seed == 1


def test_lists_of_numbers_give_one_candidate_per_combination(registry):
    rules = registry.candidates({"use": "ridge", "penalty": [2, 1], "forgetting": [1, 0.5]})
    settings = [(rule.instance.penalty, rule.instance.forgetting) for rule in rules]
    assert settings == [(2, 1), (2, 0.5), (1, 1), (1, 0.5)]


def test_a_rules_grid_applies_until_the_parameter_is_given(registry):
    rules = registry.candidates("ridge")
    assert [rule.instance.penalty for rule in rules] == list(rules[0].instance.grid["penalty"])
    assert len(registry.candidates({"use": "ridge", "penalty": 3})) == 1


ACME = """
@dataclass(frozen=True, kw_only=True)
class Tuned(Rule):
    '''Has one of each.

    More words.'''
    window: int
    rate: float | None = None
    limit: float = float("inf")
    grid = {"rate": [0.1, 1, 10]}

@hookimpl
def hplug_aggregators():
    return {"tuned": Tuned}
"""


def test_the_listing_shows_origin_parameters_and_defaults(install, capsys):
    install("acme-rules", ACME)
    code, out, _ = run_hplug(capsys, "plugins")
    (row,) = (" ".join(line.split()) for line in out.splitlines() if "tuned" in line)
    assert code == 0
    assert row == (
        "aggregator tuned acme-rules 1.0 "
        "window (required), level=0.0, rate (calibrated, 0.1 to 10), limit=Infinity"
    )


def test_the_listing_as_json_is_strict_and_whole(install, capsys):
    install("acme-rules", ACME)
    _, out, _ = run_hplug(capsys, "plugins", "--json")
    listing = json.loads(out, parse_constant=pytest.fail)
    assert listing["problems"] == []
    assert next(c for c in listing["components"] if c["name"] == "tuned") == {
        "kind": "aggregator",
        "name": "tuned",
        "distribution": "acme-rules",
        "version": "1.0",
        "summary": "Has one of each.",
        "required": ["window"],
        "parameters": {"level": 0.0, "rate": None, "limit": "Infinity"},
        "grid": {"rate": [0.1, 1, 10]},
    }
