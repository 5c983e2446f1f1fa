"""NL-Ridge: the non-linear ridge regression of Vovk, and of Azoury and Warmuth."""

import math
from collections.abc import Mapping, Sequence
from typing import ClassVar

import attrs
import numpy as np
from attrs.validators import gt, optional

from hplug_aggregators.dispatch import compiled
from hplug_aggregators.linear import check_system
from hplug_aggregators.ridge import Ridge
from hplug_core import Array, State


@attrs.frozen(kw_only=True)
class NLRidge:
    """Ridge regression that counts the present features too, as if their target were 0.

    The weights are ``A⁻¹ b``, with ``A = penalty I + Σ x xᵀ`` and ``b = Σ y x``. The state holds
    the triangular root R of ``A = Rᵀ R`` and ``R⁻ᵀ b``: a new row only rotates them, which is cheap
    and loses no precision. Nodes that share their features share R.

    >>> rule, x = NLRidge(penalty=2), np.array([[1.0]])
    >>> state = rule.start(nodes=1, features=1)
    >>> rule.update(state, x, np.array([3.0]))
    >>> rule.weights(state, x)
    array([[0.75]])

    References:
        Vovk (2001), Competitive on-line statistics.
        Azoury and Warmuth (2001), Relative loss bounds for on-line density estimation with the
        exponential family of distributions.
    """

    ignores_zero_rows: ClassVar[bool] = True
    state_by_node: ClassVar[bool] = True
    grid: ClassVar[Mapping[str, Sequence[float]]] = Ridge.grid
    units: ClassVar[Mapping[str, int]] = Ridge.units

    penalty: float | None = attrs.field(default=None, validator=optional(gt(0)))
    """Calibrated in the loop, and 1 elsewhere, unless given."""

    def start(self, nodes: int, features: int) -> State:
        root = math.sqrt(self._penalty) * np.eye(features)
        return {"root": root[None], "targets": np.zeros((nodes, features))}

    def check_state(self, state: State, nodes: int, features: int) -> None:
        check_system(state, "root", "targets", nodes, features)

    def weights(self, state: State, x: Array) -> Array:
        root, targets = _with_row(state, x, np.zeros(len(state["targets"])))
        by_root = targets.reshape(len(root), -1, x.shape[1])
        return np.asarray(np.linalg.solve(root, by_root.mT).mT.reshape(targets.shape))

    def update(self, state: State, x: Array, y: Array) -> None:
        state["root"], state["targets"] = _with_row(state, x, y)

    def regret_bound(self, x: Array, y: Array, comparator: Array) -> float:
        log_det = np.log1p(np.linalg.svdvals(x) ** 2 / self._penalty).sum()
        return float(self._penalty * comparator @ comparator + (y**2).max() * log_det)

    @compiled
    def replay(self, state: State, x: Array, y: Array, ahead: Array) -> Array:
        from hplug_aggregators.kernels import nl_ridge

        return nl_ridge.replay(state, x, y, ahead)

    @property
    def _penalty(self) -> float:
        return 1.0 if self.penalty is None else self.penalty


def _with_row(state: State, x: Array, y: Array) -> tuple[Array, Array]:
    """The root and the rotated targets after one more row."""
    count = max(len(state["root"]), len(x))
    features = x.shape[1]
    rows = np.empty((count, features + 1, features))
    rows[:, :-1] = state["root"]
    rows[:, -1] = x
    rotation, root = np.linalg.qr(rows)
    signs = np.sign(np.linalg.diagonal(root))[:, None]
    targets = np.column_stack([state["targets"], y]).reshape(count, -1, features + 1)
    return root * signs.mT, (targets @ rotation * signs).reshape(len(y), features)
