"""The state file: an engine, the recipe that drives it, and how its files are read."""

import os
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from hplug_core.conditions.intake import Intake
from hplug_core.engine.aggregation.stage import JointAggregation
from hplug_core.engine.engine import Engine
from hplug_core.engine.journal import Journal
from hplug_core.engine.lane import LaneStages
from hplug_core.engine.recipe import Recipe
from hplug_core.engine.row_learners import RowLearners
from hplug_core.errors import DAMAGE_CURE, HplugError, InputError, PluginError
from hplug_core.files.feed import Feed
from hplug_core.meters.enrolment import Enrolment
from hplug_core.plugins.component import Component
from hplug_core.plugins.registry import Registry
from hplug_core.runtime.archive import (
    DamagedError,
    NotPlainError,
    read_archive,
    through_archive,
    write_archive,
)
from hplug_core.runtime.atomic import check_file, replacing
from hplug_core.state.components import describe, rebuild
from hplug_core.state.migrations import MIGRATIONS
from hplug_core.state.schema import FORMAT, STATE, Content
from hplug_core.study.kinds import check_kind


@attrs.frozen(eq=False)
class Saved:
    """All that a state file holds."""

    recipe: Recipe
    feed: Feed
    enrolment: Enrolment
    intake: Intake
    engine: Engine
    revise: int
    """The steps within which readings can be corrected."""
    journal: Journal | None
    origin: str = ""
    """A digest of the fit that it stems from. It is empty in a state of format 1 or 2."""
    extensions: dict[str, dict[str, Any]] = attrs.field(factory=dict)
    """The study's tables that extensions own."""

    @property
    def engines(self) -> list[Engine]:
        return [self.engine, self.journal.anchor] if self.journal else [self.engine]


Learned = tuple[Component[Any], Any, tuple[int, ...]]
"""A component, a thing that it has learned, and for a state its nodes and features or experts."""
_KEPT = [name for name in attrs.fields_dict(Saved) if name != "recipe"]


def save_state(saved: Saved, path: Path) -> None:
    recipe = saved.recipe
    content = Content(
        tuple(map(describe, recipe.generators)),
        tuple(map(describe, recipe.sequences)),
        tuple(map(describe, recipe.rules)),
        describe(recipe.reconciler),
        describe(recipe.feature_map),
        tuple(map(describe, recipe.shift_rules)),
        tuple(map(describe, recipe.quantile_learners)),
        recipe.method,
        recipe.levels,
        recipe.quantiles,
        recipe.paths,
        recipe.seed,
        **{name: getattr(saved, name) for name in _KEPT},
    )
    try:
        with replacing(path) as draft, draft.open("wb") as file:
            write_archive({"format": FORMAT, **STATE.write(content)}, file)
    except NotPlainError as error:
        raise PluginError(f"The {_culprit(saved)} cannot be saved: {error}.") from None


def load_state(path: Path, registry: Registry) -> Saved:
    check_kind(path, "state")
    try:
        data = read_archive(path)
        version = data.pop("format")
        if version > FORMAT:
            raise InputError(
                f"it has format {version}, and this hplug reads up to {FORMAT}. Upgrade hplug."
            )
        for older in range(version, FORMAT):
            data = MIGRATIONS[older](data)
        content: Content = STATE.read(data, {})
        recipe = Recipe(
            tuple(rebuild("features", part, registry) for part in content.generators),
            tuple(rebuild("aggregator", part, registry) for part in content.rules),
            rebuild("reconciler", content.reconciler, registry),
            content.method,
            content.levels,
            sequences=tuple(rebuild("features", part, registry) for part in content.sequences),
            quantiles=content.quantiles,
            paths=content.paths,
            seed=content.seed,
            feature_map=rebuild("feature-map", content.feature_map, registry),
            shift_rules=tuple(
                rebuild("aggregator", part, registry) for part in content.shift_rules
            ),
            quantile_learners=tuple(
                rebuild("distribution", part, registry) for part in content.quantile_learners
            ),
        )
        saved = Saved(recipe, **{name: getattr(content, name) for name in _KEPT})
        _check_learned(saved)
        return saved
    except HplugError as error:
        raise type(error)(f"{path} cannot be opened: {error}") from None
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such state. Make one with `hplug fit`.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    except (DamagedError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is truncated, corrupt or not a state file ({error}). {DAMAGE_CURE}"
        ) from None


def check_state_path(path: Path) -> None:
    """A state may replace a state, even a damaged one, but no other file."""
    check_file(path)
    if path.is_file() and os.access(path, os.R_OK):
        with path.open("rb") as file:
            start = file.read(64)
        # A crash may leave zeros, or only the first few bytes.
        is_stub = not start.strip(b"\0") or b"PK\3\4".startswith(start)
        if not is_stub and b"state.json" not in start:
            raise InputError(f"{path} is not a state file. Delete it, or choose another name.")


def _learned(saved: Saved) -> Iterator[Learned]:
    recipe = saved.recipe
    for engine in saved.engines:
        if engine.far:
            yield recipe.reconciler, engine.far.reconciler, ()
        bands = [band for generators in engine.all_generators for band in generators.bands]
        for band in (*bands, *([engine.far.models] if engine.far else [])):
            for index, models in enumerate(band.models):
                generator = recipe.generators[index % len(recipe.generators)]
                yield from (
                    (generator, model, ()) for model in models.values() if model is not None
                )
        for stages in chain(engine.lanes, *(feed.lanes for feed in engine.early_feeds)):
            yield from _learned_in_lane(recipe, stages)


def _learned_in_lane(recipe: Recipe, stages: LaneStages) -> Iterator[Learned]:
    yield recipe.reconciler, stages.reconciliation.fitted, ()
    row_learners: list[tuple[Sequence[Component[Any]], RowLearners]]
    row_learners = [(recipe.quantile_learners, stages.marginals.learners)]
    if stages.shifts:
        row_learners.append((recipe.shift_rules, stages.shifts.learners))
    if stages.features:
        yield recipe.feature_map, stages.features.state, stages.features.kept.filled.shape[1:]
    if isinstance(stages.aggregation, JointAggregation):
        row_learners.append((recipe.rules, stages.aggregation.learners))
    else:
        learners = stages.aggregation.learners
        for rule, cohorts in zip(recipe.rules, learners.cohorts, strict=True):
            for cohort in cohorts:
                shape = len(cohort.places), learners.x.shape[2]
                yield from ((rule, state, shape) for state in cohort.copies)
    for candidates, held in row_learners:
        for candidate, state in zip(candidates, held.states, strict=True):
            yield candidate, state, held.waiting.filled.shape[1:]


def _check_learned(saved: Saved) -> None:
    """Only a component knows the shapes of its own data."""
    hierarchy = saved.engine.hierarchy
    for component, data, shape in _learned(saved):
        capabilities = component.capabilities
        try:
            if component is saved.recipe.reconciler and data:
                component.instance.reconcile(data, hierarchy, np.zeros((1, hierarchy.size)))
            elif shape and capabilities.check_state:
                capabilities.check_state(data, *shape)
            elif not shape and capabilities.check_fitted:
                capabilities.check_fitted(data)
        except (ArithmeticError, LookupError, TypeError, ValueError) as error:
            raise ValueError(f"in what the {component.entry} has learned: {error}") from None


def _culprit(saved: Saved) -> str:
    """Find whose data is not plain."""
    for component, data, _ in _learned(saved):
        try:
            through_archive(data)
        except NotPlainError:
            return str(component.entry)
    return "state"
