"""One issue's forecasts from the far lane."""

import math

import attrs
import numpy as np

from hplug_core.conditions.foresight import Versions
from hplug_core.engine.context import Context
from hplug_core.engine.far.drift import ErrorHistory
from hplug_core.engine.far.lane import FarLane, as_seen, blend, naive_forecast
from hplug_core.engine.generators.fallback import fill_forecasts
from hplug_core.engine.generators.tasks import Past
from hplug_core.engine.generators.versions import predict_versions, reads_runs
from hplug_core.engine.reconciliation.stage import Reconciliation
from hplug_core.forecasts.levels import bound_shares
from hplug_core.forecasts.outputs import Issued, Outputs
from hplug_core.meters.node_load import NodeLoad
from hplug_core.protocols import Array, Indices, Mask
from hplug_core.time.lanes import Rows

SCENARIOS = 120
"""At least this many pairs of a member and a precedent give the quantiles."""


@attrs.frozen(eq=False)
class FarForecast:
    """An issue's far rows, and the two parts of how they could turn out otherwise."""

    issued: Issued
    members: Array  # (members, rows, nodes): how far the weather moves the forecast
    surprises: Array  # (precedents, rows, nodes): how far the models may miss, whatever the weather

    @property
    def count(self) -> int:
        """How many scenarios it takes to give each member the same share."""
        return math.ceil(SCENARIOS / len(self.members)) * len(self.members)

    def moves(self, count: int) -> Array:
        """(scenarios, rows, nodes). Scenario n follows member n, round and round."""
        numbers, members, precedents = np.arange(count), len(self.members), len(self.surprises)
        turns = numbers // math.lcm(members, precedents)
        chosen = (numbers + turns * (precedents // 2 + 1)) % precedents
        return np.asarray(self.members[numbers % members] + self.surprises[chosen])


@attrs.frozen(eq=False)
class FarIssue:
    """All that an issue's far forecasts are made from. They are large, so they are not kept."""

    context: Context
    lane: FarLane
    past: Past
    load: NodeLoad
    rows: Rows
    floored: Mask  # (nodes,)

    def forecast(self) -> FarForecast:
        context, rows = self.context, self.rows
        scale = self._scale()
        experts, members = self._experts_and_members()
        history = ErrorHistory.of(context.timeline, self.lane.errors, self.lane.stop)
        naive = experts[:, :, -1] * scale
        base = (blend(experts, self.lane.weights) * scale)[:, :, None]
        fill_forecasts(base, naive, context.hierarchy)
        benchmark = base[:, :, 0]
        levelled = benchmark + history.expected(rows.targets) * scale

        floored = np.broadcast_to(self.floored, benchmark.shape)
        reconciliation = Reconciliation(self.lane.reconciler)
        projection, forecast = reconciliation.at_once(
            context, benchmark, levelled, floored, scale == 0
        )
        shown = np.full(
            (*benchmark.shape, len(context.expert_names) * context.keeps_experts), np.nan
        )
        if context.keeps_experts:
            shown[:, :, : experts.shape[2] - 1] = experts[:, :, :-1] * scale[:, :, None]
        outside = [context.intake.outside_at(rows, None)] if context.intake.outside_runs else []
        unknown = np.full((*naive.shape, len(context.intake.models)), np.nan)
        steps = rows.targets - self.past.steps.start
        outputs = Outputs(
            y=np.where(self.load.known[steps], self.load.filled[steps], np.nan),
            benchmark=benchmark,
            bottom_up=context.hierarchy.bottom_up(benchmark),
            projection=projection,
            aggregation=levelled,
            forecast=forecast,
            margins=np.empty(0),
            quantiles=np.empty(0),
            spread=np.empty(0),
            choice=np.zeros(len(rows), np.intp),
            rivals=np.dstack([naive, *(outside or [unknown])]),
            experts=shown,
            floored=floored,
        )
        surprises = history.surprises(rows.targets)
        far = FarForecast(Issued(rows, outputs), members * scale, surprises * scale)
        outputs = _with_distribution(context, outputs, far.moves(far.count))
        return attrs.evolve(far, issued=Issued(rows, outputs))

    def _experts_and_members(self) -> tuple[Array, Array]:
        """The experts' means over the members, (rows, nodes, generators + 1), and `members`."""
        context, lane, rows = self.context, self.lane, self.rows
        foresight, seen = self.past.outlook.foresight, as_seen(context.timeline, rows.targets)
        count = 0
        if foresight.has_members and foresight.members_differ(rows[-1:])[0]:
            count = int(foresight.count_members(rows[-1:])[0])
        experts = np.full((len(rows), *lane.weights.shape), np.nan)
        experts[:, :, -1] = naive_forecast(self.past, rows.targets)
        members = np.zeros((len(rows), max(count, 1), context.hierarchy.size))
        epochs: Indices = np.zeros(len(rows), np.intp)
        for which, variables in enumerate(lane.models.variables):
            if not (variables and (lane.weights[:, which].any() or context.keeps_experts)):
                continue
            versions = Versions(members=range(count if reads_runs(self.past, variables) else 0))
            forecasts = predict_versions(
                context, lane.models, which, self.past, (seen, rows), epochs, versions
            )
            experts[:, :, which] = mean = forecasts.mean(axis=1)
            members += lane.weights[:, which] * np.nan_to_num(forecasts - mean[:, None])
        return experts, members.swapaxes(0, 1)

    def _scale(self) -> Array:
        """From the load as models see it to the load itself: (rows, nodes).

        Meters count as they do at the issue's last near step, which is as far as that is settled.
        """
        rows, load = self.rows, self.load
        last_near = attrs.evolve(rows[:1], targets=rows.targets[:1] - 1)
        scale = np.ones((len(rows), self.context.hierarchy.size))
        if (size := load.size_for(last_near, self.past.steps.start)) is not None:
            scale *= size
        return scale * load.gains.at(rows.targets, rows.cutoffs) if load.gains else scale


def _with_distribution(context: Context, outputs: Outputs, moves: Array) -> Outputs:
    recipe, forecast = context.recipe, outputs.forecast
    shares = np.r_[bound_shares(recipe.levels), recipe.quantiles]
    values = forecast + np.quantile(moves, shares, axis=0, method="weibull")
    np.maximum(values, 0, out=values, where=outputs.floored | recipe.nonnegative)
    bounds, quantiles = np.split(values.swapaxes(0, 1), [2 * len(recipe.levels)], axis=1)
    margins = [forecast[:, None] - bounds[:, ::2], bounds[:, 1::2] - forecast[:, None]]
    return attrs.evolve(
        outputs,
        margins=np.stack(margins, axis=1),
        quantiles=quantiles,
        spread=np.abs(moves).mean(axis=0),
    )
