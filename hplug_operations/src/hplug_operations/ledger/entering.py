"""Entering an event in the database, which gives it its number, its model and its revision."""

import uuid
from pathlib import Path
from typing import Any

import pandas as pd

from hplug_operations.ledger import database as db
from hplug_operations.ledger.events import FIT, FOUND, ISSUE, OF_THE_STATE, REFIT, Event
from hplug_operations.ledger.folder import PendingEntry
from hplug_operations.ledger.frames import USED, read_frame

_FIELDS = ("kind", "notices", "details", "job", "origin", "state", "previous_state")


def enter(rows: db.LedgerRows, entry: PendingEntry) -> None:
    """Entering it a second time, as after a kill, adds nothing."""
    if rows.highest(db.EVENTS.c.number, db.EVENTS.c.key == entry.key):
        return
    event = entry.read() | {"key": entry.key}
    if event["kind"] in OF_THE_STATE:
        number = _enter_change(rows, event | {"state": entry.confirmed_state})
    elif event["kind"] == ISSUE:
        number = _enter_issue(rows, event, entry.folder)
    else:
        head = _latest(rows)
        number = _add(rows, event, head.model if head else None, None)
    for table, name in ((db.FLAGGED, "flagged"), (db.GAPS, "gaps"), (db.LOADS, "nodes")):
        if (frame := read_frame(entry.folder, name)) is not None:
            rows.add_frame(table, number, frame[[column.name for column in table.c][2:]])


def _enter_change(rows: db.LedgerRows, event: dict[str, Any]) -> int:
    kind, before = event["kind"], event["previous_state"]
    if "parent" in event:  # A rollback knows where it leads.
        return _add(rows, event, _model(rows, event["origin"], event["parent"]), event["parent"])
    parent = _latest(rows, db.EVENTS.c.job == event["job"])
    if parent is None and before is not None:
        parent = _latest(rows, db.EVENTS.c.state == before) or _found(rows, event)
    number = parent.number if parent else None
    is_new = kind in (FIT, REFIT)
    model = _new_model(rows) if is_new else _model(rows, event["origin"], number)
    return _add(rows, event, model, number)


def _found(rows: db.LedgerRows, event: dict[str, Any]) -> Event | None:
    """Enter the state that this event started from, which the ledger has not seen being made."""
    state, head = event["previous_state"], _latest(rows)
    issues = rows.events(db.EVENTS.c.kind == ISSUE, db.EVENTS.c.state == state)
    origin = issues[-1].origin if issues else event.get("previous_origin")
    key, parent = uuid.uuid4().hex, head.number if head else None
    found = {"kind": FOUND, "time": event["time"], "key": key, "job": key, "notices": []}
    found |= {"details": {"end": event.get("previous_end")}, "origin": origin, "state": state}
    _add(rows, found, _model(rows, origin, parent), parent)
    return _latest(rows)


def _enter_issue(rows: db.LedgerRows, event: dict[str, Any], folder: Path) -> int:
    maker = _latest(rows, db.EVENTS.c.state == event["state"])
    parent = maker.number if maker else None
    model = _model(rows, event["origin"], parent)
    number = _add(rows, event, model, parent)
    forecasts = pd.read_parquet(folder / "issue.parquet")
    issued, zone = db.naive(pd.Timestamp(event["details"]["issued"])), forecasts["ds"].dt.tz
    rows.add(
        db.ISSUES,
        event=number,
        issued=issued,
        revision=rows.highest(db.ISSUES.c.revision, db.ISSUES.c.issued == issued) + 1,
        model=model,
        last_ds=db.naive(forecasts["ds"].max()),
        timezone=str(zone) if zone else None,
        digest=event["digest"],
    )
    rows.add_frame(db.FORECASTS, number, _forecast_rows(forecasts))
    for source in USED:
        if (frame := read_frame(folder, source)) is not None:
            rows.add_frame(db.INPUTS, number, _input_rows(frame).assign(source=source))
    return number


def _forecast_rows(forecasts: pd.DataFrame) -> pd.DataFrame:
    """The first interval has columns of its own, and any further ones share a column of JSON."""
    names: dict[str, str] = {}
    for side, name in (("lo", "lower"), ("hi", "upper")):
        bounds = [each for each in forecasts.columns if each.startswith(f"forecast-{side}-")]
        names |= dict.fromkeys(bounds[:1], name)
    plain = ["unique_id", "ds", "forecast", *names]
    table = forecasts[plain].rename(columns=names)
    others = forecasts.drop(columns=[*plain, "issued", "cutoff"], errors="ignore")
    if others.columns.empty:
        return table
    text = others.to_json(orient="records", lines=True, double_precision=15, date_format="iso")
    return table.assign(others=text.splitlines())


def _input_rows(frame: pd.DataFrame) -> pd.DataFrame:
    if "ds" not in frame:
        frame = frame.rename_axis("ds").reset_index()
    values = frame.select_dtypes("float")
    labels = frame.drop(columns=["ds", *values]).to_numpy(str)
    keys = pd.DataFrame({"series": ["/".join(label) for label in labels], "ds": frame["ds"]})
    parts = [keys.assign(variable=name, value=values[name]) for name in values.columns]
    return pd.concat(parts) if parts else keys


def _latest(rows: db.LedgerRows, *conditions: Any) -> Event | None:
    """Among the events that changed the state."""
    number = rows.highest(db.EVENTS.c.number, db.EVENTS.c.kind.in_(OF_THE_STATE), *conditions)
    return next(iter(rows.events(db.EVENTS.c.number == number)), None)


def _model(rows: db.LedgerRows, origin: str | None, parent: int | None) -> int:
    """The version of the model that stems from this fit. Two fits may well be the very same."""
    same_fit = db.EVENTS.c.origin == (origin or "")
    return (
        rows.highest(db.EVENTS.c.model, same_fit, db.EVENTS.c.number == parent)
        or rows.highest(db.EVENTS.c.model, same_fit)
        or _new_model(rows)
    )


def _new_model(rows: db.LedgerRows) -> int:
    return rows.highest(db.EVENTS.c.model) + 1


def _add(rows: db.LedgerRows, event: dict[str, Any], model: int | None, parent: int | None) -> int:
    number = rows.highest(db.EVENTS.c.number) + 1
    fields = {name: event.get(name) for name in _FIELDS}
    if event["kind"] == FOUND:
        fields["origin"] = fields["origin"] or ""
    time = db.naive(pd.Timestamp(event["time"]))
    rows.add(
        db.EVENTS, number=number, time=time, key=event["key"], model=model, parent=parent, **fields
    )
    return number
