"""An issue's forecasts seen whole: as curves, and as each day's sum and peak."""

from collections.abc import Sequence

import attrs
import numpy as np

from hplug_core.protocols import Array, Indices, Mask
from hplug_core.time.lanes import Rows

MEASURES = ("sum", "peak")


@attrs.frozen(eq=False)
class Days:
    """A row for each issue and day, or week or month, whose target is that period's first step."""

    rows: Rows
    y: Array  # (rows, measures, nodes), NaN unless the whole day was observed
    forecast: Array
    bounds: Array  # (rows, measures, bounds, nodes), in the order of `bound_columns`
    quantiles: Array  # (rows, measures, quantiles, nodes)
    peak_steps: Indices  # (rows, nodes): the likeliest

    def __getitem__(self, which: Indices | Mask) -> "Days":
        return Days(*(values[which] for values in attrs.astuple(self, recurse=False)))

    @staticmethod
    def join(parts: Sequence["Days"]) -> "Days":
        """In the order of their issues."""
        rows = Rows.join([part.rows for part in parts])
        columns = zip(*(attrs.astuple(part, recurse=False)[1:] for part in parts), strict=True)
        return Days(rows, *map(np.concatenate, columns))[np.lexsort((rows.targets, rows.issued))]


@attrs.frozen(eq=False)
class Curves:
    """Forecasts of steps, in the order of their issues. Arrays are (rows, nodes)."""

    rows: Rows
    y: Array
    forecast: Array
    spread: Array
    floored: Mask

    def __getitem__(self, which: slice | Indices | Mask) -> "Curves":
        return Curves(*(values[which] for values in attrs.astuple(self, recurse=False)))

    def then(self, later: "Curves") -> "Curves":
        if not len(self.rows):
            return later
        rows = Rows.join([self.rows, later.rows])
        pairs = zip(*(attrs.astuple(c, recurse=False)[1:] for c in (self, later)), strict=True)
        return Curves(rows, *map(np.concatenate, pairs))[np.lexsort((rows.targets, rows.issued))]
