"""A forecast at another step, and a period's energy. Both rest on whether the load is a power."""

from typing import Any

import numpy as np
import pandas as pd

from hplug_core import Duration, InputError, Issue, counted, energy_unit, listing, notify
from hplug_operations.outputs.labels import is_chance, is_spread

_HOUR, _DAY = pd.Timedelta(hours=1), pd.Timedelta(days=1)
_CALENDAR = {Duration(86400): "D", Duration(7 * 86400): "W-MON", Duration(months=1): "MS"}
_PERIODS = {"daily": "1d", "weekly": "1w", "monthly": "1mo"}


def check_step(step: str) -> None:
    if Duration.parse(step) not in _CALENDAR and not (
        0 < _seconds(step) < 86400 and 86400 % _seconds(step) == 0
    ):
        raise InputError(
            f'step = "{step}" must divide a day, as "15min" and "1h" do, or be "1d", "1w" or "1mo".'
        )


def at_step(table: pd.DataFrame, issue: Issue, step: str) -> pd.DataFrame:
    """Each node's energy stays the same. A finer step is flat within each of the forecast's."""
    starts = pd.DatetimeIndex(table["ds"].unique()).sort_values()
    old = pd.DatetimeIndex(starts.append(_ends(starts[-1:], issue.step)))
    new = _edges(old, step)
    if new.equals(old):
        return table
    if (energy := energy_unit(issue.unit)) is None:
        raise InputError(
            "Another step needs the load's unit, since a power is averaged and an energy summed. "
            "Pass --set data.unit=MW, say, or kWh."
        )
    if len(new) < 2:
        raise InputError(f"The forecast from {old[0]} to {old[-1]} holds no whole step of {step}.")
    inside = old[(old >= new[0]) & (old <= new[-1])]
    if not (new.isin(old).all() or (old.isin(new).all() and len(inside) == len(old))):
        raise InputError(f"Steps of {step} do not fit the forecast's, which last {issue.step}.")
    if left_out := len(old) - len(inside):
        notify(f"Left out {counted(left_out, 'step')} of {issue.step} that fill no step of {step}.")
    numbers = list(table.select_dtypes("float").columns)
    if uncertain := [name for name in numbers if is_spread(name) or is_chance(name)]:
        notify(
            f"Left out {listing(uncertain)}, which hold only for steps of {issue.step}. "
            "--daily has intervals for whole days, and --paths gives them for any longer step."
        )
    loads = [name for name in numbers if name not in uncertain]

    # A piece lies within one old step and one new one.
    cuts = pd.DatetimeIndex(inside.union(new))
    pieces = pd.DataFrame(
        {
            "ds": old[old.searchsorted(cuts[:-1], side="right") - 1],
            "(new)": new[new.searchsorted(cuts[:-1], side="right") - 1],
            "(share)": (cuts[1:] - cuts[:-1]) / _HOUR,
        }
    )
    whole = "ds" if energy == issue.unit else "(new)"
    pieces["(share)"] /= pieces.groupby(whole)["(share)"].transform("sum")
    rows = table.drop(columns=uncertain).merge(pieces, on="ds")
    rows[loads] = rows[loads].mul(rows.pop("(share)"), axis=0)
    rows["ds"] = rows.pop("(new)")
    groups = rows.groupby(["unique_id", "ds"], sort=False)
    result = groups.first()
    result[loads] = groups[loads].sum().where(groups[loads].count().eq(groups.size(), axis=0))
    return result.reset_index()[list(rows.columns)]


def with_energy(table: pd.DataFrame, name: str, issue: Issue) -> pd.DataFrame:
    """A table of sums and peaks with a column ``unit``, and for a power the measure "energy"."""
    energy = energy_unit(issue.unit)
    table = table.reset_index(drop=True).assign(unit=issue.unit)
    if energy in (None, issue.unit):
        return table
    is_sum = table["measure"] == "sum"
    sums = table[is_sum].assign(measure="energy", unit=energy)
    loads = [column for column in sums.select_dtypes("float").columns if not is_chance(column)]
    sums[loads] = sums[loads].mul(
        _mean_hours(pd.DatetimeIndex(sums["ds"]), issue.step, name), axis=0
    )
    table.loc[is_sum, "unit"] = None  # A sum of powers is in no unit.
    return pd.concat([table, sums]).sort_index(kind="stable").reset_index(drop=True)


def _mean_hours(starts: pd.DatetimeIndex, step: str, name: str) -> Any:
    """Of the steps in each period. A step of a day may last 23 or 25 hours."""
    if _seconds(step) != 86400:
        return Duration.parse(step).mean_seconds / 3600
    ends = _ends(starts, _PERIODS.get(name, "1d"))
    hours = ((ends - starts) / _HOUR).to_numpy()
    return hours / (hours / 24).round()


def _seconds(step: str) -> int:
    """Zero for months."""
    return Duration.parse(step).seconds


def _ends(starts: pd.DatetimeIndex, step: str) -> pd.DatetimeIndex:
    if (seconds := _seconds(step)) % 86400:
        return starts + pd.Timedelta(seconds=seconds)
    months = Duration.parse(step).months
    return _local(
        starts.tz_localize(None) + pd.DateOffset(months=months, seconds=seconds), starts.tz
    )


def _edges(old: pd.DatetimeIndex, step: str) -> pd.DatetimeIndex:
    """Those within the old ones. Steps of over an hour follow the local clock."""
    frequency: Any = _CALENDAR.get(Duration.parse(step)) or pd.Timedelta(seconds=_seconds(step))
    clock = old.tz_localize(None)
    edges = _local(pd.date_range(clock[0].floor("D"), clock[-1] + _DAY, freq=frequency), old.tz)
    if 0 < _seconds(step) <= 3600:
        edges = pd.date_range(edges[0], edges[-1], freq=frequency)
    return edges[(edges >= old[0]) & (edges <= old[-1])].unique().as_unit(old.unit)


def _local(clock: pd.DatetimeIndex, zone: Any) -> pd.DatetimeIndex:
    return clock.tz_localize(zone, ambiguous=np.ones(len(clock), bool), nonexistent="shift_forward")
