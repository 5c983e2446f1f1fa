"""The usual setting of prediction with expert advice, as in the R package opera."""

from collections.abc import Sequence
from typing import ClassVar

import attrs
import numpy as np

from hplug_core.hierarchy import Hierarchy
from hplug_core.protocols import Array, Fitted
from hplug_core.rows import Features, RowBlock


@attrs.frozen
class OwnExperts:
    """Each node's rule sees its own base forecasts, and learns its load. A missing one sleeps."""

    lifts: ClassVar[bool] = False

    def start(self, hierarchy: Hierarchy, experts: Sequence[str], scale: Array) -> Fitted:
        return {}

    def features(self, state: Fitted, hierarchy: Hierarchy, rows: RowBlock) -> Features:
        all_asleep = np.asarray(rows.asleep.all(axis=2, keepdims=True))
        x = np.where(all_asleep, rows.filled, rows.experts)
        return Features(x=x, offset=np.zeros(x.shape[:2]), scale=np.ones(x.shape[:2]))

    def names(self, hierarchy: Hierarchy, experts: Sequence[str]) -> list[str]:
        return list(experts)
