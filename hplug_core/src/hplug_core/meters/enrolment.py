"""Adding meters to a running forecaster and retiring them, from a new table of meters.

A newcomer takes the place in the hierarchy of an old meter that is like it: in its attributes,
and then, where groups were found from the load, in its shape.
"""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd
from scipy import sparse

from hplug_core.errors import REFIT, InputError, counted, listing
from hplug_core.hierarchy import Hierarchy
from hplug_core.meters.meters import Meters
from hplug_core.meters.roster import NEVER, Roster
from hplug_core.meters.screening import PER_SERIES, Screen
from hplug_core.meters.sources import LoadSource
from hplug_core.protocols import Array, Indices, Mask
from hplug_core.runtime.notices import notify
from hplug_core.runtime.paged import Paged
from hplug_core.time.duration import Duration

LEAST_SHAPE = 0.8
"""The share of a season's readings that shows a meter's shape."""


@attrs.frozen
class Enrolment:
    """What a state keeps of its table of meters."""

    attributes: tuple[str, ...]
    """The columns of the table that was fitted."""
    active: tuple[str, ...] | None
    """The two of them that hold dates."""
    unsettled: tuple[str, ...] = ()
    """The newcomers whose groups wait for their shape."""


@attrs.frozen(eq=False)
class Groups:
    """The meters' labels in the segmentations that attributes decide."""

    columns: dict[str, list[str]]
    labels: pd.DataFrame
    places: Indices
    """The same number for meters that are in the same nodes."""

    @classmethod
    def of(cls, hierarchy: Hierarchy, meters: Meters, attributes: Sequence[str]) -> "Groups":
        """The names of the levels say which attributes they come from."""
        known = {name.casefold() for name in (*attributes, "meter")}
        levels, columns, labels = np.array(hierarchy.levels), {}, {}
        homes = [np.zeros(len(meters.ids), np.intp)]
        for level in dict.fromkeys(hierarchy.levels):
            nodes, names = np.flatnonzero(levels == level), level.split("/")
            if level != "total" and not hierarchy.ids[nodes[0]].startswith(f"{names[0]}="):
                names = ["meter"]  # A given matrix, whose every series is a node.
                columns["meter"], labels["meter"] = names, list(meters.ids)
                continue
            homes.append(nodes[meters.membership[nodes].argmax(axis=0)])
            for part, name in enumerate(names):
                keys = name.strip('"').split("+")
                if level != "total" and {key.casefold() for key in keys} <= known:
                    columns[name] = keys
                    labels[name] = [hierarchy.labels[node][part] for node in homes[-1]]
        places = np.unique(np.array(homes), axis=1, return_inverse=True)[1].ravel()
        return cls(columns, pd.DataFrame(labels, index=pd.Index(meters.ids)), places)

    def labels_in(self, table: pd.DataFrame) -> pd.DataFrame:
        table = table.rename(columns=str.casefold).assign(meter=table.index)
        wanted = [key for keys in self.columns.values() for key in keys]
        if absent := [key for key in wanted if key.casefold() not in table]:
            raise InputError(f"The table of meters lacks {listing(absent)}, which the groups need.")
        joined = {
            name: list(map(_label, table[[key.casefold() for key in keys]].to_numpy().tolist()))
            for name, keys in self.columns.items()
        }
        return pd.DataFrame(joined, index=table.index)

    def peers(self, labels: Mapping[Any, str]) -> Mask:
        alike = np.ones(len(self.labels), dtype=bool)
        for name, label in labels.items():
            alike &= self.labels[name].to_numpy() == label
        return alike


def _label(values: list[str]) -> str:
    """As the segmenter "qualitative" writes it."""
    quoted = (json.dumps(v, ensure_ascii=False) if set(v) & set('+"') else v for v in values)
    return "+".join(quoted) if len(values) > 1 else values[0]


def find_peers(groups: Groups, table: pd.DataFrame) -> tuple[dict[str, int], list[str]]:
    """For each newcomer, an old meter of the commonest place that fits; and who had a choice."""
    labels, old = groups.labels_in(table), groups.labels
    stayed = old.index.intersection(labels.index)
    if len(moved := stayed[(old.loc[stayed] != labels.loc[stayed]).any(axis=1)]):
        notify(
            f"{listing(moved)} have other attributes now, but keep their groups until "
            f"{REFIT} is run."
        )
    peers, unsettled = {}, []
    for meter in labels.index.difference(old.index):
        wanted = labels.loc[meter].to_dict()
        if not (alike := groups.peers(wanted)).any():
            group = "/".join(f"{name}={label}" for name, label in wanted.items())
            raise InputError(
                f'The new meter "{meter}" would make a new group, "{group}". Give it the '
                f"attributes of a group that exists. Or update without --meters, and then {REFIT} "
                "makes the group: --set data.meters=FILE."
            )
        sizes = np.bincount(groups.places[alike])
        peers[meter] = int((groups.places == sizes.argmax()).argmax())
        if np.count_nonzero(sizes) > 1:
            unsettled.append(meter)
    return peers, unsettled


def by_shape(groups: Groups, meters: Meters, unsettled: Sequence[str], day: int) -> dict[str, int]:
    """For each that now has a shape, an old meter of the place whose usual day is nearest."""
    rows = groups.labels.index.get_indexer(pd.Index(unsettled))
    settled = ~np.isin(np.arange(len(meters.ids)), rows)
    heard = (~meters.recent_gaps[rows] & meters.recent_counted[rows]).mean(axis=1)

    def shape(week: Array) -> Array:
        profile = np.bincount(np.arange(len(week)) % (day if day > 1 else len(week)), week)
        return np.asarray(profile / (np.abs(profile).mean() or 1))

    if not len(rows := rows[heard >= LEAST_SHAPE]):
        return {}
    old, peers = np.flatnonzero(settled), {}
    names, which = np.unique(groups.places[old], return_inverse=True)
    members = sparse.csr_array((np.ones(len(old)), (which, old)), (len(names), len(settled)))
    usual = dict(zip(names, map(shape, meters.recent.means(members)), strict=True))
    for row, week in zip(rows, meters.recent[rows], strict=True):
        places = np.unique(groups.places[groups.peers(groups.labels.iloc[row].to_dict()) & settled])
        gaps = [((usual[place] - shape(week)) ** 2).sum() for place in places]
        peers[meters.ids[row]] = int((groups.places == places[np.argmin(gaps)]).argmax())
    return peers


def placed(meters: Meters, peers: Mapping[str, int], step: Duration) -> Meters:
    """A copy with each of these meters, old or new, in the nodes of its peer."""
    number = {meter: row for row, meter in enumerate(meters.ids)}
    new = tuple(meter for meter in peers if meter not in number)
    number |= {meter: len(meters.ids) + row for row, meter in enumerate(new)}
    columns = np.arange(len(number))
    columns[[number[meter] for meter in peers]] = list(peers.values())
    membership = sparse.csr_array(meters.membership[:, columns])

    fresh = Roster.start(np.full((len(new), 2), NEVER), 0, 0, meters.roster.lead, meters.season)
    blank = Meters.start(new, membership, meters.season, 0, fresh, None)
    result: Meters = attrs.evolve(
        _joined(meters, blank, ("usual", "recent", "recent_gaps", "recent_counted", "silence")),
        ids=(*meters.ids, *new),
        membership=membership,
        roster=_joined(meters.roster, fresh, ("dates", "retired", "levels")),
    )
    if screen := meters.screen:
        habits = _joined(screen.meters, Screen.start(len(new), step), PER_SERIES)
        result.screen = attrs.evolve(screen, meters=habits)
    if latencies := meters.latencies:
        of_meters = np.r_[latencies.of_meters, latencies.of_meters[columns[len(meters.ids) :]]]
        result.latencies = attrs.evolve(latencies, of_meters=of_meters)
    result.lend(np.arange(len(number)) >= len(meters.ids))
    return result


def _joined(old: Any, new: Any, names: Sequence[str]) -> Any:
    """A copy of `old`, in which the arrays of these names go on with the rows of `new`."""

    def both(name: str) -> Any:
        first, second = getattr(old, name), getattr(new, name)
        return first.then(second) if isinstance(first, Paged) else np.concatenate([first, second])

    return attrs.evolve(old, **{name: both(name) for name in names})


def new_dates(
    meters: Meters, listed: Mask, given: Indices, source: LoadSource, window: range, stop: int
) -> Indices:
    """Each meter's steps under a new table, which cannot change what came before the `window`.

    With no date `given`, a meter starts at its first reading, and one that is no longer `listed`
    ends at its last. The window ends with the last step learned, and the readings at `stop`.
    """
    old, opens = meters.roster.dates, window.start
    was_in = (old[:, 0] < opens) & (opens <= old[:, 1])
    dates = np.where(listed[:, None], given, old)
    joins = listed & ~was_in & (given[:, 0] == -NEVER)
    leaves = ~listed & (old[:, 1] > window.stop)
    rows = np.flatnonzero(joins | leaves)
    heard = ~np.isnan(source.read(rows, opens, max(stop, opens + 1)))
    first = np.where(heard.any(axis=1), opens + heard.argmax(axis=1), max(stop, window.stop))
    last = np.where(
        heard.any(axis=1), opens + heard.shape[1] - heard[:, ::-1].argmax(axis=1), opens
    )
    if len(loud := rows[leaves[rows] & (last > window.stop)]):
        raise InputError(
            f"The table of meters has no row for {counted(len(loud), 'meter')} with new readings: "
            f"{listing(meters.ids[row] for row in loud)}. It must list every meter that stays."
        )
    waiting = (old[rows, 0] >= opens) & (old[rows, 0] < NEVER)
    dates[rows, 0] = np.where(
        joins[rows], np.where(waiting, np.minimum(old[rows, 0], first), first), old[rows, 0]
    )
    dates[rows, 1] = np.where(leaves[rows], last, dates[rows, 1])
    dates[:, 0] = np.where(was_in, old[:, 0], np.maximum(dates[:, 0], opens))
    dates[:, 1] = np.maximum(dates[:, 1], opens)
    return np.where((~was_in & (dates[:, 1] == opens))[:, None], old, dates)
