"""The sums of some meters' load in the nodes, and what summing did to their readings."""

from typing import Any, Self, TypeAlias

import attrs
import numpy as np
from scipy import sparse

from hplug_core.meters.as_sent import AsSent
from hplug_core.meters.roster import Spell
from hplug_core.meters.scales import Switch
from hplug_core.meters.suspects import Suspects
from hplug_core.protocols import Array, Indices, Mask
from hplug_core.runtime.workers import by_rows

Members: TypeAlias = "sparse.csc_array[np.float64]"


@attrs.define(eq=False)
class Tally:
    """What summing did to the readings."""

    gaps: Indices  # (meters,): how many were filled in
    inactive: Indices  # (meters,): how many lay outside the meter's dates, and were not zero
    suspects: list[Suspects] = attrs.field(factory=list)
    stand_ins: list[Array] = attrs.field(factory=list)
    """What was summed in place of each suspect, NaN where its meter did not count."""
    as_sent: list[AsSent] = attrs.field(factory=list)
    switches: list[Switch] = attrs.field(factory=list)

    @classmethod
    def start(cls, meters: int) -> Self:
        return cls(np.zeros(meters, np.intp), np.zeros(meters, np.intp))


@attrs.frozen(eq=False)
class Sums:
    """Some meters' part in some nodes. Meters count from the first of them."""

    filled: Array  # (nodes, steps)
    lost: Array  # (nodes, steps): the usual load of the meters that were missed
    silent: Mask  # (nodes, steps): whether any was
    levels: Array  # (meters, seasons that end in these steps)
    unheard: Mask  # (meters,)
    spells: list[Spell]
    tally: Tally
    early: Array
    """(early feeds, 3, nodes, steps), over each one's meters: the filled load at its first scale,
    the usual load of those that count, and that of those that were missed."""

    @classmethod
    def start(cls, nodes: int, meters: int, steps: range, season: int, feeds: int) -> Self:
        return cls(
            filled=np.zeros((nodes, len(steps))),
            lost=np.zeros((nodes, len(steps))),
            silent=np.zeros((nodes, len(steps)), dtype=bool),
            levels=np.empty((meters, len(season_ends(steps, season)))),
            unheard=np.zeros(meters, dtype=bool),
            spells=[],
            tally=Tally.start(meters),
            early=np.zeros((feeds, 3, nodes, len(steps))),
        )

    def add_partition(self, part: "Sums", nodes: Indices, first: int) -> None:
        """Add the sums in these nodes of the meters from `first` on."""
        meters = slice(first, first + len(part.unheard))
        self.filled[nodes] += part.filled
        self.lost[nodes] += part.lost
        self.silent[nodes] |= part.silent
        self.early[:, :, nodes] += part.early
        self.levels[meters] = part.levels
        self.unheard[meters] = part.unheard
        self.spells.extend((meter + first, start, stop) for meter, start, stop in part.spells)
        self.tally.gaps[meters] += part.tally.gaps
        self.tally.inactive[meters] += part.tally.inactive
        self.tally.suspects.extend(suspects.moved(first) for suspects in part.tally.suspects)
        self.tally.stand_ins.extend(part.tally.stand_ins)
        for switch in part.tally.switches:
            self.tally.switches.append(switch._replace(meter=switch.meter + first))

    def add_meters(
        self, members: Members, load: Array, missed: tuple[Indices, Indices], usual: Array
    ) -> None:
        """Add some meters' load, and the usual load of the cells that were missed."""
        block: Any = members.tocsr()
        nodes = np.flatnonzero(np.diff(block.indptr))

        def add(part: slice) -> None:
            self.filled[nodes[part]] += block[nodes[part]] @ load

        by_rows(add, (len(nodes), load.shape[1]))
        if len(missed[0]):
            weights = abs(block)
            cells = sparse.csr_array((usual[missed[0]], missed), load.shape)
            lost = (weights @ cells).tocoo()
            self.lost[lost.coords] += lost.data
            cells.data[:] = 1
            self.silent[(weights @ cells).tocoo().coords] = True

    def add_early(
        self, feed: int, members: Members, load: Array, counts: Mask, gaps: Mask, usual: Array
    ) -> None:
        """Add some of an early feed's meters."""
        weights = abs(members)
        self.early[feed, 0] += members @ (load * counts)
        self.early[feed, 1] += weights @ (usual[:, None] * counts)
        self.early[feed, 2] += weights @ (usual[:, None] * (counts & gaps))

    def early_levels(self, filled_share: float) -> Array:
        """`early` as `NodeLoad` has it. Up to `filled_share` of the meters may be missed."""
        load, counted, missed = self.early.transpose(1, 3, 0, 2)
        counted = np.where(counted > 0, counted, np.nan)
        share = np.nan_to_num(missed / counted, nan=1)
        share[share <= filled_share * (1 + 1e-9)] = 0
        return np.stack([load / counted, share], axis=2)


def season_ends(steps: range, season: int) -> range:
    """Where seasons end, counting from the first of these steps."""
    return range(season - steps.start % season, len(steps) + 1, season)
