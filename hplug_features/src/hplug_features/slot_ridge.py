"""A ridge regression for each time of day, which also learns from the times around it."""

from itertools import pairwise
from typing import NamedTuple, Self

import attrs
import numpy as np
from numpy.typing import NDArray

from hplug_core import Array
from hplug_features.design import SlotLayout, slot_kernel
from hplug_features.penalized import Problems

_POOLED = 0.03
"""How much a model learns from all others with like leads, beside 1 from its own rows."""
_FOLDS = 4


class Solution(NamedTuple):
    """What a `SlotRidge` found."""

    beta: Array  # (models, columns)
    penalties: Array  # (groups,)
    crossed: Array
    """(rows,), if asked for: each quarter of the rows as forecast from the other three."""


@attrs.frozen(eq=False)
class SlotRidge:
    """The rows of a table, sorted by the model that they belong to."""

    models: NDArray[np.intp]
    """Each slot's model. A slot with no rows takes the next model that has some."""
    layout: SlotLayout
    kernel: Array

    @classmethod
    def of(cls, slot: NDArray[np.intp], lead: Array, *, most: int, blend_hours: float) -> Self:
        """Neighbouring slots share a model if a day has more than `most`."""
        day = int(slot.max()) + 1
        part_of = np.arange(day) * min(day, most) // day
        parts = np.flatnonzero(np.bincount(part_of[slot]))
        models = np.searchsorted(parts, part_of) % len(parts)
        layout = SlotLayout.of(models[slot], len(parts))
        return cls(models, layout, slot_kernel(parts, layout.medians(lead), blend_hours, _POOLED))

    def solve(self, design: Array, sizes: list[int], start: Array | None, cross: bool) -> Solution:
        """Regress the last of (columns + 1, models, width) on the others, and overwrite it.

        The columns come in groups of `sizes`, whose penalties are chosen from `start` on.
        """
        design[:, ~self.layout.real] = 0
        counts = self.layout.real.sum(axis=1).astype(float)
        edges = np.linspace(0, design.shape[2], (_FOLDS if cross else 1) + 1).astype(int)
        folds = [design[:, :, first:stop] for first, stop in pairwise(edges)]
        parts = [Problems.of(fold, counts / len(folds)) for fold in folds]
        units = _units(Problems.joined(parts), sizes)
        parts = [part.in_units(units).blended(self.kernel) for part in parts]
        penalties = Problems.joined(parts).choose_penalties(sizes, start)

        def coefficients(of: list[Problems]) -> Array:
            beta = Problems.joined(of).solve(penalties.repeat(sizes))
            return np.asarray(beta * (units[-1] / units[:-1]))

        if not cross:
            return Solution(coefficients(parts), penalties, np.empty(0))
        crossed = []
        for number, fold in enumerate(folds):
            beta = coefficients(parts[:number] + parts[number + 1 :])
            crossed.append((beta[:, None] @ fold[:-1].swapaxes(0, 1))[:, 0])
        return Solution(coefficients(parts), penalties, self.layout.flatten(np.hstack(crossed)))


def _units(problems: Problems, sizes: list[int]) -> Array:
    """The largest root mean square in each group, and the target's.

    Columns are at most of the order of 1, so a tiny group holds only rounding errors.
    """
    squares = np.einsum("sii->i", problems.products) / problems.rows.sum()
    groups = [*sizes, 1]
    units = np.sqrt(np.maximum.reduceat(squares, np.cumsum(groups) - groups))
    return np.where(units > 1e-9, units, 1).repeat(groups)
