"""The copies of the rule: one for each candidate setting, cohort of nodes, and (maybe) slot.

Their states stay one delay behind the last row. When row t arrives, they learn from row
t - delay and forecast row t. A target is NaN where the node was not observed.
"""

from collections.abc import Collection, Iterator, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Self

import attrs
import numpy as np

from hplug_core.errors import PluginError
from hplug_core.mixing.replay import forecast_row, replay, replay_plainly, zeroed
from hplug_core.pipeline.aggregation.cohorts import Cohort, Rule, traits_of
from hplug_core.protocols import Array, Mask, State
from hplug_core.runtime.workers import LocalWorkers, Workers

SHARD = 512
"""The most nodes in a cohort. Fixed, so that no result depends on the number of workers."""
PLAIN_STEPS = 1500
"""Loading a compiled replay takes as long as this many plain steps of a small rule."""
_WEIGHTS_PER_STEP = 5000
"""With each this many weights, over all nodes, a plain step costs one step more."""
_VALUES_AT_ONCE = 4_000_000


@attrs.frozen(eq=False)
class ShardTask:
    rule: Rule
    copies: list[State]
    x: Array  # (waiting + new rows, 1 or nodes, features)
    y: Array  # (waiting + new rows, nodes)
    skipped: Mask  # (rows that are learned,)
    waiting: int
    delay: int
    learned: int
    plainly: bool


def run_shard(task: ShardTask) -> tuple[Array, list[State]]:
    """Forecast the new rows, and return the copies' states."""
    x, y, delay, count = task.x, task.y, task.delay, len(task.copies)
    # A cluster may run a task twice, and may hand it read-only arrays.
    copies = [{key: np.array(value) for key, value in state.items()} for state in task.copies]
    forecasts, rows = np.empty(y.shape), len(task.skipped)
    with task.rule.blamed():
        for row in range(task.waiting, min(delay, len(y), task.waiting + count)):
            early = slice(row, delay, count)
            forecasts[early] = _unlearning(task, copies[row % count], x[early])
        for start in range(min(count, rows)):
            state, own = copies[(task.learned + start) % count], range(start, rows, count)
            skipped = task.skipped[start::count]
            for first, stop in pairwise([0, *np.flatnonzero(np.diff(skipped)) + 1, len(own)]):
                if skipped[first]:
                    later = slice(own[first] + delay, own[stop - 1] + delay + 1, count)
                    forecasts[later] = _unlearning(task, state, x[later])
                else:
                    _replay(task, state, own[first:stop], forecasts)
    new = forecasts[task.waiting :]
    return task.rule.checked(new, new.shape, "forecasts"), copies


def _replay(task: ShardTask, state: State, rows: range, forecasts: Array) -> None:
    """Gaps are left only for a rule that ignores a row of zeros."""
    rule, run = task.rule.instance, replay_plainly if task.plainly else replay
    takes_gaps = task.plainly or _takes_gaps(rule)
    has_gaps = not takes_gaps and np.isnan(task.y[rows.start : rows.stop : rows.step]).any()
    size = _VALUES_AT_ONCE // (task.y.shape[1] * task.x.shape[2]) + 1 if has_gaps else len(rows)
    for part in (rows[first : first + size] for first in range(0, len(rows), size)):
        now = slice(part[0], part[-1] + 1, part.step)
        later = slice(now.start + task.delay, now.stop + task.delay, now.step)
        x, y, ahead = task.x[now], task.y[now], task.x[later]
        if has_gaps:
            x, y = zeroed(x, y)
            ahead = np.broadcast_to(ahead, x.shape)
        forecasts[later] = task.rule.checked(run(rule, state, x, y, ahead), y.shape, "forecasts")


def _unlearning(task: ShardTask, state: State, x: Array) -> Array:
    """Forecast rows while there is nothing to learn."""
    rule, nodes = task.rule.instance, task.y.shape[1]
    is_compiled = _takes_gaps(rule) and not task.plainly
    if is_compiled and traits_of(task.rule, x.shape[2], shared=x.shape[1] == 1).ignores_zeros:
        return replay(rule, state, x, np.full((len(x), nodes), np.nan), x)
    return np.array([forecast_row(rule, state, row, nodes) for row in x])


def load_kernel(rule: Rule) -> None:
    """Replay a row for nothing, since a rule compiles or loads its kernel at its first use."""
    x = np.zeros((1, 1, 2))
    replay(rule.instance, rule.instance.start(1, 2), x, np.zeros((1, 1)), x)


def _takes_gaps(rule: object) -> bool:
    return hasattr(getattr(rule, "replay", None), "takes_gaps")


@attrs.define(eq=False)
class Learners:
    delay: int
    cohorts: list[list[Cohort]]  # by candidate
    x: Array  # the rows that wait to be learned: (up to `delay`, 1 or nodes, features)
    y: Array
    learned: int = 0

    @classmethod
    def start(
        cls, rules: Sequence[Rule], nodes: int, row: tuple[int, int], delay: int, copies: int
    ) -> Self:
        """`row` is the shape of one step's features, and `copies` divides `delay`."""
        shards = [np.arange(first, min(first + SHARD, nodes)) for first in range(0, nodes, SHARD)]
        cohorts = [
            [Cohort(s, s, [_start(rule, len(s), row[1]) for _ in range(copies)]) for s in shards]
            for rule in rules
        ]
        return cls(delay, cohorts, np.empty((0, *row)), np.empty((0, nodes)))

    def plain_cost(self, rows: int) -> float:
        """Of these many rows for one candidate, in the unit of `PLAIN_STEPS`."""
        weights: int = self.y.shape[1] * self.x.shape[2]
        return rows * (1 + weights / _WEIGHTS_PER_STEP)

    def advance(
        self,
        rules: Sequence[Rule],
        x: Array,
        y: Array,
        workers: Workers,
        plainly: bool = False,
        only: Collection[int] | None = None,
    ) -> Array:
        """Take new rows, and return each candidate's forecasts: (candidates, steps, nodes).

        `plainly` passes over a rule's own `replay`. With `only`, the other candidates forecast
        zero, and fall behind for good.
        """
        waiting, forecasts = len(self.y), np.zeros((len(rules), *y.shape))
        x, y = np.concatenate([self.x, x]), np.concatenate([self.y, y])
        seen = ~np.isnan(y[: max(len(y) - self.delay, 0)])
        skips, run = [False] * len(rules), range(len(rules)) if only is None else sorted(only)
        for candidate in run if not seen.all() else ():
            traits = traits_of(rules[candidate], x.shape[2], shared=x.shape[1] == 1)
            if not traits.ignores_zeros:
                parts = (cohort.split(seen, traits.axes) for cohort in self.cohorts[candidate])
                self.cohorts[candidate], skips[candidate] = [c for p in parts for c in p], True
        places = [(n, c) for n in run for c in range(len(self.cohorts[n]))]
        places.sort(key=lambda place: place[1])

        @lru_cache(1)
        def rows_of(nodes: bytes) -> tuple[Array, Array]:
            own = np.frombuffer(nodes, np.intp)
            return _frozen(x if x.shape[1] == 1 else x.take(own, 1)), _frozen(y.take(own, 1))

        def tasks() -> Iterator[ShardTask]:
            for n, c in places:
                cohort = self.cohorts[n][c]
                own_x, own_y = rows_of(cohort.places.tobytes())
                if len(cohort.nodes) < len(cohort.places):  # Nobody reads the other nodes.
                    own_y = np.nan_to_num(own_y)
                skipped = ~seen[:, cohort.nodes[0]] & skips[n]
                lags = waiting, self.delay, self.learned
                yield ShardTask(rules[n], cohort.copies, own_x, own_y, skipped, *lags, plainly)

        # A lone task would only wait for a cluster's answer.
        own = workers if len(places) > 1 else LocalWorkers()
        results = own.map(run_shard, tasks(), threaded=True)
        for (n, c), (values, copies) in zip(places, results, strict=True):
            cohort = self.cohorts[n][c]
            forecasts[n][:, cohort.nodes] = values[:, cohort.columns(cohort.nodes)]
            self.cohorts[n][c] = attrs.evolve(cohort, copies=copies)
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


def _frozen(rows: Array) -> Array:
    """Every candidate is shown the same rows, so none may write to them."""
    rows = np.ascontiguousarray(rows).view()
    rows.flags.writeable = False
    return rows


def _start(component: Rule, nodes: int, features: int) -> State:
    with component.blamed() as rule:
        state = rule.start(nodes, features)
    if not isinstance(state, dict):
        raise PluginError(f"The {component.entry} must return a dict of arrays from start().")
    return state
