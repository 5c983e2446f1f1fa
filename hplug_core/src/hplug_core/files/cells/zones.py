"""UTC offsets, as numbers and as abbreviations."""

import datetime as dt
import re
import zoneinfo
from functools import cache

import numpy as np

from hplug_core.time.duration import HOUR

_OFFSET = re.compile(r"(?:UTC|GMT)? ?([-+])(\d\d?):?(\d\d)?", re.ASCII)
# Only those with one meaning. CST, IST and BST have several, so they need the study's time zone.
_HOURS = {
    "Z": 0,
    "UTC": 0,
    "GMT": 0,
    "WET": 0,
    "WEST": 1,
    "CET": 1,
    "CEST": 2,
    "MEZ": 1,
    "MESZ": 2,
    "EET": 2,
    "EEST": 3,
    "JST": 9,
    "AWST": 8,
    "ACST": 9.5,
    "ACDT": 10.5,
    "AEST": 10,
    "AEDT": 11,
    "NZST": 12,
    "NZDT": 13,
    "EST": -5,
    "EDT": -4,
    "MST": -7,
    "MDT": -6,
    "PST": -8,
    "PDT": -7,
}


@cache
def offset_seconds(text: str, timezone: str | None) -> int | None:
    """How far ahead of UTC "+01:00" or "CEST" is; None if that cannot be known."""
    text = text.strip("() ").upper()
    if match := _OFFSET.fullmatch(text):
        seconds = int(match[2]) * HOUR + int(match[3] or 0) * 60
        if seconds > 18 * HOUR:
            return None
        return -seconds if match[1] == "-" else seconds
    if timezone:
        for year, month in ((2020, 1), (2020, 7), (2005, 1), (2005, 7)):
            moment = dt.datetime(year, month, 1, tzinfo=zoneinfo.ZoneInfo(timezone))
            if moment.tzname() == text:
                return round((moment.utcoffset() or dt.timedelta()).total_seconds())
    return round(_HOURS[text] * HOUR) if text in _HOURS else None


def show_offset(seconds: int) -> str:
    return str(dt.timezone(dt.timedelta(seconds=seconds)))


def zone_of(offsets: set[int]) -> str:
    """The named zone that keeps this one offset all year, or else UTC."""
    hours, rest = divmod(min(offsets), HOUR)
    if len(offsets) > 1 or rest or not hours or not -12 <= hours <= 14:
        return "UTC"
    return f"Etc/GMT{-hours:+}"  # The sign of these names is the reverse of the offset's.


def standard_time_cure(timezone: str, time: np.datetime64) -> str:
    """What to set for a file that ignores the daylight saving of its place, around this time."""
    year, zone = time.astype("M8[Y]").item().year, zoneinfo.ZoneInfo(timezone)
    winter = min(zone.utcoffset(dt.datetime(year, month, 1)) or dt.timedelta() for month in (1, 7))
    seconds = round(winter.total_seconds())
    # No named zone keeps a fraction of an hour all year in every place that has one.
    cure = "remove timezone" if seconds % HOUR else f'set timezone = "{zone_of({seconds})}"'
    return f"If the file keeps standard time all year, {cure}."
