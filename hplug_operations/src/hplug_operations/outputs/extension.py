"""The options ``--wide``, ``--step`` and ``--plot``, and the targets beyond CSV and Parquet."""

import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from hplug_core import (
    Extension,
    Forecaster,
    InputError,
    Issue,
    replacing,
    write_csv,
)
from hplug_operations.outputs import labels
from hplug_operations.outputs.plot import check_matplotlib, plot_issue
from hplug_operations.outputs.steps import at_step, check_step, with_energy
from hplug_operations.sources.database import SCHEMES

_PICTURES = (".png", ".svg", ".pdf")
_STANDARD_OUTPUT = Path("-")


def output_table(
    issue: Issue, name: str = "forecasts", *, step: str | None = None, wide: bool = False
) -> pd.DataFrame:
    """One of an issue's tables, such as "daily", as it is written with these options."""
    return OutputForms(wide=wide, step=step).presented(getattr(issue, name), name, issue)


class OutputForms(Extension):
    """Reshapes tables for their readers, and writes workbooks, databases and pictures."""

    order = 50

    def __init__(
        self,
        wide: bool = False,
        step: str | None = None,
        plot: str | os.PathLike[str] | None = None,
    ) -> None:
        self._wide, self._step = wide, step
        self._plot = None if plot is None else Path(plot)
        if step is not None:
            check_step(step)
        if self._plot is not None:
            if self._plot.suffix.lower() not in _PICTURES:
                raise InputError(f"{plot} must end in .png, .svg or .pdf.")
            check_matplotlib()

    @property
    def outputs(self) -> Sequence[Path]:
        return [self._plot] if self._plot else []

    @contextmanager
    def delivering(
        self, forecaster: Forecaster, issue: Issue, targets: Mapping[str, Path | str]
    ) -> Iterator[None]:
        if self._plot:
            figure = plot_issue(issue, forecaster.recent_load())
            with replacing(self._plot) as draft:
                figure.savefig(draft, format=self._plot.suffix.lower()[1:])
        yield

    def presented(self, table: pd.DataFrame, name: str, issue: Issue | None) -> pd.DataFrame:
        if self._step and issue is None:
            raise InputError("Only an issue's forecasts can be written at another step.")
        if issue and issue.unit and "measure" in table:
            table = with_energy(table, name, issue)
        if issue and self._step and name == "forecasts":
            table = at_step(table, issue, self._step)
        return labels.wide(table, issue.unit if issue else None) if self._wide else table

    def writes(self, target: Path | str) -> bool:
        if isinstance(target, Path):
            return target == _STANDARD_OUTPUT or target.suffix.lower() == ".xlsx"
        if not target.startswith(("${", *(s + mark for s in SCHEMES for mark in (":", "+")))):
            return False
        from hplug_operations.outputs.sql import address_of

        address_of(target)
        if self._wide:
            raise InputError("A database takes the long table, so leave out --wide.")
        return True

    def write(
        self, parts: Iterator[pd.DataFrame], target: Path | str, name: str, issue: Issue | None
    ) -> None:
        if isinstance(target, str):
            from hplug_operations.outputs.sql import write_sql

            write_sql(parts, target)
        elif target == _STANDARD_OUTPUT:
            for number, part in enumerate(parts):
                write_csv(part, sys.stdout, header=not number)
        else:
            from hplug_operations.outputs.workbook import write_workbook

            write_workbook(parts, target, name, issue, is_wide=self._wide and name != "paths")
