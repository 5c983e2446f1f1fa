"""Loading plugins one at a time, so that a broken one is reported and the rest still work."""

import inspect
import sys
from collections.abc import Collection, Iterator, Mapping
from functools import cache
from importlib import metadata
from numbers import Real
from pathlib import Path
from typing import NamedTuple

import pluggy

from hplug_core import protocols
from hplug_core.errors import listing, suggestion
from hplug_core.plugins import hooks
from hplug_core.plugins.component import Entry, Kind, describe
from hplug_core.plugins.parameters import REQUIRED, parameters_of
from hplug_core.plugins.version import TooOldError

HOOKS: dict[str, Kind] = {
    "hplug_feature_generators": "features",
    "hplug_aggregators": "aggregator",
    "hplug_feature_maps": "feature-map",
    "hplug_reconcilers": "reconciler",
    "hplug_distributions": "distribution",
    "hplug_segmenters": "segmenter",
    "hplug_metrics": "metric",
    "hplug_readers": "reader",
    "hplug_sources": "source",
}
OTHER_HOOKS = ("hplug_commands", "hplug_extensions", "hplug_options", "hplug_tasks")
"""These offer no component, and are called by whoever needs them."""
PROTOCOLS: dict[Kind, type] = {
    "features": protocols.FeatureGenerator,
    "aggregator": protocols.OnlineAggregator,
    "feature-map": protocols.FeatureMap,
    "reconciler": protocols.Reconciler,
    "distribution": protocols.QuantileLearner,
    "segmenter": protocols.Segmenter,
    "metric": protocols.Metric,
    "reader": protocols.Reader,
    "source": protocols.TableSource,
}
CALIBRATED: tuple[Kind, ...] = ("aggregator", "distribution")
"""The kinds that may have a grid."""


class Fault(NamedTuple):
    """Why a plugin, or one of its components, cannot be used."""

    owner: str
    """The distribution at fault."""
    message: str


def is_sequence_generator(cls: object) -> bool:
    """Both kinds of generator come through one hook."""
    return hasattr(cls, "forecast") and not hasattr(cls, "predict")


def is_joint_aggregator(cls: object) -> bool:
    """So do both kinds of aggregator. One with `weights` too is known by what starts it."""
    start = getattr(cls, "start", None)
    if not (hasattr(cls, "predict") and callable(start)):
        return False
    return not hasattr(cls, "weights") or "hierarchy" in inspect.signature(start).parameters


def is_weather_source(cls: object) -> bool:
    """And both kinds of source."""
    return hasattr(cls, "weather") and not hasattr(cls, "fetch")


def protocol_of(kind: Kind, cls: object) -> type:
    if kind == "source" and is_weather_source(cls):
        return protocols.WeatherSource
    if kind == "features" and is_sequence_generator(cls):
        return protocols.SequenceGenerator
    if kind == "aggregator" and is_joint_aggregator(cls):
        return protocols.JointAggregator
    return PROTOCOLS[kind]


def missing_methods(kind: Kind, cls: object) -> list[str]:
    protocol = protocol_of(kind, cls)
    required = (name for name in vars(protocol) if not name.startswith("_"))
    return [name for name in required if not callable(getattr(cls, name, None))]


def defect(entry: Entry) -> str | None:
    """What keeps a class from being listed or built, if anything does."""
    if missing := missing_methods(entry.kind, entry.factory):
        return f"The {entry} lacks the methods {listing(missing)}."
    if abstract := sorted(getattr(entry.factory, "__abstractmethods__", ())):
        return f"The {entry} lacks the methods {listing(abstract)}."
    try:
        known = parameters_of(entry.factory)
    except Exception as error:
        return f"The {entry} has a signature that cannot be read: {describe(error)}"
    if entry.kind in ("reader", "source") and any(
        each.default is REQUIRED for each in known.values()
    ):
        return f"The {entry} must have a default for each parameter, since no study names it."
    grid = entry.capabilities.grid if entry.kind in CALIBRATED else {}
    if not isinstance(grid, Mapping) or not all(map(_are_numbers, grid.values())):
        return f"The {entry} must have a grid that maps parameters to lists of numbers."
    for key in grid:
        if key not in known:
            return f'The {entry} has "{key}" in its grid, but no such parameter.'
    return None


@cache
def origin_of(module: str) -> tuple[str, str]:
    """The name and version of the distribution that holds an imported module, if one does."""
    folders = Path(getattr(sys.modules.get(module), "__file__", None) or "").parts
    # The search reads every distribution's list of files, which takes seconds.
    if {"site-packages", "dist-packages"}.intersection(folders):
        for owner in metadata.packages_distributions().get(module.partition(".")[0], ()):
            return owner, metadata.version(owner)
    return f"the module {module}", ""


def installed() -> Iterator[Entry | Fault]:
    """The entries and faults of every installed plugin."""
    for point in metadata.entry_points(group=hooks.PROJECT):
        # Each use of a distribution's metadata parses its whole README again.
        about = point.dist.metadata if point.dist else {"Name": point.name, "Version": ""}
        name, version = about["Name"], about["Version"]
        try:
            plugin = point.load()
        except TooOldError as error:
            yield Fault(name, f"The plugin {name} cannot be used. {error}")
        except (Exception, SystemExit) as error:
            yield Fault(name, f'The plugin {name} cannot import "{point.value}": {describe(error)}')
        else:
            yield from offered(plugin, name, version)


def offered(plugin: object, distribution: str, version: str) -> Iterator[Entry | Fault]:
    """The entries and faults of one plugin."""
    for item in _offered(plugin, distribution, version):
        yield Fault(distribution, item) if isinstance(item, str) else item


def _are_numbers(values: object) -> bool:
    if not isinstance(values, Collection):
        return False
    return len(values) > 0 and all(isinstance(value, Real) for value in values)


def _offered(plugin: object, distribution: str, version: str) -> Iterator[Entry | str]:
    culprit = f"The plugin {distribution}"
    manager = pluggy.PluginManager(hooks.PROJECT)
    manager.add_hookspecs(hooks)
    try:
        manager.register(plugin)
    except pluggy.PluginValidationError as error:
        yield f"{culprit} has a wrong hook: {' '.join(str(error).split())}"
        return
    callers = manager.get_hookcallers(plugin) or []
    marked = {impl.function.__name__ for caller in callers for impl in caller.get_hookimpls()}
    unmarked = [
        name
        for name in dir(plugin)
        if name.startswith("hplug_") and inspect.isroutine(getattr(plugin, name))
        if name not in marked
    ]
    for name in unmarked:
        yield f"{culprit} defines {name}() without the @hookimpl decorator, so it is never called."
    if not callers and not unmarked:
        yield f"{culprit} has no hook. Define one of {listing(HOOKS)} under @hookimpl."
    for caller in callers:
        if caller.name in OTHER_HOOKS:
            continue
        if caller.name not in HOOKS:
            hint = suggestion(caller.name, [*HOOKS, *OTHER_HOOKS])
            yield f'{culprit} has an unknown hook "{caller.name}". {hint}'
            continue
        try:
            results = caller()
        except (Exception, SystemExit) as error:
            yield f"{culprit} failed in {caller.name}(): {describe(error)}"
            continue
        if not results or not all(isinstance(named, Mapping) for named in results):
            yield f"{culprit} must return {{name: class}} from {caller.name}()."
            continue
        for named in results:
            for name, cls in named.items():
                entry = Entry(HOOKS[caller.name], str(name), cls, distribution, version)
                if not isinstance(cls, type):
                    yield f'{culprit} must offer a class as "{name}", not an instance or function.'
                elif problem := defect(entry):
                    yield problem
                else:
                    yield entry
