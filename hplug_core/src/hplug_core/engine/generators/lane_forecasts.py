"""One lane's base forecasts, made ready for its stages: with no gaps, and beside the load."""

import attrs
import numpy as np

from hplug_core.conditions.weather_runs import mean_of_known
from hplug_core.engine.context import Context
from hplug_core.engine.generators.fallback import fill_forecasts
from hplug_core.engine.generators.tasks import Past
from hplug_core.engine.stage import Stretch
from hplug_core.forecasts.members import MemberMoves
from hplug_core.meters.node_load import NodeLoad
from hplug_core.protocols import Array, Mask
from hplug_core.time.lanes import Band, Lane, Rows
from hplug_core.time.masks import as_slice


@attrs.frozen(eq=False)
class TrainingRows:
    """Which of a lane's training forecasts came from a model, and not from a fallback."""

    modelled: Mask  # (rows, nodes)
    usable: Mask
    """(rows,): those that set the scales. They have a model's forecast; or a naive one, if no row
    has a model's, as when forecasts are given only for later."""
    unbroken_from: int
    """The step from which every row has a model's forecast."""


@attrs.frozen(eq=False)
class LaneForecasts:
    """The base forecasts of one lane's rows. After the first run, none is a training row."""

    band: Band
    lane: Lane
    rows: Rows
    base: Array  # (rows, nodes, models), with no NaN
    asleep: Mask
    """Where `base` has a stand-in."""
    quantiles: Array  # (rows, nodes, models, levels)
    variables: dict[str, Array]
    """(rows, nodes) each: those that the stages' plugins ask for."""
    training: TrainingRows
    rivals: Array
    """(rows after training, nodes, 1 + outside models): the naive forecast, then the outside ones
    as they came."""
    replaced: dict[str, int]
    """How many of the forecasts after training each fallback gave."""
    members: Array | None
    """(last rows, members, nodes): how far each member of the weather moves the forecasts."""
    past: Past
    """What they were made from."""

    def member_moves(self, load: NodeLoad, steps: range) -> MemberMoves:
        """Of the rows from these steps on, at the meters' present scale."""
        assert self.members is not None
        rows = self.rows[self.rows.before(steps.start) :]
        moves = self.members[len(self.members) - len(rows) :]
        if load.gains:
            moves = moves * load.gains.at(rows.targets, rows.cutoffs)[:, None]
        return MemberMoves(rows, moves)

    def _disagreement(self) -> Array | None:
        if self.members is None:
            return None
        variance = np.full(self.base.shape[:2], np.nan)
        variance[-len(self.members) :] = mean_of_known(self.members**2, axis=1)
        return variance

    def beside_load(self, load: NodeLoad, steps: range, errors: Array) -> Stretch:
        """Also lay this lane's errors over `errors`, which hold those of the lanes before it."""
        positions = as_slice(self.rows.targets - steps.start)
        y = np.where(load.known[positions], load.filled[positions], np.nan)
        y = load.at_first_scale(y, self.rows.targets, self.rows.targets)
        lane_errors = y - self.base.mean(axis=2)
        lane_errors[np.isnan(y)] = 0
        lane_errors[np.flatnonzero(~self.training.usable)] = 0
        errors[positions] = lane_errors
        size = load.size_for(self.rows, steps.start)
        empty = None if size is None or size.all() else size == 0
        return Stretch(
            lane=self.lane,
            steps=steps,
            rows=self.rows,
            base=self.base,
            asleep=self.asleep,
            quantiles=self.quantiles,
            variables=self.variables,
            y=y,
            errors=errors,
            empty=empty,
            disagreement=self._disagreement(),
        )


def fill_training(
    context: Context, rows: Rows, base: Array, naive: Array, load: NodeLoad
) -> TrainingRows:
    """Fill the rows of the training period in place, if there are any."""
    count = rows.before(context.timeline.training)
    targets, base, naive = rows.targets[:count], base[:count], naive[:count]
    modelled = np.asarray(~np.isnan(base).all(axis=2))
    if load.size is not None:  # A node with no meter has a forecast of zero, from no model.
        modelled[load.size[targets] == 0] = False
    has_model = np.asarray(modelled.any(axis=1))
    usable = has_model if has_model.any() else np.isnan(naive).sum(axis=1) == 0
    base[~usable] = 0
    fill_forecasts(base, naive, context.hierarchy)
    return TrainingRows(modelled, usable, int(targets[~has_model].max(initial=-1)) + 1)
