"""Users' labels and our numbers, as pages and figures show them."""

import datetime as dt
import math
import unicodedata
from collections.abc import Iterable, Mapping
from itertools import accumulate

from hplug_core.urls import shown

WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_UNSEEN = ("Cc", "Cf", "Cs", "Zl", "Zp")
_JOINERS = "\u200c\u200d"
"""Invisible, but part of the spelling in Persian and in Indic scripts."""


def visible(value: object) -> str:
    """Show control characters as their escapes, so that none can reorder or break the text."""
    return "".join(
        ascii(char)[1:-1]
        if unicodedata.category(char) in _UNSEEN and char not in _JOINERS
        else char
        for char in str(value)
    )


def shorten(value: object, width: int) -> str:
    """Cut out the middle, since ids differ at their ends. A wide character counts twice."""
    text = visible(value)
    widths = [2 if unicodedata.east_asian_width(char) in "WF" else 1 for char in text]
    if sum(widths) <= width:
        return text
    head, tail = (sum(n <= (width - 1) / 2 for n in accumulate(w)) for w in (widths, widths[::-1]))
    return f"{text[:head]}…{text[len(text) - tail :]}"


def label(value: object, width: int = 32) -> str:
    """Text for a figure: short, and never read as mathematics."""
    return shorten(value, width).replace("$", r"\$")


def labels(values: Iterable[object], width: int = 32) -> list[str]:
    return [label(value, width) for value in values]


def number(value: float, digits: int = 4) -> str:
    """Trailing zeros are kept, so that a column lines up."""
    if math.isnan(value):
        return "–"
    whole = isinstance(value, int) or value == 0 or 10 ** (digits - 1) <= abs(value) < 1e9
    return _signed(f"{value:,.0f}" if whole else f"{value:#.{digits}g}".removesuffix("."))


def tick(value: float) -> str:
    if value and not 1e-4 <= abs(value) < 1e7:
        digits, power = f"{value:.5e}".split("e")
        return _signed(f"{float(digits):g}e{int(power)}")
    return _signed(f"{value:z,.9g}")


def minute(time: dt.datetime) -> str:
    return f"{time:%Y-%m-%d %H:%M}"


def lead(days_ahead: int) -> str:
    names = {-1: "the day after", 0: "the same day", 1: "the day before"}
    return names.get(
        days_ahead, f"{abs(days_ahead)} days {'before' if days_ahead > 0 else 'after'}"
    )


def percent(value: float, sign: str = "+") -> str:
    return "–" if math.isnan(value) else _signed(format(value, f"{sign}z,.1%"))


def gain(share: float) -> str:
    """A gain in words, since a sign can be read either way."""
    if math.isnan(share):
        return "–"
    size = percent(abs(share), "")
    return "no change" if size == "0.0%" else f"{size} {'better' if share > 0 else 'worse'}"


def probability(value: float) -> str:
    if math.isnan(value):
        return "–"
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def setting(value: object) -> str:
    """A value of a study in brief, with a component written as ``nmf(clusters=4)``."""
    if isinstance(value, Mapping):
        keys = ", ".join(f"{k}={setting(v)}" for k, v in value.items() if k != "use")
        return f"{value['use']}({keys})".removesuffix("()") if "use" in value else f"{{{keys}}}"
    if isinstance(value, list | tuple):
        if value and all(isinstance(item, Mapping) for item in value):
            return " + ".join(map(setting, value))
        return setting(value[0]) if len(value) == 1 else f"[{', '.join(map(setting, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:g}" if isinstance(value, float) else " ".join(str(shown(value)).splitlines())


def parameters(table: object) -> str:
    """A table of a resolved study, without its empty keys."""
    if isinstance(table, Mapping):
        given = {k: v for k, v in table.items() if not (isinstance(v, tuple | dict) and not v)}
        return setting(given) if "use" in given else setting(given)[1:-1]
    return " + ".join(map(parameters, table)) if isinstance(table, list) else setting(table)


def _signed(text: str) -> str:
    return f"−{text[1:]}" if text.startswith("-") else text
