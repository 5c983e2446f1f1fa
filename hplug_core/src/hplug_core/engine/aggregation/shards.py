"""The task that a worker runs: one rule on one cohort of nodes, through a block of rows."""

from itertools import pairwise

import attrs
import numpy as np

from hplug_core.engine.aggregation.cohorts import Rule
from hplug_core.protocols import Array, Mask, State
from hplug_core.rules.replay import forecast_row, replay, replay_plainly, zeroed


@attrs.frozen(eq=False)
class ShardTask:
    """Row t is forecast once row t - `delay` is learned. The copies take turns on the rows."""

    rule: Rule
    copies: list[State]
    x: Array  # (waiting + new rows, 1 or nodes, features)
    y: Array  # (waiting + new rows, nodes)
    skipped: Mask  # (rows whose turn to be learned has come,)
    waiting: int
    """The rows at the start that were forecast before."""
    delay: int
    learned: int
    """The rows before these."""
    compiled: bool

    @property
    def replay_takes_gaps(self) -> bool:
        return self.rule.capabilities.accepts_missing_targets or not self.compiled


def run_shard(task: ShardTask) -> tuple[Array, list[State]]:
    """Forecast the new rows, and return the copies' states."""
    # A cluster may run a task twice, and may hand it read-only arrays.
    copies = [{key: np.array(value) for key, value in state.items()} for state in task.copies]
    count = len(copies)
    forecasts = np.empty(task.y.shape)
    with task.rule.blamed():
        for row in range(task.waiting, min(task.delay, len(task.y), task.waiting + count)):
            early = slice(row, task.delay, count)
            forecasts[early] = _forecast_without_learning(task, copies[row % count], task.x[early])
        for start in range(min(count, len(task.skipped))):
            state = copies[(task.learned + start) % count]
            _take_turns(task, state, range(start, len(task.skipped), count), forecasts)
    new = forecasts[task.waiting :]
    return task.rule.checked(new, new.shape, "forecasts"), copies


def _take_turns(task: ShardTask, state: State, rows: range, forecasts: Array) -> None:
    """Learn one copy's rows, but for those that are skipped, and forecast a delay past each."""
    skipped = task.skipped[_as_slice(rows)]
    for first, stop in pairwise([0, *np.flatnonzero(np.diff(skipped)) + 1, len(rows)]):
        if skipped[first]:
            later = _as_slice(rows[first:stop], task.delay)
            forecasts[later] = _forecast_without_learning(task, state, task.x[later])
        else:
            _learn_and_forecast(task, state, rows[first:stop], forecasts)


def _learn_and_forecast(task: ShardTask, state: State, rows: range, forecasts: Array) -> None:
    """Gaps are left among the rows only for a rule that ignores a row of zeros."""
    run = replay if task.compiled else replay_plainly
    x, y = task.x[_as_slice(rows)], task.y[_as_slice(rows)]
    if not task.replay_takes_gaps and np.isnan(y).any():
        x, y = zeroed(x, y)
    later = _as_slice(rows, task.delay)
    values = run(task.rule.instance, state, x, y, task.x[later])
    forecasts[later] = task.rule.checked(values, y.shape, "forecasts")


def _forecast_without_learning(task: ShardTask, state: State, x: Array) -> Array:
    rule, nodes = task.rule.instance, task.y.shape[1]
    capabilities = task.rule.capabilities
    if task.compiled and capabilities.accepts_missing_targets and capabilities.ignores_zero_rows:
        return replay(rule, state, x, np.full((len(x), nodes), np.nan), x)
    return np.array([forecast_row(rule, state, row, nodes) for row in x])


def _as_slice(rows: range, later: int = 0) -> slice:
    return slice(rows[0] + later, rows[-1] + later + 1, rows.step)
