"""Meters that are screened, filled and summed on the workers that hold their readings."""

import copy
from collections.abc import Iterator
from functools import partial

import attrs
import numpy as np
from scipy import sparse

from hplug_core.files.load.aligned import Aligned
from hplug_core.meters.meters import Meters
from hplug_core.meters.screening import Screen
from hplug_core.meters.sources import LoadSource
from hplug_core.meters.sums import Members, Plan, Sums
from hplug_core.protocols import Array, Indices
from hplug_core.runtime.cluster import Cluster, Held
from hplug_core.runtime.paged import Paged
from hplug_core.time.duration import Duration

_WEEKS = ("recent", "recent_gaps", "recent_counted")
_FETCHED, _VALUES_FETCHED = 16, 1_000_000
"""The most partitions, and about the most sums, that the client takes at a time."""


@attrs.frozen(eq=False)
class _Memory:
    """The bulk of what is remembered of a partition's meters. It stays on the workers."""

    weeks: dict[str, np.ndarray]
    screen: Screen | None
    summary: "_Summary"
    """Of the latest steps. The client fetches this alone."""


@attrs.frozen(eq=False)
class _Task:
    meters: Meters
    """The partition's, with none of the bulk."""
    members: Members
    plan: Plan
    step: Duration


@attrs.frozen(eq=False)
class _Summary:
    sums: Sums
    usual: Array
    silence: Indices
    retired: Indices


@attrs.define(eq=False)
class SpreadMeters(Meters):
    """Holds a few numbers for each meter. Its own weeks and screen stay blank."""

    _memories: list[tuple[range, Held[_Memory]]] = attrs.field(factory=list)
    _cluster: Cluster | None = None

    def here(self) -> Meters:
        assert self._cluster
        meters = Meters(*(getattr(self, name) for name in attrs.fields_dict(Meters)))
        screens, fetched = [], self._cluster.fetch(held for _, held in self._memories)
        for (rows, _), memory in zip(self._memories, fetched, strict=True):
            for name, values in memory.weeks.items():
                getattr(meters, name)[np.array(rows)] = values
            screens.append(memory.screen)
        if meters.screen:
            own = attrs.asdict(meters.screen.meters, filter=lambda _, v: isinstance(v, np.ndarray))
            for name in own:
                rows_of_all = np.concatenate([getattr(screen, name) for screen in screens])
                setattr(meters.screen.meters, name, rows_of_all)
        return meters

    def _plan(self, source: LoadSource, steps: range, short_gap: int) -> Plan:
        """A worker cannot ask later on who was heard."""
        plan, retires = (
            super()._plan(source, steps, short_gap),
            self.roster.patience and steps.start,
        )
        heard = plan.heard() if retires else np.ones(len(steps), dtype=bool)
        return attrs.evolve(plan, heard=partial(np.asarray, heard))

    def _sum_parts(self, source: LoadSource, plan: Plan) -> Iterator[tuple[Indices, Sums]]:
        assert isinstance(source, Aligned)
        assert source.cluster
        cluster, parts = source.cluster, list(self._memberships(source))
        step = source.readings.grid.step
        tasks = (_Task(self._part(rows), members, plan, step) for rows, _, members in parts)
        earlier = [[held] for _, held in self._memories] or [[]] * len(parts)
        memories = list(zip(source.partitions, source.hold_each(_sum, tasks, earlier), strict=True))
        largest = max(len(nodes) for _, nodes, _ in parts) * len(plan.steps)
        asked = [(None, held) for _, held in memories]
        summaries = cluster.ask(_summary, asked, min(_VALUES_FETCHED // largest + 1, _FETCHED))
        for summary, (rows, nodes, _) in zip(summaries, parts, strict=True):
            own = slice(rows.start, rows.stop)
            self.usual[own], self.silence[own] = summary.usual, summary.silence
            self.roster.retired[own] = summary.retired
            yield nodes, summary.sums
        self._cluster, self._memories = cluster, memories

    def _lend_weeks(self, rows: Indices, groups: sparse.csr_array, which: Indices) -> None:
        cluster, weeks = self._cluster, self._mean_weeks(groups)
        assert cluster
        for number, (part, held) in enumerate(self._memories):
            if (own := (rows >= part.start) & (rows < part.stop)).any():
                lent = rows[own] - part.start, weeks[which[own]]
                self._memories[number] = part, cluster.hold(_lend, lent, held)

    def _mean_weeks(self, groups: sparse.csr_array) -> Array:
        cluster, by_meter = self._cluster, groups.tocsc()
        assert cluster
        tasks = (cluster.hold(_weeks, by_meter[:, p.start : p.stop], m) for p, m in self._memories)
        return np.asarray(sum(cluster.fetch(tasks)) / groups.sum(axis=1)[:, None])

    def _part(self, rows: range) -> Meters:
        own, roster = slice(rows.start, rows.stop), self.roster
        per_meter = {name: getattr(roster, name)[own] for name in ("dates", "retired", "levels")}
        roster = attrs.evolve(roster, size=roster.size[-1:], **per_meter)
        none, blank = sparse.csr_array((0, len(rows))), Paged.full((0, self.recent.shape[1]), 0.0)
        light = self.usual[own], blank, blank, blank, self.silence[own], roster, self.screen
        return Meters((), none, self.filled_share, *light)


def _sum(task: _Task, source: Aligned, before: _Memory | None = None) -> _Memory:
    given, everyone = copy.deepcopy(task.meters), np.arange(source.count)
    shape = source.count, given.recent.shape[1]
    for name, none in zip(_WEEKS, (0.0, False, False), strict=True):
        setattr(given, name, Paged.of(before.weeks[name]) if before else Paged.full(shape, none))
    if screen := given.screen:
        earlier = before and copy.deepcopy(before.screen)
        screen.meters = earlier or Screen.start(source.count, task.step)
    sums = given.sum_rows(source, range(source.count), task.members, task.plan)
    weeks = {name: getattr(given, name)[everyone] for name in _WEEKS}
    summary = _Summary(sums, given.usual, given.silence, given.roster.retired)
    return _Memory(weeks, screen.meters if screen else None, summary)


def _summary(_: None, memory: _Memory) -> _Summary:
    return memory.summary


def _weeks(groups: Members, memory: _Memory) -> Array:
    return np.asarray(groups @ memory.weeks["recent"])


def _lend(lent: tuple[Indices, Array], memory: _Memory) -> _Memory:
    recent = memory.weeks["recent"].copy()
    recent[lent[0]] = lent[1]
    return attrs.evolve(memory, weeks=memory.weeks | {"recent": recent})
