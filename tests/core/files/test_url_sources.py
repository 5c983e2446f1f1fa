"""A plugin that gives tables from URLs of its own scheme."""

import json

import attrs
import numpy as np
import pandas as pd
import pytest

from hplug_core import (
    Forecaster,
    InputError,
    PluginError,
    Registry,
    Study,
    backtest,
    hookimpl,
    inspect_load,
)
from hplug_core.testing import check_plugin

SHELF = "shelf://me:MADEUPPASS@cellar?key=MADEUPTOKEN"
TIMES = pd.date_range("2024-01-01", periods=24 * 43, freq="h", name="time")
LOAD = pd.DataFrame(np.random.default_rng(0).normal(50, 5, (len(TIMES), 2)), TIMES, ["A", "B"])
TABLES = {
    "load": LOAD[:-24],
    "news": LOAD[-24:],
    "meters": pd.DataFrame({"meter": ["A", "B"], "region": ["north", "south"]}),
    "holidays": pd.DataFrame({"date": ["2024-01-06"]}),
    "summing": pd.DataFrame({"unique_id": ["all", "A", "B"], "A": [1, 1, 0], "B": [1, 0, 1]}),
    "list": [1, 2],
}


@attrs.frozen
class Shelf:
    """Tables on a shelf."""

    def fetch(self, url):
        name = url.partition("#")[2]
        if name == "locked":
            raise OSError("MADEUPPASS opens no lock")
        if name not in TABLES:
            raise InputError("the key MADEUPTOKEN finds no such table.")
        return TABLES[name]


@pytest.fixture
def registry():
    class Plugin:
        @hookimpl
        def hplug_sources(self):
            return {"shelf": Shelf}

    registry = Registry()
    registry.register(Plugin(), "shelves")
    return registry


def test_a_source_serves_for_each_input(registry):
    def study(table):
        data = {key: table(key) for key in ("load", "meters", "holidays")}
        hierarchy = {"summing": table("summing")}
        return Study(data=data, hierarchy=hierarchy, features="ar", aggregator="none")

    shelved = study(lambda name: f"{SHELF}#{name}")
    result = backtest(shelved, registry=registry)
    pd.testing.assert_frame_equal(result.forecasts, backtest(study(TABLES.get)).forecasts)
    assert "MADEUP" not in json.dumps(result.run, default=str)
    forecaster = Forecaster.fit(shelved, registry=registry)
    forecaster.update(f"{SHELF}#news")
    assert forecaster.issue().forecasts["ds"].min() > TIMES[-1]


def test_a_scheme_may_name_a_driver(registry):
    found = inspect_load("shelf+oak://cellar#news", registry=registry).to_dict()
    assert (found["steps"], found["read_as"]["format"]) == (24, "shelf")


@pytest.mark.parametrize(
    ("name", "fault", "message"),
    [
        ("absent", InputError, r"shelf://\*\*\*@cellar\?\*\*\*#absent: .* no such table"),
        ("locked", PluginError, r'source "shelf" \(from shelves\) failed: OSError'),
        ("list", PluginError, "must return a DataFrame"),
    ],
)
def test_a_source_answers_for_its_faults_and_shows_no_secret(registry, name, fault, message):
    with pytest.raises(fault, match=message) as failure:
        inspect_load(f"{SHELF}#{name}", registry=registry)
    assert "MADEUP" not in f"{failure.value} {failure.value.__cause__}"


def test_a_source_is_listed(registry, hplug, monkeypatch):
    monkeypatch.setattr("hplug_core.Registry", lambda: registry)
    assert ["source", "shelf", "shelves"] in [
        row.split() for row in hplug("plugins")[1].split("\n")
    ]
    assert [check.status for check in check_plugin("shelves", registry=registry)] == [
        "passed",
        "skipped",
    ]
