"""Summing meters into nodes, a block of meters at a time: screened, and with their gaps filled."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Self

import attrs
import numpy as np
from scipy import sparse

from hplug_core.errors import counted, listing
from hplug_core.meters.as_sent import AsSent
from hplug_core.meters.gaps import fill_from_past, fill_training
from hplug_core.meters.node_load import NodeLoad
from hplug_core.meters.roster import NEVER, Roster, Spell, with_everyone
from hplug_core.meters.sources import LoadSource, in_blocks
from hplug_core.meters.sums import Members, Plan, Sums, Tally, season_ends
from hplug_core.meters.suspects import MeterScreen, Suspects
from hplug_core.protocols import Array, Indices, Mask
from hplug_core.runtime.notices import notify
from hplug_core.runtime.paged import Paged
from hplug_core.runtime.progress import track
from hplug_core.runtime.workers import by_rows
from hplug_core.time.masks import marked_at_end, marked_cells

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
        count = len(ids)
        recent, gaps, counted = (Paged.full((count, season), none) for none in (0.0, False, False))
        memory = np.zeros(count), recent, gaps, counted, np.zeros(count, np.intp)
        return cls(ids, membership, filled_share, *memory, roster, screen)

    def sum_steps(
        self, source: LoadSource, steps: range, tally: Tally, short_gap: int = 0
    ) -> NodeLoad:
        """Sum the next steps. The first call takes the training period, and nothing more."""
        roster, is_training = self.roster, steps.start == 0
        sums = Sums.start(self.membership.shape[0] + 1, len(self.ids), steps, self.recent.shape[1])
        sums, parts = attrs.evolve(sums, tally=tally), source.partitions
        found = self._sum_parts(source, self._plan(source, steps, short_gap))
        for (nodes, own), rows in zip(
            track(found, "Summing meters", len(parts)), parts, strict=True
        ):
            sums.add(own, nodes, rows.start)

        if is_training:
            self.lend(sums.unheard & ((roster.dates[:, 0] > 0) | bool(roster.patience)))
        levels = np.hstack([roster.levels, sums.levels])
        roster.levels = levels[:, -roster.levels.shape[1] :].copy()
        sizes, filled = self._sizes(steps, sums.spells, levels, steps.stop), sums.filled.T
        usual = (abs(self.membership) @ self.usual)[:, None]
        limit = self.filled_share * usual * (1 + 1e-9) * (1 if sizes is None else sizes.T[:-1])
        known = ~((sums.lost[:-1] > limit) | (sums.silent[:-1] & (usual == 0))).T
        if not is_training and any(map(len, tally.stand_ins)):
            tally.as_sent.append(self._as_sent(sums, sums.lost[:-1] - limit, steps))
        if sizes is None:
            return NodeLoad(filled[:, :-1], known, None, filled[:, :-1], known)
        modelled = np.divide(filled, sizes, out=np.zeros(sizes.shape), where=sizes > 0)
        borrowed = self._borrowed(modelled[:, -1:], usual.T)
        size = sizes[:, :-1]
        learnable = known & (size > (SMALLEST_LEARNED * size[-1] if is_training else 0))
        modelled = np.where(size > 0, modelled[:, :-1], borrowed)
        return NodeLoad(filled[:, :-1], known, size, modelled, learnable)

    def sum_rows(self, source: LoadSource, rows: range, members: Members, plan: Plan) -> Sums:
        """Move these meters on. `members` has a column for each, and a row for each sum."""
        steps, season, roster = plan.steps, self.recent.shape[1], self.roster
        sums = Sums.start(members.shape[0], len(rows), steps, season)
        for meters in in_blocks(rows):
            load, own = source.read(meters, steps.start, steps.stop), meters - rows.start
            counts = roster.active(meters, steps)
            if not counts.all():
                sums.tally.inactive[own] = (~counts & (np.abs(load) > 0)).sum(axis=1)
                load[~counts] = np.nan
            absent = np.isnan(load)
            sums.unheard[own], silent = absent.all(axis=1), absent & counts
            if roster.patience:
                spells = self._retire(meters, silent, counts, steps, plan.heard)
                sums.spells.extend((m - rows.start, start, stop) for m, start, stop in spells)
            self._count_silence(meters, silent)
            suspects = Suspects.join([])
            if self.screen and plan.feed_is_off is not None:
                suspects = self.screen.set_aside(meters, load, steps.start, plan.feed_is_off)
            before, ends = self.recent[meters], season_ends(steps, season)
            gaps = self._fill(meters, before, load, plan)
            sums.levels[own] = self._remember(meters, before, load, gaps, counts, ends)

            at = suspects.meters - meters[0], suspects.steps - steps.start
            sums.tally.suspects.append(suspects.moved(-rows.start))
            sums.tally.stand_ins.append(np.where(counts[at], load[at], np.nan))
            missed = filled = marked_cells(gaps & counts)
            if not counts.all():
                load *= counts
                # A retired meter that speaks again is missed until it counts.
                missed = marked_cells(np.where(counts, gaps, ~absent))
            sums.tally.gaps[own] = np.bincount(filled[0], minlength=len(meters))
            sums.take(members[:, own], load, missed, self.usual[meters])
            del load  # So that the next block can take its memory.
        return sums

    def here(self) -> "Meters":
        """With all that is remembered of each meter in this process."""
        return self

    def _plan(self, source: LoadSource, steps: range, short_gap: int) -> Plan:
        feed_is_off = self.screen.feed_is_off(source, steps) if self.screen else None
        heard = cache(partial(source.heard, steps.start, steps.stop))
        return Plan(steps, short_gap, feed_is_off, heard)

    def _sum_parts(self, source: LoadSource, plan: Plan) -> Iterator[tuple[Indices, Sums]]:
        for rows, nodes, members in self._memberships(source):
            yield nodes, self.sum_rows(source, rows, members, plan)

    def _memberships(self, source: LoadSource) -> Iterator[tuple[range, Indices, Members]]:
        """Each partition, with the nodes that it is in. One more node holds all meters."""
        by_meter = self.membership.tocsc()
        for rows in source.partitions:
            members = with_everyone(by_meter[:, rows.start : rows.stop])
            nodes = np.flatnonzero(np.diff(members.indptr))
            yield rows, nodes, members[nodes].tocsc()

    def _as_sent(self, sums: Sums, excess: Array, steps: range) -> AsSent:
        """`excess` is by how much each node's missed load exceeds what leaves it observed."""
        suspects, stand_ins = Suspects.join(sums.tally.suspects), np.hstack(sums.tally.stand_ins)
        own = (suspects.steps >= steps.start) & ~np.isnan(stand_ins)
        at = suspects.meters[own], suspects.steps[own] - steps.start
        taken, usual = (
            sparse.csr_array((values[own], at), (len(self.ids), len(steps)))
            for values in (suspects.values - stand_ins, self.usual[suspects.meters])
        )
        excused = (abs(self.membership) @ usual).tocoo()
        kept = excess[excused.coords] <= excused.data * (1 + 1e-9)
        nodes, step = (own[kept] for own in excused.coords)
        values = sums.filled[nodes, step] + (self.membership @ taken).toarray()[nodes, step]
        return AsSent(step + steps.start, nodes, values)

    def _borrowed(self, everyone: Array, usual: Array) -> Array:
        """What a node with no meter is modelled as: all meters' load, at its own usual level."""
        return np.asarray(everyone * usual / (self.usual.sum() or 1))

    def sizes_ahead(self, steps: range, position: int) -> Array | None:
        """Move on over steps that are not observed. `position` is the first that is not."""
        sizes = self._sizes(steps, self.roster.spells(), self.roster.levels, position)
        return None if sizes is None else sizes[:, :-1]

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
        silent = {self.ids[i] for i in np.flatnonzero(self.silence >= self.recent.shape[1])}
        if stopped := sorted(silent - set(retired)):
            notify(
                f"Long silent at the end of the data: {listing(stopped)}. Their last readings "
                "are repeated. If they are gone for good, give their last days in [data] active."
            )

    def _retire(
        self, meters: Indices, silent: Mask, counts: Mask, steps: range, heard: Callable[[], Mask]
    ) -> list[Spell]:
        """Take the retired meters out of `counts`. In training, those are the ones never heard."""
        roster, spells = self.roster, []
        if steps.start == 0:
            never = counts.any(axis=1) & (silent == counts).all(axis=1)
            roster.retired[meters[never], 0], counts[never] = 0, False
            return [(meter, 0, NEVER) for meter in meters[never]]
        long = self.silence[meters] + silent.sum(axis=1) > roster.patience - roster.lead
        away = (roster.retired[meters, 0] < NEVER) & (roster.retired[meters, 1] >= steps.start)
        for row in np.flatnonzero(long | away):
            meter = int(meters[row])
            for spell in roster.listen(meter, silent[row], self.silence[meter], steps.start, heard):
                counts[row, max(spell[1] - steps.start, 0) : max(spell[2] - steps.start, 0)] = False
                spells.append(spell)
        return spells

    def _count_silence(self, meters: Indices, silent: Mask) -> None:
        since = marked_at_end(silent)
        self.silence[meters] = since + self.silence[meters] * (since == silent.shape[1])

    def _fill(self, meters: Indices, before: Array, load: Array, plan: Plan) -> Mask:
        """Fill the gaps, and tell where they were."""

        def fill(part: slice) -> Mask:
            own, gaps = load[part], np.isnan(load[part])
            if plan.steps.start:
                fill_from_past(own, before[part])
                return gaps
            sizes, present = np.abs(own), gaps.shape[1] - np.count_nonzero(gaps, axis=1)
            sizes[gaps] = 0
            self.usual[meters[part]] = sizes.sum(axis=1) / np.maximum(present, 1)
            fill_training(own, plan.short_gap, before.shape[1])
            return gaps

        return np.concatenate(by_rows(fill, load.shape))

    def _remember(
        self, meters: Indices, before: Array, load: Array, gaps: Mask, counts: Mask, ends: range
    ) -> Array:
        """Keep the last season, and give the level in those that end at these new steps."""
        season, levels = self.recent.shape[1], np.full((len(meters), len(ends)), np.nan)
        counted_before = self.recent_counted[meters]

        def measure(part: slice) -> None:
            sizes = np.hstack([before[part], load[part]])[:, ends[0] : ends[-1] + season]
            own = np.hstack([counted_before[part], counts[part]])[:, ends[0] : ends[-1] + season]
            np.abs(sizes, out=sizes)[~own] = 0
            total, count = (x.reshape(len(x), -1, season).sum(axis=2) for x in (sizes, own))
            np.divide(total, count, out=levels[part], where=2 * count > season)

        if ends:
            by_rows(measure, load.shape)
        for kept, old, new in (
            (self.recent, before, load),
            (self.recent_counted, counted_before, counts),
            (self.recent_gaps, self.recent_gaps[meters], gaps),
        ):
            kept[meters] = np.hstack([old[:, new.shape[1] :], new[:, -season:]])
        return levels

    def lend(self, newcomers: Mask) -> None:
        """Give meters with no history the mean level and week of their smallest group that has."""
        if not newcomers.any() or newcomers.all():
            return
        members, old = abs(self.membership).sign(), ~newcomers
        members = sparse.csr_array(with_everyone(members.tocsc()).multiply(old))
        peers, rows = members.sum(axis=1), np.flatnonzero(newcomers)
        own = with_everyone(abs(self.membership).tocsc()[:, rows]).tocsc()
        nodes = [near[peers[near] > 0] for near in np.split(own.indices, own.indptr[1:-1])]
        groups, which = np.unique([n[peers[n].argmin()] for n in nodes], return_inverse=True)
        self.usual[rows] = (members[groups] @ self.usual / peers[groups])[which]
        self._lend_weeks(rows, members[groups], which)

    def _lend_weeks(self, rows: Indices, groups: sparse.csr_array, which: Indices) -> None:
        self.recent[rows] = self.recent.means(groups)[which]

    def _sizes(self, steps: range, spells: list[Spell], levels: Array, known: int) -> Array | None:
        """`levels` end with the last whole season before step `known`."""
        season, roster = self.recent.shape[1], self.roster

        def levels_at(step: int) -> Array:
            last = levels.shape[1] - 1 - known // season
            if steps.start:
                return levels[
                    :, min(last + (step + 1 - roster.lead) // season, levels.shape[1] - 1)
                ]
            # In training, the weeks after a change show a newcomer's own level.
            near = levels[:, last + step // season : last + step // season + 3]
            count = (~np.isnan(near)).sum(axis=1)
            return np.where(count > 0, np.nansum(near, axis=1) / np.maximum(count, 1), np.nan)

        return roster.sizes(self.membership, self.usual, steps, spells, levels_at)
