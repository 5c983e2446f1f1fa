"""The search for an optional method that the core would never call."""

import difflib
import inspect
from collections.abc import Iterator
from types import CodeType

from hplug_core.plugins.capabilities import optional_methods
from hplug_core.plugins.component import Entry, Kind
from hplug_core.plugins.discovery import (
    PROTOCOLS,
    is_joint_aggregator,
    is_sequence_generator,
    missing_methods,
    protocol_of,
)
from hplug_core.rules.convex import ConvexRule
from hplug_core.testing.checks.probe import ConformanceError

LIKENESS = 0.82
"""Two swapped letters in "replay" reach this, and "scale" for "stale" does not."""


def variety_of(kind: Kind, cls: type) -> str:
    """The kind, or ``"sequence"`` or ``"joint"`` for a class of the kind's second protocol."""
    if kind == "features" and is_sequence_generator(cls):
        return "sequence"
    return "joint" if kind == "aggregator" and is_joint_aggregator(cls) else kind


def kinds_of(cls: type) -> list[Kind]:
    """The kinds whose methods the class has."""
    kinds = [kind for kind in PROTOCOLS if not missing_methods(kind, cls)]
    if "distribution" in kinds and "aggregator" in kinds:
        # A joint rule has the same methods, but its start() takes no levels.
        arguments = inspect.signature(vars(PROTOCOLS["distribution"])["start"]).parameters
        takes_levels = len(inspect.signature(cls.start).parameters) >= len(arguments)  # type: ignore[attr-defined]
        kinds.remove("aggregator" if takes_levels else "distribution")
    return kinds


def check_optional_methods(entry: Entry) -> None:
    """A method is a helper if it is private, unlike any optional one, or used by its own class."""
    cls = entry.factory
    # A class may keep to several protocols.
    called: set[str] = set()
    for kind in {entry.kind, *kinds_of(cls)}:
        called.update(vars(protocol_of(kind, cls)), optional_methods(variety_of(kind, cls)))
    optional = optional_methods()
    if issubclass(cls, ConvexRule):
        hooks = ["expert_bound", "learn", "memory"]
        optional += hooks
        called.update(hooks)

    methods = {name for name, _ in inspect.getmembers(cls, inspect.isroutine)}
    faults = []
    for name in sorted(methods - called - _names_used(cls)):
        likely = difflib.get_close_matches(name.lower(), optional, n=1, cutoff=LIKENESS)
        if name.startswith("_") or not likely:
            continue
        if likely[0] in called:
            faults.append(f'{name}() is never called. Did you mean "{likely[0]}"?')
        else:
            faults.append(f'{name}() is never called: "{likely[0]}" belongs to another protocol.')
    if faults:
        raise ConformanceError(
            f"{' '.join(faults)} Rename or remove it, or start its name with _ if it is a helper."
        )


def _names_used(cls: type) -> set[str]:
    """The names that the class's methods and properties mention, each one's own name aside."""
    used: set[str] = set()
    for base in cls.__mro__:
        for name, member in vars(base).items():
            function = getattr(member, "fget", None) or getattr(member, "func", member)
            if code := getattr(inspect.unwrap(function), "__code__", None):
                used |= set(_names_in(code)) - {name}
    return used


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names_in(inner)
