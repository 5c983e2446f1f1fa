"""Time stamps as people write them: a date, a time of day, an offset, perhaps an interval."""

import contextlib
import datetime as dt
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

import attrs
import numpy as np
import pyarrow as pa

from hplug_core.errors import InputError
from hplug_core.files.cells.clock import Stamps
from hplug_core.files.cells.dates import Dates, has_date, strptime
from hplug_core.files.cells.zones import offset_seconds, zone_of
from hplug_core.files.job import Job, quoted
from hplug_core.time.duration import DAY, HOUR

_FLAGS = re.IGNORECASE | re.ASCII
_CLOCK = r"(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?(?: ?([ap])\.?m\b\.?)?"
TIME_OF_DAY = re.compile(rf"(?<!\d){_CLOCK}", _FLAGS)
_TAIL = re.compile(
    r" *(?P<zone>\(?(?:(?:UTC|GMT)? ?[-+]\d\d?(?::?\d\d)?|(?!to\b)[A-Z]{1,5})\)?)?(?:\[[\w/+-]+\])?"
    r"(?P<until> *(?:-|–|/|to) *(?=.*\d:\d\d).*)?",
    _FLAGS,
)
# Publishers differ on which of a repeated hour they mark, so the order of the rows decides.
_SEASON = re.compile(r"\(?(DST|STD|ST|DT)\)?", _FLAGS)
_DATE_RANGE = re.compile(r"(.+?)(?: (?:-|–|to) |(?<=-\d\d)/(?=\d{4}-))(.+)", _FLAGS)
_COMPACT = re.compile(r"((?:19|20)\d{6})[T _]?(\d\d)(\d\d)?(\d\d)?(Z|[-+]\d{4})?", re.ASCII)
_NUMBER = re.compile(r"\d{1,19}(?:[.,]\d+)?", re.ASCII)
_SPREADSHEET_EPOCH = dt.date(1899, 12, 30)
_SECOND = 10**6


@attrs.define
class _StampParts:
    """One stamp taken apart. A date that is still text waits for the order of day and month."""

    date: str | dt.date
    seconds: float = 0
    zone: str | None = None
    is_interval: bool = False


def from_typed(values: pa.Array) -> Stamps:
    """Stamps that a file stores as such."""
    zone = getattr(values.type, "tz", None)
    ticks = values.to_numpy(zero_copy_only=False)
    # Whole seconds cannot overflow on the way to microseconds once they are clipped.
    limit = np.datetime64("9999-01-01")
    ticks = np.where(ticks.astype("M8[D]") > limit, limit, ticks.astype("M8[us]"))
    if zone and zone[0] in "+-":
        zone = zone_of({offset_seconds(zone, None) or 0})
    return Stamps(ticks.astype("M8[us]"), np.full(len(ticks), zone is not None), zone)


def from_text(texts: Sequence[str], dates: Dates, job: Job) -> Stamps:
    form = job.options.date_format
    if not form and len(set(map(len, texts))) == 1:
        with contextlib.suppress(pa.ArrowInvalid):
            return from_typed(pa.array(texts).cast(pa.timestamp("us")))
    parts = [_split(text, job) for text in texts]
    _find_bare_intervals(parts)
    days = dates.read(
        dict.fromkeys(part.date for part in parts if part and isinstance(part.date, str))
    )
    ticks = np.full(len(texts), np.iinfo(np.int64).min)
    offsets = {}
    epoch = dt.date(1970, 1, 1).toordinal()
    for i, part in enumerate(parts):
        if part is None:
            continue
        day = days[part.date] if isinstance(part.date, str) else part.date
        if day:
            if part.zone:
                offsets[i] = _offset(part.zone, texts[i], job)
            seconds = (day.toordinal() - epoch) * DAY - offsets.get(i, 0)
            ticks[i] = seconds * _SECOND + round(part.seconds * _SECOND)
    aware = np.zeros(len(texts), dtype=bool)
    aware[list(offsets)] = True
    zone = zone_of(set(offsets.values())) if offsets else None
    stamps = Stamps(
        ticks.view("M8[us]"), aware, zone, _marks_ends([part for part in parts if part])
    )
    if zone and not job.options.timezone:
        _check_zone(stamps, texts, any(offsets.values()), job)
    return stamps


def is_compact(cell: str) -> bool:
    """Whether it is a date with no marks, such as 20240131 or 2024013113. An id can be so too."""
    match = _COMPACT.fullmatch(cell) or _COMPACT.fullmatch(f"{cell}00")
    return bool(match and strptime(match[1], "%Y%m%d") and int(match[2]) <= 24)


def seconds_of_day(match: re.Match[str]) -> float | None:
    """The time that `TIME_OF_DAY` matched, if there is such a time. 24:00 is the day's end."""
    hour, minute, second = int(match[1]), int(match[2]), float((match[3] or "0").replace(",", "."))
    if match[4] and hour <= 12:
        hour = hour % 12 + (12 if match[4].lower() == "p" else 0)
    seconds = hour * HOUR + minute * 60 + second
    return seconds if minute < 60 and second < 60 and seconds <= DAY else None


def _split(text: str, job: Job) -> _StampParts | None:
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
    form = job.options.date_format
    if form and (whole := strptime(text, form)):
        seconds = whole.hour * HOUR + whole.minute * 60 + whole.second + whole.microsecond / _SECOND
        return _StampParts(whole.date(), seconds, whole.strftime("%z") or None)
    if time := TIME_OF_DAY.search(text):
        of_day = seconds_of_day(time)
        tail = _TAIL.fullmatch(text, time.end())
        if of_day is None or tail is None:
            return None
        date = text[: time.start()].rstrip("T_,:- ")
        zone = None if _SEASON.fullmatch(tail["zone"] or "") else tail["zone"]
        return _StampParts(date, of_day, zone, bool(tail["until"]))
    if (match := _COMPACT.fullmatch(text)) and has_date(f"{match[1]} 00:00"):
        clock = f"{match[2]}:{match[3] or '00'}:{match[4] or '00'}{match[5] or ''}"
        return _split(f"{match[1]} {clock}", job)
    if _NUMBER.fullmatch(text):
        return _from_number(text, job)
    if (match := _DATE_RANGE.fullmatch(text)) and has_date(match[2]):
        return _StampParts(match[1], is_interval=True)
    return _StampParts(text)


def _from_number(text: str, job: Job) -> _StampParts:
    """Years, months, spreadsheet days and Unix times lie in ranges that do not overlap."""
    number = float(text.replace(",", "."))
    if text.isdigit() and len(text) in (4, 6):
        return _StampParts(f"{text[:4]}-{text[4:] or 1}")
    if 20_000 <= number < 80_000:
        job.note("dates", "read the times as a spreadsheet's count of days since 1899-12-30.")
        # A sheet shows five or six decimals of a day, which is nearly a second's worth.
        decimals = len(text.partition("," if "," in text else ".")[2])
        unit = 60 if decimals <= 6 else 1
        day, seconds = divmod(round(number * DAY / unit) * unit, DAY)
        return _StampParts(_SPREADSHEET_EPOCH + dt.timedelta(day), seconds)
    for per_second in (1, 10**3, 10**6, 10**9):
        if 3e8 <= number / per_second < 5e9:
            job.note("dates", "read the times as Unix time, which is in UTC.")
            days, rest = divmod(round(number / per_second, 3), DAY)
            return _StampParts(dt.date(1970, 1, 1) + dt.timedelta(days), rest, "UTC")
    return _StampParts(text)


def _find_bare_intervals(parts: list[_StampParts | None]) -> None:
    """In "04:00-05:00", the tail is an end if it keeps its distance, and an offset if it stays."""
    tails = [
        part for part in parts if part and part.zone and re.fullmatch(r" ?-\d\d?:\d\d", part.zone)
    ]
    lengths = Counter((_bare_end(part) - part.seconds) % DAY for part in tails)
    if lengths:
        length, count = lengths.most_common(1)[0]
        moves = len({part.zone for part in tails}) > 2
        if 0 < length <= (DAY / 2 if moves else HOUR) and count > 0.8 * len(tails):
            for part in tails:
                part.zone = None
                part.is_interval = True


def _bare_end(part: _StampParts) -> int:
    hour, minute = (part.zone or "").strip(" -").split(":")
    return int(hour) * HOUR + int(minute) * 60


def _marks_ends(parts: list[_StampParts]) -> bool | None:
    if any(part.is_interval for part in parts):
        return False
    times = {part.seconds for part in parts}
    return True if DAY in times and 0 not in times else None


def _offset(zone: str, text: str, job: Job) -> int:
    seconds = offset_seconds(zone, job.options.timezone)
    if seconds is None:
        raise InputError(
            f"the time zone in {quoted(text)} is not clear. "
            'Set timezone to a zone that uses it, such as "Europe/London" for BST.'
        )
    return seconds


def _check_zone(stamps: Stamps, texts: Sequence[str], shifted: bool, job: Job) -> None:
    cure = 'Set timezone to the place\'s zone, such as "Europe/Paris".'
    if (local := ~stamps.aware & ~np.isnat(stamps.ticks)).any():
        raise InputError(
            f"{quoted(texts[int(local.argmax())])} has no UTC offset, and others do. {cure}"
        )
    if shifted and stamps.zone == "UTC":
        job.note("time zones", f"its offsets name no zone, so days and hours are UTC's. {cure}")
