"""Holding a series that barely moved in training to the values that it had there.

Any model's coefficient for such a series is mostly noise, which a real move would multiply.
"""

import numpy as np

from hplug_core.errors import REFIT
from hplug_core.protocols import Array
from hplug_core.runtime.notices import notify

SEASONAL = ("temperature", "humidity", "radiation", "cloud", "wind")
"""These leave a short training's range as the seasons turn, and refits must see them do so."""
NARROW = 0.1
"""A range is narrow if it spans at most this share of the series' size."""
FAR_IF_NARROW, FAR = 3, 100
"""How many times its own width beyond the range a value is held."""


def held(column: str, values: Array, seen: Array) -> Array:
    """The values, (..., stations), with those far outside `seen`, (2, stations), at its edge.

    A series that never moved is left alone: it has no coefficient until a refit sees it move.
    """
    low, high = seen
    width = high - low
    is_narrow = width <= NARROW * np.abs(seen).max(axis=0)
    margin = width * np.where(is_narrow, FAR_IF_NARROW, FAR)
    is_far = (width > 0) & ((values < low - margin) | (values > high + margin))
    if not is_far.any():
        return values
    station = np.nonzero(is_far)[-1][0]
    notify(
        f'"{column}" reaches {values[is_far][0]:.6g}, but only moved from {low[station]:.6g} to '
        f"{high[station]:.6g} in training, too little to learn its effect. It is held to that "
        f"range. To use it, set a training period in which it moves; {REFIT} takes one too."
    )
    return np.where(is_far, values.clip(low, high), values)
