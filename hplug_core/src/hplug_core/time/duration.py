"""Lengths of time as users write them: ``"30min"``, ``"24h"``, ``"7d"``, ``"1mo"``."""

import math
import re
from typing import Any, Self

import attrs

from hplug_core.errors import InputError

HOUR = 3600
DAY = 24 * HOUR
WEEK = 7 * DAY
YEAR = 365.2425 * DAY

_SECONDS = {
    **dict.fromkeys(("s", "sec", "second", "seconds"), 1),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hr", "hour", "hours"), HOUR),
    **dict.fromkeys(("d", "day", "days"), DAY),
    **dict.fromkeys(("w", "week", "weeks"), WEEK),
}
_MONTHS = {
    **dict.fromkeys(("mo", "month", "months"), 1),
    **dict.fromkeys(("y", "year", "years"), 12),
}
_PATTERN = re.compile(r"\s*(\d{1,9}(?:\.\d+)?)\s*([a-z]+)\s*", re.ASCII)


@attrs.frozen
class Duration:
    """A whole number of seconds, or of calendar months."""

    seconds: int = 0
    months: int = 0

    @classmethod
    def parse(cls, text: str) -> Self:
        if match := _PATTERN.fullmatch(text.lower()):
            number, unit = float(match[1]), match[2]
            if unit in _SECONDS:
                return cls(seconds=round(number * _SECONDS[unit]))
            if unit in _MONTHS and (number * _MONTHS[unit]).is_integer():
                return cls(months=int(number * _MONTHS[unit]))
        raise InputError(
            f'"{text}" is not a length of time. Write a number and a unit, '
            'such as "30min", "24h", "7d", "2w" or "1mo".'
        )

    @property
    def mean_seconds(self) -> float:
        return self.seconds + self.months * YEAR / 12

    def in_steps(self, step: "Duration") -> int:
        """The fewest steps that last this long."""
        return math.ceil(round(self.mean_seconds / step.mean_seconds, 9))

    def __mul__(self, times: int) -> "Duration":
        return Duration(self.seconds * times, self.months * times)

    def __str__(self) -> str:
        if self.months:
            return f"{self.months}mo"
        units = (("d", DAY), ("h", HOUR), ("min", 60), ("s", 1))
        return next(
            f"{self.seconds // size}{unit}" for unit, size in units if self.seconds % size == 0
        )


def is_duration(_: object, field: "attrs.Attribute[Any]", text: str | None) -> None:
    """An attrs validator for a key that holds a length of time, or None."""
    try:
        if text is not None:
            Duration.parse(text)
    except ValueError as error:
        raise ValueError(f"{field.name} = {error}") from None
