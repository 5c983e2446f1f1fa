"""Components in a state: by name and parameters, with proof that those rebuild them."""

import inspect
import sys
from collections.abc import Mapping
from types import FunctionType
from typing import Any, SupportsBytes

import attrs
import numpy as np

from hplug_core.errors import HplugError, InputError, PluginError, listing
from hplug_core.plugins.component import Component, Kind
from hplug_core.plugins.parameters import construct
from hplug_core.plugins.registry import Registry, import_class
from hplug_core.runtime.archive import NotPlainError, through_archive
from hplug_core.runtime.notices import notify

_DEEPEST = 8


@attrs.frozen
class Described:
    """A component as it is saved: its name, its parameters, and where it came from."""

    use: str
    parameters: dict[str, Any]
    distribution: str
    version: str


def describe(component: Component[Any]) -> Described:
    """Refuse a component that would come back different, or not at all."""
    entry, parameters = component.entry, component.parameters
    refusal = f"The {entry} cannot be saved"
    cure = "Keep each argument of __init__, unchanged, in an attribute of the same name."
    try:
        saved = through_archive(parameters)
        if ":" in entry.name and import_class(entry.name, "its class") is not entry.factory:
            raise InputError("its name now stands for another class.")
        if entry.capabilities.check_saved:
            entry.capabilities.check_saved(saved)
    except NotPlainError as error:
        raise PluginError(f"{refusal}: {error}.") from None
    except HplugError as error:
        raise PluginError(f"{refusal}: {error} Define it at the top of a module.") from None
    except ValueError as error:
        raise PluginError(f"{refusal}, for it could not be opened again: {error}.") from None
    try:
        twin: Any = construct(entry.factory, saved, "it")
    except Exception as error:
        raise PluginError(f"{refusal}: {error} {cure}") from None
    original, rebuilt = _attributes(component.instance), _attributes(twin)
    if inspect.signature(entry.factory).parameters.keys() == parameters.keys():
        # What starts blank, and is no argument, is a cache or a counter.
        rebuilt = {
            key: value
            for key, value in rebuilt.items()
            if key in parameters or not _is_blank(value)
        }
    if changed := [key for key, value in rebuilt.items() if not _same(original.get(key), value)]:
        raise PluginError(f"{refusal}: built again, it has another {listing(changed)}. {cure}")
    return Described(entry.name, parameters, entry.distribution, entry.version)


def rebuild(kind: Kind, saved: Described, registry: Registry) -> Component[Any]:
    origin = f"{saved.distribution} {saved.version}".strip()
    module, is_class, _ = saved.use.partition(":")
    parts = module.split(".")
    is_program = "__main__" in parts and module not in sys.modules
    if is_class and (is_program or parts[0] in sys.stdlib_module_names):
        raise InputError(f'it names the {kind} "{saved.use}", whose module is never imported.')
    try:
        entry = registry.find(kind, saved.use)
    except InputError as error:
        raise InputError(f'it needs the {kind} "{saved.use}" from {origin}. {error}') from None
    try:
        if entry.capabilities.check_saved:
            entry.capabilities.check_saved(saved.parameters)
    except ValueError as error:
        raise InputError(f"the {entry} is not built: {error}.") from None
    if saved.distribution and entry.version != saved.version:
        notify(f"The state was saved with {origin}; version {entry.version} is installed.")
    return registry.build(kind, {**saved.parameters, "use": entry.factory})


def _attributes(instance: object) -> dict[str, Any]:
    slots = (name for cls in type(instance).__mro__ for name in getattr(cls, "__slots__", ()))
    named = {
        name: getattr(instance, name)
        for name in slots
        if not name.startswith("__") and hasattr(instance, name)
    }
    return named | dict(getattr(instance, "__dict__", {}))


def _is_blank(value: object) -> bool:
    return value is None or (isinstance(value, int | list | dict | set) and not value)


def _same(a: Any, b: Any, depth: int = 0) -> bool:
    """Whether `b`, which has been through a file, stands for the original `a`."""
    if a is b or depth > _DEEPEST:
        return True
    if isinstance(a, np.ndarray | np.generic) or isinstance(b, np.ndarray | np.generic):
        return _same(np.asarray(a).tolist(), np.asarray(b).tolist(), depth + 1)
    if isinstance(a, Mapping) and isinstance(b, Mapping):
        return a.keys() == b.keys() and all(_same(a[key], b[key], depth + 1) for key in a)
    if isinstance(a, list | tuple) and isinstance(b, list | tuple):
        return len(a) == len(b) and all(_same(*pair, depth + 1) for pair in zip(a, b, strict=True))
    if isinstance(a, SupportsBytes) and isinstance(b, bytes):
        return not isinstance(a, bytes) or a == b
    if isinstance(a, FunctionType) and isinstance(b, FunctionType):
        held_by_a = [cell.cell_contents for cell in a.__closure__ or ()]
        held_by_b = [cell.cell_contents for cell in b.__closure__ or ()]
        return a.__code__ is b.__code__ and _same(held_by_a, held_by_b, depth + 1)
    if isinstance(a, str | int | float | set | frozenset | None):
        return bool(a == b or (a != a and b != b))
    return type(a) is type(b) and _same(_attributes(a), _attributes(b), depth + 1)
