"""Writing a table that is never whole in memory."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from hplug_core.files.writing import as_text, check_table_path
from hplug_core.runtime.atomic import replacing


def write_parts(parts: Iterator[pd.DataFrame], path: Path) -> None:
    """Write CSV or Parquet, as the name says, atomically. ``unique_id`` is the only text."""
    check_table_path(path)
    with replacing(path) as draft:
        if path.suffix.lower() != ".csv":
            write_parquet(parts, draft)
            return
        with draft.open("w", encoding="utf-8", newline="") as file:
            for number, part in enumerate(parts):
                safe = part.assign(unique_id=part["unique_id"].map(as_text))
                safe.to_csv(file, index=False, header=not number, lineterminator="\n")


def write_parquet(parts: Iterator[pd.DataFrame], path: Path) -> None:
    tables = (pa.Table.from_pandas(part, preserve_index=False) for part in parts)
    first = next(tables)
    keys = [field.name for field in first.schema if not pa.types.is_floating(field.type)]
    with pq.ParquetWriter(path, first.schema, use_dictionary=keys) as writer:
        for table in chain([first], tables):
            writer.write_table(table)
