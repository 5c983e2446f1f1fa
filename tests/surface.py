"""Everything that a user's program can lean on, as pairs of a name and a fact about it.

``python tests/surface.py`` prints them, to pin a release in ``tests/data/surface.txt``.
"""

import contextlib
import importlib
import inspect
import io
import itertools
import json
import tempfile
from pathlib import Path

import pandas as pd

import hplug_core
import town
import world
from hplug_core.cli import app
from hplug_core.plugins import hooks

MODULES = ["hplug_core", "hplug_features", "hplug_aggregators", "hplug_clustering"]
MODULES += [f"hplug_core.{m}" for m in ("report", "testing", "protocols", "errors", "hierarchy")]
BUILT_IN = {*dir(Exception), *dir(tuple)}
TABLES = ("data", "periods", "hierarchy", "cleaning", "method", "intervals", "schedule")
HANDED_OVER = ("Backtest", "Draft", "Forecaster", "Issue")
"""These are made by hplug and handed to the user, who never calls the class."""


def arguments(name, function):
    """Each argument, its place (``x@1``) if it has one, and whether it is optional (``x?``)."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return
    for place, p in enumerate(parameters):
        if p.kind in (p.VAR_KEYWORD, p.VAR_POSITIONAL) or p.name == "self":
            continue
        yield name, p.name
        if p.kind is not p.KEYWORD_ONLY:
            yield name, f"{p.name}@{place}"
        if p.default is not p.empty:
            yield name, f"{p.name}?"


def names():
    for path in MODULES:
        module = importlib.import_module(path)
        own = [k for k, v in vars(module).items() if getattr(v, "__module__", None) == path]
        for key in getattr(module, "__all__", [k for k in own if not k.startswith("_")]):
            name, value = f"{path}.{key}", getattr(module, key)
            yield path, key
            if key not in HANDED_OVER and callable(value):
                yield from arguments(name, value)
            if inspect.isclass(value) and value.__module__.startswith("hplug"):
                members = {*dir(value), *getattr(value, "__annotations__", ())}
                for member in (m for m in members - BUILT_IN if not m.startswith("_")):
                    yield name, f".{member}"
                    if inspect.isroutine(method := getattr(value, member, None)):
                        yield from arguments(f"{name}.{member}", method)


def flags():
    for name, command in app.commands.items():
        for parameter in command.params:
            for flag in (*parameter.opts, *parameter.secondary_opts):
                yield f"hplug {name}", flag
                if not parameter.required:
                    yield f"hplug {name}", f"{flag}?"


def keys():
    study = town.study()
    yield from (("hooks", name) for name in dir(hooks) if name.startswith("hplug_"))
    for table in TABLES:
        yield from arguments(f"[{table}]", type(getattr(study, table)))
    for entry in hplug_core.Registry().entries:
        if entry.distribution.startswith("hplug"):
            yield entry.kind, entry.name
            yield from arguments(f"{entry.kind} {entry.name}", entry.factory)


def columns():
    study = world.study(**world.QUICK)
    result = hplug_core.backtest(study)
    for name in ("node_scores", "significance"):
        yield from ((f"Backtest.{name}", column) for column in getattr(result, name))
    table = hplug_core.Forecaster.fit(study, until="2009-10-20").forecast(world.weather())
    yield from (("forecast", f"{column}@{place}") for place, column in enumerate(table))
    with tempfile.TemporaryDirectory() as folder:
        result.write(folder, report=False)
        hplug_core.compare(study, {"aggregator.use": ["none"]}).write(folder, report=False)
        yield from files_in(Path(folder), "")


def scheduled_columns():
    """All that a study on a schedule writes, with quantiles, paths and a forecast per meter."""
    study = town.study(aggregator=None, intervals={"quantiles": [0.1, 0.9], "paths": 3})
    with tempfile.TemporaryDirectory() as name:
        folder, state = Path(name) / "out", Path(name) / "state.hplug"
        result = hplug_core.backtest(study, each_meter=folder / "meters")
        result.write(folder, report=False)
        hplug_core.compare(study, {"aggregator.use": ["none"]}).write(folder, report=False)
        yield from files_in(folder, "scheduled ")
        yield from tables_of("scheduled Backtest", result)

        forecaster = hplug_core.Forecaster.fit(study, until="2021-11-10")
        load = town.before(town.load(), town.at("2021-11-12 09:00"))
        yield from tables_of("Update", forecaster.update(load, town.weather()))
        yield from tables_of("Status", forecaster.status())
        yield from tables_of("Inspection", hplug_core.inspect_load(load))
        issue = forecaster.issue(town.weather())
        for table in ("forecasts", "daily", "paths"):
            for place, column in enumerate(getattr(issue, table)):
                yield f"Issue.{table}", f"{column}@{place}"

        forecaster.save(state)
        load.to_csv(folder / "load.csv")
        for command in (["status", state], ["inspect", folder / "load.csv"], ["plugins"]):
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                app([*map(str, command), "--json"], standalone_mode=False)
            for key in json.loads(printed.getvalue()):
                yield f"hplug {command[0]} --json", key


def files_in(folder, prefix):
    for path in (path for path in folder.rglob("*.*") if path.is_file()):
        if path.suffix == ".json":
            found = json.loads(path.read_text())
        else:
            found = (pd.read_csv if path.suffix == ".csv" else pd.read_parquet)(path)
        yield from ((f"{prefix}{path.relative_to(folder).as_posix()}", key) for key in found)


def tables_of(name, result):
    for member in (member for member in dir(result) if not member.startswith("_")):
        # The columns of the weights are the features' names, which a better default may change.
        if member != "weights" and isinstance(table := getattr(result, member), pd.DataFrame):
            for column in table:
                yield f"{name}.{member}", column if isinstance(column, str) else "/".join(column)


def surface():
    return {*names(), *flags(), *keys(), *columns(), *scheduled_columns()}


if __name__ == "__main__":
    for name, pairs in itertools.groupby(sorted(surface()), lambda pair: pair[0]):
        print(f"{name}:", *(fact for _, fact in pairs))
