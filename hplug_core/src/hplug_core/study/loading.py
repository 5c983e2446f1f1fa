"""A study made ready to run: components built, files read and periods counted."""

import datetime as dt
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import attrs

from hplug_core.engine.recipe import Recipe
from hplug_core.errors import InputError
from hplug_core.files.formats.offered import readers_of
from hplug_core.frames import is_frame
from hplug_core.plugins.component import Component
from hplug_core.plugins.registry import Registry
from hplug_core.protocols import Metric, Segmenter
from hplug_core.runtime.notices import notify
from hplug_core.runtime.progress import timed
from hplug_core.study.defaults import recipe_of
from hplug_core.study.short_history import without_unfit_generators
from hplug_core.study.sources import Sources
from hplug_core.study.study import Study
from hplug_core.study.tables import Cleaning, Structure
from hplug_core.time.duration import HOUR, Duration
from hplug_core.time.lanes import Band
from hplug_core.time.timeline import Timeline
from hplug_core.urls import shown


@attrs.frozen(eq=False)
class Problem:
    """All that an engine is trained from, whether or not a study describes it."""

    sources: Sources
    timeline: Timeline
    bands: tuple[Band, ...]
    recipe: Recipe
    structure: Structure
    cleaning: Cleaning
    segmenters: Sequence[Component[Segmenter]] = ()
    registry: Registry | None = attrs.field(default=None, kw_only=True)
    """Whose readers and sources open the hierarchy's matrix."""
    metrics: Sequence[Component[Metric]] = attrs.field(default=(), kw_only=True)
    latencies: dict[str, int] = attrs.field(factory=dict, kw_only=True)
    """``[schedule] latency`` as a table, in seconds."""

    @property
    def short_gap(self) -> int:
        """The most steps of a training gap that is interpolated."""
        longest = Duration.parse(self.cleaning.short_gap)
        return int(longest.mean_seconds // self.timeline.grid.step.mean_seconds)

    @property
    def gap_season(self) -> int:
        """How many steps back other gaps are filled from."""
        return min(self.timeline.steps(self.timeline.season), self.timeline.training)


@attrs.frozen(eq=False)
class LoadedStudy(Problem):
    """The problem that a study describes, with that study."""

    study: Study = attrs.field(kw_only=True)

    def resolved(self) -> dict[str, Any]:
        """The study's tables with every default written out, and no URL's secrets."""
        study, recipe = self.study, self.recipe
        tables = {
            "data": _keys(study.data),
            "periods": _keys(study.periods),
            "hierarchy": _keys(study.hierarchy),
            "cleaning": _keys(study.cleaning),
            "method": _keys(recipe.method),
            "intervals": _keys(study.intervals),
        }
        if study.schedule:
            tables["schedule"] = _keys(study.schedule)
            del tables["periods"]["delay"]
        if self.metrics:
            tables["scores"] = {"metrics": [metric.table for metric in self.metrics]}
        resolved = {
            "seed": study.seed,
            **tables,
            "segmentation": [segmenter.table for segmenter in self.segmenters],
            "features": [generator.table for generator in recipe.all_generators],
            "aggregator": recipe.aggregator_table(),
            "reconciler": recipe.reconciler.table,
        }
        return dict(shown(resolved))


def load_study(
    study: Study,
    registry: Registry | None,
    sources: Sources | None = None,
    until: dt.date | None = None,
) -> LoadedStudy:
    """`until` is the last day of any periods that are chosen here."""
    registry = registry or Registry()
    with about(study):
        segmenters = [
            registry.build("segmenter", spec, seed=study.seed) for spec in study.segmentation
        ]
        metrics = metrics_of(study, registry)
        # The defaults depend on the step, but a wrong name should not wait for a large file.
        recipe_of(study, Duration(HOUR), registry)
    for problem in registry.problems:
        notify(problem)
    with timed("reading"), readers_of(registry):
        sources = sources or Sources.read(study.data)
    with about(study):
        if study.periods.train is None:
            study = attrs.evolve(study, periods=sources.periods(study, until))
            notify(study.periods.in_words())
        timeline, bands = sources.timeline(study)
        recipe = recipe_of(study, timeline.grid.step, registry)
        recipe = without_unfit_generators(recipe, sources, timeline, bands)
        if timeline.far and not recipe.generators:
            timeline, bands = sources.timeline(study, has_models=False)
        with timed("reading"), readers_of(registry):
            sources = sources.with_runs(timeline, until)
        return LoadedStudy(
            sources,
            timeline,
            bands,
            recipe,
            study.hierarchy,
            study.cleaning,
            segmenters,
            metrics=metrics,
            latencies=study.schedule.latencies if study.schedule else {},
            study=study,
            registry=registry,
        )


def metrics_of(study: Study, registry: Registry) -> list[Component[Metric]]:
    metrics = [registry.build("metric", spec, seed=study.seed) for spec in study.scores.metrics]
    for metric in metrics:
        if metric.capabilities.needs_quantiles and not study.intervals.quantiles:
            raise InputError(
                f'[scores] metrics: "{metric.entry.name}" needs quantiles. '
                "Ask for some, as in [intervals] quantiles = [0.1, 0.5, 0.9]."
            )
    return metrics


@contextmanager
def about(study: Study) -> Iterator[None]:
    """Put the study file's name before a message about one of its tables."""
    try:
        yield
    except InputError as error:
        if study.name and str(error).startswith("["):
            raise InputError(f"{study.name}: {error}") from None
        raise


def _keys(table: Any) -> dict[str, Any]:
    """A table's keys that have a value, with a placeholder for a frame."""
    values = attrs.asdict(table, recurse=False, filter=lambda _, value: value is not None)
    return {key: "<DataFrame>" if is_frame(value) else value for key, value in values.items()}
