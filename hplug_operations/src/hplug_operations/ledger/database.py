"""The ledger's tables, which docs/ledger.md describes. Rows are only ever added."""

import datetime as dt
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import attrs
import pandas as pd
import sqlalchemy as sql
from sqlalchemy import Column, DateTime, Double, Integer, String, Text

from hplug_core import WriteError
from hplug_operations.ledger.events import Event
from hplug_operations.ledger.folder import FORMAT, check_format
from hplug_operations.sources.database import new_engine

ROWS_AT_ONCE = 50_000
SCHEMA = sql.MetaData()


def _of_events(name: str, *columns: Column[Any]) -> sql.Table:
    keys = Column("ledger", String(32), nullable=False), Column("event", Integer, nullable=False)
    return sql.Table(name, SCHEMA, *keys, *columns, sql.Index(f"{name}_event", "ledger", "event"))


VERSION = sql.Table("hplug_format", SCHEMA, Column("format", Integer, primary_key=True))
EVENTS = sql.Table(
    "hplug_events",
    SCHEMA,
    Column("ledger", String(32), primary_key=True),
    Column("number", Integer, primary_key=True, autoincrement=False),
    Column("time", DateTime, nullable=False),
    Column("kind", Text, nullable=False),
    Column("model", Integer),
    Column("notices", sql.JSON, nullable=False),
    Column("details", sql.JSON, nullable=False),
    Column("key", String(32), nullable=False),
    Column("job", String(32), nullable=False),
    Column("parent", Integer),
    Column("origin", Text),
    Column("state", Text),
    Column("previous_state", Text),
    sql.UniqueConstraint("ledger", "key"),
)
ISSUES = _of_events(
    "hplug_issues",
    Column("issued", DateTime, nullable=False),
    Column("revision", Integer, nullable=False),
    Column("model", Integer, nullable=False),
    Column("last_ds", DateTime, nullable=False),
    Column("timezone", Text),
    Column("digest", Text, nullable=False),
)
FORECASTS = _of_events(
    "hplug_forecasts",
    Column("unique_id", Text),
    Column("ds", DateTime),
    Column("forecast", Double),
    Column("lower", Double),
    Column("upper", Double),
    Column("others", Text),
)
INPUTS = _of_events(
    "hplug_inputs",
    Column("source", Text),
    Column("series", Text),
    Column("ds", DateTime),
    Column("variable", Text),
    Column("value", Double),
)
LOADS = _of_events(
    "hplug_loads", Column("unique_id", Text), Column("ds", DateTime), Column("y", Double)
)
FLAGGED = _of_events(
    "hplug_flagged",
    Column("series", Text),
    Column("ds", DateTime),
    Column("value", Double),
    Column("reason", Text),
)
GAPS = _of_events("hplug_gaps", Column("meter", Text), Column("steps", Integer))


@attrs.frozen
class LedgerRows:
    """One ledger's part of a database, within a transaction."""

    connection: sql.Connection
    ledger: str

    def select(self, table: sql.Table, *conditions: Any) -> sql.Select[Any]:
        columns = (column for column in table.c if column.name != "ledger")
        return sql.select(*columns).where(table.c.ledger == self.ledger, *conditions)

    def frame(self, table: sql.Table, *conditions: Any) -> pd.DataFrame:
        return _frame(self.connection.execute(self.select(table, *conditions)))

    def events(self, *conditions: Any) -> list[Event]:
        rows = self.connection.execute(self.select(EVENTS, *conditions).order_by(EVENTS.c.number))
        return [
            Event(**{**row, "time": pd.Timestamp(row["time"], tz="UTC")}) for row in rows.mappings()
        ]

    def issues(self, reaching: dt.datetime | None) -> pd.DataFrame:
        """With the ``time`` and ``key`` of their events, in the order in which they were made."""
        same = (EVENTS.c.ledger == ISSUES.c.ledger) & (EVENTS.c.number == ISSUES.c.event)
        query = self.select(ISSUES, *([ISSUES.c.last_ds >= reaching] if reaching else []))
        query = query.add_columns(EVENTS.c.time, EVENTS.c.key).join(EVENTS, same)
        return _frame(self.connection.execute(query.order_by(ISSUES.c.event)))

    def highest(self, column: Column[Any], *conditions: Any) -> int:
        """Zero if there is no row."""
        where = (column.table.c.ledger == self.ledger, *conditions)
        return self.connection.scalar(sql.select(sql.func.max(column)).where(*where)) or 0

    def add(self, table: sql.Table, **row: Any) -> None:
        self.connection.execute(table.insert(), {"ledger": self.ledger, **row})

    def add_frame(self, table: sql.Table, event: int, frame: pd.DataFrame) -> None:
        for first in range(0, len(frame), ROWS_AT_ONCE):
            part = frame.iloc[first : first + ROWS_AT_ONCE]
            values = zip(*(_values(part[name]) for name in part), strict=True)
            names = ["ledger", "event", *part.columns]
            rows = [dict(zip(names, (self.ledger, event, *row), strict=True)) for row in values]
            self.connection.execute(table.insert(), rows)


@contextmanager
def transaction(url: str | sql.URL, ledger: str) -> Iterator[LedgerRows]:
    """All of the block's rows are added, or none. The tables are made if they are new."""
    try:
        with _engine(url).begin() as connection:
            _prepare(connection)
            yield LedgerRows(connection, ledger)
    except sql.exc.SQLAlchemyError as error:
        cause = str(getattr(error, "orig", None) or error).strip().partition("\n")[0]
        raise WriteError(f"The ledger's database failed: {cause.rstrip('.')}.") from None


def copy_rows(source: LedgerRows, target: LedgerRows, last: int) -> None:
    """Add the events up to number `last` that the target lacks, with all their rows."""
    first = target.highest(EVENTS.c.number)
    for table in (table for table in SCHEMA.sorted_tables if table is not VERSION):
        number = table.c.number if table is EVENTS else table.c.event
        query = source.select(table, number > first, number <= last)
        for part in source.connection.execute(query).mappings().partitions(ROWS_AT_ONCE):
            rows = [{"ledger": target.ledger, **row} for row in part]
            target.connection.execute(table.insert(), rows)


def sqlite_url(path: object) -> sql.URL:
    return sql.URL.create("sqlite", database=str(path))


def naive(time: pd.Timestamp) -> dt.datetime:
    """As the tables hold a time: in UTC if it has a zone, and else on its own clock."""
    return (time.tz_convert(None) if time.tz else time).to_pydatetime()


@lru_cache(maxsize=8)
def _engine(given: str | sql.URL) -> sql.Engine:
    """An engine remembers its compiled statements."""
    return new_engine(sql.make_url(given), patience=10)


def _prepare(connection: sql.Connection) -> None:
    has_table = sql.inspect(connection).has_table(VERSION.name)
    if version := has_table and connection.scalar(sql.select(sql.func.max(VERSION.c.format))):
        check_format(version)
        return
    # The version comes last, since SQLite makes each table in a transaction of its own.
    SCHEMA.create_all(connection)
    connection.execute(VERSION.insert(), {"format": FORMAT})


def _frame(result: sql.CursorResult[Any]) -> pd.DataFrame:
    return pd.DataFrame(list(map(tuple, result)), columns=list(result.keys()))


def _values(column: "pd.Series[Any]") -> list[Any]:
    """As a driver takes them, with None for NaN."""
    if column.dtype.kind == "M":
        times = pd.DatetimeIndex(column)
        return list((times.tz_convert(None) if times.tz else times).to_pydatetime())
    return column.astype(object).where(column.notna(), None).tolist()
