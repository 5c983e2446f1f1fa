"""Changes of scale that the screen has come to believe, and taking them back.

A meter that was set aside for days and is then believed has a new *scale*: so many times its first.
Its past is kept at the first scale, and `gains.py` passes the change to the nodes, so that no model
has to learn it. If the meter goes back to its former scale, so do the forecasts, and nothing is
left to forget.

A change that was set aside for three days or more on end, and is then believed, gives its meter a
new *scale*: the sum of those readings over the sum of their stand-ins. Models, rules and intervals
go on learning each node at its old level, and the final forecasts are multiplied by the node's
*gain*, which follows from its meters' scales and their shares of its load at each time of day. For
35 days, or for as long as the meter reads zero, a reading that is two thirds of the way back by
ratio is set aside. After six hours of those, the change is taken back. A change that you trust at
once, or that is too small to be set aside, is learned as any other load is.
"""

from typing import NamedTuple

import numpy as np

from hplug_core.meters.habits import MEMORY_DAYS
from hplug_core.meters.screening import HIGH, LOW, Screen
from hplug_core.meters.suspects import Suspects
from hplug_core.protocols import Array, Indices, Mask

LEAST_DAYS = 3
"""So many days of readings, set aside on end, show the size of a change."""
RETURN_DAYS = 0.25
"""So long at the former scale takes a change back. Until then those readings are set aside."""


class Switch(NamedTuple):
    """A meter has this scale from this step on."""

    step: int
    meter: int
    scale: float
    profile: Array
    """Its usual day, at its first scale."""


class Followed(NamedTuple):
    """What `follow_scales` found."""

    rows: Indices
    scales: Array  # (rows, steps)
    suspects: Suspects
    switches: list[Switch]


def follow_scales(
    screen: Screen, meters: Indices, load: Array, week: Array, suspects: Suspects, first: int
) -> Followed:
    """Put the `load` of meters whose scale has changed on their first scale, in place.

    `load` has gaps where its `suspects` were, and `week` is the filled season before it.
    """
    sent = np.full(load.shape, np.nan)
    off_scale = suspects[np.isin(suspects.reasons, (HIGH, LOW))]
    sent[off_scale.meters - meters[0], off_scale.steps - first] = off_scale.values
    rows = _to_follow(screen, meters, load, sent)
    scales, found, switches = np.ones((len(rows), load.shape[1])), [], []
    followed, sent = screen[meters[rows]], sent[rows]
    at_first_scale = np.hstack([week[rows], load[rows]])
    for offset in range(load.shape[1] if len(rows) else 0):
        step, reading = first + offset, load[rows, offset]
        last_week = at_first_scale[:, offset : offset + week.shape[1]]
        switched, is_back = _take_step(followed, step, reading, sent[:, offset], last_week)
        scale, former = followed.scales.T
        for row in np.flatnonzero(switched):
            profile = usual_day(last_week[[row]], step, screen.day)[0]
            switches.append(Switch(step, int(meters[rows[row]]), float(scale[row]), profile))
        if is_back.any():
            reasons = np.where(former > scale, HIGH, LOW).astype(np.int8)
            steps = np.full(len(rows), step)
            found.append(Suspects(meters[rows], steps, reading, reasons)[is_back])

        # A meter that reads zero shows nothing of its first scale, so its last week stands in.
        is_gap = np.isnan(reading) | is_back
        value = np.divide(reading, scale, out=last_week[:, 0].copy(), where=~is_gap & (scale > 0))
        at_first_scale[:, week.shape[1] + offset] = value
        load[rows, offset], scales[:, offset] = np.where(is_gap, np.nan, value), scale
    screen[meters[rows]] = followed
    return Followed(rows, scales, Suspects.join(found), switches)


def _to_follow(screen: Screen, meters: Indices, load: Array, sent: Array) -> Indices:
    """The few rows that have changed or may do so. A brief spike leaves no trace."""
    counts = np.count_nonzero(~np.isnan(sent), axis=1)
    rows = (screen.scales[meters] != 1).any(axis=1) | (screen.streak[meters, 0] > 0)
    rows |= counts >= LEAST_DAYS * screen.day
    for row in np.flatnonzero(~rows & (counts > 0)):
        last_suspect = np.flatnonzero(~np.isnan(sent[row]))[-1]
        rows[row] = np.isnan(load[row, last_suspect:]).all()
    return np.flatnonzero(rows)


def _take_step(
    screen: Screen, step: int, reading: Array, sent: Array, week: Array
) -> tuple[Mask, Mask]:
    """Which meters change their scale at this step, and which readings wait to take one back.

    Each meter has a `reading` that the screen believes, or one that was `sent` and is off the
    scale, or neither. `week` is its last season, at its first scale.
    """
    (scale, former), streak = screen.scales.T.copy(), screen.streak
    is_read, is_suspect = ~np.isnan(reading), ~np.isnan(sent)
    streak[is_suspect] += np.column_stack([is_suspect, sent, week[:, 0]])[is_suspect]
    same_slot = week[:, :: screen.day]
    count, sent_sum, usual_sum = streak.T
    has_lasted = (count >= LEAST_DAYS * screen.day) & (sent_sum >= 0) & (usual_sum > 0)
    new = np.divide(sent_sum, usual_sum, out=scale.copy(), where=has_lasted)
    believed = is_read & has_lasted & _has_moved(reading, same_slot, scale, new)
    streak[is_read] = 0

    # The screen cannot notice a return for as long as it remembers the former scale.
    is_watched = (step < screen.watched) | (scale == 0)
    is_back = is_read & ~believed & is_watched & _has_moved(reading, same_slot, scale, former)
    screen.back = np.where(is_back, screen.back + 1, screen.back * ~is_read)
    returned = screen.back >= max(RETURN_DAYS * screen.day, 2)

    switched = believed | returned
    screen.scales[switched] = np.column_stack([np.where(believed, new, former), scale])[switched]
    screen.watched[switched], screen.back[switched] = step + MEMORY_DAYS * screen.day, 0
    screen.scales[~is_watched & ~switched, 1] = scale[~is_watched & ~switched]
    return switched, is_back & ~returned


def _has_moved(reading: Array, same_slot: Array, old: Array, new: Array) -> Mask:
    """Whether each reading is over two thirds of the way from one scale to another, by ratio.

    It must be so against the same day a week ago, and against the week's middle day too, since
    that one day may have been odd. `same_slot` is (meters, days).
    """
    middle = np.sort(same_slot, axis=1)[:, same_slot.shape[1] // 2]
    low, high = np.minimum(same_slot[:, 0], middle), np.maximum(same_slot[:, 0], middle)
    share = np.cbrt(old * new**2)
    rose = np.where(old > 0, (reading > share * high) & (high > 0), reading != 0)
    fell = np.where(new > 0, reading < share * low, reading == 0) & (low > 0)
    return np.asarray(np.where(new > old, rose, fell & (new < old)))


def usual_day(week: Array, stop: int, day: int) -> Array:
    """The mean absolute load by slot, (series, day), of a `week` that ends before step `stop`."""
    slots = np.arange(stop - week.shape[1], stop) % day
    is_known = ~np.isnan(week)
    by_slot = slots[:, None] == np.arange(day)
    totals, counts = np.where(is_known, abs(week), 0) @ by_slot, is_known.astype(float) @ by_slot
    return np.asarray(totals / np.maximum(counts, 1))
