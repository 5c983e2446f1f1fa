"""Taking adjustments out of the readings, so that none is learned as a habit or seen as a fault."""

import attrs
import numpy as np
import pandas as pd

from hplug_core import Array, Forecaster, MeterLoad
from hplug_operations.adjustments.records import Adjustment
from hplug_operations.tables import as_shares

LEAST_SEEN, MOST_NOISE = 1 / 3, 2
"""A change did not come about if the load moved by under this share of it, and fell short of it by
over so many standard deviations of the node's changes from week to week."""


@attrs.frozen(eq=False)
class Undoing:
    """What is added to some readings: (meters, steps), for these positions in a `MeterLoad`."""

    rows: np.ndarray
    steps: np.ndarray
    values: Array

    def applied(self, load: MeterLoad) -> MeterLoad:
        def read(rows: np.ndarray) -> Array:
            values, own = load.read(rows), pd.Index(self.rows).get_indexer(pd.Index(rows))
            values[np.ix_(own >= 0, self.steps)] += self.values[own[own >= 0]]
            return values

        return attrs.evolve(load, read=read)


def undone(
    load: MeterLoad, adjustment: Adjustment, forecaster: Forecaster, recent: pd.DataFrame
) -> tuple[MeterLoad, pd.DataFrame]:
    """The load as it would have been, and what that adds to each node.

    That table has a row for each adjusted step at which any of the node's meters has a reading.
    `recent` is the nodes' recent load.
    """
    hierarchy, members = forecaster.hierarchy, forecaster.membership
    in_file = pd.Index(load.meters).get_indexer(pd.Index(forecaster.meters))
    steps = np.flatnonzero(adjustment.covers(load.times))
    # Where every node is a series of its own, these are the series of its leaves.
    node = hierarchy.ids.index(adjustment.node)
    weights = (hierarchy.summing[[node]] @ members[-hierarchy.leaves :]).toarray()[0]
    meters = np.flatnonzero(weights)
    weights, is_sent = weights[meters, None], in_file[meters] >= 0

    readings = np.full((len(meters), len(load.times)), np.nan)
    if is_sent.any():
        readings[is_sent] = load.read(in_file[meters][is_sent])
    week = forecaster.remembered().meters
    usual = _week_before(readings, load.times, steps, week.read(meters), week.times)
    # The median tells the standard deviation without counting earlier outages.
    changes = recent[adjustment.node].diff(len(week.times)).abs().dropna()
    noise = 1.48 * changes.median() if len(changes) else 0.0
    added = _given_back(adjustment, readings[:, steps] * weights, usual * weights, noise)
    meters, added = _with_parents(forecaster, meters, added / weights)

    is_sent = in_file[meters] >= 0
    to_nodes = pd.DataFrame((members[:, meters] @ added).T, load.times[steps], list(hierarchy.ids))
    return (
        Undoing(in_file[meters][is_sent], steps, added[is_sent]).applied(load),
        to_nodes[~np.isnan(readings[:, steps]).all(axis=0)],
    )


def _with_parents(
    forecaster: Forecaster, meters: np.ndarray, added: Array
) -> tuple[np.ndarray, Array]:
    """With the series that are parents' own readings, which change as their leaves do."""
    hierarchy, members = forecaster.hierarchy, forecaster.membership
    summed = hierarchy.summing @ (members[-hierarchy.leaves :][:, meters] @ added)
    lacking = summed - members[:, meters] @ added
    own_series = np.diff(members.indptr) == 1
    parents = np.flatnonzero(own_series & ~np.isclose(lacking, 0).all(axis=1))
    return np.r_[meters, members[parents].indices], np.vstack([added, lacking[parents]])


def _week_before(
    readings: Array,
    times: pd.DatetimeIndex,
    steps: np.ndarray,
    week: Array,
    week_times: pd.DatetimeIndex,
) -> Array:
    """The load at the same times in the week before these steps, from the file or the state."""
    season = len(week_times)
    step = (week_times[-1] - week_times[0]) / max(season - 1, 1)
    remembered = week[:, (round((times[0] - week_times[0]) / step) + steps) % season]
    earlier = steps[0] - season + (steps - steps[0]) % season
    sent = np.where(earlier >= 0, readings[:, earlier.clip(0)], np.nan)
    return np.where(np.isnan(sent), remembered, sent)


def _given_back(adjustment: Adjustment, readings: Array, usual: Array, noise: float) -> Array:
    """What the adjustment took from the node, shared among the meters that show the change."""
    is_read = ~np.isnan(readings)
    # Meters with no reading keep their share: they come in another file, or are filled.
    add = adjustment.add * (as_shares(abs(np.nan_to_num(usual))) * is_read).sum(axis=0)
    usual, readings = np.where(is_read, usual, 0), np.where(is_read, readings, 0)
    total, moved = readings.sum(axis=0), (usual - readings).sum(axis=0)
    back = (total - add) / adjustment.scale - total if adjustment.scale else moved
    # A node that is switched off shows nothing of its own course, so its last week stands in.
    back = np.where(total == 0, np.where(moved * back > 0, moved, 0), back)
    due = back if adjustment.scale else usual.sum(axis=0)
    is_absent = (abs(moved) < LEAST_SEEN * abs(due)) & (abs(due - moved) > MOST_NOISE * noise)
    back = np.where(is_absent, 0, back)
    shown = np.maximum(np.sign(back) * (usual - readings), 0)
    return np.asarray(as_shares(np.where(shown.any(axis=0), shown, is_read)) * back)
