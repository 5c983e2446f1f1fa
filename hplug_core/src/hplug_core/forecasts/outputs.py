"""What the loop gives for a run of steps."""

from collections.abc import Callable, Sequence
from typing import Self

import attrs
import numpy as np

from hplug_core.forecasts.days import Curves, Days
from hplug_core.forecasts.members import MemberMoves
from hplug_core.forecasts.precedents import Finder
from hplug_core.protocols import Array, Indices, Mask
from hplug_core.time.grid import Grid
from hplug_core.time.lanes import Rows
from hplug_core.time.schedule import last_known

STRATEGIES = ("benchmark", "bottom_up", "projection", "aggregation", "forecast")


@attrs.frozen(eq=False)
class Outputs:
    """Every strategy's forecasts of some rows, with the load and the uncertainty."""

    y: Array  # (steps, nodes), NaN where unobserved
    benchmark: Array  # each strategy is (steps, nodes)
    bottom_up: Array
    projection: Array
    aggregation: Array
    forecast: Array
    margins: Array  # (steps, 2, levels, nodes): from the forecast down and up to the bounds
    quantiles: Array  # (steps, quantiles, nodes)
    spread: Array  # (steps, nodes): the expected absolute error; (steps, 0) if nothing needs it
    choice: Indices  # (steps,): the calibrated candidate
    rivals: Array = attrs.field()
    """(steps, nodes, rivals): the seasonal naive forecast, then the outside ones as they came."""
    experts: Array = attrs.field()
    """(steps, nodes, experts): the base forecasts, NaN where asleep, if they were asked for."""
    floored: Mask = attrs.field()
    """(steps, nodes): where the issue knew of no negative load, and so forecasts none."""

    @floored.default
    def _nowhere(self) -> Mask:
        return np.zeros(self.y.shape, dtype=bool)

    @rivals.default
    @experts.default
    def _none_for_each_node(self) -> Array:
        return np.empty((*self.y.shape, 0))

    @classmethod
    def empty(cls, shape: tuple[int, ...], levels: int, quantiles: int, spread: bool) -> Self:
        """Room for this many (rows, nodes), with no rivals."""
        rows, nodes = shape
        return cls(
            y=np.empty(shape),
            **{strategy: np.empty(shape) for strategy in STRATEGIES},
            margins=np.empty((rows, 2, levels, nodes)),
            quantiles=np.empty((rows, quantiles, nodes)),
            spread=np.empty((rows, nodes if spread else 0)),
            choice=np.zeros(rows, dtype=np.intp),
            floored=np.zeros(shape, dtype=bool),
        )

    @staticmethod
    def join(parts: Sequence["Outputs"]) -> "Outputs":
        columns = zip(*(attrs.astuple(part, recurse=False) for part in parts), strict=True)
        return parts[0] if len(parts) == 1 else Outputs(*map(np.concatenate, columns))

    def __getitem__(self, rows: slice | Indices | Mask) -> "Outputs":
        return Outputs(*(values[rows] for values in attrs.astuple(self, recurse=False)))

    def __setitem__(self, rows: slice, part: "Outputs") -> None:
        for name in attrs.fields_dict(Outputs):
            getattr(self, name)[rows] = getattr(part, name)

    @property
    def naive(self) -> Array:
        return self.rivals[:, :, 0]

    @property
    def covered(self) -> Mask:
        """(steps, levels, nodes): whether the observation fell in the interval."""
        error = (self.y - self.forecast)[:, None]
        return (-error <= self.margins[:, 0]) & (error <= self.margins[:, 1])

    def bounds(self, level: int) -> tuple[Array, Array]:
        """The lower and upper bounds of the interval at this position among the levels."""
        return self.forecast - self.margins[:, 0, level], self.forecast + self.margins[:, 1, level]


@attrs.frozen(eq=False)
class Wholes:
    """What goes with the forecasts of some steps: their days, and what their paths are made of."""

    days: Days | None
    finder: Finder
    members: MemberMoves | None = None
    far: Callable[[int, int], Array] | None = None
    """From an issue's time and a count to that many scenarios of its far rows, less the forecast:
    (scenarios, rows, nodes)."""
    weeks: Days | None = None
    months: Days | None = None


@attrs.frozen(eq=False)
class Issued:
    """Forecasts with their rows, in the order of their issues, and then of their steps."""

    rows: Rows
    outputs: Outputs
    wholes: Wholes | None = None
    """Of all the issues that these rows were taken from."""
    latencies: Indices | None = None
    """(nodes,), in seconds, if they differ. The rows' cutoffs are then those of the longest."""

    @property
    def curves(self) -> Curves:
        outputs = self.outputs
        return Curves(self.rows, outputs.y, outputs.forecast, outputs.spread, outputs.floored)

    @staticmethod
    def join(lanes: Sequence["Issued"]) -> "Issued":
        if len(lanes) == 1:
            return lanes[0]
        rows = Rows.join([lane.rows for lane in lanes])
        whole = Issued(rows, Outputs.join([lane.outputs for lane in lanes]))
        return whole[np.lexsort((rows.targets, rows.issued))]

    def __getitem__(self, which: slice | Indices | Mask) -> "Issued":
        return attrs.evolve(self, rows=self.rows[which], outputs=self.outputs[which])

    def cutoffs_by_node(self, rows: Rows, grid: Grid) -> Indices:
        """(nodes, rows): the last step at which these rows' issues knew the whole of each node."""
        if self.latencies is None:
            return np.broadcast_to(rows.cutoffs, (self.outputs.y.shape[1], len(rows)))
        latencies, which = np.unique(self.latencies, return_inverse=True)
        return last_known(grid, rows.issued, latencies[:, None])[which]

    def latest(self, among: Mask) -> "Issued":
        """For each step, the last of these forecasts that was issued."""
        return self[self.latest_rows(among)]

    def latest_rows(self, among: Mask) -> Indices:
        rows = np.flatnonzero(among)[::-1]
        return rows[np.unique(self.rows.targets[rows], return_index=True)[1]]
