"""The ledger of one state."""

import datetime as dt
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import attrs
import pandas as pd

from hplug_core import Forecaster, HplugError, InputError, Inputs, notify
from hplug_operations.ledger import database as db
from hplug_operations.ledger.events import (
    ISSUE,
    OF_THE_STATE,
    Event,
    fingerprint,
    lineage,
    maker_of,
)
from hplug_operations.ledger.frames import USED, read_frame
from hplug_operations.ledger.keeper import Keeper

Time = dt.datetime | str


@attrs.frozen(eq=False, kw_only=True)
class RecordedIssue:
    """One revision of an issue, as it was made."""

    issued: pd.Timestamp
    revision: int
    model: int
    event: int
    """The number of its event."""
    notices: list[str]
    forecasts: pd.DataFrame
    used: Inputs
    """The weather, covariates and outside forecasts that it expected at each of its steps."""
    flagged: pd.DataFrame
    """What the issue, and the update before it, set aside: ``series, ds, value, reason``."""
    state: Path | None
    """The very state that made it, for as long as that is kept."""


class Ledger:
    """All that a state was given and has issued. Nothing in it is ever changed.

    A state with no ledger has an empty one, and reading that creates nothing.
    """

    def __init__(self, state: str | os.PathLike[str]) -> None:
        self._keeper = Keeper.of(Path(state))
        self._folder = self._keeper.folder

    def events(self, *kinds: str) -> list[Event]:
        """Those of these kinds, or all, oldest first."""
        if not self._folder.exists:
            return []
        with self._keeper.reading() as rows:
            return rows.events(*([db.EVENTS.c.kind.in_(kinds)] if kinds else []))

    def append(self, kind: str, details: Mapping[str, Any]) -> Event:
        """Add an event of a kind of your own. `details` are plain data."""
        if kind in (*OF_THE_STATE, ISSUE):
            raise InputError(f'Only hplug itself records an event of the kind "{kind}".')
        keeper, url = self._keeper, None
        if not keeper.folder.exists:
            url = Forecaster.load(keeper.folder.state).table("ledger").get("url")
        with keeper.writing(url):
            keeper.settle()
            entry = keeper.folder.new_entry()
            try:
                entry.write(kind, details=dict(details))
                keeper.enter(entry)
            except BaseException:
                entry.discard()
                raise
            with keeper.transaction() as rows:
                (event,) = rows.events(db.EVENTS.c.key == entry.key)
        return event

    def issues(self, reaching: pd.Timestamp | None = None) -> pd.DataFrame:
        """``issued, revision, model, recorded, event``: of all, or those `reaching` that time."""
        return self._issues(reaching).drop(columns="key")

    def issue(
        self, issued: Time | None = None, revision: int | None = None, before: Time | None = None
    ) -> RecordedIssue | None:
        """The latest one, or the latest with this time and revision, or issued `before` a time."""
        issues = self._issues()
        if issued is not None:
            issues = issues[issues["issued"] == on_clock_of(issues, issued)]
        if before is not None:
            issues = issues[issues["issued"] < on_clock_of(issues, before)]
        if revision is not None:
            issues = issues[issues["revision"] == revision]
        if issues.empty:
            return None
        row = issues.iloc[-1]
        with self._keeper.reading() as rows:
            (event,) = rows.events(db.EVENTS.c.number == int(row["event"]))
            makers = rows.events(db.EVENTS.c.number == event.parent)
        folder = self._folder.tables(event.key)
        parts = (read_frame(self._folder.tables(each.key), "flagged") for each in (*makers, event))
        flagged = [part for part in parts if part is not None]
        states = (self._folder.state, self._folder.kept_state(str(event.state)))
        return RecordedIssue(
            issued=row["issued"],
            revision=int(row["revision"]),
            model=int(row["model"]),
            event=event.number,
            notices=event.notices,
            forecasts=self._table(event.key),
            used=Inputs(**{name: read_frame(folder, name) for name in USED}),  # type: ignore[arg-type]
            flagged=pd.concat(
                flagged or [pd.DataFrame(columns=["series", "ds", "value", "reason"])]
            ),
            state=next((path for path in states if fingerprint(path) == event.state), None),
        )

    def forecasts(self, issues: pd.DataFrame) -> Iterator[pd.DataFrame]:
        """The table of each of these rows of `issues()`, with ``issued, revision, model``."""
        keys = self._issues().set_index("event")["key"]
        for row in issues.to_dict("records"):
            table = self._table(keys[row["event"]])
            if "issued" not in table:
                table.insert(2, "issued", row["issued"])
            yield table.assign(revision=row["revision"], model=row["model"])

    def load(self) -> pd.DataFrame:
        """``unique_id, ds, y``: each node's load by the latest readings, where it was observed."""
        events = self._keeper.changes()
        last = maker_of(events, fingerprint(self._folder.state)) or next(reversed(events), None)
        parts = (
            read_frame(self._folder.tables(each.key), "nodes") for each in lineage(events, last)
        )
        if not (tables := [part for part in parts if part is not None]):
            return pd.DataFrame(columns=["unique_id", "ds", "y"])
        table = pd.concat(part for part in tables if part["ds"].dt.tz == tables[0]["ds"].dt.tz)
        table = table.drop_duplicates(["unique_id", "ds"]).dropna()
        return table.sort_values(["unique_id", "ds"], ignore_index=True)[["unique_id", "ds", "y"]]

    def _table(self, key: str) -> pd.DataFrame:
        if (table := read_frame(self._folder.tables(key), "issue")) is None:
            raise InputError(
                f"The ledger has lost {self._folder.tables(key)}. Restore it from a backup."
            )
        return table

    def _issues(self, reaching: pd.Timestamp | None = None) -> pd.DataFrame:
        """Their times are on the clock of the last one."""
        columns = ["issued", "revision", "model", "recorded", "event", "key"]
        if not self._folder.exists:
            return pd.DataFrame(columns=columns)
        with self._keeper.reading() as rows:
            issues = rows.issues(None if reaching is None else db.naive(reaching))
        if issues.empty:
            return pd.DataFrame(columns=columns)
        times = pd.to_datetime(issues["issued"])
        if pd.notna(zone := issues["timezone"].iloc[-1]):
            times = times.dt.tz_localize("UTC").dt.tz_convert(zone)
        issues = issues.assign(issued=times, recorded=pd.to_datetime(issues["time"], utc=True))
        return issues.sort_values(["issued", "revision"], ignore_index=True)[columns]


def latest_issue(forecaster: Forecaster) -> RecordedIssue | None:
    """None too if the database is down, which must not cost the page or the other alarms."""
    try:
        return Ledger(forecaster.path).issue() if forecaster.path else None
    except (HplugError, OSError) as error:
        notify(f"The latest issue cannot be read from the ledger. {error}")
        return None


def history(
    state: str | os.PathLike[str], issued: Time | None = None, *, latest: bool = False
) -> pd.DataFrame:
    """What a state has issued: the forecasts' columns, with ``revision`` and ``model``.

    `issued` chooses one issue, and `latest` only the last revision of each.
    """
    ledger = Ledger(state)
    if (issues := ledger.issues()).empty:
        if not Path(state).exists():
            raise InputError(f"{state}: there is no such state. Make one with `hplug fit`.")
        raise InputError(f"{state} has no recorded forecast. Each `hplug forecast` records one.")
    if issued is not None:
        distances = (issues["issued"] - on_clock_of(issues, issued)).abs()
        if distances.min():
            nearest = issues["issued"].iloc[int(distances.argmin())]
            raise InputError(
                f"No issue of {issued} is on record. The nearest is that of {nearest}."
            )
        issues = issues[distances == distances.min()]
    if latest:
        issues = issues.drop_duplicates("issued", keep="last")
    table = pd.concat(ledger.forecasts(issues), ignore_index=True)
    return table[[*table.columns.drop(["revision", "model"]), "revision", "model"]]


def on_clock_of(issues: pd.DataFrame, given: Time) -> pd.Timestamp:
    """A time with no zone is on the clock of these issues."""
    try:
        time = pd.Timestamp(dt.datetime.fromisoformat(str(given)))
    except ValueError:
        raise InputError(f'issued = "{given}" is not a time such as "2024-01-31 09:00".') from None
    if issues.empty:
        return time
    zone = issues["issued"].dt.tz
    if time.tz and not zone:
        raise InputError(f'issued = "{given}" has a zone, but these issues have none.')
    if zone and not time.tz:
        return time.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
    return time
