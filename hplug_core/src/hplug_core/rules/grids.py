"""The settings that `mix` calibrates among: in the data's unit, and growing at their edges."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from hplug_core.errors import InputError, listing
from hplug_core.plugins.component import Component
from hplug_core.plugins.discovery import is_joint_aggregator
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
    """The settings that a mixture starts with, and the ways in which they may grow."""

    rules: list[Rule]
    """The settings to start with, for data of size 1."""
    units: list[dict[str, int]]
    """For each, the power of the data's size that a parameter is to be multiplied by."""
    grows: list[str]
    """The parameters that may gain values."""

    @classmethod
    def of(cls, rule: object, parameters: dict[str, Any], names: pd.Index, extend: bool) -> Self:
        if isinstance(prior := parameters.get("prior"), Mapping | pd.Series):
            if unmatched := set(prior.keys()) ^ set(names):
                raise InputError(
                    f"prior and experts must have the same names, "
                    f"but only one has {listing(sorted(unmatched, key=str))}."
                )
            parameters = parameters | {"prior": [prior[name] for name in names]}
        if isinstance(rule, str | type):
            rule = {"use": rule, **parameters}
        elif parameters:
            raise InputError(f"The rule is already built. Give {listing(parameters)} to its class.")
        registry = Registry()
        rules, units, unset = [], [], []
        specs = rule if isinstance(rule, list | tuple) and rule else [rule]
        for spec in specs:
            for candidate in registry.candidates(spec, without=["radius"]):
                if is_joint_aggregator(candidate.entry.factory):
                    raise InputError(
                        f"The {candidate.entry} learns a whole hierarchy, so it runs in a study "
                        "and cannot mix one series."
                    )
                unset = _left_to_the_grid(spec, candidate)
                declared = candidate.capabilities.units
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
            _changed(
                rule, {key: rule.parameters[key] * size**power for key, power in units.items()}
            )
            for rule, units in zip(self.rules, self.units, strict=True)
        ]

    def growth(
        self, rules: Sequence[Rule], losses: Array, may_grow: Mask
    ) -> tuple[int, Rule] | None:
        """The first step that may grow at which an edge leads, and the setting beyond that edge.

        `losses` is (steps, rules).
        """
        if len(rules) >= len(self.rules) + MOST_ADDED:
            return None
        totals = losses.cumsum(axis=0)
        leader = leaders(totals)
        proposals = []
        for key, on_edge, inner, end in self._edges(rules):
            rival = totals[:, ~on_edge].min(axis=1)
            is_clear = rival - totals.min(axis=1) > LEAD * abs(rival)
            steps = np.flatnonzero(may_grow & on_edge[leader] & is_clear)
            if len(steps):
                with suppress(InputError):  # The parameter's range ends here.
                    beyond = _changed(rules[leader[steps[0]]], {key: end * (end / inner)})
                    proposals.append((int(steps[0]), beyond))
        return min(proposals, key=lambda proposal: proposal[0], default=None)

    def _edges(self, rules: Sequence[Rule]) -> Iterator[tuple[str, Mask, float, float]]:
        """For each end of each growing list: its key, who is on it, the next value in, and it."""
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
    keys = [key for key in rule.entry.capabilities.grid if key != "radius"]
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
