"""What an engine is run with. None of it is learned, so none of it is in the engine."""

from collections import Counter

import attrs

from hplug_core.conditions.intake import Intake
from hplug_core.engine.cache import ForecastCache
from hplug_core.engine.recipe import Recipe, unique_names
from hplug_core.hierarchy import Hierarchy
from hplug_core.protocols import Array, Indices
from hplug_core.runtime.workers import Workers
from hplug_core.time.timeline import Timeline


@attrs.define(eq=False)
class Trace:
    """A view into a run: the forecasts that were replaced, and what one node's rule saw.

    The lists have an entry for each block of the lane with the shortest leads.
    """

    node: int
    replaced: Counter[str] = attrs.field(factory=Counter)
    """How many missing base forecasts each fallback gave."""
    steps: list[Indices] = attrs.field(factory=list)  # (rows,)
    weights: list[Array] = attrs.field(factory=list)  # (features,), at the block's end
    raw: list[Array] = attrs.field(factory=list)  # (rows, features)
    standardized: list[Array] = attrs.field(factory=list)
    targets: list[Array] = attrs.field(factory=list)  # (rows, 2): the load and the rule's target


@attrs.frozen(eq=False)
class Context:
    """The recipe, the hierarchy, the timeline and the workers, as every stage is given them."""

    recipe: Recipe
    hierarchy: Hierarchy
    timeline: Timeline
    intake: Intake
    """It has the weather's runs and the outside forecasts."""
    workers: Workers
    keeps_models: bool = True
    """False if the engine will not go on after this run, which saves their memory."""
    cache: ForecastCache | None = None
    """It holds forecasts and no models, so it is only for a run that keeps none."""
    trace: Trace | None = None
    keeps_experts: bool = False
    """Whether the outputs have each base forecast."""
    quantile_levels: tuple[float, ...] = ()
    """Those at which generators are asked for quantiles of their own."""
    compiled: bool = True
    """False if the run is too brief to repay loading a rule's compiled replay."""
    last_issue: int | None = None
    """When only forecasting, the time of the last issue that is wanted."""
    late_by: int = 0
    """When only forecasting, how many steps the readings end before that issue's cutoff."""
    of_early_feed: bool = False
    """Such a feed's lanes end with the rule. It has readings where the engine only forecasts."""

    @property
    def expert_names(self) -> list[str]:
        """Of the base forecasts, in their order: the generators', providers' and outside ones."""
        recipe = self.recipe
        names = unique_names([generator.entry.name for generator in recipe.all_generators])
        by_provider = names[: len(recipe.generators) or None]
        names += [f"{name}@{provider}" for name in by_provider for provider in self.intake.rivals]
        return unique_names([*names, *self.intake.models])

    @property
    def forecast_only(self) -> bool:
        """Whether nothing more will be observed."""
        return self.last_issue is not None and not self.of_early_feed
