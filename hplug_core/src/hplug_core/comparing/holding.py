"""Holding a study's defaults still, so that varying one key varies nothing else.

Some defaults follow from other keys. With no rule, for example, a study gets another reconciler
and follows no shifts. Where variants would differ in such a key, each one that leaves it unset
takes the value that the study itself gets.
"""

from collections.abc import Collection, Mapping
from typing import Any

import attrs

from hplug_core.engine.recipe import Method
from hplug_core.errors import listing
from hplug_core.plugins.registry import Registry
from hplug_core.runtime.notices import notify
from hplug_core.study.defaults import recipe_of
from hplug_core.study.loading import LoadedStudy, load_study
from hplug_core.study.study import Study
from hplug_core.time.duration import HOUR, Duration


def hold_reconciler(base: Study, studies: dict[str, Study], registry: Registry) -> dict[str, Study]:
    """The variants, with the base study's default reconciler if theirs would differ."""

    def default_of(study: Study) -> dict[str, Any]:
        unset = attrs.evolve(study, reconciler=None)
        return recipe_of(unset, Duration(HOUR), registry).reconciler.table

    defaults = {
        name: default_of(study) for name, study in studies.items() if _names_no_reconciler(study)
    }
    if len(defaults) == len(studies) and len(set(map(repr, defaults.values()))) == 1:
        return studies
    held = dict(studies)
    for name, own in defaults.items():
        if own != (wanted := default_of(base)):
            keys = studies[name].reconciler or {}
            held[name] = attrs.evolve(studies[name], reconciler=wanted | keys)
            _announce(["reconciler"])
    return held


def hold_method(
    base: Study, loads: dict[str, LoadedStudy], registry: Registry
) -> dict[str, LoadedStudy]:
    """The variants, with the base study's defaults for the keys of ``[method]`` that differ."""
    methods = [loaded.recipe.method for loaded in loads.values()]
    differing = [
        key
        for key in attrs.fields_dict(Method)
        if len({getattr(method, key) for method in methods}) > 1
    ]
    if base.periods.train is None:
        base = attrs.evolve(base, periods=next(iter(loads.values())).study.periods)
    held = dict(loads)
    for name, loaded in loads.items():
        unset = [key for key in differing if getattr(loaded.study.method, key) is None]
        if not unset:
            continue
        wanted = recipe_of(base, loaded.timeline.grid.step, registry).method
        changes = {
            key: getattr(wanted, key)
            for key in unset
            if getattr(wanted, key) != getattr(loaded.recipe.method, key)
        }
        if changes:
            study = attrs.evolve(loaded.study, method=attrs.evolve(loaded.study.method, **changes))
            held[name] = load_study(study, registry, loaded.sources)
            _announce([f"[method] {key}" for key in changes])
    return held


def _names_no_reconciler(study: Study) -> bool:
    spec = study.reconciler
    return spec is None or (isinstance(spec, Mapping) and "use" not in spec)


def _announce(keys: Collection[str]) -> None:
    notify(
        f"Backtested alone, some variants would get another default for {listing(keys, len(keys))}."
        " Here they keep the study's own, so that they differ only in what is varied."
    )
