"""What a run of the board found."""

from collections.abc import Sequence
from typing import Self

import attrs
import pandas as pd

from hplug_bench.board.significance import COLUMNS, compare_losses
from hplug_bench.board.standings import TaskOutcome, results_table, standings_table
from hplug_bench.board.task import KINDS


@attrs.frozen(eq=False, repr=False)
class Leaderboard:
    """The tables that `run_board` writes."""

    results: pd.DataFrame
    """``task, entry, error, ratio, rank, seconds, kind, status, message``."""
    standings: pd.DataFrame
    """By kind and entry: mean rank, win rate and skill with their intervals, and median time."""
    tests: pd.DataFrame
    """For each task, the table of `pairwise_tests`."""
    skipped: dict[str, str]
    """The tasks that could not be run, with the reasons."""
    versions: dict[str, str]
    quick: bool
    outcomes: Sequence[TaskOutcome]
    """For each task, with its ``name`` and each entry's ``losses`` at each scored step."""

    @classmethod
    def of(
        cls,
        outcomes: Sequence[TaskOutcome],
        *,
        skipped: dict[str, str],
        versions: dict[str, str],
        quick: bool,
    ) -> Self:
        by_kind = ([each for each in outcomes if each.task.kind == kind] for kind in KINDS)
        tests = [
            compare_losses(each.losses[each.finishers], each.block).assign(task=each.name)
            for each in outcomes
            if len(each.finishers) > 1
        ]
        no_tests = pd.DataFrame(columns=["task", *COLUMNS])
        return cls(
            pd.concat(map(results_table, outcomes), ignore_index=True),
            pd.concat([standings_table(group) for group in by_kind if group], ignore_index=True),
            pd.concat(tests, ignore_index=True)[no_tests.columns] if tests else no_tests,
            skipped,
            versions,
            quick,
            outcomes,
        )
