"""Setting aside weather that cannot be true, and refusing weather in another unit.

The limits come from the training period and never move, so no value's fate depends on another's.
"""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from hplug_core.conditions.stations import Stations
from hplug_core.errors import InputError
from hplug_core.meters.screening import looks_like_sentinel
from hplug_core.meters.suspects import COLUMNS
from hplug_core.protocols import Array

Range = tuple[float, float]
HOTTEST = 45
"""No place has a median above this many degrees Celsius over days."""
_ON_EARTH = {"Celsius": (-70, 50), "Fahrenheit": (-95, 120), "Kelvin": (200, 325)}
_CONVERSIONS: dict[str, Callable[[float], float]] = {
    "Celsius to Fahrenheit": lambda t: (t - 32) / 1.8,
    "Celsius to Kelvin": lambda t: t - 273.15,
    "Fahrenheit to Celsius": lambda t: 1.8 * t + 32,
    "Fahrenheit to Kelvin": lambda t: 1.8 * t - 459.67,
    "Kelvin to Celsius": lambda t: t + 273.15,
    "Kelvin to Fahrenheit": lambda t: (t + 459.67) / 1.8,
}
"""Each takes a value in the second unit back to the first."""


def usual_range(column: str, values: Array) -> Range:
    """The training range, without what is plainly wrong."""
    values = values[~np.isnan(values)]
    plain = values[~looks_like_sentinel(values)]
    if not len(plain):
        return -np.inf, np.inf
    core = np.quantile(plain, [0.01, 0.99])
    kept = plain[~_impossible(column, plain, (core[0], core[1]))]
    return float(kept.min()), float(kept.max())


def screen(
    frame: pd.DataFrame, stations: Stations, ranges: Mapping[str, Range], span: pd.DatetimeIndex
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The frame with its suspect values blank, and the list of those within the times `span`."""
    stations.require(frame)
    flagged = []
    day = pd.Timedelta(days=1)
    wanted = np.asarray((frame.index >= span[0]) & (frame.index < span[-1]))
    nearby = np.asarray((frame.index >= span[0] - day) & (frame.index < span[-1] + day))
    for column, (low, high) in ranges.items():
        if column not in frame:
            continue
        values = frame[column].to_numpy(dtype=np.float64)
        margin = 25 if column in ("temperature", "humidity") else high - low
        sentinel = looks_like_sentinel(values) & (
            (values < low - margin) | (values > high + margin)
        )
        known = frame[column][(wanted if wanted.any() else nearby) & ~sentinel].dropna()
        _check_unit(column, known, (low, high), stations.anchors[column][:, 1])
        wrong = sentinel | _impossible(column, values, (low, high))
        if wrong.any():
            rows = frame[wrong & wanted]
            names = [" ".join([column, *row]) for row in rows[list(stations.keys)].to_numpy()]
            reasons = np.where(sentinel[wrong & wanted], "sentinel", "impossible weather")
            parts = (names, rows.index, rows[column].to_numpy(), reasons)
            flagged.append(pd.DataFrame(dict(zip(COLUMNS, parts, strict=True))))
            frame = frame.assign(**{column: frame[column].mask(wrong)})
    return frame, pd.concat(flagged) if flagged else pd.DataFrame(columns=COLUMNS)


def _impossible(column: str, values: Array, usual: Range) -> np.ndarray:
    """Rain and sun can dwarf what a short training saw, but temperature has only so far to go."""
    low, high = usual
    if column == "temperature":
        margin: float = 90 if HOTTEST < high < 200 else 60  # The first is for Fahrenheit.
    else:
        size = max(high - low, abs(high))
        margin = 100 * size if size else np.inf
    return np.asarray((values < low - margin) | (values > high + margin))


def _check_unit(column: str, values: "pd.Series[float]", usual: Range, last: Array) -> None:
    """Refuse humidity or temperature that changes its unit.

    `last` has each station's reading before these, or NaN. A temperature has changed its unit
    if its daily median jumps, and a conversion explains the jump.
    """
    if not len(values):
        return
    cure = "Convert it. If it is right, pass --trust-weather, or set [cleaning] screen = false."
    if column == "humidity" and len(values) > 3 and (values.max() <= 1.05) != (usual[1] <= 1.05):
        raise InputError(
            f'The weather\'s "humidity" from {values.index[0]} is in another unit than in '
            f"training: one is in percent, and the other a fraction. {cure}"
        )
    if column != "temperature":
        return
    medians = values.groupby(pd.DatetimeIndex(values.index).tz_localize(None).normalize()).median()
    earlier = [np.nanmedian(last)] if not np.isnan(last).all() else []
    days = np.r_[earlier, medians]
    for day in (np.flatnonzero(np.abs(np.diff(days)) > 10) + 1).tolist():
        before, after = np.median(days[max(day - 7, 0) : day]), np.median(days[day : day + 7])
        lasting = min(day, len(days) - day) >= 7 and max(after, before) > HOTTEST
        if usual[0] <= after <= usual[1] and not lasting:
            continue
        misfits = {name: abs(convert(after) - before) for name, convert in _CONVERSIONS.items()}
        name = min(misfits, key=lambda name: misfits[name])
        low, high = _ON_EARTH[name.partition(" ")[0]]
        if low < before < high and misfits[name] < min(abs(after - before) / 3, 25):
            raise InputError(
                f'The weather\'s "temperature" changes its unit around '
                f"{medians.index[day - len(earlier)].date()}, from about {before:.0f} to "
                f"{after:.0f}: that looks like {name}. {cure}"
            )
