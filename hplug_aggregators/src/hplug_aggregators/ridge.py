"""Online ridge regression, with forgetting."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import attrs
import numpy as np
from attrs.validators import gt, le, optional

from hplug_aggregators.dispatch import compiled
from hplug_aggregators.linear import check_system, prior_weights
from hplug_core import Array, State

NUGGET = 1e-13
"""The share by which the Gram matrix's diagonal is raised. Without it, rounding would swallow a
penalty that is small beside the sums, and collinear features would make the system singular."""


@attrs.frozen(kw_only=True)
class Ridge:
    """Minimizes ``penalty |u - prior|² + Σ forgetting**age (y - u·x)²`` over the past steps.

    The penalty does not fade, so a feature that falls silent goes back to its prior weight. Nodes
    that share their features share one Gram matrix.

    >>> rule, x = Ridge(penalty=2), np.array([[1.0]])
    >>> state = rule.start(nodes=1, features=1)
    >>> rule.update(state, x, np.array([3.0]))
    >>> rule.weights(state, x)
    array([[1.]])

    References:
        Hoerl and Kennard (1970), Ridge regression: biased estimation for nonorthogonal problems.
        Cesa-Bianchi and Lugosi (2006), Prediction, learning, and games, chapter 11.
    """

    state_by_node: ClassVar[bool] = True
    grid: ClassVar[Mapping[str, Sequence[float]]] = {
        "penalty": tuple(4.0**power for power in range(7, -6, -1))
    }
    units: ClassVar[Mapping[str, int]] = {"penalty": 2}

    penalty: float | None = attrs.field(default=None, validator=optional(gt(0)))
    """Calibrated in the loop, and 1 elsewhere, unless given."""
    forgetting: float = attrs.field(default=1.0, validator=[gt(0), le(1)])
    """The factor by which the past fades at each step; 1 forgets nothing."""
    prior: tuple[float, ...] | None = None
    """The weights to shrink towards. By default 0, which in the loop is the base forecast."""

    @property
    def ignores_zero_rows(self) -> bool:
        return self.forgetting == 1

    def start(self, nodes: int, features: int) -> State:
        prior_weights(self.prior, features)  # Refuses a prior of the wrong length.
        return {"gram": np.zeros((1, features, features)), "moments": np.zeros((nodes, features))}

    def check_state(self, state: State, nodes: int, features: int) -> None:
        check_system(state, "gram", "moments", nodes, features)

    def weights(self, state: State, x: Array) -> Array:
        gram = state["gram"]
        matrix = gram.copy()
        diagonal = np.arange(x.shape[1])
        matrix[:, diagonal, diagonal] += self._penalty + NUGGET * gram[:, diagonal, diagonal]
        pulled = state["moments"] + self._penalty * prior_weights(self.prior, x.shape[1])
        by_matrix = pulled.reshape(len(gram), -1, x.shape[1])
        return np.asarray(np.linalg.solve(matrix, by_matrix.mT).mT.reshape(pulled.shape))

    def update(self, state: State, x: Array, y: Array) -> None:
        state["gram"] = self.forgetting * state["gram"] + x[:, :, None] * x[:, None, :]
        state["moments"] = self.forgetting * state["moments"] + y[:, None] * x

    @compiled
    def replay(self, state: State, x: Array, y: Array, ahead: Array) -> Array:
        from hplug_aggregators.kernels import ridge

        pull = self._penalty * prior_weights(self.prior, x.shape[2])
        return ridge.replay(state, (x, y, ahead), self._penalty, self.forgetting, pull, NUGGET)

    @property
    def _penalty(self) -> float:
        return 1.0 if self.penalty is None else self.penalty
