"""One lane's base forecasts, and how they are made ready for its stages."""

import attrs
import numpy as np

from hplug_core.engine.context import Context
from hplug_core.engine.generators.fallback import fill_forecasts, mean_of_models
from hplug_core.engine.stage import Stretch
from hplug_core.meters.node_load import NodeLoad
from hplug_core.protocols import Array, Mask
from hplug_core.time.lanes import Band, Lane, Rows


@attrs.frozen(eq=False)
class TrainingRows:
    """What the models gave for a lane's training rows, before anything stood in for them."""

    mean: Array
    """(rows, nodes): of the models that have a forecast, and NaN where none has."""
    usable: Mask
    """(rows,): those that set the scales. They have a model's forecast; or a naive one, if no row
    has a model's, as when forecasts are given only for later."""
    unbroken_from: int
    """The step from which every row has a model's forecast."""


@attrs.frozen(eq=False)
class LaneForecasts:
    """The base forecasts of one lane's rows, and those that the final forecast is compared with."""

    band: Band
    lane: Lane
    rows: Rows
    base: Array  # (rows, nodes, models), NaN where a model has no forecast, until it is filled
    rivals: Array  # (rows, nodes, 1 + outside models): the naive forecast first; never filled

    def fill_training(self, context: Context, load: NodeLoad) -> TrainingRows:
        """Fill the rows of the training period, if there are any."""
        count = self.rows.before(context.timeline.training)
        targets, base = self.rows.targets[:count], self.base[:count]
        naive = self.rivals[:count, :, 0]
        mean = mean_of_models(base)
        if load.size is not None:  # A node with no meter has a forecast of zero, from no model.
            mean[load.size[targets] == 0] = np.nan
        modelled = np.asarray(~np.isnan(mean).all(axis=1))
        usable = modelled if modelled.any() else np.isnan(naive).sum(axis=1) == 0
        base[~usable] = 0
        fill_forecasts(base, naive, context.hierarchy)
        return TrainingRows(mean, usable, int(targets[~modelled].max(initial=-1)) + 1)

    def fill_online(self, context: Context) -> dict[str, int]:
        """Fill the later rows, and count the forecasts that each fallback gave."""
        online = slice(self.rows.before(context.timeline.training), None)
        return fill_forecasts(self.base[online], self.rivals[online, :, 0], context.hierarchy)

    def beside_load(self, load: NodeLoad, steps: range, errors: Array, usable: Mask) -> Stretch:
        """Also lay this lane's errors over `errors`, which hold those of the lanes before it.

        `usable` is as in `TrainingRows`.
        """
        positions = self.rows.targets - steps.start
        y = load.filled[positions]
        y[~load.known[positions]] = np.nan
        lane_errors = y - self.base.mean(axis=2)
        lane_errors[np.isnan(y)] = 0
        lane_errors[np.flatnonzero(~usable)] = 0
        errors[positions] = lane_errors
        empty = None
        if load.size is not None and not load.size.all():
            empty = load.size[positions] == 0
        return Stretch(self.lane, steps, self.rows, self.base, y, errors, empty)
