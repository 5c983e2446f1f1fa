"""The copies of the rule: one for each candidate setting, cohort of nodes, and (maybe) slot.

Their states stay one delay behind the last row. When row t arrives, they learn from row
t - delay and forecast row t. A target is NaN where the node was not observed.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import Self

import attrs
import numpy as np

from hplug_core.engine.aggregation.cohorts import Cohort, Rule, needs_cohorts
from hplug_core.engine.aggregation.shards import ShardTask, run_shard
from hplug_core.errors import PluginError
from hplug_core.protocols import Array, Indices, State
from hplug_core.runtime.workers import Workers

SHARD = 512
"""The most nodes in a cohort. Fixed, so that no result depends on the number of workers."""
_WEIGHTS_PER_STEP = 5000
"""With each this many weights, over all nodes, a plain step costs one step more."""


@attrs.define(eq=False)
class Learners:
    """Every candidate's states, and the rows that wait out the delay before they are learned."""

    delay: int
    cohorts: list[list[Cohort]]  # by candidate
    x: Array  # the waiting rows: (up to `delay`, 1 or nodes, features)
    y: Array
    learned: int = 0

    @classmethod
    def start(
        cls, rules: Sequence[Rule], nodes: int, row: tuple[int, int], delay: int, copies: int
    ) -> Self:
        """`row` is the shape of one step's features, and `copies` divides `delay`."""
        shards = [np.arange(first, min(first + SHARD, nodes)) for first in range(0, nodes, SHARD)]
        cohorts = [[_start(rule, shard, row[1], copies) for shard in shards] for rule in rules]
        return cls(delay, cohorts, np.empty((0, *row)), np.empty((0, nodes)))

    def plain_cost(self, rows: int) -> float:
        """What these rows cost one candidate with no kernel, in steps of a small rule."""
        weights: int = self.y.shape[1] * self.x.shape[2]
        return rows * (1 + weights / _WEIGHTS_PER_STEP)

    def forecast(
        self,
        rules: Sequence[Rule],
        x: Array,
        y: Array,
        workers: Workers,
        compiled: bool = True,
        only: Collection[int] | None = None,
    ) -> Array:
        """Take new rows, and return each candidate's forecasts: (candidates, rows, nodes).

        With `only`, the other candidates forecast zero, and fall behind for good.
        """
        forecasts = np.zeros((len(rules), *y.shape))
        candidates = range(len(rules)) if only is None else sorted(only)
        x, y = np.concatenate([self.x, x]), np.concatenate([self.y, y])
        seen = ~np.isnan(y[: max(len(y) - self.delay, 0)])
        skips_gaps = [needs_cohorts(rule, shared_features=x.shape[1] == 1) for rule in rules]
        for candidate in candidates:
            if skips_gaps[candidate] and not seen.all():
                by_node = rules[candidate].capabilities.state_by_node
                parts = [cohort.split(seen, by_node) for cohort in self.cohorts[candidate]]
                self.cohorts[candidate] = [cohort for part in parts for cohort in part]
        jobs = [
            (candidate, cohort) for candidate in candidates for cohort in self.cohorts[candidate]
        ]

        def tasks() -> Iterator[ShardTask]:
            for candidate, cohort in jobs:
                targets = _of_nodes(y, cohort.places)
                if len(cohort.nodes) < len(cohort.places):  # Nobody reads the other nodes.
                    targets = np.nan_to_num(targets)
                yield ShardTask(
                    rule=rules[candidate],
                    copies=cohort.copies,
                    x=_read_only(x if x.shape[1] == 1 else _of_nodes(x, cohort.places)),
                    y=_read_only(targets),
                    skipped=~seen[:, cohort.nodes[0]] & skips_gaps[candidate],
                    waiting=len(self.y),
                    delay=self.delay,
                    learned=self.learned,
                    compiled=compiled,
                )

        # Here a kernel spreads itself over the threads, so the tasks run one after another.
        run = map if workers.are_local or len(jobs) == 1 else workers.map
        moved: dict[int, list[Cohort]] = {candidate: [] for candidate in candidates}
        for (candidate, cohort), (values, copies) in zip(
            jobs, run(run_shard, tasks()), strict=True
        ):
            forecasts[candidate][:, cohort.nodes] = values[:, cohort.columns(cohort.nodes)]
            moved[candidate].append(attrs.evolve(cohort, copies=copies))
        self.cohorts = [moved.get(number, old) for number, old in enumerate(self.cohorts)]
        self.learned += len(seen)
        self.x, self.y = x[-self.delay :].copy(), y[-self.delay :].copy()
        return forecasts

    def weights(self, rules: Sequence[Rule], candidate: int, node: int) -> Array:
        """The weights that gave one node's latest forecast: (features,)."""
        cohort = next(cohort for cohort in self.cohorts[candidate] if node in cohort.nodes)
        state = cohort.copies[(self.learned - 1) % len(cohort.copies)]
        x = self.x[-1] if self.x.shape[1] == 1 else self.x[-1, cohort.places]
        with rules[candidate].blamed() as rule:
            return np.asarray(rule.weights(state, x)[cohort.columns(np.array([node]))[0]])


def _of_nodes(rows: Array, nodes: Indices) -> Array:
    return rows if len(nodes) == rows.shape[1] else rows.take(nodes, axis=1)


def _read_only(rows: Array) -> Array:
    """Every candidate is shown the same rows, so none may write to them."""
    rows = np.ascontiguousarray(rows).view()
    rows.flags.writeable = False
    return rows


def _start(component: Rule, nodes: Indices, features: int, copies: int) -> Cohort:
    with component.blamed() as rule:
        states: list[State] = [rule.start(len(nodes), features) for _ in range(copies)]
    if not isinstance(states[0], dict):
        raise PluginError(f"The {component.entry} must return a dict of arrays from start().")
    return Cohort(nodes, nodes, states)
