"""The settings that `mix` calibrates among: in the data's unit, and growing at their edges."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from hplug_core.errors import InputError, listing
from hplug_core.plugins.component import Component
from hplug_core.plugins.parameters import construct, parameters_of
from hplug_core.plugins.registry import Registry
from hplug_core.protocols import Array, Mask
from hplug_core.rules.calibration import leaders
from hplug_core.rules.tracks import Rule

LEAD = 1e-5
"""The share by which an edge must beat all the values within it, for the grid to grow there."""
MOST_ADDED = 40


@attrs.frozen(eq=False)
class SettingGrid:
    rules: list[Rule]
    """The settings to start with, for data of size 1."""
    units: list[dict[str, int]]
    """For each, the power of the data's size that a parameter is to be multiplied by."""
    grows: list[str]
    """The parameters that may gain values."""

    @classmethod
    def of(cls, rule: object, parameters: dict[str, Any], names: pd.Index, extend: bool) -> Self:
        if isinstance(prior := parameters.get("prior"), Mapping | pd.Series):
            if odd := set(prior.keys()) ^ set(names):
                raise InputError(
                    f"prior and experts must have the same names, "
                    f"but only one has {listing(sorted(odd, key=str))}."
                )
            parameters = parameters | {"prior": [prior[name] for name in names]}
        if isinstance(rule, str | type):
            rule = {"use": rule, **parameters}
        elif parameters:
            raise InputError(f"The rule is already built. Give {listing(parameters)} to its class.")
        registry, rules, units, unset = Registry(), [], [], []
        specs = rule if isinstance(rule, list | tuple) and rule else [rule]
        for spec in specs:
            for candidate in registry.candidates(spec, without=["radius"]):
                unset = _left_to_the_grid(spec, candidate)
                declared = getattr(candidate.instance, "units", {})
                rules.append(_towards_the_mean(candidate, len(names)))
                units.append({key: declared[key] for key in unset if key in declared})
        varied = settings_of(rules)
        if "quantile" in varied:
            raise InputError(
                "quantile sets the goal, so it cannot be calibrated. Mix once for each."
            )
        grows = [
            str(key)
            for key, values in varied.select_dtypes("number").items()
            if len(specs) == 1 and (extend or key in unset) and (values > 0).all()
        ]
        return cls(rules, units, grows)

    def sized(self, size: float) -> list[Rule]:
        return [
            _changed(rule, {key: rule.parameters[key] * size**n for key, n in units.items()})
            for rule, units in zip(self.rules, self.units, strict=True)
        ]

    def growth(self, rules: Sequence[Rule], totals: Array, open_: Mask) -> tuple[int, Rule] | None:
        """The first open step at which an edge leads, and the setting that lies beyond it.

        `totals` is (steps, rules): each one's loss so far.
        """
        if len(rules) >= len(self.rules) + MOST_ADDED:
            return None
        best, found = leaders(totals), []
        lead = totals.min(axis=1)
        for key, edge, inner, end in self._edges(rules):
            rival = totals[:, ~edge].min(axis=1)
            for step in np.flatnonzero(open_ & edge[best] & (rival - lead > LEAD * abs(rival)))[:1]:
                try:
                    rule = _changed(rules[best[step]], {key: end * (end / inner)})
                except InputError:  # The parameter's range ends here.
                    continue
                found.append((int(step), rule))
        return min(found, key=lambda pair: pair[0], default=None)

    def _edges(self, rules: Sequence[Rule]) -> Iterator[tuple[str, Mask, float, float]]:
        """Each end of each growing list: who is on it, the value next to it, and its own."""
        for key in self.grows:
            values = np.array([rule.parameters[key] for rule in rules], float)
            ordered = np.unique(values).tolist()
            for inner, end in (ordered[1], ordered[0]), (ordered[-2], ordered[-1]):
                yield key, values == end, inner, end


def size_of(x: Array) -> float:
    """The root mean square of the first row of experts that is not all zero, or else 1.

    No forecast but 0 is made before that row, so using it looks ahead for none.
    """
    rows = np.flatnonzero(np.nan_to_num(x).any(axis=1))
    return float(np.sqrt(np.nanmean(x[rows[0]] ** 2))) if len(rows) else 1.0


def settings_of(rules: Sequence[Rule]) -> pd.DataFrame:
    """A row per setting, and a column per parameter in which they differ."""
    settings = pd.DataFrame([rule.parameters for rule in rules])
    return settings.loc[:, settings.astype(str).nunique() > 1]


def _left_to_the_grid(spec: object, rule: Rule) -> list[str]:
    keys = [key for key in getattr(rule.entry.factory, "grid", {}) if key != "radius"]
    if isinstance(spec, Mapping):
        return [key for key in keys if spec.get(key) is None]
    return [key for key in keys if isinstance(spec, str | type) or getattr(spec, key, None) is None]


def _towards_the_mean(rule: Rule, experts: int) -> Rule:
    """Raw experts, unlike the loop's residuals, are best shrunk towards their mean."""
    known = parameters_of(rule.entry.factory).get("prior")
    if known and known.hint == tuple[float, ...] | None and not rule.parameters["prior"]:
        return _changed(rule, {"prior": [1 / experts] * experts})
    return rule


def _changed(rule: Rule, changes: Mapping[str, Any]) -> Rule:
    if not changes:
        return rule
    given = {**rule.parameters, **changes}
    return Component(rule.entry, construct(rule.entry.factory, given, f"The {rule.entry}:"))
