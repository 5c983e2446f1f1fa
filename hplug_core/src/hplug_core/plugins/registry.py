"""The registry: from a name, a table or an instance to a built component."""

import itertools
import pkgutil
from collections.abc import Iterable, Mapping
from typing import Any

import attrs

from hplug_core.errors import HplugError, InputError, PluginError, listing, suggestion
from hplug_core.plugins import discovery
from hplug_core.plugins.component import Component, Entry, Kind, describe
from hplug_core.plugins.parameters import REQUIRED, construct, parameters_of

MOST_CANDIDATES = 1000
TABLES: dict[Kind, str] = {
    "features": "[[features]]",
    "aggregator": "[aggregator]",
    "feature-map": "[method] features",
    "reconciler": "[reconciler]",
    "distribution": "[intervals]",
    "segmenter": "[[segmentation]]",
    "metric": "[scores] metrics:",
    "reader": "[data]",
    "source": "[data]",
}
BUILT_IN: dict[Kind, tuple[str, str]] = {
    "features": (
        "hplug_features",
        "adapted-gam ar boosting chronos gam like-days prior random-forest sklearn",
    ),
    "aggregator": (
        "hplug_aggregators",
        "boa by-slot ewa fixed-share ftrl kalman ml-pol ml-prod multi-vaw nl-ridge ogd ridge "
        "pooled-mix specialists",
    ),
    "reconciler": ("hplug_aggregators", "mint-online"),
    "distribution": ("hplug_aggregators", "crps-learning"),
    "segmenter": ("hplug_clustering", "nmf qualitative random"),
}
"""The package that has each built-in, to be named when it is not installed."""


class Registry:
    """The components that can be asked for by name.

    A component is specified by its name, by ``"module:Class"``, by a mapping with that under
    ``"use"`` and its parameters beside it, or by an instance.
    """

    def __init__(self, *, discover: bool = True) -> None:
        """Load every installed plugin, unless `discover` is false."""
        self.entries: list[Entry] = []
        self.faults: list[discovery.Fault] = []
        if discover:
            self._add(discovery.installed())

    @property
    def problems(self) -> list[str]:
        """A sentence for each plugin or component that could not be added, and for each clash."""
        return list(dict.fromkeys(fault.message for fault in self.faults))

    def register(self, plugin: object, distribution: str = "local code", version: str = "") -> None:
        """Add a module or object that implements hooks."""
        self._add(discovery.offered(plugin, distribution, version))

    def describe(self) -> list[dict[str, Any]]:
        """Each component's kind, name, origin, summary, parameters with defaults, and grid."""
        kinds = list(TABLES)
        described = []
        for entry in sorted(self.entries, key=lambda entry: (kinds.index(entry.kind), entry.name)):
            defaults = {
                key: parameter.default for key, parameter in parameters_of(entry.factory).items()
            }
            grid = entry.capabilities.grid if entry.kind in discovery.CALIBRATED else {}
            described.append(
                {
                    "kind": entry.kind,
                    "name": entry.name,
                    "distribution": entry.distribution,
                    "version": entry.version,
                    "summary": (entry.factory.__doc__ or "").strip().partition("\n")[0],
                    "required": [key for key, value in defaults.items() if value is REQUIRED],
                    "parameters": {
                        key: value for key, value in defaults.items() if value is not REQUIRED
                    },
                    "grid": {key: list(map(float, values)) for key, values in grid.items()},
                }
            )
        return described

    def find(self, kind: Kind, name: str) -> Entry:
        """The class of this kind that a name or ``"module:Class"`` stands for."""
        key = TABLES[kind] if kind == "feature-map" else f"{TABLES[kind]} use"
        asked = f'{key} = "{name}"'
        matches = self._named(kind, name)
        if len(matches) > 1:
            raise PluginError(f"{asked} is ambiguous. {_conflict(matches)}")
        if matches:
            return matches[0]
        if ":" in name:
            return self.entry_of(kind, import_class(name, asked))
        package, names = BUILT_IN.get(kind, ("", ""))
        if name in names.split():
            hint = (
                f"It comes with {package.replace('_', '-')}: "
                f"run `pip install ./hplug_core ./{package}` in a checkout of hplug."
            )
        else:
            hint = suggestion(name, [entry.name for entry in self.entries if entry.kind == kind])
        raise InputError(" ".join([f"{asked} is not installed.", hint, *self.problems]))

    def build(self, kind: Kind, spec: Any, *, seed: int | None = None) -> Component[Any]:
        """Build one component. `seed` is given to one that takes a seed and is not given one."""
        if not isinstance(spec, str | Mapping | type):
            if kind == "features" and _is_regressor(spec):
                return self.build(kind, {"use": "sklearn", "regressor": spec})
            return Component(self.entry_of(kind, type(spec)), spec)
        entry, given = self._read(kind, spec)
        if seed is not None and "seed" in parameters_of(entry.factory):
            given.setdefault("seed", seed)
        return _construct(entry, given)

    def candidates(
        self, spec: Any, *, without: Iterable[str] = (), kind: Kind = "aggregator"
    ) -> list[Component[Any]]:
        """Build a rule or a quantile learner for each setting to calibrate, most cautious first.

        A number given as a list is calibrated. So is a parameter of the rule's own ``grid`` that
        is left unset and is not named in `without`. A list of specifications is taken as it is.
        """
        if isinstance(spec, list | tuple):
            if not spec:
                raise InputError(f"{TABLES[kind]} is an empty list. Name at least one rule.")
            return [
                rule for part in spec for rule in self.candidates(part, without=without, kind=kind)
            ]
        instance = None
        if isinstance(spec, str | Mapping | type):
            entry, given = self._read(kind, spec)
        else:
            instance = self.build(kind, spec)
            entry, given = instance.entry, instance.parameters
        known = parameters_of(entry.factory)
        lists = {
            key: list(value)
            for key, value in given.items()
            if key in known and known[key].is_number
            if isinstance(value, Iterable) and not isinstance(value, str)
        }
        for key, values in entry.capabilities.grid.items():
            if given.get(key) is None and key not in without:
                lists[key] = list(values)
        if instance and not lists:
            return [instance]
        settings = list(itertools.islice(itertools.product(*lists.values()), MOST_CANDIDATES + 1))
        if not 0 < len(settings) <= MOST_CANDIDATES:
            raise InputError(
                f"{TABLES[kind]} {listing(lists)} must give 1 to {MOST_CANDIDATES:,} settings."
            )
        return [_construct(entry, given | dict(zip(lists, row, strict=True))) for row in settings]

    def entry_of(self, kind: Kind, cls: type) -> Entry:
        """A class's entry: under its registered name if that is its alone, or ``module:Class``."""
        name = f"{cls.__module__}:{cls.__qualname__}"
        for entry in self.entries:
            if entry.kind == kind and entry.factory is cls:
                is_alone = len(self._named(kind, entry.name)) == 1
                return entry if is_alone else attrs.evolve(entry, name=name)
        if missing := discovery.missing_methods(kind, cls):
            protocol = discovery.protocol_of(kind, cls).__name__
            raise InputError(
                f'{TABLES[kind]} "{name}" is no {protocol}: it lacks {listing(missing)}.'
            )
        entry = Entry(kind, name, cls, *discovery.origin_of(cls.__module__))
        if defect := discovery.defect(entry):
            raise PluginError(defect)
        return entry

    def _named(self, kind: Kind, name: str) -> list[Entry]:
        return [entry for entry in self.entries if entry.kind == kind and entry.name == name]

    def _add(self, offers: Iterable[Entry | discovery.Fault]) -> None:
        for item in offers:
            if isinstance(item, discovery.Fault):
                self.faults.append(item)
                continue
            rivals = self._named(item.kind, item.name)
            # The root wheel and a part installed beside it offer the very same classes.
            if all(rival.factory is not item.factory for rival in rivals):
                self.entries.append(item)
                if rivals:
                    clash = [*rivals, item]
                    self.faults += [
                        discovery.Fault(entry.distribution, _conflict(clash)) for entry in clash
                    ]

    def _read(self, kind: Kind, spec: Any) -> tuple[Entry, dict[str, Any]]:
        given = dict(spec) if isinstance(spec, Mapping) else {"use": spec}
        use = given.pop("use", None)
        if isinstance(use, str) and ":" in use and kind == "features":
            cls = import_class(use, f'{TABLES[kind]} use = "{use}"')
            if _is_regressor(cls):
                return self.find(kind, "sklearn"), {"regressor": use, "parameters": given}
        if isinstance(use, type):
            return self.entry_of(kind, use), given
        if not isinstance(use, str):
            hint = suggestion("", [entry.name for entry in self.entries if entry.kind == kind])
            raise InputError(f'{TABLES[kind]} needs the key "use", with a name as text. {hint}')
        return self.find(kind, use), given


def _construct(entry: Entry, given: Mapping[str, Any]) -> Component[Any]:
    try:
        instance: Any = construct(entry.factory, given, f'{TABLES[entry.kind]} "{entry.name}"')
    except HplugError:
        raise
    except Exception as error:
        raise PluginError(f"The {entry} cannot be built: {describe(error)}") from error
    return Component(entry, instance)


def _is_regressor(thing: object) -> bool:
    return hasattr(thing, "get_params") and not hasattr(thing, "variables")


def import_class(name: str, asked: str) -> type:
    """The class that ``"module:Class"`` names. Messages begin with `asked`."""
    module, _, path = name.partition(":")
    if not all(part.isidentifier() for part in (*module.split("."), *path.split("."))):
        raise InputError(f'{asked} must have the form "package.module:Class".')
    try:
        member = pkgutil.resolve_name(name)
    except (ModuleNotFoundError, AttributeError) as error:
        raise InputError(
            f"{asked} cannot be found: {error}. Install its package or add it to PYTHONPATH."
        ) from None
    except (Exception, SystemExit) as error:
        raise PluginError(f"{asked} cannot be imported: {describe(error)}") from error
    if not isinstance(member, type):
        raise InputError(f"{asked} is not a class.")
    return member


def _conflict(entries: list[Entry]) -> str:
    owners = " and ".join(entry.distribution for entry in entries)
    classes = listing(
        f"{entry.factory.__module__}:{entry.factory.__qualname__}" for entry in entries
    )
    return (
        f'{owners} both offer the {entries[0].kind} "{entries[0].name}". '
        f"Uninstall one, or ask for it by class: {classes}."
    )
