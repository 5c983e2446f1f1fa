"""CRPS learning: Bernstein online aggregation for each quantile, smoothed across quantiles."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import attrs
import numpy as np
from attrs.validators import ge, optional

from hplug_core import Array, Fitted, Hierarchy, Row, Training

WIDTHS = np.array([0.5, 1.0, 2.0])
"""The final forecast is an expert once with each of these multiples of its training errors."""


@attrs.frozen(kw_only=True)
class CRPSLearning:
    """Mixes the experts' quantiles, with weights for each node and level that follow BOA.

    An expert's quantiles are its own if it offers any, and otherwise its forecast plus the
    quantiles of its training errors. With q the mixed quantile and g the slope of the pinball loss
    there, expert k's regret is ``r = g (q - q_k)``, and

        η = min(1 / (2 max |r|), sqrt(log K / Σ r²)),   R += r - η r²,   w ∝ η exp(η R).

    The weights are then smoothed across the levels by ``(I + smoothing DᵀD)⁻¹``, where D takes
    first differences. The pinball losses over all levels add up to the CRPS.

    References:
        Berrisch and Ziel (2023), CRPS learning. Journal of Econometrics 237(2).
        Wintenberger (2017), Optimal learning with Bernstein online aggregation.
    """

    grid: ClassVar[Mapping[str, Sequence[float]]] = {"smoothing": (16.0, 1.0, 0.0)}
    reads_quantiles: ClassVar[bool] = True

    smoothing: float | None = attrs.field(default=None, validator=optional(ge(0)))
    """0 leaves each level to itself. Calibrated in a study, and 0 elsewhere, unless given."""

    def start(
        self, hierarchy: Hierarchy, experts: Sequence[str], scale: Array, levels: Array
    ) -> Fitted:
        differences = np.diff(np.eye(len(levels)), axis=0)
        penalty = (self.smoothing or 0) * differences.T @ differences
        shape = len(scale), len(experts) + len(WIDTHS), len(levels)
        return {
            "levels": levels,
            "smoother": np.linalg.inv(np.eye(len(levels)) + penalty),
            "offsets": np.zeros(shape),
            "corrected": np.zeros(shape),
            "squares": np.zeros(shape),
            "largest": np.zeros(shape),
            "issued": [],
        }

    def prepare(self, state: Fitted, training: Training) -> None:
        """The quantiles of each expert's training errors, and of their mean's."""
        rows = training.rows
        errors = training.y[:, :, None] - np.dstack([rows.filled, rows.forecast])
        errors[:, np.isnan(errors).all(axis=0)] = 0
        offsets = np.moveaxis(np.nanquantile(errors, state["levels"], axis=0), 0, 2)
        state["offsets"] = np.hstack([offsets[:, :-1], offsets[:, -1:] * WIDTHS[:, None]])

    def predict(self, state: Fitted, row: Row) -> Array:
        experts = _quantiles(state, row)
        weights = np.where(np.isnan(experts), 0, _weights(state) @ state["smoother"].T)
        mixed = np.nansum(weights * experts, axis=1) / weights.sum(axis=1)
        state["issued"].append(mixed)
        return np.asarray(mixed)

    def update(self, state: Fitted, row: Row, y: Array) -> None:
        mixed = state["issued"].pop(0)
        slope = np.where(np.isnan(y)[:, None], 0, (y[:, None] < mixed) - state["levels"])
        regrets = np.nan_to_num(slope[:, None] * (mixed[:, None] - _quantiles(state, row)))
        state["largest"] = np.maximum(state["largest"], np.abs(regrets))
        state["squares"] = state["squares"] + regrets**2
        state["corrected"] = state["corrected"] + regrets - _rates(state) * regrets**2


def _quantiles(state: Fitted, row: Row) -> Array:
    """(nodes, experts, levels), NaN where an expert is asleep."""
    points = np.column_stack([row.experts, *[row.forecast] * len(WIDTHS)])
    quantiles = points[:, :, None] + state["offsets"]
    if row.quantiles.size:
        offered = ~np.isnan(row.quantiles)
        quantiles[:, : -len(WIDTHS)][offered] = row.quantiles[offered]
    return np.asarray(quantiles)


def _rates(state: Fitted) -> Array:
    """An expert with no regret yet takes the largest rate of the others, or 1 if none has any."""
    with np.errstate(divide="ignore"):
        by_variance = np.sqrt(np.log(state["squares"].shape[1]) / state["squares"])
        rates = np.minimum(1 / (2 * state["largest"]), by_variance)
    known = np.isfinite(rates)
    largest = rates.max(axis=1, keepdims=True, where=known, initial=0)
    return np.where(known, rates, np.where(largest > 0, largest, 1))


def _weights(state: Fitted) -> Array:
    """None is quite 0, so that the experts that are awake always have some."""
    rates = _rates(state)
    exponents = rates * state["corrected"] + np.log(rates)
    weights = np.exp((exponents - exponents.max(axis=1, keepdims=True)).clip(-500))
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))
