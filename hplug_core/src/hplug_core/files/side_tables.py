"""Small tables of numbers that plugins take, such as limits by node or prices by time."""

import numpy as np
import pandas as pd

from hplug_core.errors import InputError, listing
from hplug_core.files.attributes import id_column
from hplug_core.files.cells.identifiers import label_list
from hplug_core.files.cells.numbers import NumberReader
from hplug_core.files.formats.sources import Source, SourceTables
from hplug_core.files.job import about
from hplug_core.files.options import ReadOptions
from hplug_core.files.series import read_covariates


def read_by_id(source: Source, columns: tuple[str, ...]) -> pd.DataFrame:
    """Those of these columns that a table has, as floats, indexed by its column of ids."""
    tables, frames = SourceTables(source, "meters", ReadOptions()), []
    for table in tables:
        with about(table.name):
            places = {name: table.find(name) for name in columns}
            found = {name: place for name, place in places.items() if place is not None}
            if not found:
                raise InputError(
                    f"it has none of {listing(columns)}, only {listing(table.columns)}."
                )
            labels, *cells = table.whole([id_column(table, tables.job), *found.values()])
            ids, numbers = (
                pd.Index(label_list(labels), dtype="str"),
                NumberReader(table, tables.job),
            )
            values = numbers.read(cells, list(found.values()))
            frame = pd.DataFrame(values.T, ids, list(found))
            frames.append(frame[(ids != "") | ~np.isnan(values).all(axis=0)])
    return pd.concat(frames)


def read_by_time(source: Source, timezone: str | None) -> pd.DataFrame:
    """A table's columns of numbers, with lower-case names, indexed by time in this zone."""
    return read_covariates(source, ReadOptions(timezone=timezone), (), timezone)
