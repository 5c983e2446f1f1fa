"""When models are fitted, and when each takes over."""

import attrs
import numpy as np

from hplug_core.protocols import Indices


@attrs.frozen
class Refits:
    """Every `every` steps a model learns from the last `training` steps; 0 means never."""

    training: int
    every: int

    def of_band(self, number: int, day: int) -> "Epochs":
        """Each band is a day later than the one before, so that no update refits them all."""
        return Epochs(self.training, self.every, number * day % (self.every or 1))


@attrs.frozen
class Epochs:
    """One band's models are numbered from 0. Every refit is `late` by this many steps."""

    training: int
    every: int
    late: int

    def in_force(self, cutoffs: Indices) -> Indices:
        """The epoch of the latest model that knows no step after each cutoff, or else the first."""
        if not self.every:
            return np.zeros_like(cutoffs)
        return ((cutoffs + 1 - self.training - self.late) // self.every).clip(0)

    def due(self, steps: range) -> dict[int, range]:
        """The epochs whose data end within these steps, with the steps that each learns."""
        first, last = self.in_force(np.array([steps.start - 1, steps.stop - 1])).tolist()
        numbers = range(first if steps.start < self.training else first + 1, last + 1)
        return {epoch: self.window(epoch) for epoch in numbers}

    def window(self, epoch: int) -> range:
        """The steps that this epoch's models learn."""
        start = epoch * self.every + self.late if epoch else 0
        return range(start, start + self.training)
