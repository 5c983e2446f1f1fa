"""Taking a holiday for a day of the weekend, which even a short history has plenty of."""

import numpy as np

from hplug_core import Array


def usual_days_off(weekday: Array, day_off: Array) -> Array:
    """(7,): 1 for each weekday that was mostly a day off. Not all weekends end on Sunday."""
    days = weekday.astype(np.intp)
    return (2 * np.bincount(days, day_off, 7) > np.bincount(days, minlength=7)).astype(float)


def acting_weekday(weekday: Array, day_off: Array, usually_off: Array) -> Array:
    """The weekday, but the weekend's last on a holiday, and midweek on a weekend that is worked."""
    if usually_off.min() == usually_off.max():
        return weekday
    rest = np.argmax(usually_off > np.roll(usually_off, -1))
    is_off = day_off > 0.5
    is_usual = usually_off[weekday.astype(np.intp)] == is_off
    return np.where(is_usual, weekday, np.where(is_off, rest, (rest + 3) % 7))
