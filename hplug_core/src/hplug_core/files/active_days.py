"""The meters' first and last days."""

import datetime as dt
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from hplug_core.errors import InputError, suggestion
from hplug_core.files import ReadOptions, read_holidays
from hplug_core.meters.roster import NEVER
from hplug_core.protocols import Indices
from hplug_core.runtime.notices import muted
from hplug_core.time.grid import Grid


def active_steps(
    attributes: pd.DataFrame, columns: Sequence[str] | None, grid: Grid, options: ReadOptions
) -> Indices:
    """Each meter's first active step, and one past its last: (meters, 2)."""
    steps = np.tile([-NEVER, NEVER], (len(attributes), 1))
    if columns is None or attributes.empty:
        return steps
    by_case = {str(name).casefold(): name for name in attributes}
    for name in columns:
        if name.casefold() not in by_case:
            hint = suggestion(name, attributes.columns)
            raise InputError(f'[data] active names "{name}", not a column of the meters. {hint}')
    cells = attributes[[by_case[name.casefold()] for name in columns]].to_numpy(dtype=str)
    days = _days(sorted(set(cells.ravel()) - {""}), options)
    for side in (0, 1):
        texts, at = np.unique(cells[:, side], return_inverse=True)
        limits = [
            grid.first_step_of(days[text] + dt.timedelta(side)) if text else steps[0, side]
            for text in texts
        ]
        steps[:, side] = np.array(limits)[at]
    fewest_steps = 0 if grid.follows_calendar else 1
    if (backwards := steps[:, 1] < steps[:, 0] + fewest_steps).any():
        meter = attributes.index[backwards.argmax()]
        first, last = cells[backwards.argmax()]
        raise InputError(f'Meter "{meter}" has its last day, {last}, before its first, {first}.')
    return steps


def _days(texts: list[str], options: ReadOptions) -> dict[str, dt.date]:
    """Read as one list of dates, so that any of them can settle the order of day and month.

    Databases write a year such as 9999 or 1 for "no limit".
    """
    days = {text: dt.date(2199, 1, 1) for text in texts if re.search(r"\b[2-9]999\b", text)}
    days |= {text: dt.date(1701, 1, 1) for text in texts if re.search(r"\b0001\b", text)}
    if rest := [text for text in texts if text not in days]:
        table = pd.DataFrame({"date": rest, "name": [f"n{i}" for i in range(len(rest))]})
        try:
            with muted():
                dated = read_holidays(table, options)
        except InputError as error:
            raise InputError(f"[data] active: {str(error).partition(': ')[2]}") from None
        days |= {
            rest[int(name[1:])]: day for name, day in zip(dated["name"], dated["date"], strict=True)
        }
    if unread := [text for text in texts if text not in days]:
        raise InputError(
            f'[data] active: "{unread[0]}" is not a date. Write one, or leave it blank.'
        )
    return days
