"""MultiVAW: the forecaster of Vovk, Azoury and Warmuth, for a whole hierarchy at once."""

from collections.abc import Mapping, Sequence
from typing import ClassVar, Literal

import attrs
import numpy as np
from attrs.validators import gt, in_, optional
from numpy.typing import NDArray

from hplug_core import Array, Fitted, Hierarchy, InputError, Row

MOST_FEATURES = 2_000
MOST_CELLS = 20_000_000
"""Each candidate holds this many numbers at most, and rewrites them at every row."""


@attrs.frozen(kw_only=True)
class MultiVAW:
    """One regression of all the leaves on all the base forecasts, whose forecasts add up.

    With ``X = xᵀ ⊗ S``, it adds ``X A⁻¹ b`` to the projection of the forecast so far. Here
    ``A = Λ + Σ XᵀX`` counts the present row too, and ``b = Σ Xᵀy``, where y is that projection's
    error. x has every expert of every node, over the node's scale.

    A is never formed. Since ``XᵀX = x xᵀ ⊗ SᵀS``, the regression falls apart along the singular
    vectors of S into one NL-Ridge each, and those with the same penalty share their matrix.

    The forecast so far stands in for an expert that sleeps. An unobserved node is taken to have
    made no error, because leaving its row out of X would break the Kronecker product.

    - A row costs the square of the length of x: once under `"nodes"`, and once for each distinct
      singular value of S under `"leaves"`. More than 2,000 features, or 20 million cells in those
      matrices, are refused. With 135 features, each candidate takes about 0.3 ms a row under
      `"nodes"`, and 1.5 ms with 19 singular values, on one core.

    - Against any constant weights θ, the regret summed over the nodes is at most θᵀΛθ + Σ max ‖y‖²
      · ln det(I + Σ x xᵀ/μ). The sum is over the distinct singular values σ, with y's part along
      their vectors and μ = λ/σ². Under `"nodes"` it has one term, with μ = λ. The bound assumes no
      delay, one `penalty`, and no row that is partly observed.

    >>> hierarchy, _ = Hierarchy.from_labels({"region": ["North", "South"]})
    >>> rule, row = MultiVAW(penalty=4), Row(experts=np.array([[2.0], [1.0], [1.0]]))
    >>> state = rule.start(hierarchy, ["model"], scale=np.ones(3))
    >>> rule.update(state, row, np.array([4.0, 2.0, 2.0]))
    >>> rule.predict(state, row)
    array([2.9 , 1.45, 1.45])

    References:
        Hihat, Garrigos, Fermanian and Bussy (2024), Multivariate online linear regression for
        hierarchical forecasting.
    """

    grid: ClassVar[Mapping[str, Sequence[float]]] = {"penalty": (4.0**8, 4.0**6, 4.0**4, 4.0**2)}

    penalty: float | None = attrs.field(default=None, validator=optional(gt(0)))
    """λ. Calibrated in the loop, and 1 elsewhere, unless given."""
    penalize: Literal["leaves", "nodes"] = attrs.field(
        default="leaves", validator=in_(("leaves", "nodes"))
    )
    """Whose weights: ``Λ = λ I``, or ``Λ = λ I ⊗ SᵀS``, which is NL-Ridge and then a projection."""

    def start(self, hierarchy: Hierarchy, experts: Sequence[str], scale: Array) -> Fitted:
        features = hierarchy.size * len(experts)
        if features > MOST_FEATURES:
            raise InputError(
                f'"multi-vaw" regresses on every expert of every node, and takes {MOST_FEATURES:,} '
                f"in all, not {features:,} ({hierarchy.size:,} nodes with {len(experts)} each). "
                'Use fewer nodes, or "ridge" with [method] features = "own-history".'
            )
        basis, penalties, group = self._directions(hierarchy)
        if len(penalties) * features**2 > MOST_CELLS:
            raise InputError(
                f'"multi-vaw" would keep {len(penalties)} matrices of {features:,} by {features:,} '
                'for this hierarchy. Set penalize = "nodes", which keeps one, or use fewer nodes.'
            )
        return {
            "scale": scale.copy(),
            "basis": basis,
            "group": group,
            # Each group's L, with L Lᵀ = (penalty I + Σ x xᵀ)⁻¹, which so stays positive definite.
            "roots": np.eye(features) / np.sqrt(penalties)[:, None, None],
            "weights": np.zeros((hierarchy.leaves, features)),
        }

    def predict(self, state: Fitted, row: Row) -> Array:
        x, basis = _features(row, state["scale"]), state["basis"]
        leverage = ((x @ state["roots"]) ** 2).sum(axis=1)
        correction = state["weights"] @ x / (1 + leverage[state["group"]])
        return np.asarray(basis @ (row.forecast @ basis + correction))

    def update(self, state: Fitted, row: Row, y: Array) -> None:
        if np.isnan(y).all():
            return
        x, basis, roots = _features(row, state["scale"]), state["basis"], state["roots"]
        fit = basis @ (row.forecast @ basis + state["weights"] @ x)
        errors = np.where(np.isnan(y), 0, y - fit) @ basis

        # Recursive least squares, in Potter's square-root form.
        whitened = x @ roots
        variance = 1 + (whitened**2).sum(axis=1, keepdims=True)
        gains = (roots @ whitened[:, :, None])[:, :, 0] / variance
        state["weights"] += errors[:, None] * gains[state["group"]]
        for root, gain, step in zip(roots, gains, whitened / (1 + variance**-0.5), strict=True):
            root -= np.outer(gain, step)

    def regret_bound(
        self, hierarchy: Hierarchy, scale: Array, rows: Sequence[Row], y: Array, comparator: Array
    ) -> float | None:
        """``θᵀΛθ + Σ max ‖y‖² ln det(I + Σ x xᵀ / penalty)``, with a term for each group.

        θ is the least that gives the comparator's forecasts, and y is the part of the target along
        the group's directions. None if there is no such θ, or if a row is only partly observed.
        """
        learned = ~np.isnan(y).all(axis=1)
        if np.isnan(y[learned]).any():
            return None
        if not learned.any():
            return 0.0
        basis, penalties, group = self._directions(hierarchy)
        x = np.array([_features(row, scale) for row in rows])[learned]
        so_far = np.array([row.forecast for row in rows])[learned]
        y, comparator = y[learned], comparator[learned]

        weights = np.linalg.lstsq(x, (comparator - so_far) @ basis)[0]
        missed = (so_far @ basis + x @ weights) @ basis.T - comparator
        if not np.abs(missed).max() <= 1e-9 * np.abs([comparator, so_far]).max():
            return None
        squares = ((y - so_far) @ basis) ** 2
        largest = [squares[:, group == each].sum(axis=1).max() for each in range(len(penalties))]
        log_dets = np.log1p(np.linalg.svdvals(x) ** 2 / penalties[:, None]).sum(axis=1)
        return float(penalties[group] @ (weights**2).sum(axis=0) + log_dets @ largest)

    def _directions(self, hierarchy: Hierarchy) -> tuple[Array, Array, NDArray[np.intp]]:
        """An orthonormal basis of coherent values, the distinct penalties, and each column's."""
        basis, singular, _ = np.linalg.svd(hierarchy.summing.toarray(), full_matrices=False)
        penalty = 1.0 if self.penalty is None else self.penalty
        each = penalty / (singular**2 if self.penalize == "leaves" else np.ones_like(singular))
        is_new = np.r_[True, each[1:] > each[:-1] * (1 + 1e-10)]
        return np.ascontiguousarray(basis), each[is_new], np.cumsum(is_new) - 1


def _features(row: Row, scale: Array) -> Array:
    experts = np.where(np.isnan(row.experts), row.forecast[:, None], row.experts)
    return np.ravel(experts / np.where(scale > 0, scale, 1)[:, None])
