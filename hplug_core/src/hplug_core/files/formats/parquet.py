"""Parquet, read by columns or by rows without ever loading the whole."""

import base64
import json
from collections.abc import Iterator, Mapping, Sequence

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from hplug_core.errors import InputError, listing
from hplug_core.files.cells.identifiers import is_text_type
from hplug_core.files.formats.streams import File
from hplug_core.files.formats.table import MANY_COLUMNS, SAMPLE_ROWS, Table, batch_rows
from hplug_core.files.job import Job
from hplug_core.runtime.workers import thread_count

_NO_ZONE = pa.timestamp("ns")
_IN_UTC = pa.timestamp("ns", "UTC")


class ParquetTable(Table):
    """A Parquet file, of which only the columns and rows asked for are read."""

    def __init__(self, file: File, folders: Mapping[str, str], job: Job) -> None:
        """`folders` are further columns, each with one label for the whole file."""
        source = file.seekable()
        with pq.ParquetFile(source, buffer_size=2**18, pre_buffer=False) as plain:
            metadata, schema = plain.metadata, plain.schema_arrow
            self._names, self._types = schema.names, schema.types
            if not self._names:
                raise InputError("it has no columns.")
            if (index := pd.Index(self._names)).has_duplicates:
                twice = listing(index[index.duplicated()])
                raise InputError(f"several columns are called {twice}.")
            texts = _repeating(plain, [field.name for field in schema if is_text_type(field.type)])
        self._file = pq.ParquetFile(
            source, metadata=metadata, read_dictionary=texts, buffer_size=2**18, pre_buffer=False
        )
        instants = _instants(self._file)
        if instants and job.timezone:
            job.note("time zones", "read its INT96 times as UTC, as Spark and Hive write them.")
        elif instants:
            job.note("time zones", "its times are in UTC. For local days and hours, set timezone.")
        self._instants = instants if job.timezone else set()
        self._types = [
            _IN_UTC if name in self._instants else kind
            for name, kind in zip(self._names, self._types, strict=True)
        ]
        self._folders = {key: label for key, label in folders.items() if key not in self._names}
        self._names += list(self._folders)
        self._types += [pa.string()] * len(self._folders)
        self._threaded = metadata.num_rows > SAMPLE_ROWS and thread_count() > 1
        self._samples: dict[int, pa.Array] = {}
        names = ("" if name.startswith("__index_level_") else name for name in self._names)
        super().__init__(file.name, names, format="Parquet")

    def batches(self, positions: Sequence[int]) -> Iterator[list[pa.Array]]:
        return self._batches(positions, batch_rows(len(positions)))

    def sample(self, position: int) -> pa.Array:
        if position not in self._samples:
            self._samples[position] = next(self._batches([position], SAMPLE_ROWS))[0][:SAMPLE_ROWS]
        return self._samples[position]

    def type_of(self, position: int) -> pa.DataType:
        return self._types[position]

    def holds_labels(self, position: int) -> bool:
        return self._names[position] in self._folders

    def whole(self, positions: Sequence[int]) -> list[pa.Array]:
        names = [self._names[position] for position in positions]
        return self._columns(self._file.read(self._stored(names), self._threaded), names)

    def _batches(self, positions: Sequence[int], size: int) -> Iterator[list[pa.Array]]:
        """Arrow ends a batch with each row group, and those can be tiny, so join them."""
        if self._file.metadata.num_rows <= min(SAMPLE_ROWS, size):
            yield self.whole(positions)
            return
        names = [self._names[position] for position in positions]
        parts = []
        rows = 0
        stored = self._stored(names)
        for part in self._file.iter_batches(size, columns=stored, use_threads=self._threaded):
            parts.append(part)
            rows += len(part)
            if rows >= size:
                yield self._columns(pa.Table.from_batches(parts), names)
                parts, rows = [], 0
        if parts:
            yield self._columns(pa.Table.from_batches(parts), names)

    def _stored(self, names: list[str]) -> list[str]:
        """At least one column is read, to count the rows."""
        stored = [name for name in dict.fromkeys(names) if name not in self._folders]
        return stored or self._names[:1]

    def _columns(self, table: pa.Table, names: list[str]) -> list[pa.Array]:
        for key in self._folders.keys() & set(names):
            table = table.append_column(key, pa.repeat(self._folders[key], len(table)))
        return [
            _as_array(table[name].cast(_IN_UTC) if name in self._instants else table[name])
            for name in names
        ]


def _instants(file: pq.ParquetFile) -> set[str]:
    """The columns of the old type INT96 that hold UTC, which Arrow reads with no zone.

    Impala writes the local clock there. So does Arrow, if the schema that it stores has no zone.
    """
    if (file.metadata.created_by or "").startswith("impala"):
        return set()
    # Asking each of thousands of columns for its physical type is slow.
    if _NO_ZONE not in file.schema_arrow.types:
        return set()
    columns = map(file.schema.column, range(file.metadata.num_columns))
    names = {column.path for column in columns if column.physical_type == "INT96"}
    if names and (stored := (file.metadata.metadata or {}).get(b"ARROW:schema")):
        schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(stored)))
        names &= {field.name for field in schema if getattr(field.type, "tz", None)}
    return names


def _repeating(file: pq.ParquetFile, texts: list[str]) -> list[str]:
    """The columns to decode once for each label, which is slow unless labels soon repeat."""
    if not texts or file.metadata.num_rows <= SAMPLE_ROWS or len(texts) >= MANY_COLUMNS:
        return texts
    head = next(file.iter_batches(SAMPLE_ROWS, columns=texts))
    return [name for name in texts if 5 * len(head[name].unique()) < len(head)]


def _as_array(column: pa.ChunkedArray) -> pa.Array:
    """pandas stores a period as a bare count, which only its own extension type explains."""
    array = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if getattr(array.type, "extension_name", None) != "pandas.period":
        return array
    frequency = json.loads(array.type.__arrow_ext_serialize__())["freq"]
    periods = pd.PeriodDtype(frequency).__from_arrow__(array)  # type: ignore[attr-defined]
    return pa.array(periods.to_timestamp())
