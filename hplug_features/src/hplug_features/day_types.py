"""Caution on holidays, of which a history has too few to trust a model's own terms.

A holiday is taken for a day of the weekend, and its forecast is kept within plausible limits.
"""

from collections.abc import Callable

import numpy as np

from hplug_core import Array, Fitted, Table
from hplug_features.shapes import array, entry
from hplug_features.terms import source_of

_ENOUGH_HOLIDAYS = 4
"""With fewer days than this, outside the year's end, no holiday is believed to raise the load."""
_MARGIN = 0.1
"""How far a forecast may go under the lowest load, as a share of that load's gap to the mean."""
_UNUSUAL = ("holiday", "bridge", "year_end")


def learn_day_types(x: Table, y: Array) -> Fitted:
    """`x` must have ``weekday`` and ``day_off``. Not every weekend ends on Sunday."""
    weekday = x["weekday"].astype(np.intp)
    days_off = 2 * np.bincount(weekday, x["day_off"], 7) > np.bincount(weekday, minlength=7)
    rows_per_day = np.count_nonzero(np.bincount(x["slot"].astype(np.intp))) if "slot" in x else 1
    holidays = np.sum(x.get("holiday", 0.0) * (1 - x.get("year_end", 0.0))) / rows_per_day
    return {
        "days_off": days_off.astype(float),
        "may_rise": bool(holidays >= _ENOUGH_HOLIDAYS),
        "lowest": float(y.min()),
        "margin": float(_MARGIN * (y.mean() - y.min())),
    }


def check_day_types(fitted: Fitted) -> None:
    day_types = entry(fitted, "day_types", dict)
    array(day_types, "days_off", 7)
    for key, kind in (("may_rise", bool), ("lowest", float), ("margin", float)):
        entry(day_types, key, kind)


def with_acting_weekday(day_types: Fitted, x: Table) -> Table:
    """A holiday becomes the weekend's last day, and a weekend that is worked becomes midweek."""
    days_off = day_types["days_off"]
    if days_off.min() == days_off.max():
        return x
    rest = np.argmax(days_off > np.roll(days_off, -1))
    is_off = x["day_off"] > 0.5
    is_usual = days_off[x["weekday"].astype(np.intp)] == is_off
    acting = np.where(is_usual, x["weekday"], np.where(is_off, rest, (rest + 3) % 7))
    return {**x, "weekday": acting}


def cautiously(day_types: Fitted, x: Table, predict: Callable[[Table], Array]) -> Array:
    """A model's forecasts, within limits on holidays and on the days that read their load.

    Those stay near or above the lowest load seen. Until enough holidays have been seen, a holiday
    also stays under the higher of the model's forecasts for a normal day and for a day off.
    """
    forecasts = predict(with_acting_weekday(day_types, x))
    if "holiday" in x and not day_types["may_rise"] and (holiday := x["holiday"] > 0).any():
        as_day_off = {name: values[holiday] for name, values in x.items()}
        for flag in x.keys() & _UNUSUAL:
            as_day_off[flag] = np.zeros(np.count_nonzero(holiday))
        usually_off = day_types["days_off"][as_day_off["weekday"].astype(np.intp)]
        ceiling = np.maximum(
            predict(with_acting_weekday(day_types, as_day_off)),
            predict(as_day_off | {"day_off": usually_off}),
        )
        forecasts[holiday] = np.minimum(forecasts[holiday], ceiling)

    # Over like days a flag's mean is hardly ever 0, so only a flag that is mostly on counts.
    unusual = np.any([x[name] > 0.5 for name in x if source_of(name) in _UNUSUAL], axis=0)
    if unusual.any():
        loads = [x[name][unusual] for name in x if source_of(name) == "load"]
        floor = np.min(loads, axis=0, initial=day_types["lowest"]) - day_types["margin"]
        forecasts[unusual] = np.maximum(forecasts[unusual], floor)
    return forecasts
