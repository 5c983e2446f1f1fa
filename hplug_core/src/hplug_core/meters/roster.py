"""Which meters count at each step, and how large that makes each node.

The models learn each node's load over its size, and their forecasts are multiplied by it. The size
moves only when meters come or go, by their share of recent load, and it is always known one
longest lead ahead.
"""

from collections.abc import Callable
from typing import Any, Self

import attrs
import numpy as np
from scipy import sparse

from hplug_core.protocols import Array, Indices, Mask

NEVER = 2**62
Spell = tuple[int, int, int]
"""A meter, and the steps from and until which it is retired."""


@attrs.define(eq=False)
class Roster:
    """When each meter counts, and the size that this gives each node."""

    dates: Indices  # (meters, 2): the first active step, and one past the last
    retired: Indices  # (meters, 2): the same for its latest spell of retirement
    patience: int
    """The steps of silence that retire a meter, or 0."""
    lead: int
    levels: Array  # (meters, seasons): the mean absolute load of the last ones, NaN if absent
    size: Array  # (nodes + 1,): at the last step; the last entry is for all meters

    @classmethod
    def start(cls, dates: Indices, nodes: int, patience: int, lead: int, season: int) -> Self:
        levels = np.full((len(dates), lead // season + 2), np.nan)
        # A retirement is decided one lead early, and must not overtake the last return.
        patience = max(patience, 2 * lead + 1) if patience else 0
        return cls(dates, np.full(dates.shape, NEVER), patience, lead, levels, np.ones(nodes + 1))

    def part(self, meters: slice) -> Self:
        """Enough of it to tell when these meters count."""
        return attrs.evolve(
            self, dates=self.dates[meters], retired=self.retired[meters], levels=self.levels[meters]
        )

    def active(self, meters: Indices, steps: range) -> Mask:
        at = np.arange(steps.start, steps.stop)
        return (at >= self.dates[meters, :1]) & (at < self.dates[meters, 1:])

    def spells(self) -> list[Spell]:
        meters = np.flatnonzero(self.retired[:, 0] < NEVER)
        starts, stops = self.retired[meters].T.tolist()
        return list(zip(meters.tolist(), starts, stops, strict=True))

    def listen(
        self, meter: int, silent: Mask, silence: int, first: int, heard: Mask
    ) -> list[Spell]:
        """Retire a meter, or bring it back, and give its spells that these steps may meet.

        `silence` is how long it had been silent before. It is retired only at a step when another
        meter is `heard`, so that an outage of the whole feed retires nobody.
        """
        steps = np.arange(len(silent))
        lasted = steps - np.maximum.accumulate(np.where(silent, -1 - silence, steps))
        due = steps[(lasted > self.patience - self.lead) & heard]
        back = steps[~silent]
        start, stop = self.retired[meter].tolist()
        spells = []
        now = 0
        while True:
            if start < NEVER and stop == NEVER:  # It is retired, until it is next heard.
                if not len(back := back[back >= now]):
                    break
                now = int(back[0])
                stop = first + now + self.lead
            if not len(due := due[due >= now]):
                break
            spells.append((meter, start, stop))
            now = int(due[0])
            start, stop = first + now + self.lead, NEVER
        self.retired[meter] = start, stop
        return [spell for spell in (*spells, (meter, start, stop)) if spell[1] < NEVER]

    def sizes(
        self,
        membership: sparse.csr_array,
        usual: Array,
        steps: range,
        spells: list[Spell],
        levels_at: Callable[[int], Array],
    ) -> Array | None:
        """Move on over these steps, and give the sizes: (steps, nodes + 1). None if all are 1."""
        away = np.array(spells, dtype=np.intp).reshape(-1, 3)
        changes = np.unique(np.r_[self.dates.ravel(), away[:, 1:].ravel()])
        changes = changes[(changes >= max(steps.start, 1)) & (changes < steps.stop)]

        def counted(step: int) -> Mask:
            result = (self.dates[:, 0] <= step) & (step < self.dates[:, 1])
            result[away[(away[:, 1] <= step) & (step < away[:, 2]), 0]] = False
            return result

        if not len(changes) and (self.size == 1).all() and (steps.start or counted(0).all()):
            return None
        members = with_everyone(abs(membership))
        if steps.start == 0:
            self.size = _share(members, _positive(usual), counted(0))
        sizes = np.tile(self.size, (len(steps), 1))
        for step in changes.tolist():
            levels = levels_at(step)
            seen = ~np.isnan(levels)
            season = levels[seen].sum() / usual[seen].sum() if usual[seen].any() else 1
            weights = _positive(np.where(seen, levels, usual * season))
            before, after = (_share(members, weights, counted(at)) for at in (step - 1, step))
            linked = self.size * np.divide(
                after, before, out=np.zeros(len(after)), where=before > 0
            )
            sizes[step - steps.start :] = self.size = np.where(before > 0, linked, after)
        return sizes


def with_everyone(membership: Any) -> sparse.csr_array:
    """With one more row, for all meters."""
    everyone = sparse.csr_array(np.ones((1, membership.shape[1])))
    return sparse.csr_array(sparse.vstack([membership, everyone]))


def _share(members: sparse.csr_array, weights: Array, counted: Mask) -> Array:
    return np.asarray((members @ (weights * counted)) / (members @ weights))


def _positive(weights: Array) -> Array:
    """A meter that uses nothing still keeps its node from being empty."""
    return np.maximum(weights, 1e-9 * weights.max(initial=0) or 1.0)
