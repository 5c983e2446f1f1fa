"""An expert and rules for the leaderboard, whose caches need their source in a plain module."""

import attrs
import numpy as np

import town
from hplug_core import InputError

CALLS = []
"""Each fit of the expert, and each start of a rule."""


class Counted(town.Linear):
    def fit(self, x, y):
        CALLS.append("fit")
        return super().fit(x, y)


@attrs.frozen
class Follow:
    """Follows one expert, unless `CALLS` asks for an interruption."""

    expert: int = 0

    def start(self, hierarchy, experts, scale):
        CALLS.append(self.expert)
        if ("interrupt", self.expert) in CALLS:
            raise KeyboardInterrupt
        return {}

    def predict(self, state, row):
        return np.where(np.isnan(chosen := row.experts[:, self.expert]), row.forecast, chosen)

    def update(self, state, row, y):
        pass


class Broken(Follow):
    def update(self, state, row, y):
        raise ZeroDivisionError("<b>oops</b>")


class Choosy(Follow):
    def start(self, hierarchy, experts, scale):
        raise InputError("It needs ten experts.")
