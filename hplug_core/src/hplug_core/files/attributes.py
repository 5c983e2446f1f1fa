"""Meters files: an id, then attributes."""

import pandas as pd

from hplug_core.errors import InputError, counted, listing
from hplug_core.files import headings
from hplug_core.files.cells.identifiers import label_list, note_lookalikes
from hplug_core.files.formats.sources import Source, SourceTables
from hplug_core.files.formats.table import Table
from hplug_core.files.job import Job, about, quoted
from hplug_core.files.options import ReadOptions


def read_meters(source: Source, options: ReadOptions) -> pd.DataFrame:
    """Each meter's attributes as text, ``""`` where blank, under an index named "meter"."""
    tables = SourceTables(source, "meters", options)
    frames = []
    for table in tables:
        with about(table.name):
            frames.append(_read(table, tables.job))
    with about(tables.job.name):
        frame = _merge(pd.concat(frames).fillna(""), tables.job)
    for column in frame.columns:
        note_lookalikes(frame[column].unique(), tables.job)
    return frame


def _read(table: Table, job: Job) -> pd.DataFrame:
    positions = range(len(table.columns))
    cells = pd.DataFrame(dict(enumerate(map(label_list, table.whole(positions)))), dtype="str")
    is_header = (cells == pd.Series(table.columns)).all(axis=1)
    cells = cells[(cells != "").any(axis=1) & ~is_header]
    key = id_column(table, job)
    kept = [i for i in positions if i != key and not headings.means_nothing(table.columns[i])]
    if nameless := [i + 1 for i in positions if i not in (key, *kept) and (cells[i] != "").any()]:
        job.note("columns", f"left out column {nameless[0]}, which has no name of its own.")
    frame = cells[kept].set_axis(pd.Index([table.columns[i] for i in kept], dtype="str"), axis=1)
    frame.index = pd.Index(cells[key], name="meter")
    if frame.columns.has_duplicates:
        raise InputError(
            f"several columns are called {listing(frame.columns[frame.columns.duplicated()])}."
        )
    if (blank := frame.index == "").any():
        first = quoted(", ".join(filter(None, frame[blank].iloc[0])))
        job.note("rows", f"skipped {counted(int(blank.sum()), 'row')} with no id, from {first}.")
        frame = frame[~blank]
    if len(frame) > 1 and _is_total(frame):
        job.note("footers", f"skipped the last row, {quoted(frame.index[-1])}, as a total.")
        frame = frame.iloc[:-1]
    if not len(frame):
        raise InputError("there are no meters below the header.")
    return frame


def id_column(table: Table, job: Job) -> int:
    """The column "meter"; else the load's column of ids; else one named like it, or the first."""
    for name in ("meter", job.options.meter):
        if name and (position := table.find(name)) is not None:
            return position
    named = [i for i, name in enumerate(table.columns) if headings.means_meter(name)]
    if len(named) > 1:
        columns = listing(table.columns[i] for i in named)
        raise InputError(f'{columns} could each hold the ids. Call the right one "meter".')
    if named:
        return named[0]
    ids = [label for label in label_list(table.sample(0)) if label]
    if len(set(ids)) < 0.9 * len(ids):
        raise InputError(f'it has no column "meter", only {listing(table.columns)}. Add the ids.')
    job.note(
        "columns", f'it has no column "meter", so the first, "{table.columns[0]}", gave the ids.'
    )
    return 0


def _is_total(frame: pd.DataFrame) -> bool:
    """Whether the last row is called a total and holds sums, but no labels."""
    cells = [cell for cell in frame.iloc[-1] if cell]
    has_only_sums = bool(cells) and not any(char.isalpha() for cell in cells for char in cell)
    return headings.means_total(frame.index[-1]) and has_only_sums


def _merge(frame: pd.DataFrame, job: Job) -> pd.DataFrame:
    """Rows for one meter merge if they agree wherever both have a label."""
    if not frame.index.has_duplicates:
        return frame
    groups = frame.where(frame != "").groupby(level=0, sort=False)
    for column, counts in groups.nunique().items():
        if (counts > 1).any():
            meter = counts.idxmax()
            labels = filter(None, frame[str(column)][frame.index == meter].unique())
            raise InputError(
                f"meter {quoted(meter)} has several values of {quoted(column)}: "
                f"{listing(labels)}. Keep one row per meter."
            )
    merged = groups.first().fillna("")
    job.note("duplicates", f"merged {counted(len(frame) - len(merged), 'repeated row')}.")
    return merged
