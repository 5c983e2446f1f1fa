"""Connecting to a database, and reading a table or a query. SQLAlchemy is imported on use."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import attrs
import pyarrow as pa

from hplug_core import HplugError, InputError, split_table, suggestion

if TYPE_CHECKING:
    from sqlalchemy import URL, Connection, Engine

SCHEMES = ("mariadb", "mssql", "mysql", "oracle", "postgres", "postgresql", "sqlite")
ROWS_AT_ONCE = 50_000
_QUERY = re.compile(r"query=(.*)|(\s*(?:select|with)\s.*)", re.IGNORECASE | re.DOTALL)
_PATIENCE = 60
"""The seconds to wait for a server to answer, or for another writer of an SQLite file."""


@attrs.frozen
class SqlSource:
    """A database's table or query, as in sqlite:///site.db#readings."""

    def fetch(self, url: str) -> Any:
        import sqlalchemy as sa

        address, name = parse(url)
        is_sqlite = address.get_backend_name() == "sqlite"
        if is_sqlite and "uri" not in address.query and not Path(address.database or "").is_file():
            raise InputError("there is no such database. A path from the root takes four slashes.")
        with connected(address, InputError, "it cannot be read") as connection:
            if is_sqlite:
                connection.exec_driver_sql("PRAGMA query_only = ON")
            # With no parameters, the driver leaves a query's colons and percent signs alone.
            connection.execution_options(
                postgresql_readonly=True, stream_results=True, no_parameters=True
            )
            if query := _QUERY.fullmatch(name):
                result = connection.exec_driver_sql(query[1] or query[2] or "")
            else:
                schema, table = _existing_table(connection, name)
                everything = sa.select(sa.text("*")).select_from(sa.table(table, schema=schema))
                result = connection.execute(everything)
            columns = list(result.keys())
            blocks = [
                [_array(cells) for cells in zip(*rows, strict=True)]
                for rows in result.partitions(ROWS_AT_ONCE)
            ]
        if not blocks:
            raise InputError("it has no rows.")
        return pa.table([_joined(parts) for parts in zip(*blocks, strict=True)], names=columns)


def parse(url: str) -> tuple["URL", str]:
    """The database's address, and what follows the ``#``."""
    import sqlalchemy as sa

    place, name = split_table(url)
    if not name[1:].strip():
        raise InputError("it names no table. Add one after a #, as in sqlite:///site.db#readings.")
    try:
        address = sa.make_url(place)
    except (sa.exc.ArgumentError, ValueError):
        address = None
    if address is None or "@" in (address.host or ""):
        raise InputError(
            "this is not a database's URL, such as postgresql://user:password@host/database#table. "
            "In a password, write @ as %40."
        )
    return address, name[1:]


def new_engine(address: "URL", patience: int) -> "Engine":
    """One that holds no connection between uses, and waits so many seconds for one."""
    import sqlalchemy as sa

    if address.drivername in ("postgres", "postgresql"):
        address = address.set(drivername="postgresql+psycopg")
    waits = {"sqlite": {"timeout": patience}, "postgresql": {"connect_timeout": patience}}
    wait = waits.get(address.get_backend_name(), {})
    arguments = {key: value for key, value in wait.items() if key not in address.query}
    try:
        return sa.create_engine(address, poolclass=sa.NullPool, connect_args=arguments)
    except ImportError as error:
        cure = 'Run `pip install ".[postgres]"` in a checkout of hplug.'
        cure = cure if error.name == "psycopg" else "Install it."
        raise InputError(f"The database needs the driver {error.name}. {cure}") from None


@contextmanager
def connected(address: "URL", fault: type[HplugError], failure: str) -> Iterator["Connection"]:
    """Lend a connection. The database's errors become a `fault` that starts with `failure`."""
    import sqlalchemy as sa

    try:
        with new_engine(address, _PATIENCE).connect() as connection:
            yield connection
    except sa.exc.SQLAlchemyError as error:
        # SQLAlchemy's own text would quote the statement and its values.
        cause = str(getattr(error, "orig", None) or error).strip().partition("\n")[0]
        for secret in filter(None, [address.password]):
            cause = re.sub(rf"(?<!\w){re.escape(secret)}(?!\w)", "***", cause)
        raise fault(f"{failure}: {cause.rstrip('.')}.") from None


def schema_and_table(connection: "Connection", name: str) -> tuple[str | None, str]:
    """A dot sets off a schema only if the database has one of that name."""
    import sqlalchemy as sa

    schema, _, table = name.partition(".")
    if table and schema in sa.inspect(connection).get_schema_names():
        return schema, table
    return None, name


def _existing_table(connection: "Connection", name: str) -> tuple[str | None, str]:
    import sqlalchemy as sa

    schema, table = schema_and_table(connection, name)
    catalogue = sa.inspect(connection)
    if not catalogue.has_table(table, schema):
        known = [*catalogue.get_table_names(schema), *catalogue.get_view_names(schema)]
        raise InputError(f'the database has no table "{table}". {suggestion(table, known)}')
    return schema, table


def _array(cells: Sequence[Any]) -> pa.Array:
    """Cells of several types, as SQLite allows, and of rare ones become text for the readers."""
    kinds = {type(cell).__name__ for cell in cells} - {"NoneType"}
    if kinds <= {"int", "float"} or kinds in ({"str"}, {"bool"}, {"date"}, {"datetime"}):
        array = pa.array(cells)
        # The offsets are those of the database's session, which say nothing of the meters.
        is_aware = getattr(array.type, "tz", None)
        return array.cast(pa.timestamp("us", "UTC")) if is_aware else array
    return pa.array([None if cell is None else str(cell) for cell in cells], pa.string())


def _joined(parts: Sequence[pa.Array]) -> pa.ChunkedArray:
    types = {part.type for part in parts} - {pa.null()}
    if types == {pa.int64(), pa.float64()}:
        types = {pa.float64()}
    common = types.pop() if len(types) == 1 else pa.string()
    return pa.chunked_array([part.cast(common, safe=False) for part in parts])
