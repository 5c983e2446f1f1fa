"""Writing tables and issues, through the extensions that take part in that."""

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from hplug_core.daily.issue import Issue
from hplug_core.errors import InputError
from hplug_core.files import writing
from hplug_core.plugins.extensions import Extension, Target, build_extensions
from hplug_core.runtime.atomic import check_file
from hplug_core.urls import is_url

if TYPE_CHECKING:
    from hplug_core import Forecaster

Given = str | os.PathLike[str]


def write_table(table: pd.DataFrame, target: Given, name: str = "table", **options: Any) -> None:
    """Write a table as ``--out`` does: CSV, Parquet, or whatever an extension writes."""
    extensions = build_extensions(options)
    (place,) = checked_targets(extensions, {name: target}).values()
    _write(extensions, _presented(extensions, table, name, None), place, name, None)


def checked_targets(
    extensions: Sequence[Extension], given: Mapping[str, Given | None], inputs: Iterable[Any] = ()
) -> dict[str, Target]:
    """The targets that are given, once it is plain that each can be written."""
    files = [source for source in inputs if isinstance(source, str | os.PathLike)]
    targets: dict[str, Target] = {
        name: str(target) if is_url(target) else Path(target)
        for name, target in given.items()
        if target is not None
    }
    for path in (path for extension in extensions for path in extension.outputs):
        check_file(path)
    for target in targets.values():
        if _identity(target) in map(_identity, files):
            raise InputError(f"{target} is also an input. Write the table to another file.")
        if _writer(extensions, target) is None:
            if is_url(target):
                raise InputError(f"No installed package writes to {target}. Name a file.")
            writing.check_table_path(Path(target))
    if len(set(map(_identity, targets.values()))) < len(targets):
        raise InputError(
            "--out, --daily, --weekly, --monthly and --paths each need a file of their own."
        )
    return targets


def deliver(
    forecaster: "Forecaster",
    issue: Issue,
    targets: Mapping[str, Target],
    extensions: Sequence[Extension],
) -> None:
    """The forecasts are written last, so whoever sees them can count on the other files."""
    # A table may be refused, so each is made before any writing.
    tables = {
        name: _presented(extensions, getattr(issue, name), name, issue)
        for name in ("daily", "weekly", "monthly", "forecasts")
        if name in targets
    }
    with ExitStack() as stack:
        for extension in reversed(extensions):
            stack.enter_context(extension.delivering(forecaster, issue, targets))
        if (target := targets.get("paths")) is not None:
            if writer := _writer(extensions, target):
                writer.write(issue.paths_in_parts(), target, "paths", issue)
            else:
                issue.write_paths(target)
        for name, table in tables.items():
            _write(extensions, table, targets[name], name, issue)


def _presented(
    extensions: Sequence[Extension], table: pd.DataFrame, name: str, issue: Issue | None
) -> pd.DataFrame:
    for extension in extensions:
        table = extension.presented(table, name, issue)
    return table


def _write(
    extensions: Sequence[Extension],
    table: pd.DataFrame,
    target: Target,
    name: str,
    issue: Issue | None,
) -> None:
    if writer := _writer(extensions, target):
        writer.write(iter([table]), target, name, issue)
    else:
        writing.write_table(table, Path(target))


def _writer(extensions: Sequence[Extension], target: Target) -> Extension | None:
    return next((extension for extension in extensions if extension.writes(target)), None)


def _identity(place: Given) -> Target:
    return str(place) if is_url(place) else Path(place).resolve()
