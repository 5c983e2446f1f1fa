"""The protocols that plugins implement, and the data that they are handed.

A component is an immutable bag of parameters (attrs or dataclass). What it learns is plain data
that the core holds, which lets the core delay, calibrate, shard and save anybody's component.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import IO, TYPE_CHECKING, Any, Protocol, TypeAlias, TypeVar, runtime_checkable

import attrs
import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import pandas as pd

    from hplug_core.hierarchy import Hierarchy
    from hplug_core.rows import Features, Row, RowBlock

T = TypeVar("T")
Array: TypeAlias = NDArray[np.float64]
"""A NumPy array of float64."""
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]

State: TypeAlias = dict[str, NDArray[Any]]
"""What an aggregator has learned."""

Fitted: TypeAlias = dict[str, Any]
"""What a generator or reconciler has learned: arrays, JSON values, bytes, and lists or dicts of
them. An object with ``__bytes__`` is allowed too, and comes back from a saved state as bytes."""

Table: TypeAlias = Mapping[str, Array]
"""One node's variables by name, each of shape (steps,), in time order and with no NaN."""


@attrs.frozen(kw_only=True)
class Setting:
    """What a generator may know of the study when it chooses its variables."""

    step_seconds: float
    """The length of a step; a month counts as a twelfth of a mean year."""
    delay_seconds: float
    training_days: float
    short_lag: str
    """The shortest natural lag that the delay allows: ``"1d"`` under a delay of a day."""
    seasonal_lag: str
    """A whole number of weeks (of years, for weekly and monthly steps), beyond `short_lag`."""
    calendar: tuple[str, ...]
    """The calendar variables that mean something at this step and in this country."""
    weather: tuple[str, ...]
    """The weather's columns."""
    covariates: tuple[str, ...] = ()
    """The columns of the covariates."""
    past_only: tuple[str, ...] = ()
    """The weather and covariates that, like the load, are known only up to the cutoff."""
    scheduled: bool = False
    """Whether there is a schedule. Then the delay is the longest lead of the rows that the model
    is shown, and ``"load"`` is the last known load, which is fresher for most of them."""
    far: bool = False
    """Whether the model is for weeks or months ahead. The core then follows the level of the load,
    so it is for the model to know the seasons."""


@attrs.frozen(kw_only=True, eq=False)
class Population:
    """The meters to be segmented, sorted by id."""

    meters: tuple[str, ...]
    attributes: Mapping[str, Sequence[str]]
    """Each attribute's text for every meter, ``""`` where blank. ``"meter"`` holds the ids."""
    steps: int
    """The length of the training period."""
    load: Callable[[Indices], Array]
    """Reads the training load of the meters at these positions: (len(positions), steps), with
    gaps filled. A large population does not fit in memory, so ask for a part at a time."""
    _map: Callable[[Callable[[Population], Any]], Iterable[Any]] | None = None

    def map(self, function: Callable[[Population], T]) -> Iterable[T]:
        """Call a function on each run of consecutive meters, and give the results in order.

        On a cluster it runs where their load is, so it is pickled, and should return little.
        """
        return self._map(function) if self._map else [function(self)]


@runtime_checkable
class FeatureGenerator(Protocol):
    """Makes one node's base forecast from variables that the core computes for it.

    Optional methods: ``cross_fit(x, y) -> (fitted, forecasts)`` gives out-of-sample forecasts for
    the training rows; ``refit(fitted, x, y) -> fitted`` is a cheaper scheduled refit; and
    ``check_installed()`` raises, before any file is read, if fitting needs what is not there.
    ``predict_quantiles(fitted, x, levels)`` offers quantiles of its own: (steps, levels).

    When a state is opened, the optional class method ``check_saved(parameters)`` and the optional
    ``check_fitted(fitted)`` raise ValueError at what is unsafe to build or to use, and
    ``stale(fitted)`` says why a model must be fitted again, or gives None.
    """

    def variables(self, setting: Setting) -> Sequence[str]:
        """Name the variables to compute, such as ``"load(lag=7d)"`` or ``"temperature"``."""

    def fit(self, x: Table, y: Array) -> Fitted:
        """Learn the load `y`, of shape (steps,)."""

    def predict(self, fitted: Fitted, x: Table) -> Array:
        """Forecast each row from that row alone: (steps,)."""


@attrs.frozen(kw_only=True, eq=False)
class History:
    """All that one issue knows. Arrays are (nodes, steps), and end at the cutoff."""

    load: Array
    """With its gaps filled."""
    observed: Mask
    """False where too much of the load was filled in."""
    past: Mapping[str, Array]
    """The variables that were asked for. NaN where a lag reaches before the training period."""
    future: Mapping[str, Array]
    """Those of them that are known ahead, after the cutoff: (nodes, horizon)."""
    step_seconds: float


@runtime_checkable
class SequenceGenerator(Protocol):
    """Makes all nodes' base forecasts from their history, with no fitted state.

    Optional members: ``context``, the most steps of history that it reads (2,048 otherwise), or a
    length of time such as ``"56d"``; ``sleeps = True``, if it gives NaN where it has no forecast;
    ``check_installed()``, as for a `FeatureGenerator`; and ``pinned()``, which gives a copy with
    whatever could change later, such as a model's revision, written out. With
    ``forecast_with_quantiles(history, horizon, levels)`` it gives its forecast and quantiles of its
    own: (nodes, horizon) and (nodes, horizon, levels).
    """

    def variables(self, setting: Setting) -> Sequence[str]:
        """Name the variables to compute beside the load, if any."""

    def forecast(self, history: History, horizon: int) -> Array:
        """The load of this many steps after the cutoff: (nodes, horizon)."""


@runtime_checkable
class OnlineAggregator(Protocol):
    """Runs one independent learner per node.

    `x` is (1, features) when the nodes share their features, and (nodes, features) otherwise.

    Optional members: ``replay(state, x, y, ahead)``, a fast equal of `rules.replay.replay_plainly`;
    ``grid``, a class attribute that maps parameters to the values calibrated by default, the most
    cautious first; and ``regret_bound(x, y, comparator)``, which the conformance checks attack.
    ``check_state(state, nodes, features)`` raises ValueError at a saved state of the wrong shape.
    ``state_by_node`` and ``ignores_zero_rows`` make gaps in the load cheaper to skip.
    With ``sleeps = True``, a feature of a sleeping expert is NaN, and otherwise the others' mean.
    """

    def start(self, nodes: int, features: int) -> State:
        """The state before any observation."""

    def weights(self, state: State, x: Array) -> Array:
        """The weights to apply to `x`: (nodes, features). Leaves `state` untouched."""

    def update(self, state: State, x: Array, y: Array) -> None:
        """Learn from the targets `y`, of shape (nodes,). Changes `state` in place."""


@runtime_checkable
class JointAggregator(Protocol):
    """Runs one learner for all nodes, which sees the experts, the hierarchy and the time.

    Each row is predicted once, and one delay later it is learned once, both in time order. So
    `predict` may note in the state what `update` will need.

    Optional members: ``variables(setting)``, as for a generator; ``prepare(state, training)``,
    which sees the training period; ``look_back(training)``, which asks for `Row.past`; ``grid``;
    ``replay(state, rows, y, ahead)``, a fast equal of `update` on each of `rows` followed by
    `predict` on each of `ahead`; ``check_state(state, nodes, experts)``; and ``regret_bound``.
    """

    def start(self, hierarchy: Hierarchy, experts: Sequence[str], scale: Array) -> Fitted:
        """The state before any row. `scale` is each node's typical training error."""

    def predict(self, state: Fitted, row: Row) -> Array:
        """Each node's forecast, in the load's units: (nodes,)."""

    def update(self, state: Fitted, row: Row, y: Array) -> None:
        """Learn from the load `y`, (nodes,), NaN where unobserved. Changes `state` in place."""


@runtime_checkable
class FeatureMap(Protocol):
    """Turns rows into what an `OnlineAggregator` sees. ``[method] features`` names one.

    Optional members: ``variables``, ``prepare`` and ``look_back``, as for a `JointAggregator`;
    ``in_original_units(state, weights, node)``, for the report; and ``lifts = False``, which keeps
    a convex rule's weights on the simplex unless the study gives it a radius.
    """

    def start(self, hierarchy: Hierarchy, experts: Sequence[str], scale: Array) -> Fitted:
        """What it keeps. It learns nothing after training."""

    def features(self, state: Fitted, hierarchy: Hierarchy, rows: RowBlock) -> Features:
        """Each row's features, from that row and its past alone."""

    def names(self, hierarchy: Hierarchy, experts: Sequence[str]) -> Sequence[str]:
        """What the report calls each feature."""


@runtime_checkable
class QuantileLearner(Protocol):
    """Puts quantiles around the final forecast, `row.forecast`. ``[intervals] use`` names one.

    It is run as a `JointAggregator` is, and has the same optional members but for ``replay`` and
    ``regret_bound``. Candidates are calibrated on the pinball loss. It may also have
    ``spread(state, row)``, called after `predict`: each node's expected absolute error, by which
    paths and days are scaled. Otherwise that comes from its quartiles. With
    ``reads_quantiles = True``, `Row.quantiles` has those that the generators offer.
    """

    def start(
        self, hierarchy: Hierarchy, experts: Sequence[str], scale: Array, levels: Array
    ) -> Fitted:
        """`levels` ascend from above 0 to below 1, and include the intervals' bounds."""

    def predict(self, state: Fitted, row: Row) -> Array:
        """(nodes, levels), in the load's units. The core sorts any that cross."""

    def update(self, state: Fitted, row: Row, y: Array) -> None:
        """Learn from the load `y`, (nodes,), NaN where unobserved. Changes `state` in place."""


@runtime_checkable
class Reconciler(Protocol):
    """Makes forecasts add up.

    Optional method: ``update(fitted, hierarchy, observed, forecasts)`` changes `fitted` in place.
    One delay after a row was reconciled, it is given that row's load, NaN where unobserved, and
    the forecasts as they were before reconciling: (1, nodes) each.
    """

    def fit(self, hierarchy: Hierarchy, observed: Array, base: Array) -> Fitted:
        """Learn from training load and base forecasts: (steps, nodes), NaN where unknown."""

    def reconcile(self, fitted: Fitted, hierarchy: Hierarchy, forecasts: Array) -> Array:
        """Make each row of `forecasts` coherent, from that row alone: (steps, nodes)."""


@runtime_checkable
class Segmenter(Protocol):
    """Splits the meters into groups.

    Optional member: ``name``, which names its level in the outputs.
    """

    def segment(self, population: Population) -> Sequence[str]:
        """One label per meter."""


@runtime_checkable
class Reader(Protocol):
    """Turns a file that is not a plain table into one, which is then read like any other.

    It is built with no arguments and offered every file. Compressed files come unpacked.
    """

    def recognizes(self, start: bytes) -> bool:
        """Whether a file that starts with these bytes, at most 8,192, is in this format."""

    def read(self, stream: IO[bytes]) -> pd.DataFrame:
        """The file as a table, such as ``unique_id, ds, y``; Polars and Arrow tables serve too.

        Raises `InputError` if the file is faulty. If the format fixes the clock of stamps that
        have no zone, the frame's ``attrs["utc_offset"]`` is its seconds ahead of UTC.

        A format with several channels can say more in ``attrs``:

        - ``value``: the column that is the load, unless the study sets `value`. A file that lacks
          it is left out, with a notice.
        - ``register``: the column that takes its place with ``cumulative = true``.
        - ``units``: the unit of each column whose name does not state it, as ``{"y": "kWh"}``.
        - ``ids``: two columns, of short ids and of long ones. The long ones are used if different
          meters share a short one.
        """


class TableSource(Protocol):
    """Gives the table at a URL of its scheme, which is then read like any other.

    It is built with no arguments, and serves for any input of a study or a command.
    """

    def fetch(self, url: str) -> pd.DataFrame:
        """The table that the whole URL names, such as ``scheme://place#name``.

        Raises `InputError` if the URL is wrong. The frame's ``attrs`` count as a `Reader`'s do.
        """


class WeatherSource(Protocol):
    """A weather service, which ``[data] weather`` names in place of a file.

    Its tables are indexed by times in UTC. Their columns are floats with the usual names and
    units, and radiation is stamped by its interval's start. It raises `InputError` if it is down.
    """

    def places(self, meters: Array) -> Array:
        """The few places to ask about, from the meters' latitudes and longitudes: (count, 2)."""

    def weather(
        self, latitude: float, longitude: float, start: pd.Timestamp, end: pd.Timestamp
    ) -> pd.DataFrame:
        """What happened from `start` to `end`, both included."""

    def forecasts(
        self, latitude: float, longitude: float, issues: pd.DataFrame, is_current: bool
    ) -> pd.DataFrame:
        """Runs, with a column ``issued``, for each row of ``issued, start, end`` in `issues`.

        `is_current` says that the readings have not yet moved on from the last of the issues.
        """


def _read_only(values: NDArray[Any]) -> NDArray[Any]:
    view = values.view()
    view.flags.writeable = False
    return view


@attrs.frozen(kw_only=True, eq=False)
class Outcome:
    """One strategy's scored forecasts of one level's nodes, and the load that came.

    A row is one issue's forecast of one step. Rows are in the order of their issues, and then of
    their steps. The arrays are read-only, and load is NaN where it was not observed.
    """

    y: Array = attrs.field(converter=_read_only)
    """The load: (rows, nodes)."""
    forecast: Array = attrs.field(converter=_read_only)
    """(rows, nodes)."""
    quantiles: Array = attrs.field(converter=_read_only)
    """(rows, nodes, levels). Only the final forecast has any."""
    levels: Array = attrs.field(converter=_read_only)
    """The quantiles' levels, rising between 0 and 1: (levels,)."""
    history: Array = attrs.field(converter=_read_only)
    """The load from the start of training to the end of the evaluation: (steps, nodes)."""
    history_days: NDArray[np.datetime64] = attrs.field(converter=_read_only)
    """The local date of each step of `history`: (steps,)."""
    targets: Indices = attrs.field(converter=_read_only)
    """The step of `history` that each row forecasts: (rows,)."""
    cutoffs: Indices = attrs.field(converter=_read_only)
    """The last step of `history` that each row knew: (rows,)."""
    training_steps: int
    step_seconds: float

    @property
    def training(self) -> Array:
        """The training load: (training_steps, nodes)."""
        return self.history[: self.training_steps]

    @property
    def training_days(self) -> NDArray[np.datetime64]:
        """The local date of each step of `training`."""
        return self.history_days[: self.training_steps]

    @property
    def days(self) -> NDArray[np.datetime64]:
        """The local date that each row forecasts: (rows,)."""
        return self.history_days[self.targets]

    @property
    def day_numbers(self) -> Indices:
        """Groups the rows by local day: (rows,). A day that is forecast twice counts twice."""
        starts = (self.days[1:] != self.days[:-1]) | (np.diff(self.targets) <= 0)
        return np.cumsum(np.r_[False, starts])


@runtime_checkable
class Metric(Protocol):
    """Scores forecasts, and so adds columns to a backtest's scores.

    Optional member: ``needs_quantiles``. If it is true, only the final forecast is scored.
    """

    def score(self, outcome: Outcome) -> float | Mapping[str, float]:
        """One number for all the rows and nodes, or several by name. NaN if there is none."""
