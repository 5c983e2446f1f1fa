"""Summing meters into nodes, a partition at a time: screened, and with their gaps filled."""

from collections.abc import Iterable, Iterator
from itertools import repeat
from typing import Self

import attrs
import numpy as np
from scipy import sparse

from hplug_core.errors import counted, listing
from hplug_core.meters.as_sent import AsSent
from hplug_core.meters.gains import Gains, announce_scales
from hplug_core.meters.latencies import Latencies
from hplug_core.meters.node_load import NodeLoad, Returns
from hplug_core.meters.partition import MeterPartition, RecentPast, SummingPlan, sum_partition
from hplug_core.meters.roster import NEVER, Roster, Spell, with_everyone
from hplug_core.meters.sources import LoadSource, partition_rows
from hplug_core.meters.sums import Sums, Tally
from hplug_core.meters.suspects import MeterScreen, Suspects, announce_units
from hplug_core.protocols import Array, Indices, Mask
from hplug_core.runtime.calls import Call
from hplug_core.runtime.notices import notify
from hplug_core.runtime.paged import Paged
from hplug_core.runtime.partitions import Partitions
from hplug_core.runtime.progress import track

SMALLEST_LEARNED = 0.25
"""Models do not train on the time when a node had under this share of its final size."""


@attrs.define(eq=False)
class Meters:
    """What must be remembered of the meters to go on summing them."""

    ids: tuple[str, ...]
    membership: sparse.csr_array  # (nodes, meters)
    filled_share: float
    usual: Array  # (meters,): the mean absolute training load; its group's, for a newcomer
    recent: Paged  # (meters, season): the last season of load, filled
    recent_gaps: Paged  # (meters, season)
    recent_counted: Paged  # (meters, season)
    silence: Indices  # (meters,): the steps since the last reading
    roster: Roster
    screen: MeterScreen | None
    gains: Gains
    latencies: Latencies | None = None
    """None if all meters have the schedule's."""

    @classmethod
    def start(
        cls,
        ids: tuple[str, ...],
        membership: sparse.csr_array,
        season: int,
        filled_share: float,
        roster: Roster,
        screen: MeterScreen | None,
    ) -> Self:
        return cls(
            ids=ids,
            membership=membership,
            filled_share=filled_share,
            usual=np.zeros(len(ids)),
            recent=Paged.full((len(ids), season), 0.0),
            recent_gaps=Paged.full((len(ids), season), False),
            recent_counted=Paged.full((len(ids), season), False),
            silence=np.zeros(len(ids), np.intp),
            roster=roster,
            screen=screen,
            gains=Gains.start(
                membership.shape[0], max(screen.feed.day, 1) if screen else 1, season
            ),
        )

    @property
    def season(self) -> int:
        return self.recent.shape[1]

    def early_masks(self) -> Mask:
        """(early feeds, meters): the meters with at most each latency but the longest."""
        if self.latencies is None:
            return np.zeros((0, len(self.ids)), dtype=bool)
        return self.latencies.of_meters <= np.array(self.latencies.shorter)[:, None]

    def sum_history(
        self, source: LoadSource, training: int, stop: int, short_gap: int
    ) -> tuple[NodeLoad, Tally, Partitions[RecentPast]]:
        """Sum the training period, and the steps after it up to `stop`.

        The meters' recent past is left where their readings are. To sum later steps, `remember` it.
        """
        tally = Tally.start(len(self.ids))
        sources = source.split()
        screen = self.screen.meters if self.screen else None
        blank = [
            Call(RecentPast.blank, len(rows), self.season, screen)
            for rows in partition_rows(len(self.ids))
        ]
        steps = range(training)
        partitions = self._partitions(source, steps, short_gap)
        past, results = sources.map_and_keep(sum_partition, partitions, blank)
        sums = self._add_up(results, steps, tally)
        may_be_new = (self.roster.dates[:, 0] > 0) | bool(self.roster.patience)
        past = self._lend(sums.unheard & may_be_new, past)
        load = self._node_load(sums, steps)
        if stop > training:
            steps = range(training, stop)
            partitions = self._partitions(source, steps)
            past, results = sources.map_and_keep(sum_partition, partitions, past.parts)
            load = load.then(self._node_load(self._add_up(results, steps, tally), steps))
        return load, tally, past

    def sum_steps(self, source: LoadSource, steps: range, tally: Tally) -> NodeLoad:
        """Sum the next steps in this process, which has the meters' past, and remember them."""
        partitions = self._partitions(source, steps)

        def results() -> Iterator[tuple[MeterPartition, Sums]]:
            summed = source.split_here().map(sum_partition, partitions, self._past().values())
            for past, (partition, sums) in summed:
                self._remember(partition.rows, past)
                yield partition, sums

        return self._node_load(self._add_up(results(), steps, tally), steps)

    def remember(self, past: Partitions[RecentPast]) -> None:
        """Bring the meters' recent past here."""
        if self.screen:
            self.screen.meters = self.screen.meters.anew(len(self.ids))
        for rows, part in zip(partition_rows(len(self.ids)), past.values(), strict=True):
            self._remember(rows, part)

    def _remember(self, rows: range, past: RecentPast) -> None:
        meters = np.arange(rows.start, rows.stop)
        self.recent[meters] = past.load
        self.recent_gaps[meters] = past.gaps
        self.recent_counted[meters] = past.counted
        if self.screen and past.screen:
            self.screen.meters[meters] = past.screen

    def _past(self) -> Partitions[RecentPast]:
        """What is remembered here, read a partition at a time."""
        screen = self.screen.meters if self.screen else None

        def read(rows: range) -> RecentPast:
            meters = np.arange(rows.start, rows.stop)
            return RecentPast(
                load=self.recent[meters],
                gaps=self.recent_gaps[meters],
                counted=self.recent_counted[meters],
                screen=screen[meters] if screen else None,
            )

        return Partitions(partition_rows(len(self.ids))).view(read)

    def _partitions(
        self, source: LoadSource, steps: range, short_gap: int = 0
    ) -> Iterator[MeterPartition]:
        """Each partition's task for these steps. One more node, the last, holds all meters."""
        feed_is_off = np.zeros(len(steps), dtype=bool)
        if self.screen:
            feed_is_off = self.screen.feed_is_off(source, steps)
        heard = np.ones(len(steps), dtype=bool)
        if self.roster.patience and steps.start:  # Only retiring a meter depends on it.
            heard = source.heard(steps.start, steps.stop)
        plan = SummingPlan(steps, short_gap, feed_is_off, heard)
        by_meter, is_early = self.membership.tocsc(), self.early_masks()
        for rows in partition_rows(len(self.ids)):
            meters = slice(rows.start, rows.stop)
            members = with_everyone(by_meter[:, meters])
            nodes = np.flatnonzero(np.diff(members.indptr))
            yield MeterPartition(
                rows=rows,
                nodes=nodes,
                members=members[nodes].tocsc(),
                usual=self.usual[meters],
                silence=self.silence[meters],
                roster=self.roster.part(meters),
                plan=plan,
                is_early=is_early[:, meters],
            )

    def _add_up(
        self, results: Iterable[tuple[MeterPartition, Sums]], steps: range, tally: Tally
    ) -> Sums:
        """Add the partitions' sums, and take over their meters' new numbers."""
        nodes, feeds = self.membership.shape[0] + 1, len(self.early_masks())
        total = Sums.start(nodes, len(self.ids), steps, self.season, feeds)
        total = attrs.evolve(total, tally=tally)
        for partition, sums in track(results, "Summing meters", len(partition_rows(len(self.ids)))):
            meters = slice(partition.rows.start, partition.rows.stop)
            total.add_partition(sums, partition.nodes, meters.start)
            self.usual[meters] = partition.usual
            self.silence[meters] = partition.silence
            self.roster.retired[meters] = partition.roster.retired
        return total

    def _node_load(self, sums: Sums, steps: range) -> NodeLoad:
        """Move the nodes' sizes on, and settle which of their sums count as observed."""
        roster, is_training = self.roster, steps.start == 0
        levels = np.hstack([roster.levels, sums.levels])
        roster.levels = levels[:, -roster.levels.shape[1] :].copy()
        switches = [switch for switch in sums.tally.switches if switch.step >= steps.start]
        members = abs(self.membership)
        gains, unchanged = self.gains.follow(sums.filled[:-1], steps, switches, members)
        self.gains = gains
        sizes = self._sizes(steps, sums.spells, levels, steps.stop)
        self.gains = gains.since(steps.stop - roster.lead - 1)
        filled = sums.filled.T
        usual = (members @ self.usual)[:, None]
        limit = self.filled_share * usual * (1 + 1e-9) * (1 if sizes is None else sizes.T[:-1])
        known = ~((sums.lost[:-1] > limit) | (sums.silent[:-1] & (usual == 0))).T
        if not is_training and any(map(len, sums.tally.stand_ins)):
            sums.tally.as_sent.append(self._as_sent(sums, sums.lost[:-1] - limit, steps))
        early = sums.early_levels(self.filled_share) if self.latencies else None
        if sizes is None and not gains:
            return NodeLoad(filled[:, :-1], known, None, filled[:, :-1], known, early=early)

        sizes = np.ones(filled.shape) if sizes is None else sizes
        size = sizes[:, :-1]
        # A node with no meter is modelled as all meters' load, at its own usual level.
        everyone = filled[:, -1:] / np.where(sizes[:, -1:] > 0, sizes[:, -1:], np.inf)
        borrowed = everyone * usual.T / (self.usual.sum() or 1)
        modelled = np.divide(unchanged.T, size, out=borrowed, where=size > 0)
        learnable = known & (size > (SMALLEST_LEARNED * size[-1] if is_training else 0))
        if gains:
            learnable &= gains.at(np.array(steps), np.array(steps)) > 0
        returns = self.returns(sums.spells)
        return NodeLoad(filled[:, :-1], known, size, modelled, learnable, returns, gains, early)

    def returns(self, spells: list[Spell] | None = None) -> Returns | None:
        """The ends of these spells of retirement, or else of each meter's latest."""
        away = np.array(self.roster.spells() if spells is None else spells, np.intp).reshape(-1, 3)
        meters, _starts, stops = away[away[:, 2] < NEVER].T
        if not len(meters):
            return None
        members = abs(self.membership)
        usual = members @ self.usual
        shares = members[:, meters].T.multiply(self.usual[meters, None])
        shares = shares.multiply(1 / np.where(usual > 0, usual, 1))
        until = np.minimum(stops, self.roster.dates[meters, 1])
        return Returns(stops - self.roster.lead, until, sparse.csr_array(shares))

    def _as_sent(self, sums: Sums, excess: Array, steps: range) -> AsSent:
        """The nodes' load with the suspects in it, wherever they alone leave it unobserved.

        `excess` is by how much each node's missed load exceeds what leaves it observed.
        """
        suspects, stand_ins = Suspects.join(sums.tally.suspects), np.hstack(sums.tally.stand_ins)
        replaced = (suspects.steps >= steps.start) & ~np.isnan(stand_ins)
        suspects, stand_ins = suspects[replaced], stand_ins[replaced]
        cells = (suspects.meters, suspects.steps - steps.start)
        shape = (len(self.ids), len(steps))
        taken_out = sparse.csr_array((suspects.values - stand_ins, cells), shape)
        usual = sparse.csr_array((self.usual[suspects.meters], cells), shape)
        excused = (abs(self.membership) @ usual).tocoo()
        kept = excess[excused.coords] <= excused.data * (1 + 1e-9)
        nodes, step = excused.row[kept], excused.col[kept]
        values = sums.filled[nodes, step] + (self.membership @ taken_out).toarray()[nodes, step]
        return AsSent(step + steps.start, nodes, values)

    def load_ahead(self, steps: range, position: int) -> NodeLoad:
        """Move on over steps that are not observed. `position` is the first that is not."""
        sizes = self._sizes(steps, self.roster.spells(), self.roster.levels, position)
        unknown = NodeLoad.unobserved(np.full((len(steps), self.membership.shape[0]), np.nan))
        if sizes is None and not self.gains:
            return unknown
        size = np.ones(unknown.filled.shape) if sizes is None else sizes[:, :-1]
        return attrs.evolve(unknown, size=size, returns=self.returns(), gains=self.gains)

    def retired_at(self, step: int) -> list[str]:
        """The active meters that are, or are about to be, left out for their silence."""
        roster = self.roster
        gone = (roster.retired[:, 0] < NEVER) & (roster.retired[:, 1] == NEVER)
        return [self.ids[i] for i in np.flatnonzero(gone & (roster.dates[:, 1] > step))]

    def report(self, load: NodeLoad, tally: Tally) -> None:
        if tally.gaps.any():
            gappy = np.argsort(-tally.gaps, kind="stable")[: np.count_nonzero(tally.gaps)]
            notify(
                f"Filled {counted(tally.gaps.sum(), 'missing reading')} of "
                f"{counted(len(gappy), 'meter')} ({listing((self.ids[i] for i in gappy), 3)}). "
                f"{counted(np.count_nonzero(~load.known), 'node observation')} had over "
                f"{self.filled_share:.0%} filled in and will not be learned from or scored."
            )
        if self.screen and any(map(len, tally.stand_ins)):
            suspects, stand_ins = Suspects.join(tally.suspects), np.hstack(tally.stand_ins)
            announce_units(suspects, stand_ins, self.ids, least=min(self.screen.feed.day, 3))
        announce_scales(tally.switches, self.ids)
        if tally.inactive.any():
            notify(
                f"Left out {counted(tally.inactive.sum(), 'reading')} from outside the active "
                f"dates of {listing(self.ids[i] for i in np.flatnonzero(tally.inactive))}."
            )

    def report_silence(self, position: int) -> None:
        if retired := self.retired_at(position):
            notify(
                f"Retired {counted(len(retired), 'silent meter')}: {listing(retired)}. They count "
                "as zero until they send readings again."
            )
        stops = self.roster.retired[:, 1]
        if len(back := np.flatnonzero((stops > position) & (stops < NEVER))):
            notify(
                f"Heard again from {counted(len(back), 'retired meter')}: "
                f"{listing(self.ids[i] for i in back)}. They are in the forecasts again."
            )
        silent = {self.ids[i] for i in np.flatnonzero(self.silence >= self.season)}
        if stopped := sorted(silent - set(retired)):
            notify(
                f"Long silent at the end of the data: {listing(stopped)}. Their last readings "
                "are repeated. If they are gone for good, give their last days in [data] active."
            )

    def lend(self, newcomers: Mask) -> None:
        """Give meters with no history the mean level and week of their smallest group that has."""
        if newcomers.any():
            self.remember(self._lend(newcomers, self._past()))

    def _lend(self, newcomers: Mask, past: Partitions[RecentPast]) -> Partitions[RecentPast]:
        if not newcomers.any() or newcomers.all():
            return past
        members = with_everyone(abs(self.membership).sign().tocsc())
        veterans = sparse.csr_array(members.multiply(~newcomers))
        peers = veterans.sum(axis=1)
        by_newcomer = members.tocsc()[:, np.flatnonzero(newcomers)]
        smallest = []
        for nodes in np.split(by_newcomer.indices, by_newcomer.indptr[1:-1]):
            with_peers = nodes[peers[nodes] > 0]
            smallest.append(with_peers[peers[with_peers].argmin()])
        groups, which = np.unique(smallest, return_inverse=True)
        self.usual[newcomers] = (veterans[groups] @ self.usual / peers[groups])[which]

        partitions = [slice(rows.start, rows.stop) for rows in partition_rows(len(self.ids))]
        by_meter = veterans[groups].tocsc()
        totals = past.map(RecentPast.summed, (by_meter[:, meters] for meters in partitions))
        seasons = sum(totals) / peers[groups][:, None]
        season_of = np.full(len(self.ids), -1)
        season_of[newcomers] = which
        by_partition = (season_of[meters] for meters in partitions)
        return past.view(RecentPast.with_seasons, repeat(seasons), by_partition)

    def _sizes(self, steps: range, spells: list[Spell], levels: Array, known: int) -> Array | None:
        """`levels` end with the last whole season before step `known`."""
        season, roster = self.season, self.roster

        def levels_at(step: int) -> Array:
            last = levels.shape[1] - 1 - known // season
            if steps.start:
                latest_known = last + (step + 1 - roster.lead) // season
                scales = self.gains.scales_at(step - roster.lead, len(self.ids))
                return np.asarray(levels[:, min(latest_known, levels.shape[1] - 1)] * scales)
            # In training, the weeks after a change show a newcomer's own level.
            near = levels[:, last + step // season : last + step // season + 3]
            count = (~np.isnan(near)).sum(axis=1)
            return np.where(count > 0, np.nansum(near, axis=1) / np.maximum(count, 1), np.nan)

        return roster.sizes(self.membership, self.usual, steps, spells, levels_at)
