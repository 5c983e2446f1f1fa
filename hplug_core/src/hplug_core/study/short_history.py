"""Forecasting from a history that is too short for some of the recipe's models."""

from collections.abc import Sequence
from typing import Any

import attrs

from hplug_core.conditions.offer import Offer
from hplug_core.conditions.variables import describe_setting
from hplug_core.engine.generators.requests import ShortHistoryError, request_variables
from hplug_core.engine.recipe import Recipe
from hplug_core.errors import REFIT, listing
from hplug_core.plugins.component import Component
from hplug_core.runtime.notices import muted, notify
from hplug_core.study.sources import Sources
from hplug_core.time.lanes import Band
from hplug_core.time.timeline import Timeline


def without_unfit_generators(
    recipe: Recipe, sources: Sources, timeline: Timeline, bands: Sequence[Band]
) -> Recipe:
    """Leave out the generators that need more training, if a sequence generator can stand in.

    Refits learn from a window as long as the training period, so only a new fit brings them back.
    """
    if not (recipe.sequences and recipe.generators):
        return recipe
    with muted():
        offer = Offer.of(sources.tables, sources.known_ahead, timeline)
        unfit = [
            generator
            for generator in recipe.generators
            if any(_needs_more(generator, offer, timeline, band) for band in bands)
        ]
    if unfit:
        names = list(dict.fromkeys(generator.entry.name for generator in unfit))
        notify(
            f"{timeline.grid.step * timeline.training} of training is too short for "
            f"{listing(names)}, so the other models forecast alone. Once there is more history, "
            f"{REFIT} brings them back."
        )
    return recipe.with_generators([part for part in recipe.all_generators if part not in unfit])


def _needs_more(generator: Component[Any], offer: Offer, timeline: Timeline, band: Band) -> bool:
    timeline = attrs.evolve(timeline, delay=band.delay)
    setting = describe_setting(timeline, offer.weather, offer.covariates, offer.past_only)
    try:
        request_variables(generator, setting, timeline)
    except ShortHistoryError:
        return True
    return False
