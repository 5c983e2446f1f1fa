"""Base forecasts made elsewhere."""

import re

import numpy as np
import pandas as pd

from hplug_core.errors import InputError, counted, listing
from hplug_core.files import headings
from hplug_core.files.cells.numbers import NumberReader
from hplug_core.files.formats.sources import Source, SourceTables
from hplug_core.files.formats.table import Table
from hplug_core.files.job import Job, about
from hplug_core.files.options import ReadOptions
from hplug_core.files.records import ISSUED, TIME, Records
from hplug_core.files.rows import DatedRows, dates_of

WIDE_MODEL = "base"
"""The name of the one model in a table that has a column per node."""

_BEFORE_ANY_ISSUE = pd.Timedelta(days=3 * 366)
_NOT_A_MODEL = re.compile(r"y|cutoff|.*-(lo|hi)-[\d.]+", re.IGNORECASE)


def read_forecasts(source: Source, options: ReadOptions, timezone: str | None) -> pd.DataFrame:
    """hierarchicalforecast's ``Y_hat_df``: ``unique_id``, ``ds`` and a column of floats per model.

    ``unique_id`` is categorical, because it can have tens of millions of rows. A column ``issued``
    is kept. Without one, so is ``cutoff``.
    """
    tables = SourceTables(source, "forecasts", options, timezone)
    job = tables.job
    dates = dates_of(tables)
    records = Records(job, keeps_issues=True)
    layouts: set[bool] = set()  # Whether each file has a column "unique_id".
    issues: set[bool] = set()  # Whether each has one of issue times.
    unused: dict[str, None] = {}
    for table in tables:
        with about(table.name):
            rows = DatedRows(table, job, dates)
            numbers = NumberReader(table, job)
            keys, models = _roles(table, rows, numbers)
            issue = rows.time.issue.positions if rows.time.issue and not rows.time.is_cutoff else ()
            unused |= dict.fromkeys(rows.unused([*keys.values(), *models.values(), *issue]))
            for name, seen, has in (("unique_id", layouts, keys), ("issued", issues, issue)):
                seen.add(bool(has))
                if len(seen) > 1:
                    raise InputError(
                        f'some of the files have a column "{name}", and others do not.'
                    )
            records.add(rows, numbers, keys, models)
    cure = (
        "Keep one forecast per node and time, from a single cutoff, "
        'or tell them apart with a column "issued".'
    )
    if False in layouts:
        cure += ' If they are of different nodes, name those in "unique_id".'
    with about(job.name):
        frame, keyed = records.finish(cure)
        if ISSUED in frame and True not in issues:
            _settle_blank_cutoffs(frame, job)
            unused = {name: None for name in unused if headings.plain(name) != "cutoff"}
        if keyed and "" in frame["unique_id"].cat.categories:
            raise InputError("some rows have a blank unique_id. Name their node or remove them.")
    if unused:
        job.note("columns", f"left out {listing(unused)}: not a model's point forecast.")
    frame = frame if keyed else _stack(frame)
    first = [name for name in ("unique_id", TIME, ISSUED) if name in frame]
    names = {TIME: "ds", ISSUED: "issued" if True in issues else "cutoff"}
    return frame[[*first, *(name for name in frame if name not in first)]].rename(columns=names)


def _settle_blank_cutoffs(frame: pd.DataFrame, job: Job) -> None:
    """Fitted values have no cutoff, and are often put before a cross-validation's rows."""
    is_blank = frame[ISSUED].isna()
    if is_blank.all():
        del frame[ISSUED]
    elif (frame.loc[is_blank, TIME] > frame[ISSUED].min()).any():
        raise InputError('some rows have no time in "cutoff". Give each its cutoff.')
    elif is_blank.any():
        frame.loc[is_blank, ISSUED] = frame[TIME].min() - _BEFORE_ANY_ISSUE
        count = counted(int(is_blank.sum()), "row")
        job.note("cutoffs", f"read {count} before the first cutoff as known to every issue.")


def _roles(
    table: Table, rows: DatedRows, numbers: NumberReader
) -> tuple[dict[str, int], dict[str, int]]:
    free = {
        i: name
        for i, name in enumerate(table.columns)
        if i not in rows.time.positions and not headings.means_nothing(name)
    }
    texts = [i for i in free if i not in rows.time.spare and numbers.share(i) < 0.5]
    ids = [i for i, name in free.items() if headings.plain(name) == "unique id"]
    ids = ids or [
        i for i, name in free.items() if headings.means_meter(name) or name.lower() == "node"
    ]
    ids = ids or texts
    if len(ids) > 1:
        columns = listing(free[i] for i in ids)
        raise InputError(f'{columns} could each name the node. Call the right one "unique_id".')
    others = {*ids, *texts, *rows.time.spare, *(i for i in free if headings.means_lead(free[i]))}
    models = [i for i in free if i not in others and not (ids and _NOT_A_MODEL.fullmatch(free[i]))]
    if not models:
        raise InputError(f"none of the columns {listing(table.columns)} holds forecasts.")
    by_name = {free[i]: i for i in models}
    if len(by_name) < len(models) or (ids and "ds" in by_name):
        raise InputError("two of its columns have the same name. Give each its own.")
    return {"unique_id": ids[0]} if ids else {}, by_name


def _stack(wide: pd.DataFrame) -> pd.DataFrame:
    clocks = {name: pd.DatetimeIndex(wide.pop(name)) for name in (TIME, ISSUED) if name in wide}
    nodes = pd.Index(sorted(wide.columns), dtype="str")
    codes = np.arange(len(nodes), dtype=np.int32).repeat(len(wide))
    at = np.tile(np.arange(len(wide)), len(nodes))
    columns = {
        "unique_id": pd.Categorical.from_codes(codes, nodes),
        **{name: times.take(at) for name, times in clocks.items()},
        WIDE_MODEL: wide[nodes].to_numpy().T.ravel(),
    }
    return pd.DataFrame(columns, copy=False)
