"""Online calibration: follow the candidate whose delayed forecasts have done best so far."""

from typing import Self

import attrs
import numpy as np

from hplug_core.protocols import Array, Indices

TIE = 1e-12
"""Losses this close, relatively, are a tie, so that rounding never decides."""


def leaders(totals: Array) -> Indices:
    """The candidate with the least loss in each row of (steps, candidates), or the first such."""
    least = totals.min(axis=1, keepdims=True)
    return np.asarray((totals <= least + TIE * np.abs(least)).argmax(axis=1))


@attrs.define(eq=False)
class Calibration:
    """The candidates' losses so far, and the choices that wait out the delay."""

    totals: Array
    """Each candidate's loss up to the last step: (candidates,)."""
    queue: Indices
    """The choices already made for the next `delay` steps."""

    @classmethod
    def start(cls, candidates: int, delay: int) -> Self:
        return cls(np.zeros(candidates), np.zeros(delay, dtype=np.intp))

    def in_view(self) -> set[int]:
        """The candidates that can be chosen while no further loss is seen."""
        return {*self.queue.tolist(), *leaders(self.totals[None]).tolist()}

    def choose(self, losses: Array) -> Indices:
        """Take each step's losses, (steps, candidates), and return each step's choice.

        The choice for step t rests on the losses up to t - delay. A tie goes to the first.
        """
        totals = np.cumsum(np.vstack([self.totals, losses]), axis=0)
        choices = np.concatenate([self.queue, leaders(totals[1:])])
        self.totals, self.queue = totals[-1], choices[len(losses) :]
        return choices[: len(losses)]
