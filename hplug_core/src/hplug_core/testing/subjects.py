"""From what the user names to the components that are checked."""

import re
from collections.abc import Mapping
from typing import Any

import attrs

from hplug_core.errors import HplugError, InputError, listing, suggestion
from hplug_core.plugins.component import Component, Entry, Kind
from hplug_core.plugins.discovery import CALIBRATED, PROTOCOLS, missing_methods
from hplug_core.plugins.parameters import REQUIRED, parameters_of
from hplug_core.plugins.registry import BUILT_IN, Registry, import_class
from hplug_core.testing.checks.members import kinds_of


@attrs.frozen
class Subjects:
    """The components that a name, class or instance stands for."""

    components: list[list[Component[Any]]]
    """Each component, at each of the settings to check."""
    distribution: str | None = None
    problems: list[str] = attrs.field(factory=list)
    unbuilt: list[tuple[Entry, str]] = attrs.field(factory=list)
    """The components that are left out, and what would let each be checked."""


def find_subjects(
    plugin: object, parameters: Mapping[str, Any], kind: Kind | None, registry: Registry
) -> Subjects:
    if kind is not None and kind not in PROTOCOLS:
        raise InputError(f'There is no kind "{kind}". {suggestion(kind, PROTOCOLS)}')
    if not isinstance(plugin, str | type):
        if parameters:
            raise InputError("An instance has its parameters already. Pass its class instead.")
        return Subjects([[registry.build(kind or _kind_of(type(plugin)), plugin)]])
    if isinstance(plugin, str) and ":" in plugin:
        plugin = import_class(plugin, f'"{plugin}"')
    if isinstance(plugin, type):
        entry = registry.entry_of(kind or _kind_of(plugin), plugin)
    elif kinds := _kinds_named(plugin, kind, registry):
        if len(kinds) > 1:
            raise InputError(f'"{plugin}" is of the kinds {listing(kinds)}. Pick one with --kind.')
        entry = registry.find(kinds[0], plugin)
    else:
        return _of_distribution(plugin, parameters, kind, registry)
    settings, advice = _prepared(entry, parameters, registry)
    if advice:
        raise InputError(f"The {entry} cannot be checked yet: {advice}.")
    return Subjects([settings])


def _kinds_named(name: str, kind: Kind | None, registry: Registry) -> list[Kind]:
    """A built-in counts even when it is absent, so that the registry can name its package."""
    installed = [entry.kind for entry in registry.entries if entry.name == name]
    built_in = [each for each, (_, names) in BUILT_IN.items() if name in names.split()]
    return [each for each in dict.fromkeys(installed or built_in) if kind in (None, each)]


def _kind_of(cls: type) -> Kind:
    """The protocol that the class comes nearest to. The registry names what it lacks."""
    lacking = {kind: missing_methods(kind, cls) for kind in PROTOCOLS}
    if len(whole := kinds_of(cls)) > 1:
        raise InputError(f"{cls.__name__} is of the kinds {listing(whole)}. Pick one with --kind.")
    present = {kind: len(missing_methods(kind, object)) - len(lacking[kind]) for kind in PROTOCOLS}
    if not any(present.values()):
        protocols = ", ".join(protocol.__name__ for protocol in PROTOCOLS.values())
        raise InputError(f"{cls.__name__} has no method of any protocol: {protocols}.")
    return whole[0] if whole else max(present, key=present.__getitem__)


def _of_distribution(
    name: str, parameters: Mapping[str, Any], kind: Kind | None, registry: Registry
) -> Subjects:
    """Each parameter goes to the components that take it."""
    entries = [entry for entry in registry.entries if kind in (None, entry.kind)]
    offered = [entry for entry in entries if _normal(entry.distribution) == _normal(name)]
    problems = [fault.message for fault in registry.faults if _normal(fault.owner) == _normal(name)]
    if not offered and not problems:
        known = [*(entry.name for entry in entries), *(entry.distribution for entry in entries)]
        absent = f'No installed {kind or "component"} or plugin is called "{name}".'
        raise InputError(" ".join([absent, suggestion(name, known), *registry.problems]))
    taken = {key for entry in offered for key in parameters_of(entry.factory)}
    for key in parameters:
        if key not in taken and not problems:
            raise InputError(f'No component of {name} takes "{key}". {suggestion(key, taken)}')
    subjects = Subjects([], name, problems)
    for entry in offered:
        given = {key: parameters[key] for key in parameters_of(entry.factory) if key in parameters}
        settings, advice = _prepared(entry, given, registry)
        if advice:
            subjects.unbuilt.append((entry, advice))
        elif entry.capabilities.downloads:
            advice = f"check it by its own name: hplug check-plugin {entry.name}"
            subjects.unbuilt.append((entry, f"it may download a model, so {advice}"))
        else:
            subjects.components.append(settings)
    if not subjects.components and not problems:
        needs = "; ".join(f'for "{entry.name}", {advice}' for entry, advice in subjects.unbuilt)
        raise InputError(f"No component of {name} can be checked yet: {needs}.")
    return subjects


def _prepared(
    entry: Entry, given: Mapping[str, Any], registry: Registry
) -> tuple[list[Component[Any]], str]:
    """The settings to check, or else what stands in the way: a parameter, or a package."""
    grid = entry.capabilities.grid if entry.kind in CALIBRATED else ()
    options = [
        f"--set {key}=VALUE"
        for key, parameter in parameters_of(entry.factory).items()
        if parameter.default is REQUIRED and key not in {*given, *grid}
    ]
    if options:
        return [], f"give {' '.join(options)}"
    settings = _settings(entry, given, registry)
    if entry.kind == "features" and settings[0].capabilities.check_installed:
        try:
            settings[0].capabilities.check_installed()
        except (HplugError, ImportError) as error:
            return [], str(error).rstrip(".")
    return settings, ""


def _settings(entry: Entry, given: Mapping[str, Any], registry: Registry) -> list[Component[Any]]:
    """A calibrated component is checked as given, and at the two ends of its grid."""
    spec = {**given, "use": entry.factory}
    if entry.kind not in CALIBRATED:
        return [registry.build(entry.kind, spec)]
    known = parameters_of(entry.factory)
    optional = [key for key, parameter in known.items() if parameter.default is not REQUIRED]
    plain = registry.candidates(spec, without=optional, kind=entry.kind)
    calibrated = registry.candidates(spec, kind=entry.kind)
    ends = (plain[0], calibrated[0], calibrated[-1])
    return list({repr(rule.parameters): rule for rule in ends}.values())


def _normal(distribution: str) -> str:
    return re.sub(r"[-_.]+", "-", distribution).lower()
