"""From each step's losses to errors, ranks, and standings over the tasks."""

import math
from collections.abc import Sequence

import attrs
import numpy as np
import pandas as pd
from scipy.stats import rankdata

from hplug_bench.board.entrants import MEAN, ORACLE
from hplug_bench.board.jobs import Setback
from hplug_bench.board.task import Task
from hplug_core import Array

DRAWS = 1000
DECIMALS = 9
"""Ratios that agree this far are tied, since they differ by rounding alone."""
MEASURES = "mean_rank", "win_rate", "skill"
RESULT_COLUMNS = ["task", "entry", "error", "ratio", "rank", "seconds", "kind", "status", "message"]


@attrs.frozen(eq=False)
class TaskOutcome:
    """How every entry did on one task."""

    name: str
    task: Task
    losses: pd.DataFrame
    """(steps, entries): the plain mean, the oracles, and then the others that finished."""
    seconds: dict[str, float]
    block: int
    setbacks: dict[str, Setback]

    @property
    def oracles(self) -> list[str]:
        return [entry for entry in self.losses.columns if entry.startswith(ORACLE)]

    @property
    def finishers(self) -> list[str]:
        """The entries that are ranked, the plain mean among them."""
        return [entry for entry in self.losses.columns if not entry.startswith(ORACLE)]


def results_table(outcome: TaskOutcome) -> pd.DataFrame:
    """Best first; then those that did not finish, and the oracles, which have no rank."""
    errors = outcome.losses.mean()
    ratios = errors / errors[MEAN]
    ranks = ratios[outcome.finishers].round(DECIMALS).rank().sort_values(kind="stable")
    table = pd.DataFrame(index=[*ranks.index, *outcome.setbacks, *outcome.oracles])
    table = table.assign(
        task=outcome.name,
        entry=table.index,
        error=errors,
        ratio=ratios,
        rank=ranks,
        seconds=pd.Series(outcome.seconds).round(3),
        kind=outcome.task.kind,
        status="ok",
        message="",
    )
    for entry, setback in outcome.setbacks.items():
        table.loc[entry, ["status", "message"]] = [setback.status, setback.message]
    return table[RESULT_COLUMNS]


def standings_table(outcomes: Sequence[TaskOutcome]) -> pd.DataFrame:
    """Over tasks of one kind, best first: each measure, with its 95% bootstrap interval.

    A draw takes the tasks with replacement, and then runs of days within each, so the intervals
    reflect both the choice of tasks and the luck of each period.
    """
    entries = [*outcomes[0].finishers, *outcomes[0].setbacks]
    random = np.random.default_rng(0)
    sums = [_block_sums(outcome, entries) for outcome in outcomes]
    found = _measures(np.stack([each.sum(axis=0) for each in sums]))
    drawn = np.stack([_resampled(each, random) for each in sums], axis=1)
    tasks = random.integers(len(outcomes), size=(DRAWS, len(outcomes)))
    bounds = np.quantile(_measures(drawn[np.arange(DRAWS)[:, None], tasks]), [0.025, 0.975], axis=1)

    table = pd.DataFrame({"kind": outcomes[0].task.kind, "entry": entries})
    for number, measure in enumerate(MEASURES):
        table[measure] = found[number]
        table[f"{measure}_low"], table[f"{measure}_high"] = bounds[:, number]
    seconds = pd.DataFrame([outcome.seconds for outcome in outcomes]).reindex(columns=entries)
    table["seconds"] = seconds.median().round(3).to_numpy()
    table["finished"], table["tasks"] = seconds.count().to_numpy(), len(outcomes)
    return table.sort_values(["mean_rank", "skill", "entry"], ascending=[True, False, True])


def _block_sums(outcome: TaskOutcome, entries: list[str]) -> Array:
    """(blocks, entries), with the plain mean first. NaN for an entry that did not finish."""
    losses = outcome.losses.reindex(columns=entries)
    blocks = losses.groupby(np.arange(len(losses)) // outcome.block).sum(min_count=1)
    return blocks[blocks[MEAN].notna()].to_numpy()


def _resampled(sums: Array, random: np.random.Generator) -> Array:
    """(draws, entries): totals by the circular bootstrap, in runs of the root of the blocks."""
    count = len(sums)
    length = math.isqrt(count)
    starts = random.integers(count, size=(DRAWS, math.ceil(count / length), 1))
    blocks = (starts + np.arange(length)).reshape(DRAWS, -1)[:, :count] % count
    return np.stack([sums[chosen].sum(axis=0) for chosen in blocks])


def _measures(errors: Array) -> Array:
    """From (..., tasks, entries) to (measures, ..., entries).

    Where an entry did not finish, it ranks last and has no skill.
    """
    mean = errors[..., :1]
    ratios = np.divide(errors, mean, out=np.where(np.isnan(errors), np.nan, 1), where=mean > 0)
    ranks = rankdata(np.nan_to_num(ratios.round(DECIMALS), nan=np.inf), axis=-1).mean(axis=-2)
    rivals = max(errors.shape[-1] - 1, 1)
    with np.errstate(divide="ignore"):
        skill = 1 - np.exp(np.log(np.nan_to_num(ratios, nan=1)).mean(axis=-2))
    return np.stack([ranks, 1 - (ranks - 1) / rivals, skill])
