"""A forecast at another step, and a period's energy. Both rest on whether the load is a power."""

from typing import Any

import numpy as np
import pandas as pd

from hplug_core import Array, Duration, InputError, Issue, counted, energy_unit, listing, notify
from hplug_operations.outputs.labels import is_chance, is_spread
from hplug_operations.tables import PATHS, ends_of, hours_of, localized, shares_of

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
    """Each node's energy stays the same. A finer step is flat within each of the forecast's.

    A coarser one keeps the intervals and quantiles, narrowed as far as its steps' errors cancel.
    """
    starts = pd.DatetimeIndex(table["ds"].unique()).sort_values()
    old = pd.DatetimeIndex(starts.append(ends_of(starts[-1:], issue.step)))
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

    narrowing = _narrowing(issue, starts, pieces) if new.isin(old).all() else None
    bounds = [] if narrowing is None else list(shares_of(table))
    numbers = list(table.select_dtypes("float").columns)
    uncertain = [name for name in numbers if is_spread(name) or is_chance(name)]
    if uncertain := [name for name in uncertain if name not in bounds]:
        notify(f"Left out {listing(uncertain)}, which hold only for steps of {issue.step}.")
    loads = [name for name in numbers if name not in uncertain]
    rows = table.drop(columns=uncertain).merge(pieces, on="ds")
    rows[loads] = rows[loads].mul(rows.pop("(share)"), axis=0)
    rows["ds"] = rows.pop("(new)")
    groups = rows.groupby(["unique_id", "ds"], sort=False)
    result = groups.first()
    result[loads] = groups[loads].sum().where(groups[loads].count().eq(groups.size(), axis=0))
    if narrowing is not None:
        for column in bounds:
            result[column] = result["forecast"] + (result[column] - result["forecast"]) * narrowing
    return result.reset_index()[list(rows.columns)]


def _narrowing(issue: Issue, starts: pd.DatetimeIndex, pieces: pd.DataFrame) -> Array | None:
    """For each node and new step: the paths' spread over it, as a share of that in its old steps.

    It is 1 if the errors move together. None if the issue is too short to have paths.
    """
    if "issued" not in issue.forecasts:
        return None
    is_inside, weights = starts.isin(pieces["ds"]), pieces[["(share)"]].to_numpy()
    firsts, ratios = np.flatnonzero(~pieces["(new)"].duplicated()), []
    try:
        parts = issue.with_paths(PATHS).paths_in_parts()
    except InputError:
        return None
    for part in parts:
        paths = part["forecast"].to_numpy().reshape(-1, len(starts), PATHS)[:, is_inside] * weights
        together = np.add.reduceat(paths, firsts, axis=1).std(axis=2)
        apart = np.add.reduceat(paths.std(axis=2), firsts, axis=1)
        ratios.append(np.divide(together, apart, out=np.ones(apart.shape), where=apart > 0))
    return np.concatenate(ratios).ravel()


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
    hours = hours_of(starts, _PERIODS.get(name, "1d"))
    return hours / (hours / 24).round()


def _seconds(step: str) -> int:
    """Zero for months."""
    return Duration.parse(step).seconds


def _edges(old: pd.DatetimeIndex, step: str) -> pd.DatetimeIndex:
    """Those within the old ones. Steps of over an hour follow the local clock."""
    frequency: Any = _CALENDAR.get(Duration.parse(step)) or pd.Timedelta(seconds=_seconds(step))
    clock = old.tz_localize(None)
    edges = localized(pd.date_range(clock[0].floor("D"), clock[-1] + _DAY, freq=frequency), old.tz)
    if 0 < _seconds(step) <= 3600:
        edges = pd.date_range(edges[0], edges[-1], freq=frequency)
    return edges[(edges >= old[0]) & (edges <= old[-1])].unique().as_unit(old.unit)
