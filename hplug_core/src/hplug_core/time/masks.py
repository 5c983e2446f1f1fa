"""Finding the marked steps of a (series, steps) mask."""

import numpy as np

from hplug_core.protocols import Indices, Mask


def marked_cells(mask: Mask) -> tuple[Indices, Indices]:
    """The rows and steps that `np.nonzero` gives, which is much slower on two axes than on one."""
    return np.divmod(np.flatnonzero(mask), max(mask.shape[1], 1))


def marked_runs(mask: Mask) -> tuple[Indices, Indices, Indices]:
    """Each run of marked steps: its row, its first step and the step after its last."""
    rows, edges = marked_cells(np.diff(mask, axis=1, prepend=False, append=False))
    return rows[::2], edges[::2], edges[1::2]


def unrolled(lengths: Indices) -> tuple[Indices, Indices]:
    """For each step of runs with these lengths: its run, and its place in it."""
    run = np.arange(len(lengths)).repeat(lengths)
    return run, np.arange(len(run)) - (lengths.cumsum() - lengths)[run]


def marked_at_end(mask: Mask) -> Indices:
    """The length of the run in which each row ends."""
    lengths = np.zeros(len(mask), np.intp)
    rows = np.flatnonzero(mask[:, -1])
    backwards = mask[rows, ::-1]
    lengths[rows] = np.where(backwards.all(axis=1), mask.shape[1], backwards.argmin(axis=1))
    return lengths


def as_slice(positions: Indices) -> slice | Indices:
    """A slice if they are consecutive, which is several times faster than a list of positions."""
    if len(positions) and (np.diff(positions) == 1).all():
        return slice(positions[0], positions[-1] + 1)
    return positions
