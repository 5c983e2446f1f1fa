"""How much larger each node is for its meters' changes of scale.

Models, rules and intervals learn each node's load over its *gain*, and each forecast is multiplied
by the gain that its issue knew. Unlike the roster's sizes, a gain is not known ahead. It differs
over the day, as a meter's share of its node does.
"""

from collections.abc import Sequence
from itertools import groupby
from typing import Self

import attrs
import numpy as np
from scipy import sparse

from hplug_core.errors import listing
from hplug_core.meters.gaps import fill_from_past
from hplug_core.meters.scales import Switch, usual_day
from hplug_core.protocols import Array, Indices
from hplug_core.runtime.notices import notify


@attrs.frozen(eq=False)
class Gains:
    """The meters' changes of scale in time order, and the gains that followed."""

    switched_at: Indices  # (switches,)
    meters: Indices
    scales: Array
    steps: Indices  # (changes,)
    values: Array  # (changes, steps in a day, nodes): the gains from each of those steps on
    week: Array  # (nodes, season): the latest load over its gain, NaN before the first

    @classmethod
    def start(cls, nodes: int, day: int, season: int) -> Self:
        none, week = np.empty(0, np.intp), np.full((nodes, season), np.nan)
        return cls(none, none, np.empty(0), none, np.empty((0, day, nodes)), week)

    def __bool__(self) -> bool:
        """Whether any scale has ever changed."""
        return len(self.steps) > 0

    def at(self, targets: Indices, known: Indices) -> Array:
        """The gains at these steps, as they were at the steps `known`: (steps, nodes)."""
        _, day, nodes = self.values.shape
        values = np.vstack([np.ones((1, day, nodes)), self.values])
        return np.asarray(values[self.steps.searchsorted(known, side="right"), targets % day])

    def scales_at(self, step: int, count: int) -> Array:
        """The scales of all `count` meters."""
        scales, latest = np.ones(count), self._latest_switches(step)
        scales[self.meters[latest]] = self.scales[latest]
        return scales

    def follow(
        self, load: Array, steps: range, switches: Sequence[Switch], members: sparse.csr_array
    ) -> tuple[Self, Array]:
        """The gains after these steps, and their `load` over its gain. Both are (nodes, steps)."""
        gains, parts, done = self, [], steps.start
        ordered = sorted(switches, key=lambda switch: switch.step)
        for step, at_once in groupby(ordered, key=lambda switch: switch.step):
            gains, part = gains._take(load[:, done - steps.start : step - steps.start], done)
            gains, done = gains._switch(step, list(at_once), members), step
            parts.append(part)
        gains, part = gains._take(load[:, done - steps.start :], done)
        return gains, np.hstack([*parts, part]) if parts else part

    def since(self, step: int) -> Self:
        """Without what no longer matters from this step on."""
        kept, latest = self.switched_at > step, self._latest_switches(step)
        kept[latest] = self.scales[latest] != 1
        first = max(int(self.steps.searchsorted(step, side="right")) - 1, 0)
        switches = self.switched_at[kept], self.meters[kept], self.scales[kept]
        return type(self)(*switches, self.steps[first:], self.values[first:], self.week)

    def _take(self, load: Array, first: int) -> tuple[Self, Array]:
        """Move on over steps with no switch. Where the gain is zero, the last week stands in."""
        if self:
            steps = first + np.arange(load.shape[1])
            gain = self.at(steps, steps).T
            load = load / np.where(gain > 0, gain, np.nan)
            fill_from_past(load, self.week)
        season = self.week.shape[1]
        week = np.hstack([self.week[:, load.shape[1] :], load[:, -season:]])
        return attrs.evolve(self, week=week), load

    def _switch(self, step: int, switches: list[Switch], members: sparse.csr_array) -> Self:
        """Move each gain by the meters' shares of their nodes' last week."""
        _, meters, new, profiles = map(np.array, zip(*switches, strict=True))
        day, scales = self.values.shape[1], self.scales_at(step, members.shape[1])
        added = members[:, meters] @ (profiles * (new - scales[meters])[:, None])
        usual = usual_day(self.week, step, day)
        gain = self.at(np.arange(day), np.full(day, step))
        gain += np.divide(added, usual, out=np.zeros(usual.shape), where=usual > 0).T
        # So a node whose meters have one scale, as when all are back, has exactly that gain.
        scales[meters] = new
        of_members, starts = np.r_[scales[members.indices], np.nan], members.indptr[:-1]
        gain = gain.clip(np.fmin.reduceat(of_members, starts), np.fmax.reduceat(of_members, starts))
        return attrs.evolve(
            self,
            switched_at=np.r_[self.switched_at, np.full(len(meters), step)],
            meters=np.r_[self.meters, meters],
            scales=np.r_[self.scales, new],
            steps=np.r_[self.steps, step],
            values=np.vstack([self.values, gain[None]]),
        )

    def _latest_switches(self, step: int) -> Indices:
        """The position of each meter's last switch up to this step."""
        count = int(self.switched_at.searchsorted(step, side="right"))
        return count - 1 - np.unique(self.meters[:count][::-1], return_index=True)[1]


def announce_scales(switches: Sequence[Switch], ids: Sequence[str]) -> None:
    latest = {switch.meter: switch.scale for switch in switches}
    if changed := [f"{ids[meter]} ({scale:.3g})" for meter, scale in latest.items() if scale != 1]:
        notify(
            f"Believed a change of scale, by these factors since training: {listing(changed)}. "
            "The forecasts follow it, and it is taken back if it ends."
        )
    if back := [ids[meter] for meter, scale in latest.items() if scale == 1]:
        notify(f"Took back the change of scale of {listing(back)}, which has ended.")
