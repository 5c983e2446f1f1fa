"""Screening, filling and summing one partition of the meters, wherever its readings are."""

import copy
from typing import Self

import attrs
import numpy as np
from scipy import sparse

from hplug_core.meters.gaps import fill_from_past, fill_training
from hplug_core.meters.roster import NEVER, Roster, Spell
from hplug_core.meters.scales import follow_scales
from hplug_core.meters.screening import Screen
from hplug_core.meters.sources import LoadSource, in_blocks
from hplug_core.meters.sums import Members, Sums, season_ends
from hplug_core.meters.suspects import Suspects, set_aside
from hplug_core.protocols import Array, Indices, Mask
from hplug_core.runtime.workers import by_rows
from hplug_core.time.masks import marked_at_end, marked_cells


@attrs.frozen(eq=False)
class RecentPast:
    """The bulk of what is remembered of a partition's meters. Arrays are (meters, season)."""

    load: Array
    """The last season, with its gaps filled, at each meter's first scale."""
    gaps: Mask
    counted: Mask
    screen: Screen | None

    @classmethod
    def blank(cls, meters: int, season: int, screen: Screen | None) -> Self:
        """Before the first reading. Of `screen`, only the settings are taken."""
        never = np.zeros((meters, season), dtype=bool)
        return cls(
            np.zeros((meters, season)), never, never.copy(), screen.anew(meters) if screen else None
        )

    def summed(self, groups: sparse.csc_array) -> Array:
        """The last season of each group. `groups` is (groups, meters), 1 for a member."""
        return np.asarray(groups @ self.load)

    def with_seasons(self, seasons: Array, season_of: Indices) -> Self:
        """With one of these seasons in place of each meter's own, unless its `season_of` is -1."""
        load = np.where(season_of[:, None] >= 0, seasons[season_of], self.load)
        return attrs.evolve(self, load=load)


@attrs.frozen(eq=False)
class SummingPlan:
    """What summing any of the meters must know of them all."""

    steps: range
    short_gap: int
    feed_is_off: Mask  # (steps,)
    heard: Mask  # (steps,): whether any meter has a reading


@attrs.define(eq=False)
class MeterPartition:
    """Consecutive meters, with the few numbers of each that `Meters` needs at hand."""

    rows: range
    """Their positions among all meters. In the arrays here, they count from 0."""
    nodes: Indices
    """Those that any of them is in."""
    members: Members  # (nodes, meters)
    usual: Array
    silence: Indices
    roster: Roster
    plan: SummingPlan
    is_early: Mask  # (early feeds, meters)

    def sum_block(self, meters: Indices, load: Array, past: RecentPast, sums: Sums) -> None:
        """Screen and fill some meters' `load`, add it to `sums`, and move their `past` on."""
        steps, tally = self.plan.steps, sums.tally
        counts = self.roster.active(meters, steps)
        if not counts.all():
            tally.inactive[meters] = (~counts & (np.abs(load) > 0)).sum(axis=1)
            load[~counts] = np.nan
        absent = np.isnan(load)
        silent = absent & counts
        sums.unheard[meters] = absent.all(axis=1)
        if self.roster.patience:
            sums.spells.extend(self._retire(meters, silent, counts))
        silence = marked_at_end(silent)
        self.silence[meters] = silence + np.where(silence == len(steps), self.silence[meters], 0)

        suspects, followed = Suspects.join([]), None
        if screen := past.screen:
            suspects = set_aside(screen, meters, load, steps.start, self.plan.feed_is_off)
        if screen and screen.day and steps.start:
            followed = follow_scales(screen, meters, load, past.load[meters], suspects, steps.start)
            suspects = Suspects.join([suspects, followed.suspects])
            tally.switches.extend(followed.switches)
        gaps = self._fill(meters, load, counts, past, sums.levels)
        for feed, rows in enumerate(self.is_early[:, meters]):
            members, usual = self.members[:, meters[rows]], self.usual[meters[rows]]
            sums.add_early(feed, members, load[rows], counts[rows], gaps[rows], usual)
        if followed:
            load[followed.rows] *= followed.scales
        cells = (suspects.meters - meters[0], suspects.steps - steps.start)
        tally.suspects.append(suspects)
        tally.stand_ins.append(np.where(counts[cells], load[cells], np.nan))

        missed = marked_cells(gaps & counts)
        tally.gaps[meters] = np.bincount(missed[0], minlength=len(meters))
        if not counts.all():
            load *= counts
            # A retired meter that speaks again is missed until it counts.
            missed = marked_cells(np.where(counts, gaps, ~absent))
        sums.add_meters(self.members[:, meters], load, missed, self.usual[meters])

    def _retire(self, meters: Indices, silent: Mask, counts: Mask) -> list[Spell]:
        """Take the retired meters out of `counts`. In training, those are the ones never heard."""
        roster, first = self.roster, self.plan.steps.start
        if first == 0:
            never_heard = counts.any(axis=1) & (silent == counts).all(axis=1)
            roster.retired[meters[never_heard], 0] = 0
            counts[never_heard] = False
            return [(meter, 0, NEVER) for meter in meters[never_heard]]
        may_retire = self.silence[meters] + silent.sum(axis=1) > roster.patience - roster.lead
        is_retired = (roster.retired[meters, 0] < NEVER) & (roster.retired[meters, 1] >= first)
        spells = []
        for row in np.flatnonzero(may_retire | is_retired):
            meter = int(meters[row])
            for spell in roster.listen(
                meter, silent[row], self.silence[meter], first, self.plan.heard
            ):
                counts[row, max(spell[1] - first, 0) : max(spell[2] - first, 0)] = False
                spells.append(spell)
        return spells

    def _fill(
        self, meters: Indices, load: Array, counts: Mask, past: RecentPast, levels: Array
    ) -> Mask:
        """Fill the gaps, measure the seasons that end, keep the last one, and give the gaps."""
        steps, season = self.plan.steps, past.load.shape[1]
        ends = season_ends(steps, season)

        def fill(part: slice) -> Mask:
            rows = slice(meters[part][0], meters[part][-1] + 1)
            values = load[part]
            gaps = np.isnan(values)
            if steps.start:
                fill_from_past(values, past.load[rows])
            else:
                readings = np.maximum(len(steps) - np.count_nonzero(gaps, axis=1), 1)
                self.usual[rows] = np.where(gaps, 0, np.abs(values)).sum(axis=1) / readings
                fill_training(values, self.plan.short_gap, season)
            if ends:
                seasons = slice(ends[0], ends[-1] + season)
                whole_load = np.hstack([past.load[rows], values])[:, seasons]
                counted = np.hstack([past.counted[rows], counts[part]])[:, seasons]
                levels[rows] = _season_levels(whole_load, counted, season)
            for kept, new in ((past.load, values), (past.gaps, gaps), (past.counted, counts[part])):
                kept[rows] = np.hstack([kept[rows, len(steps) :], new[:, -season:]])
            return gaps

        return np.concatenate(by_rows(fill, load.shape))


def sum_partition(
    source: LoadSource, partition: MeterPartition, past: RecentPast
) -> tuple[RecentPast, tuple[MeterPartition, Sums]]:
    """The partition's past, and the partition itself, as they are after its plan's steps."""
    partition, past = copy.deepcopy((partition, past))
    steps = partition.plan.steps
    season, feeds = past.load.shape[1], len(partition.is_early)
    sums = Sums.start(len(partition.nodes), source.count, steps, season, feeds)
    for meters in in_blocks(source.count):
        partition.sum_block(meters, source.read(meters, steps.start, steps.stop), past, sums)
    return past, (partition, sums)


def _season_levels(load: Array, counted: Mask, season: int) -> Array:
    """Each season's mean absolute load, or NaN unless the meter counted for most of it."""
    by_season = (len(load), -1, season)
    total = np.where(counted, np.abs(load), 0).reshape(by_season).sum(axis=2)
    count = counted.reshape(by_season).sum(axis=2)
    return np.asarray(total / np.where(2 * count > season, count, np.nan))
