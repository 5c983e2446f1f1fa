"""Oracles: the weights that would have done best, and the regret against them."""

from typing import Generic, Literal, TypeAlias, TypeVar, get_args

import attrs
import numpy as np
import pandas as pd

from hplug_core.errors import InputError, counted, listing, suggestion
from hplug_core.frames import as_pandas
from hplug_core.protocols import Array, Mask
from hplug_core.rules import hindsight, searches
from hplug_core.rules.experts import aligned, confidences, numeric, targets_for
from hplug_core.rules.losses import Loss, check_loss, loss_of
from hplug_core.rules.shifting import best_sequence
from hplug_core.runtime.notices import notify

OracleKind: TypeAlias = Literal["expert", "convex", "l1-ball", "linear", "shifting"]
Labelled = TypeVar("Labelled", pd.Series, pd.DataFrame)


@attrs.frozen(eq=False)
class Oracle(Generic[Labelled]):
    """Series for one target, and DataFrames for a hierarchy, over the steps that it covers."""

    weights: Labelled
    """By expert; for a hierarchy, a row per node and a column per base forecast."""
    forecasts: Labelled
    y: Labelled
    loss: Loss = "square"
    quantile: float = 0.5
    sequence: pd.Series | None = None
    """The shifting oracle's expert at each step. Its `weights` are their shares of the steps."""
    by_shifts: pd.Series | None = None
    """The shifting oracle's total loss, had it at most 0, 1, 2, ... shifts."""

    def losses(self, forecasts: Labelled | None = None) -> pd.Series:
        """Each step's loss, summed over nodes: the oracle's own, or that of other forecasts."""
        other = self.forecasts if forecasts is None else forecasts.reindex_like(self.y)
        losses = loss_of(self.loss, other.to_numpy(np.float64), self.y.to_numpy(), self.quantile)
        losses = losses.reshape(len(self.y), -1).sum(axis=1)
        if np.isnan(losses).all():
            raise InputError(
                "The forecasts cover none of the oracle's steps. Label them as y is labelled."
            )
        return pd.Series(losses, self.y.index, name="loss")

    def regret(self, forecasts: Labelled) -> pd.Series:
        """The running sum of their loss less the oracle's, over the steps that both cover."""
        return (self.losses(forecasts) - self.losses()).dropna().cumsum().rename("regret")


def oracle(
    experts: pd.DataFrame,
    y: pd.Series,
    kind: OracleKind = "convex",
    *,
    radius: float = 1.0,
    loss: Loss = "square",
    quantile: float = 0.5,
    shifts: int | None = None,
    awake: pd.DataFrame | None = None,
) -> Oracle[pd.Series]:
    """Find the best constant weights of a kind, or the best experts with at most `shifts` changes.

    A NaN expert sleeps, and `awake` gives confidences from 0 to 1. The signed kinds keep only the
    steps at which none sleeps.

    While an expert sleeps, by kind:

    - `expert`: the mean of those that are awake stands in for it.
    - `convex`: the weights are multiplied by `awake`, and scaled to sum to 1.
    - `shifting`: it cannot be chosen.
    - `l1-ball`, `linear`: the step is left out, with a notice.

    The solvers are exact, except in two cases. Under a loss of your own, constant mixtures come
    from a numerical search, which suits a convex loss. Over sleeping experts the convex oracle's
    problem is not convex, and it gives the best of up to ten local searches.

    >>> experts = pd.DataFrame({"low": [0.0, 4.0], "high": [4.0, 8.0]})
    >>> oracle(experts, pd.Series([1.0, 5.0])).weights.round(2).to_dict()
    {'low': 0.75, 'high': 0.25}
    """
    if kind not in get_args(OracleKind):
        raise InputError(f'kind "{kind}" is unknown. {suggestion(kind, get_args(OracleKind))}')
    check_loss(loss)
    if not radius > 0:
        raise InputError(f"radius must be above 0, not {radius}.")
    if not 0 < quantile < 1:
        raise InputError(f"quantile must lie between 0 and 1, not {quantile}.")
    if shifts is not None and not (isinstance(shifts, int | np.integer) and shifts >= 0):
        raise InputError(f"shifts must be a whole number, 0 or more, not {shifts!r}.")
    if shifts is not None and kind != "shifting":
        raise InputError(f'The {kind} oracle does not shift. Use the kind "shifting".')
    experts, y = aligned(experts, y)
    experts, awake = confidences(experts, awake)
    kept = _usable(experts, y, kind)
    x, trust, y = experts[kept].fillna(0).to_numpy(), awake[kept].to_numpy(), y[kept]
    sequence = by_shifts = None
    if kind == "shifting":
        losses = loss_of(loss, experts[kept].to_numpy(), y.to_numpy()[:, None], quantile)
        path, totals = best_sequence(np.where(trust > 0, losses, np.inf), shifts)
        best = np.bincount(path, minlength=x.shape[1]) / len(path)
        forecasts = x[np.arange(len(x)), path]
        sequence = pd.Series(list(experts.columns[path]), y.index, name="expert")
        by_shifts = pd.Series(totals, name="loss").rename_axis("shifts")
    else:
        best, forecasts = _constant(kind, x, trust, y.to_numpy(), radius, loss, quantile)
    return Oracle(
        weights=pd.Series(best, experts.columns, name=kind),
        forecasts=pd.Series(forecasts, y.index, name=kind),
        y=y,
        loss=loss,
        quantile=quantile,
        sequence=sequence,
        by_shifts=by_shifts,
    )


def _constant(
    kind: OracleKind, x: Array, awake: Array, y: Array, radius: float, loss: Loss, quantile: float
) -> tuple[Array, Array]:
    """The weights and their forecasts. `x` is 0 where an expert sleeps."""
    match kind:
        case "expert":
            mean = np.vecdot(searches.among_awake(np.ones(1), awake), x)
            x = awake * x + (1 - awake) * mean[:, None]
            best = hindsight.best_expert(x, y, loss, quantile)
        case "convex" if (awake < 1).any():
            ever = awake.any(axis=0)
            best = np.zeros(x.shape[1])
            best[ever] = searches.best_sleeping(x[:, ever], awake[:, ever], y, loss, quantile)
            return best, np.vecdot(searches.among_awake(best, awake), x)
        case "convex":
            best = hindsight.best_convex(x, y, loss, quantile)
        case "l1-ball":
            best = hindsight.best_in_ball(x, y, radius, loss, quantile)
        case _:
            best = hindsight.best_linear(x, y, loss, quantile)
    return best, x @ best


def _usable(experts: pd.DataFrame, y: pd.Series, kind: OracleKind) -> Mask:
    some = (experts.notna().any(axis=1) & y.notna()).to_numpy()
    if not some.any():
        raise InputError("An oracle needs a step with y and a forecast, and there is none.")
    if kind not in ("l1-ball", "linear"):
        return some
    complete = _complete(experts, y.to_frame())
    if dropped := (some & ~complete).sum():
        notify(f"The {kind} oracle leaves out {counted(dropped, 'step')} where an expert sleeps.")
    return complete


def coherent_oracle(
    base: pd.DataFrame, y: pd.DataFrame, summing: pd.DataFrame
) -> Oracle[pd.DataFrame]:
    """Find the best constant linear map from base forecasts to coherent ones, in square loss.

    `base` and `y` have a row per step, and `y` a column per node. `summing` has a row per node,
    named by its index or its ``unique_id`` column, and a column per leaf.
    """
    if isinstance(summing := as_pandas(summing), pd.DataFrame) and "unique_id" in summing:
        summing = summing.set_index("unique_id")
    base, summing = numeric(base, "base"), numeric(summing, "summing")
    y = targets_for(base, y)
    if unmatched := list(y.columns.symmetric_difference(summing.index, sort=False)):
        raise InputError(
            f"The columns of y and the rows of summing must name the same nodes, "
            f"but only one has {listing(unmatched)}."
        )
    if summing.isna().to_numpy().any():
        raise InputError("summing has NaN. Use 0 where a leaf is not under a node.")
    complete = _complete(base, y)
    base, y = base[complete], y[complete]
    best = hindsight.best_coherent(base.to_numpy(), y.to_numpy(), summing.loc[y.columns].to_numpy())
    weights = pd.DataFrame(best, y.columns, base.columns)
    return Oracle(weights, base @ weights.T, y)


def _complete(forecasts: pd.DataFrame, y: pd.DataFrame) -> Mask:
    complete = (forecasts.notna().all(axis=1) & y.notna().all(axis=1)).to_numpy()
    if not complete.any():
        raise InputError(
            "An oracle needs a step with y and every forecast, and there is none. "
            "Drop the columns that are most often NaN."
        )
    return complete
