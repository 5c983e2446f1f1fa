"""Who competes: the components that were asked for, or all that are installed."""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import attrs

from hplug_bench.board.task import KINDS, Kind
from hplug_core import HplugError, InputError, Registry, notify, replacing

MEAN = "mean"
ORACLE = "oracle-"
"""How an oracle's name starts."""
COMPONENTS: dict[Kind, Any] = {
    "rule": "aggregator",
    "reconciler": "reconciler",
    "quantiles": "distribution",
}
"""What the registry calls each kind."""

EntryChoice: TypeAlias = Iterable[str] | Mapping[str, Any]


@attrs.frozen(eq=False)
class Entrant:
    """A rule, reconciler or quantile learner on the board."""

    kind: Kind
    name: str
    spec: Any
    """As a study would give it."""
    factory: type
    distribution: str
    version: str


def named_entrants(kind: Kind, asked: EntryChoice, registry: Registry) -> list[Entrant]:
    """From names, or from a mapping of labels to what a study would give."""
    if not isinstance(asked, Mapping):
        asked = {name: name for name in ([asked] if isinstance(asked, str) else asked)}
    return [_entrant(kind, label, spec, registry) for label, spec in asked.items()]


def installed_entrants(kind: Kind, registry: Registry) -> list[Entrant]:
    """All but the rule "none", which is the plain mean."""
    entries = [entry for entry in registry.entries if entry.kind == COMPONENTS[kind]]
    # Of two that claim one name, each is entered under its class.
    names = {registry.entry_of(entry.kind, entry.factory).name for entry in entries}
    return named_entrants(kind, sorted(names - {"none"}), registry)


def _entrant(kind: Kind, label: str, spec: Any, registry: Registry) -> Entrant:
    use = spec.get("use") if isinstance(spec, Mapping) else spec
    if use is None:
        raise InputError(f'The entry "{label}" needs the key "use".')
    if isinstance(use, str):
        entry = registry.find(COMPONENTS[kind], use)
    else:
        entry = registry.entry_of(COMPONENTS[kind], use if isinstance(use, type) else type(use))
    name = f"{kind} {label}" if label == MEAN or label.startswith(ORACLE) else label
    return Entrant(kind, name, spec, entry.factory, entry.distribution, entry.version)


def with_earlier(entrants: list[Entrant], roll: Path, registry: Registry) -> list[Entrant]:
    """Add those that were entered by name on this board before, and note the new ones."""
    present = {(entrant.kind, entrant.name): entrant for entrant in entrants}
    for kind, label, name in _read_roll(roll):
        if (kind, label) not in present:
            try:
                present[kind, label] = _entrant(kind, label, name, registry)
            except HplugError:
                notify(f'"{label}" leaves the board, since it can no longer be loaded.')
    everyone = [present[key] for key in sorted(present)]
    rows = [(each.kind, each.name, each.spec) for each in everyone if isinstance(each.spec, str)]
    with replacing(roll, durable=False) as draft:
        draft.write_text(json.dumps(rows), encoding="utf-8")
    return everyone


def _read_roll(roll: Path) -> list[tuple[Kind, str, str]]:
    if not roll.exists():
        return []
    try:
        rows = json.loads(roll.read_text(encoding="utf-8"))
        return [(kind, str(label), str(name)) for kind, label, name in rows if kind in KINDS]
    except (OSError, ValueError, TypeError):
        notify(f"{roll} cannot be read, so the board's earlier entries are left out.")
        return []
