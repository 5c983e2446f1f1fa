"""The GAM's design matrices: one per slot of the day, stacked."""

from collections.abc import Collection, Container
from itertools import compress
from typing import Any, Self

import attrs
import numpy as np
from numpy.typing import NDArray

from hplug_core import Array, Fitted, Table
from hplug_features.splines import place_knots, spline_basis, spline_map

Term = dict[str, Any]
"""A variable's name, with its ``levels`` if it is a factor, or its ``knots`` and ``map`` if it is a
spline. Plain data, since it is part of the fitted model."""

MOST_LEVELS = 60
CURVE_SCALE = 30.0
"""Brings the curved columns to about the size of the linear ones."""
_LEAD_WIDTH = 0.2


@attrs.frozen(eq=False)
class SlotLayout:
    """The rows of each slot, side by side. Short slots are padded with a row that is not `real`."""

    rows: NDArray[np.intp]  # (slots, width)
    real: NDArray[np.bool_]  # (slots, width)

    @classmethod
    def of(cls, slot: NDArray[np.intp], slots: int) -> Self:
        counts = np.bincount(slot, minlength=slots)
        column = np.arange(counts.max())
        first = np.cumsum(counts) - counts
        places = first[:, None] + np.minimum(column, counts[:, None] - 1)
        # NumPy sorts 16-bit integers by radix, which is much quicker.
        order = np.argsort(slot.astype(np.int32 if slots > 2**15 else np.int16), kind="stable")
        return cls(order[places], column < counts[:, None])

    def arrange(self, variables: Collection[Array]) -> Array:
        """Lay them out as (variables, slots, width)."""
        arranged = np.empty((len(variables), *self.rows.shape))
        for values, out in zip(variables, arranged, strict=True):
            np.asarray(values, float).take(self.rows, out=out, mode="clip")  # "raise" buffers.
        return arranged

    def medians(self, values: Array) -> Array:
        return np.asarray(np.median(values.take(self.rows), axis=1))

    def flatten(self, values: Array) -> Array:
        """Put (slots, width) values back in the order of the rows."""
        result = np.empty(self.real.sum())
        result[self.rows[self.real]] = values[self.real]
        return result


def learn_terms(
    x: Table,
    layout: SlotLayout,
    *,
    splines: Container[str],
    factors: Container[str],
    knots: int,
    noise: dict[str, float],
) -> tuple[Fitted, Array]:
    """The ``terms`` and ``ranges`` of the variables that vary by more than their `noise`.

    Also gives the lines, as `lines_of` would.
    """
    names = [name for name in x if name not in factors]
    lines = layout.arrange([x[name] for name in names])
    low, high = lines.min(axis=2, keepdims=True), lines.max(axis=2, keepdims=True)
    whole_span = high.max(axis=(1, 2)) - low.min(axis=(1, 2))
    varies = whole_span > [noise[name] for name in names]
    span = np.maximum(high - low, 0.05 * whole_span[:, None, None])
    ranges = np.stack([low, span], axis=1)[varies]
    lines = _within(ranges, lines if varies.all() else lines[varies])

    terms: list[Term] = []
    line_of = dict(zip(compress(names, varies), lines, strict=True))
    for name, values in x.items():
        if name in line_of:
            term: Term = {"name": name}
            if name in splines:
                places = place_knots(line_of[name], knots)
                if len(places) > 2:
                    term |= {"knots": places, "map": CURVE_SCALE * spline_map(places)}
            terms.append(term)
        elif name in factors and np.ptp(values) > noise[name]:
            levels = np.unique(values)
            if len(levels) > MOST_LEVELS:
                raise ValueError(f'the factor "{name}" has {len(levels)} levels; make it a spline')
            terms.append({"name": name, "levels": levels})
    return {"terms": terms, "ranges": ranges}, lines


def lines_of(fitted: Fitted, x: Table, layout: SlotLayout) -> Array:
    """All variables but the factors, each within its slot's range: (lines, slots, width)."""
    terms = [term for term in fitted["terms"] if "levels" not in term]
    lines = layout.arrange([x[term["name"]] for term in terms])
    ranges = fitted.get("ranges")
    if ranges is None:  # In a state of format 1, each term has its own.
        by_term = [[term["low"], term["span"]] for term in terms]
        ranges = np.reshape(by_term, (-1, 2, len(layout.rows), 1))
    return _within(ranges, lines)


def _within(ranges: Array, lines: Array) -> Array:
    """`ranges` is (lines, 2, slots, 1): the lowest value, and the span."""
    lines -= ranges[:, 0]
    lines *= 1 / ranges[:, 1]
    return lines


def groups_of(terms: list[Term]) -> list[tuple[int, bool]]:
    """Each group of columns that shares a penalty: its size, and whether it is a curve."""
    groups = []
    for term in terms:
        groups.append((len(term["levels"]) if "levels" in term else 1, False))
        if "knots" in term:
            groups.append((len(term["knots"]) - 2, True))
    return groups


def build_design(
    terms: list[Term], lines: Array, x: Table, layout: SlotLayout, spare: int = 0
) -> Array:
    """The columns of every slot, (columns, slots, width), and then `spare` ones left to fill."""
    design = np.empty((sum(size for size, _ in groups_of(terms)) + spare, *layout.rows.shape))
    column = 0
    line_columns: list[int] = []
    for term in terms:
        if "levels" in term:
            levels = term["levels"]
            values = x[term["name"]].take(layout.rows)
            design[column : column + len(levels)] = values == levels[:, None, None]
            column += len(levels)
            continue
        size = 1
        if "knots" in term:
            size = len(term["knots"]) - 1
            # Far from the data, trust only the term's overall slope.
            u = lines[len(line_columns)].clip(-1, 2)
            curves = design[column + 1 : column + size].reshape(size - 1, -1)
            spline_basis(u.ravel(), term["knots"], term["map"], out=curves)
        line_columns.append(column)
        column += size
    design[line_columns] = lines
    return design


def slot_kernel(slots: NDArray[np.intp], leads: Array, hours: float, least: float = 0.0) -> Array:
    """Row s weighs every slot by its distance from s around the clock, and by `least` more.

    The latest load counts for far more just after the cutoff, so the leads must be alike too.
    """
    day = slots.max() + 1
    apart = np.abs(slots[:, None] - slots)
    weights = np.exp(-0.5 * (np.minimum(apart, day - apart) * 24 / day / hours) ** 2) + least
    weights *= np.exp(-0.5 * (np.log(leads[:, None] / leads) / _LEAD_WIDTH) ** 2)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))
