"""Following a change of regime faster than any model or rule could learn it.

When a node's base forecast has been wrong on the same side, by far more than usual, on each of
the last two days, its error over the last known hours is added to it. One odd day moves nothing.
"""

from typing import Self

import attrs
import numpy as np

from hplug_core.engine.context import Context
from hplug_core.engine.stage import Block
from hplug_core.protocols import Array, Indices
from hplug_core.time.windows import moving_mean, sliding

THRESHOLD = 3
"""The shift fades in between this many usual daily errors and one more."""


@attrs.define(eq=False)
class Shifts:
    """The stage that adds a lasting error to the forecast."""

    usual: Array  # (nodes,): the root mean square of a window's mean error in training
    errors: Array  # (lead + 2 windows, nodes)
    window: int

    @classmethod
    def fit(cls, errors: Array, window: int, lead: int) -> Self:
        """`errors` are the training errors, (steps, nodes) with NaN."""
        whole = errors[: len(errors) // window * window].reshape(-1, window, errors.shape[1])
        count = (~np.isnan(whole)).any(axis=1).sum(axis=0)
        squares = ((np.nansum(whole, axis=1) / window) ** 2).sum(axis=0)
        usual = np.where(count > 0, np.sqrt(squares / np.maximum(count, 1)), np.inf)
        return cls(usual, np.zeros((lead + 2 * window, errors.shape[1])), window)

    def advance(self, context: Context, block: Block) -> Block:
        shift = self.follow(block.inputs.errors, block.inputs.local_rows.cutoffs)
        return block.with_outputs(forecast=block.outputs.forecast + shift)

    def follow(self, errors: Array, cutoffs: Indices) -> Array:
        """Take each step's errors, zero where unobserved, and give the shift at each cutoff.

        The cutoffs count from the first of the new steps.
        """
        at = cutoffs + len(self.errors)
        past, self.errors = sliding(self.errors, errors)
        means = moving_mean(past, self.window)
        last, before = means[at], means[at - self.window]
        size = np.minimum(np.abs(last), np.abs(before)) * (np.sign(last) == np.sign(before))
        ratio = np.divide(size, self.usual, out=np.full(size.shape, np.inf), where=self.usual > 0)
        # The models catch up by themselves, so only the very latest errors give the size.
        latest = moving_mean(past, max(self.window // 6, 1))[at]
        return np.asarray(latest * (size > 0) * np.clip(ratio - THRESHOLD, 0, 1))
