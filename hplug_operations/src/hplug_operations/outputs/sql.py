"""Writing a table to a database, so that writing the same issue twice leaves one copy."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import pandas as pd
import sqlalchemy as sa

from hplug_core import InputError, WriteError, expand_variables, listing
from hplug_operations.sources.database import ROWS_AT_ONCE, connected, parse, schema_and_table

_LABELS = ("issued", "cutoff", "unique_id", "ds")
_VERSIONS = ("scenario", "revision")
"""Rows that differ in these stand side by side, so a scenario never replaces the real forecast."""


def write_sql(parts: Iterator[pd.DataFrame], url: str) -> None:
    """Replace the rows of the same issue in one transaction. Tables and columns are added."""
    address, name = address_of(url)
    first = next(parts)
    if address.get_backend_name() == "sqlite" and "uri" not in address.query:
        Path(address.database or "").parent.mkdir(parents=True, exist_ok=True)
    with connected(address, WriteError, f"{url} cannot be written, and is unchanged") as connection:
        backend = connection.dialect.name
        # Two jobs at once would each find no earlier copy.
        if backend == "sqlite":
            connection.exec_driver_sql("BEGIN IMMEDIATE")
        elif backend == "postgresql":
            connection.execute(sa.select(sa.func.pg_advisory_xact_lock(sa.func.hashtext(name))))
        table = _table_for(connection, name, first, url)
        replaced: set[tuple[Any, ...]] = set()
        for part in chain([first], parts):
            for start in range(0, len(part), ROWS_AT_ONCE):
                rows = _rows(part.iloc[start : start + ROWS_AT_ONCE], backend)
                _delete_earlier(connection, table, rows, replaced)
                connection.execute(table.insert(), rows)
        connection.commit()


def address_of(url: str) -> tuple[sa.URL, str]:
    try:
        return parse(expand_variables(url))
    except InputError as error:
        raise InputError(f"{url}: {error}") from None


def _table_for(connection: sa.Connection, name: str, frame: pd.DataFrame, url: str) -> sa.Table:
    schema, name = schema_and_table(connection, name)
    if len(name.encode()) > connection.dialect.max_identifier_length:
        raise InputError(f"{url}: this database would cut that name short. Choose a shorter one.")
    backend = connection.dialect.name
    columns = [sa.Column(str(label), _type_of(cells, backend)) for label, cells in frame.items()]
    table = sa.Table(name, sa.MetaData(), *columns, schema=schema)
    catalogue = sa.inspect(connection)
    if not catalogue.has_table(name, schema):
        if keys := _keys(list(frame.columns)):
            sa.Index(None, *(table.c[key] for key in keys if key not in _VERSIONS))
        table.create(connection)
        return table

    present = {column["name"] for column in catalogue.get_columns(name, schema)}
    own = [label for label in frame.columns if label not in (*_LABELS, *_VERSIONS)]
    needed = [label for label in frame.columns if label in (*_LABELS, "measure", "path")]
    needed += ["forecast"] if "forecast" in own else own[:1]
    lacking = [label for label in needed if label not in present]
    if lacking or present.intersection(("measure", "path")).difference(frame.columns):
        raise InputError(
            f"{url} holds another kind of table, with the columns {listing(sorted(present))}. "
            "Name a new one."
        )
    quoted = connection.dialect.identifier_preparer.format_table(table)
    for column in columns:
        if column.name not in present:
            definition = sa.schema.CreateColumn(column).compile(dialect=connection.dialect)
            connection.exec_driver_sql(f"ALTER TABLE {quoted} ADD {definition}")
    for version in present.intersection(_VERSIONS).difference(frame.columns):
        table.append_column(sa.Column(version))
    return table


def _keys(columns: list[str]) -> list[str]:
    """An issue is replaced whole. With no issue time, each node's step is."""
    keys = ["issued"] if "issued" in columns else ["ds", "unique_id"]
    return [key for key in keys if key in columns]


def _delete_earlier(
    connection: sa.Connection,
    table: sa.Table,
    rows: list[dict[str, Any]],
    replaced: set[tuple[Any, ...]],
) -> None:
    """`replaced` has the keys whose rows were written just now, and gains the new ones."""
    keys = _keys(list(rows[0]))
    versions = [version for version in _VERSIONS if version in table.c]
    new = {tuple(row.get(key) for key in (*keys, *versions)) for row in rows} - replaced
    replaced |= new
    for version in {values[len(keys) :] for values in new}:
        same = [table.c[key] == sa.bindparam(f"old_{key}") for key in keys]
        same += [table.c[key] == value for key, value in zip(versions, version, strict=True)]
        parameters = [
            {f"old_{key}": value for key, value in zip(keys, values, strict=False)}
            for values in new
            if values[len(keys) :] == version
        ]
        connection.execute(table.delete().where(*same), parameters)


def _type_of(cells: "pd.Series[Any]", backend: str) -> Any:
    if cells.dtype.kind == "M" and backend != "sqlite":
        return sa.DateTime(timezone=cells.dt.tz is not None)
    numbers = {"f": sa.Double(), "i": sa.BigInteger(), "u": sa.BigInteger(), "b": sa.Boolean()}
    return numbers.get(cells.dtype.kind, sa.Text())


def _rows(frame: pd.DataFrame, backend: str) -> list[dict[str, Any]]:
    """Times are in UTC if they have a zone. SQLite has no type for them, and gets ISO text."""
    columns = {}
    for label, cells in frame.items():
        values = cells
        if cells.dtype.kind == "M":
            values = cells.dt.tz_convert("UTC") if cells.dt.tz else cells
            if backend == "sqlite":
                values = values.dt.strftime("%Y-%m-%d %H:%M:%S" + ("+00:00" if cells.dt.tz else ""))
        columns[str(label)] = values.astype(object).where(cells.notna(), None).tolist()
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
