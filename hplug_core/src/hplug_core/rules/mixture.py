"""Mixing experts for a single series, with no hierarchy or study."""

import numbers
import os
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pandas as pd

from hplug_core.errors import InputError
from hplug_core.protocols import OnlineAggregator
from hplug_core.rules import saving
from hplug_core.rules.contest import Contest
from hplug_core.rules.experts import aligned, confidences, extended
from hplug_core.rules.grids import SettingGrid, settings_of
from hplug_core.rules.losses import Loss, loss_of
from hplug_core.rules.oracles import Oracle, OracleKind, oracle
from hplug_core.rules.tracks import SeriesRows
from hplug_core.runtime.notices import notify


@attrs.frozen(kw_only=True, eq=False)
class Mixture:
    """What `mix` did at each step, on the experts' sorted index."""

    forecasts: pd.Series
    weights: pd.DataFrame
    """A column per expert: 0 while it sleeps, and NaN when all do."""
    next_weights: pd.Series
    """For the step after the last, with every expert awake."""
    calibration: pd.DataFrame
    """The value in use at each step, with a column per calibrated parameter."""
    experts: pd.DataFrame = attrs.field(repr=False)
    y: pd.Series = attrs.field(repr=False)
    loss: Loss
    quantile: float
    awake: pd.DataFrame = attrs.field(repr=False)
    """How far each expert is awake, from 0 to 1."""
    _contest: Contest | None = attrs.field(default=None, repr=False)

    @awake.default
    def _awake_where_given(self) -> pd.DataFrame:
        return self.experts.notna().astype(np.float64)

    def update(
        self,
        experts: pd.DataFrame | None = None,
        y: pd.Series | None = None,
        *,
        awake: pd.DataFrame | None = None,
    ) -> "Mixture":
        """A new mixture, equal to that of all the rows at once, without running the old ones.

        `y` may also be for earlier rows. One that comes out of order, or revises another, has
        everything run again.
        """
        contest = self._resumable()
        experts, y, awake = extended(self.experts, self.y, self.awake, experts, y, awake)
        before = pd.concat([self.experts, self.y, self.awake], axis=1).head(contest.settled)
        after = pd.concat([experts, y, awake], axis=1).head(contest.settled)
        if not before.equals(after):
            contest = attrs.evolve(contest, tracks=[])
        return _mixed(contest, experts, y, awake, self.weights)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the rows and all that was learned to one file."""
        tables = {"experts": self.experts, "awake": self.awake, "weights": self.weights}
        saving.save(Path(path), self._resumable(), self.y, tables)

    @staticmethod
    def load(
        path: str | os.PathLike[str], *, rule: type | None = None, **functions: Any
    ) -> "Mixture":
        """Open a saved mixture.

        A file holds no code. Give again the class of a `rule` that no plugin offers, and any
        parameter that was a function, such as `loss`.
        """
        contest, y, tables = saving.load(Path(path), rule, functions)
        return _mixed(contest, tables["experts"], y, tables["awake"], tables["weights"])

    def oracle(
        self, kind: OracleKind = "convex", *, radius: float = 1.0, shifts: int | None = None
    ) -> Oracle[pd.Series]:
        """The best weights in hindsight, under the rule's own loss."""
        return oracle(
            self.experts,
            self.y,
            kind,
            radius=radius,
            loss=self.loss,
            quantile=self.quantile,
            shifts=shifts,
            awake=self.awake,
        )

    def regret(
        self, kind: OracleKind = "convex", *, radius: float = 1.0, shifts: int | None = None
    ) -> pd.Series:
        """The cumulative regret against that oracle."""
        return self.oracle(kind, radius=radius, shifts=shifts).regret(self.forecasts)

    def expert_regrets(self) -> pd.DataFrame:
        """The cumulative regret against each expert, counting each step as far as it is awake."""
        y = self.y.to_numpy()[:, None]
        mixture_losses = loss_of(self.loss, self.forecasts.to_numpy()[:, None], y, self.quantile)
        expert_losses = loss_of(self.loss, self.experts.to_numpy(), y, self.quantile)
        regrets = np.nancumsum(self.awake.to_numpy() * (mixture_losses - expert_losses), axis=0)
        return pd.DataFrame(regrets, self.y.index, self.experts.columns)

    def _resumable(self) -> Contest:
        if self._contest is None:
            raise InputError("This Mixture holds no rule. Make one with mix().")
        return self._contest


def mix(
    experts: pd.DataFrame,
    y: pd.Series,
    rule: str | type | OnlineAggregator = "ml-pol",
    *,
    delay: int = 1,
    awake: pd.DataFrame | None = None,
    extend: bool = False,
    **parameters: Any,
) -> Mixture:
    """Forecast `y` online from the columns of `experts`, which are aligned with it by index.

    Each row is forecast from what was observed `delay` or more rows before it. A NaN expert
    sleeps, `awake` gives confidences from 0 to 1, and a missing `y` teaches nothing.

    `parameters` go to the rule: a list of numbers is calibrated online, `prior` may be keyed by
    expert, and there is no lift without a `radius`. The rule's own grid grows wherever the best
    value is on its edge, and with `extend`, so do such lists.

    A grid grows by at most one value a step and 40 in all, by the ratio of the two values at that
    end, and each new value is run over the past rows. The ridges' default penalties are multiplied
    by the mean square of the first row of experts that is not all zero. A value that is given is
    used as it is.
    """
    if isinstance(delay, bool) or not isinstance(delay, numbers.Integral) or delay < 1:
        raise InputError(f"delay must be a whole number of rows, at least 1, not {delay!r}.")
    experts, y = aligned(experts, y)
    experts, awake = confidences(experts, awake)
    contest = Contest(SettingGrid.of(rule, parameters, experts.columns, extend), int(delay))
    return _mixed(contest, experts, y, awake, experts.iloc[:0])


def _mixed(
    contest: Contest, experts: pd.DataFrame, y: pd.Series, awake: pd.DataFrame, past: pd.DataFrame
) -> Mixture:
    """`past` has the weights of the rows that the contest has settled."""
    # A last row of zeros, in which every expert is awake, draws out the next step's weights.
    x = np.vstack([experts, np.zeros(experts.shape[1])])
    x.flags.writeable = False
    rows = SeriesRows(
        x, np.append(y, np.nan), np.vstack([awake, np.ones(x.shape[1])]), contest.delay
    )
    kept = past.to_numpy()[: contest.settled]
    contest, choices, forecasts, weights = contest.run(rows)
    settings = settings_of([track.rule for track in contest.tracks])
    _notify_edges(settings.drop(columns=contest.grid.grows), choices[-1])
    return Mixture(
        forecasts=pd.Series(forecasts[:-1], y.index, name="forecast"),
        weights=pd.DataFrame(np.vstack([kept, weights[:-1]]), y.index, experts.columns),
        next_weights=pd.Series(weights[-1], experts.columns, name="weight"),
        calibration=settings.iloc[choices[:-1]].set_axis(y.index),
        experts=experts,
        y=y,
        loss=contest.grid.rules[0].capabilities.loss,
        quantile=contest.grid.rules[0].capabilities.quantile,
        awake=awake,
        contest=contest,
    )


def _notify_edges(settings: pd.DataFrame, choice: int) -> None:
    for name, values in settings.select_dtypes("number").items():
        if values.nunique() > 2 and (value := values.iloc[choice]) in (values.min(), values.max()):
            notify(f"{name} ended at {value:g}, the edge of its grid. A wider list may do better.")
