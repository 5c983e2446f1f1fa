"""The aggregator that skips step two."""

from typing import ClassVar

import attrs
import numpy as np

from hplug_core.protocols import Array, State


@attrs.frozen
class NoAggregation:
    """Keeps each node's base forecast, so that only the reconciler acts."""

    corrects: ClassVar[bool] = False
    ignores_zero_rows: ClassVar[bool] = True

    def start(self, nodes: int, features: int) -> State:
        return {"shape": np.array([nodes, features])}

    def weights(self, state: State, x: Array) -> Array:
        return np.zeros(state["shape"])

    def update(self, state: State, x: Array, y: Array) -> None:
        pass

    def replay(self, state: State, x: Array, y: Array, ahead: Array) -> Array:
        return np.zeros(y.shape)

    vars(replay)["takes_gaps"] = True
