"""What a component that sees whole rows is handed: experts, variables, the time and the past."""

from collections.abc import Iterator, Mapping

import attrs
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

ROUNDING = 1e-12
"""An error this far below a node's largest forecast is no error."""


@attrs.frozen(kw_only=True, eq=False)
class Row:
    """One step of one lane, as its issue knew it. Its arrays must not be written to."""

    experts: Array
    """(nodes, experts): the base forecasts, in the load's units. NaN where one is asleep."""
    variables: Mapping[str, Array] = attrs.field(factory=dict)
    """(nodes,) each: what ``variables()`` asked for. NaN where a lag reaches before training."""
    slot: int = 0
    """The step of the local day."""
    lead: float = 0.0
    """The hours since the cutoff."""
    steps_ahead: int = 1
    """The same in steps."""
    forecast: Array = attrs.field()
    """(nodes,): the forecast so far, never NaN. For a rule it is the experts' mean, moved by any
    shift that is followed. For a quantile learner it is the final forecast."""
    past: Mapping[str, Array] = attrs.field(factory=dict)
    """(steps, nodes) each, ending at the cutoff: what ``look_back()`` asked for. ``"errors"`` has
    the load less `forecast`, and 0 where unobserved. ``"means"`` has the experts' mean, and NaN
    at a step that the lane does not forecast."""
    quantiles: Array = attrs.field()
    """(nodes, experts, levels): the experts' own quantiles, for a quantile learner with
    ``reads_quantiles = True``. NaN for an expert that offers none."""

    @quantiles.default
    def _no_quantiles(self) -> Array:
        return np.empty((*self.experts.shape, 0))

    @forecast.default
    def _mean_of_experts(self) -> Array:
        return np.asarray(np.nanmean(self.experts, axis=1))


@attrs.frozen(kw_only=True, eq=False)
class RowBlock:
    """Consecutive rows of a lane as arrays, for formulas that take many at once.

    Iterating gives each `Row`. A row must not read `past` beyond its own cutoff.
    """

    filled: Array
    """(rows, nodes, experts): the experts, with a stand-in for each that is asleep."""
    asleep: NDArray[np.bool_]
    forecast: Array  # (rows, nodes)
    variables: Mapping[str, Array]  # (rows, nodes) each
    slots: NDArray[np.intp]
    leads: Array
    steps_ahead: NDArray[np.intp]
    cutoffs: NDArray[np.intp]
    """Each row's place in the arrays of `past`. They are negative: -1 is the latest step."""
    past: Mapping[str, Array]
    look_back: Mapping[str, int]
    """How many steps of each array of `past` a `Row` has."""
    quantiles: Array = attrs.field()  # (rows, nodes, experts, levels)

    @quantiles.default
    def _no_quantiles(self) -> Array:
        return np.empty((*self.filled.shape, 0))

    def __len__(self) -> int:
        return len(self.cutoffs)

    def __getitem__(self, rows: slice) -> "RowBlock":
        return RowBlock(
            filled=self.filled[rows],
            asleep=self.asleep[rows],
            forecast=self.forecast[rows],
            variables={name: values[rows] for name, values in self.variables.items()},
            slots=self.slots[rows],
            leads=self.leads[rows],
            steps_ahead=self.steps_ahead[rows],
            cutoffs=self.cutoffs[rows],
            past=self.past,
            look_back=self.look_back,
            quantiles=self.quantiles[rows],
        )

    def __iter__(self) -> Iterator[Row]:
        experts = self.experts
        for row, cutoff in enumerate(self.cutoffs.tolist()):
            yield Row(
                experts=experts[row],
                variables={name: values[row] for name, values in self.variables.items()},
                slot=int(self.slots[row]),
                lead=float(self.leads[row]),
                steps_ahead=int(self.steps_ahead[row]),
                forecast=self.forecast[row],
                quantiles=self.quantiles[row],
                past={
                    name: self.past[name][cutoff + 1 - steps : cutoff + 1 or None]
                    for name, steps in self.look_back.items()
                },
            )

    @property
    def experts(self) -> Array:
        """(rows, nodes, experts), NaN where one is asleep."""
        experts = np.where(self.asleep, np.nan, self.filled)
        experts.flags.writeable = False
        return experts

    @property
    def targets(self) -> NDArray[np.intp]:
        """Each row's own step, counted as `cutoffs` are."""
        return self.cutoffs + self.steps_ahead


@attrs.frozen(kw_only=True, eq=False)
class Training:
    """A lane's training period, and the lengths of time that suit it. Lengths are in steps."""

    rows: RowBlock
    """Their `forecast` is the experts' mean, and their ``past["errors"]`` has every step."""
    y: Array
    """(rows, nodes): the load. NaN where it is unobserved, or the row is not `usable`."""
    usable: NDArray[np.bool_]
    """(rows,): those that have real forecasts. The first lack the lags that models need."""
    step_seconds: float
    day: int
    """The slots in a day: 1 for steps of a day or more."""
    window: int
    """What "recent" means: a day, and at least three steps."""
    season: int
    """A week; a year, for steps longer than a day."""
    short_lag: int
    """The fewest whole days that span the lane's longest lead."""
    seasonal_lag: int
    """The fewest whole seasons that exceed that."""
    rows_per_day: int
    """0 for a lane that has rows only when the clocks change. It trains on another's rows."""
    scheduled: bool
    intervals: tuple[float, ...]
    """The levels of the intervals that the study asks for, in percent."""
    quantiles: tuple[float, ...]

    def errors(self) -> Array:
        """(rows, nodes): the load less the forecast; 0 where unobserved, or mere rounding."""
        errors = self.y - self.rows.forecast
        rounding = ROUNDING * np.abs(self.rows.forecast).max(axis=0, initial=0)
        errors[~(np.abs(errors) > rounding)] = 0
        return errors

    def scale(self) -> Array:
        """(nodes,): the root mean squared error."""
        count = np.maximum((~np.isnan(self.y)).sum(axis=0), 1)
        scale = np.sqrt((self.errors() ** 2).sum(axis=0) / count)
        # A node that was dead in training must be able to learn once it wakes.
        scale[scale == 0] = scale[scale > 0].min() if scale.any() else 0
        return np.asarray(scale)


@attrs.frozen(kw_only=True, eq=False)
class Features:
    """What a rule sees of some rows. With weights w, the forecast is ``offset + scale * w·x``."""

    x: Array
    """(rows, nodes, features), or (rows, 1, features) if the nodes share them. NaN is asleep."""
    offset: Array  # (rows, nodes)
    scale: Array  # (rows, nodes)
    largest_target: float = np.inf
    """The rule learns ``(y - offset) / scale``, cut to this size."""
    raw: Array | None = None
    """The features in the load's units, for the report, if they are not ``scale * x``."""
