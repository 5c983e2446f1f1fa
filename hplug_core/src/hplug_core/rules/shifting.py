"""The best sequence of experts in hindsight, with few changes (Herbster and Warmuth, 1998)."""

import numpy as np

from hplug_core.errors import InputError, counted
from hplug_core.protocols import Array, Indices


def best_sequence(losses: Array, shifts: int | None) -> tuple[Indices, Array]:
    """Each step's expert, and the least total loss with at most 0, 1, ... shifts.

    `losses` is (steps, experts), and infinite where an expert sleeps. The totals stop at `shifts`,
    or where each step has its best expert.
    """
    free = losses.argmin(axis=1)
    enough = int(np.count_nonzero(np.diff(free)))
    most = enough if shifts is None else min(shifts, enough)
    limited = most < enough
    # totals[i, m] is the least loss of a sequence that ends in expert i after at most m shifts.
    totals = np.zeros((losses.shape[1], most + 1))
    trail = []
    for row in losses:
        arriving = np.append(np.inf, totals[:, :-1].min(axis=0))
        if limited:
            origins = totals.argmin(axis=0).astype(np.min_scalar_type(len(row)))
            trail.append((np.packbits(arriving < totals, axis=0), origins))
        totals = np.minimum(totals, arriving) + row[:, None]
    least = totals.min(axis=0)
    if not limited:
        return free, least
    if np.isinf(least[-1]):
        needed = np.isfinite(best_sequence(losses, None)[1]).argmax()
        raise InputError(
            f"The experts sleep so that it takes {counted(needed, 'shift')} to always have one "
            f"that is awake. Raise shifts from {shifts}."
        )
    path = np.empty_like(free)
    expert, left = int(totals[:, -1].argmin()), most
    for step, (shifted, origins) in reversed(list(enumerate(trail))):
        path[step] = expert
        if np.unpackbits(shifted[:, left])[expert]:
            left -= 1
            expert = int(origins[left])
    return path, least
