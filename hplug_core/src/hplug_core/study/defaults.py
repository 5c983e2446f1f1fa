"""From what a study says to a recipe, with a default for all that it leaves out."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import attrs

from hplug_core.engine.recipe import Method, Recipe
from hplug_core.errors import InputError, listing
from hplug_core.methods import FEATURE_MAPS
from hplug_core.methods.conformal import Conformal
from hplug_core.methods.shifts import FollowShifts
from hplug_core.plugins.component import Component
from hplug_core.plugins.discovery import is_joint_aggregator, is_sequence_generator
from hplug_core.plugins.registry import Registry
from hplug_core.study.study import Study
from hplug_core.study.tables import IntervalLevels
from hplug_core.time.duration import DAY, Duration

PAPER_METHOD = Method(
    features="all-nodes", warm_start="0d", refit="0d", follow_shifts=False, stations="mean"
)
"""For a study that names both its features and its aggregator."""

DEFAULT = "default"
"""Stands, among the features, for those of the default recipe."""
_RICH_GAM = {"use": "gam", "terms": "rich", "knots": 5, "blend_hours": 0.7}
_CAUTIOUS = {"cautious_holidays": True}
_JOINT_RULE = {"use": "pooled-mix"}
_PROJECTION = {"use": "projection"}
_WEIGHTED = {"use": "wls", "weights": "auto", "nonnegative": "auto"}


def default_features(step: Duration, has_weather: bool = True) -> tuple[dict[str, Any], ...]:
    """Experts that fail differently: of the seasons, of the latest days, and of other load."""
    if step.mean_seconds > DAY:
        return _RICH_GAM, _RICH_GAM | {"change": True}
    of_weather = [{"use": "adapted-gam"}] if has_weather else []
    return _RICH_GAM | _CAUTIOUS, {"use": "like-days"} | _CAUTIOUS, *of_weather, {"use": "prior"}


def default_method(step: Duration, days: float, has_models: bool) -> Method:
    """Models are refitted when about a thirteenth of their data is new: a short history sooner.

    An outside forecast that goes far wrong is soon mended, so its shifts are not followed.
    """
    unit = _unit(step)
    length = days * DAY / unit.mean_seconds
    refit = unit * min(max(round(length / 13), 7), 28)
    return Method(
        features="own-history",
        warm_start=str(unit * 90),
        refit=str(refit),
        follow_shifts=has_models,
        stations="best",
    )


def _aggregator(choices: "Choices", step: Duration) -> Any:
    """The joint rule, unless the study has keys that speak of a rule for each node.

    That is a ridge by default, with penalties worth from 256 days of rows down to one.
    """
    method = choices.method
    if choices.aggregator is None and method.features is None and method.scheme == "delayed":
        return _JOINT_RULE
    steps = _unit(step).mean_seconds / step.mean_seconds
    ridge = {"use": "ridge", "penalty": [round(steps * days) for days in (256, 64, 16, 4, 1)]}
    return _or_default(choices.aggregator, ridge)


def _unit(step: Duration) -> Duration:
    """A day, or a step if that is longer."""
    return Duration(DAY) if step.mean_seconds < DAY else step


class Choices(NamedTuple):
    """What a user says of all that follows the base forecasts. None leaves it to the default."""

    aggregator: Any
    reconciler: Any
    method: Method
    intervals: IntervalLevels


def recipe_of(study: Study, step: Duration, registry: Registry) -> Recipe:
    """The study's recipe, for load with steps of this length."""
    train = study.periods.train
    days = (train[1] - train[0]).days + 1 if train else 365
    needs_default = not study.features and study.data.forecasts is None
    specs = (DEFAULT,) if needs_default else study.features
    has_weather = study.data.weather is not None or study.data.weather_forecasts is not None
    usual = default_features(step, has_weather)
    generators = [part for spec in specs for part in _generators(registry, spec, usual, study.seed)]
    names_features = bool(specs) and not any(map(_is_default, specs))
    if names_features and study.aggregator is not None:
        method = PAPER_METHOD
    else:
        method = default_method(step, days, bool(generators))
    choices = Choices(study.aggregator, study.reconciler, study.method, study.intervals)
    recipe = recipe_for_forecasts(choices, method, step, registry, study.seed)
    return recipe.with_generators(generators)


def recipe_for_forecasts(
    choices: Choices, defaults: Method, step: Duration, registry: Registry, seed: int = 0
) -> Recipe:
    """A recipe with no generator. `defaults` are those of ``[method]``."""
    feature_map = build_feature_map(choices.method.features or defaults.features, registry)
    unlifted = () if feature_map.capabilities.lifts else ("radius",)
    rules = registry.candidates(_aggregator(choices, step), without=unlifted)
    chosen = attrs.asdict(choices.method, filter=lambda _, value: value is not None)
    corrects = rules[0].capabilities.corrects
    if not corrects:
        chosen.setdefault("follow_shifts", False)
    usual_reconciler = _WEIGHTED if corrects and defaults != PAPER_METHOD else _PROJECTION
    reconciler = _or_default(choices.reconciler, usual_reconciler)
    method = attrs.evolve(defaults, **chosen)
    _check_rules(rules, method)
    learner = Conformal if choices.intervals.use is None else choices.intervals.use
    return Recipe(
        generators=(),
        rules=tuple(rules),
        reconciler=registry.build("reconciler", reconciler, seed=seed),
        method=method,
        feature_map=feature_map,
        shift_rules=_shift_rules(method.follow_shifts, registry),
        quantile_learners=tuple(registry.candidates(learner, kind="distribution")),
        levels=tuple(sorted(set(map(float, choices.intervals.levels)))),
        quantiles=tuple(sorted(set(map(float, choices.intervals.quantiles)))),
        paths=choices.intervals.paths,
        seed=seed,
    )


def build_feature_map(name: str | None, registry: Registry) -> Component[Any]:
    """The core's own are found even by a registry that has discovered no plugin."""
    return registry.build("feature-map", FEATURE_MAPS.get(str(name), name))


def _shift_rules(asked: bool | str | None, registry: Registry) -> tuple[Component[Any], ...]:
    if not asked:
        return ()
    rules = registry.candidates(FollowShifts if asked is True else asked)
    if not is_joint_aggregator(rules[0].entry.factory):
        raise InputError(f'[method] follow_shifts = "{asked}" must name a JointAggregator.')
    return tuple(rules)


def _check_rules(rules: list[Component[Any]], method: Method) -> None:
    joint = [rule.entry.name for rule in rules if is_joint_aggregator(rule.entry.factory)]
    if joint and len(joint) < len(rules):
        raise InputError(
            f'[aggregator] cannot calibrate the joint rule "{joint[0]}" against rules that run '
            "for each node. Use `hplug compare`."
        )
    if joint and method.scheme == "per-slot":
        raise InputError(
            f'[method] scheme = "per-slot" makes copies of a rule, but "{joint[0]}" is a joint '
            "rule, which is never split. It sees each row's slot instead."
        )


def _is_default(spec: Any) -> bool:
    use = spec.get("use") if isinstance(spec, Mapping) else spec
    return isinstance(use, str) and use == DEFAULT


def _generators(
    registry: Registry, spec: Any, usual: tuple[dict[str, Any], ...], seed: int
) -> list[Component[Any]]:
    """The generator that one ``[[features]]`` table names, or all the default ones."""
    if not _is_default(spec):
        return [_generator(registry, spec, seed)]
    if isinstance(spec, Mapping) and (keys := spec.keys() - {"use"}):
        raise InputError(f'[[features]] use = "{DEFAULT}" takes no keys, but has {listing(keys)}.')
    return [_generator(registry, table, seed) for table in usual]


def _generator(registry: Registry, spec: Any, seed: int) -> Component[Any]:
    generator = registry.build("features", spec, seed=seed)
    capabilities = generator.capabilities
    with generator.blamed():
        if capabilities.check_installed:
            capabilities.check_installed()
        if capabilities.pinned and is_sequence_generator(generator.entry.factory):
            return attrs.evolve(generator, instance=capabilities.pinned())
    return generator


def _or_default(spec: Any, default: dict[str, Any]) -> Any:
    """A table with no ``use`` changes the default's parameters."""
    if spec is None:
        return default
    return default | spec if isinstance(spec, dict) and "use" not in spec else spec
