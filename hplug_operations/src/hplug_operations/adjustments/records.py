"""Adjustments, as the ledger keeps them."""

import datetime as dt
import os
from pathlib import Path
from typing import TYPE_CHECKING

import attrs
import numpy as np
import pandas as pd

from hplug_core import Forecaster, InputError, WriteError, notify
from hplug_operations.ledger.folder import LedgerFolder
from hplug_operations.tables import node_ids, number_in

if TYPE_CHECKING:
    from hplug_operations.ledger.store import Ledger

ADDED, REMOVED = "adjustment", "adjustment-removed"
State = str | os.PathLike[str]


@attrs.frozen(kw_only=True)
class Adjustment:
    """From `start` until before `end`, a node's load is its forecast times `scale`, plus `add`."""

    number: int
    node: str
    start: pd.Timestamp
    end: pd.Timestamp
    add: float
    scale: float
    reason: str

    def covers(self, times: pd.DatetimeIndex) -> np.ndarray:
        """Whether each step starts within it."""
        return np.asarray((times >= self.start) & (times < self.end))

    @property
    def change(self) -> str:
        return f"{self.add:+,g}" if self.scale == 1 else f"times {self.scale:g}"

    def __str__(self) -> str:
        return f'"{self.node}" {self.change} from {self.start} to {self.end}: {self.reason}'


def adjust(
    state: State,
    node: str,
    start: dt.datetime | str,
    end: dt.datetime | str,
    *,
    add: float | None = None,
    scale: float | None = None,
    reason: str,
) -> Adjustment:
    """Record a change to a node's load, which applies to every issue that covers it.

    `add` is in the load's unit, at each step. `end` is exclusive.
    """
    forecaster = Forecaster.load(state)
    (node,) = node_ids([node], forecaster.hierarchy)
    if (add is None) == (scale is None):
        raise InputError("An adjustment takes either --add or --scale.")
    add = 0.0 if add is None else number_in(add, "--add")
    scale = 1.0 if scale is None else number_in(scale, "--scale")
    if scale < 0:
        raise InputError(f"--scale must be 0 or more, not {scale:g}. For a tenth less, give 0.9.")
    if not reason.strip():
        raise InputError("An adjustment needs a --reason, which is recorded with it.")
    last = forecaster.last_observation
    first, stop = _time(start, "--from", last), _time(end, "--to", last)
    if first >= stop:
        raise InputError(f"--to, {stop}, must be after --from, {first}. It is exclusive.")
    _check_steps(forecaster, first, stop)
    if first <= last:
        notify(
            f"The readings up to {last} are already learned. To keep this change out of those, "
            "send them again."
        )
    times = {"start": first.isoformat(), "end": stop.isoformat(), "zone": last.tz and str(last.tz)}
    details = {"node": node, "add": add, "scale": scale, "reason": reason} | times
    try:
        _mark(state).parent.mkdir(exist_ok=True)
        _mark(state).touch()
    except OSError as error:
        raise WriteError(f"{_mark(state).parent} cannot be written: {error}.") from error
    number = ledger_of(state).append(ADDED, details).number
    return next(each for each in list_adjustments(state) if each.number == number)


def list_adjustments(state: State) -> list[Adjustment]:
    """Those that have not been removed, oldest first."""
    if not Path(state).is_file():
        Forecaster.load(state)  # Says what is wrong.
    return [each for each, stands in recorded_adjustments(state).items() if stands]


def recorded_adjustments(state: State) -> dict[Adjustment, bool]:
    """All that were ever made, each with whether it still stands."""
    made, removed = [], set()
    for event in ledger_of(state).events(ADDED, REMOVED) if _mark(state).exists() else ():
        details = dict(event.details)
        if event.kind == REMOVED:
            removed.add(details["number"])
            continue
        zone = details.pop("zone")
        for key in ("start", "end"):
            time = pd.Timestamp(details[key])
            details[key] = time.tz_convert(zone) if zone else time
        made.append(Adjustment(number=event.number, **details))
    return {each: each.number not in removed for each in made}


def remove_adjustment(state: State, number: int) -> Adjustment:
    """It applies to no later issue. The ledger keeps that it was made, and removed."""
    standing = {each.number: each for each in list_adjustments(state)}
    if number not in standing:
        raise InputError(f"There is no adjustment {number}. `hplug adjust --list` has the numbers.")
    ledger_of(state).append(REMOVED, {"number": number})
    return standing[number]


def ledger_of(state: State) -> "Ledger":
    from hplug_operations.ledger.store import Ledger

    return Ledger(state)


def _mark(state: State) -> Path:
    """A file that spares most jobs from opening the database to find that there are none."""
    return LedgerFolder.beside(Path(state)).path / "has-adjustments"


def _check_steps(forecaster: Forecaster, start: pd.Timestamp, end: pd.Timestamp) -> None:
    """A step is adjusted whole or not at all."""
    second, step = pd.Timedelta(seconds=1), forecaster.step
    if forecaster.steps_between(start, min(end, start + pd.Timedelta(days=400))).empty:
        raise InputError(
            f"No step of {step} starts from {start} to {end}, so this would change nothing. "
            "Give the change for the whole step that holds it."
        )
    for time in (start, end):
        if forecaster.steps_between(time, time + second).empty:
            notify(f"{time} is within a step of {step}, so the next step's start counts for it.")


def _time(given: dt.datetime | str, flag: str, last: pd.Timestamp) -> pd.Timestamp:
    """On the clock of the last reading."""
    try:
        time = pd.Timestamp(dt.datetime.fromisoformat(str(given)))
    except ValueError:
        raise InputError(f'{flag} "{given}" is not a time such as "2024-01-31 09:00".') from None
    if not 1700 < time.year < 2200:
        raise InputError(f'{flag} "{given}" is too far off. Give a year from 1701 to 2199.')
    if last.tz is None:
        if time.tz:
            raise InputError(f'{flag} "{given}" has a zone, but the readings have none.')
        return time
    if time.tz:
        return time.tz_convert(last.tz)
    local = time.tz_localize(last.tz, ambiguous="NaT", nonexistent="NaT")
    if pd.isna(local):
        raise InputError(f'{flag} "{given}" falls in a clock change. Add its offset, as in +01:00.')
    return local
