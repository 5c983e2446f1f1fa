"""Calendar dates as people write them, and whether the day or the month comes first."""

import datetime as dt
import re
from collections.abc import Callable, Iterable

from hplug_core.files.job import AmbiguityError, Job, quoted

_MONTHS = (
    *("January", "February", "March", "April", "May", "June", "July", "August"),
    *("September", "October", "November", "December"),
)
_MONTH = "|".join(f"{name[:3]}(?:{name[3:]})?" for name in _MONTHS) + "|sept"
_FLAGS = re.IGNORECASE | re.ASCII
_YEAR_LAST = re.compile(r"(?<![\d/.-])(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?!\d)", _FLAGS)
_BARE_MONTH = re.compile(r"\d{4}[-/]\d\d?", _FLAGS)
_DECIMAL = re.compile(r"-?\d+[.,]\d+", _FLAGS)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +", _FLAGS)
_FORMS = [
    re.compile(form, _FLAGS)
    for form in (
        r"(?P<y>\d{4})(?P<m>\d\d)(?P<d>\d\d)",
        r"(?P<y>\d{4})[-/.年] ?(?P<m>\d\d?)[-/.月] ?(?P<d>\d\d?)[.日]?",
        rf"(?P<d>\d\d?)(?:st|nd|rd|th)?[-/. ]*(?P<m>{_MONTH})[-/., ]*(?P<y>\d{{4}}|\d\d)",
        rf"(?P<m>{_MONTH})[-. ]+(?P<d>\d\d?)(?:st|nd|rd|th)?[-, ]+(?P<y>\d{{4}})",
        rf"(?P<y>\d{{4}})[-/ ](?P<m>{_MONTH})[-/ ](?P<d>\d\d?)",
        rf"(?P<y>\d{{4}})(?:[-/ ]|[- ]?M(?=\d))(?P<m>\d\d?|{_MONTH})",
        rf"(?P<m>\d\d?|{_MONTH})[-/ ](?P<y>\d{{4}})",
        r"(?P<y>\d{4})[- ]?Q(?P<q>[1-4])",
        r"Q(?P<q>[1-4])[- ](?P<y>\d{4})",
        r"(?P<y>\d{4})[- ]?W(?P<w>\d\d)",
    )
]
_TIME_OF_DAY = re.compile(r"[T_,:\s-]*(?<!\d)\d\d?:\d\d.*|T\d{4,6}Z?", re.DOTALL | re.ASCII)


def has_date(cell: str) -> bool:
    """Whether a cell is a date, with or without a time."""
    if not 6 <= len(cell) <= 100 or _DECIMAL.fullmatch(cell):
        return False
    text = _WEEKDAY.sub("", _TIME_OF_DAY.sub("", cell.strip()))
    if _YEAR_LAST.fullmatch(text):
        return True
    if len(text) == 8 and text.isdigit():
        return text != cell.strip()
    return _unambiguous(text) is not None


class Dates:
    """Reads the dates of one source, which all put the day on the same side of the month."""

    def __init__(self, job: Job, everything: Callable[[], Iterable[str]]) -> None:
        """`everything` gives all the source's stamps, for when those at hand settle nothing."""
        self._job, self._everything = job, everything
        self._day_first: bool | None = None
        self.found_format: str | None = None
        """The order of day and month, if the dates themselves settled it."""
        given = job.options.date_format
        self._format = re.split(r"[T_,\s]*%[HI]", given)[0] if given else None

    def read(self, texts: Iterable[str]) -> dict[str, dt.date | None]:
        bare = {text: _WEEKDAY.sub("", text) for text in texts}
        if self._day_first is None and not self._format:
            self._settle(bare.values())
        dates = {text: self._read(text, date) for text, date in bare.items()}
        if any(date and date.day > 1 for date in dates.values()):
            # Among days, a bare month is a row that was cut short.
            dates |= {text: None for text in dates if _BARE_MONTH.fullmatch(text)}
        return dates

    def _read(self, text: str, bare: str) -> dt.date | None:
        if self._format:
            # A study's other files may well have plain dates, which need no format.
            given = strptime(text, self._format) or strptime(bare, self._format)
            return given.date() if given else _unambiguous(bare)
        if match := _YEAR_LAST.fullmatch(bare):
            day, month = (match[1], match[3]) if self._day_first else (match[3], match[1])
            return _date(_year(match[4]), int(month), int(day))
        return _unambiguous(bare)

    def _settle(self, texts: Iterable[str]) -> None:
        matches = [match for text in texts if (match := _YEAR_LAST.fullmatch(text))]
        if not matches:
            return
        first = matches[0]
        mark = first[2]
        if len(first[4]) == 2 and mark == "-":
            raise AmbiguityError(
                f'"{first[0]}" could start or end with the year. '
                'Set date_format = "%d-%m-%y", "%m-%d-%y" or "%y-%m-%d".',
                "date_format",
            )
        if len(first[4]) == 2:
            self._job.note("dates", f'read the year of "{first[0]}" as {_year(first[4])}.')
        self._day_first = _order(matches)
        if self._day_first is None:
            self._day_first = _order(filter(None, map(_YEAR_LAST.search, self._everything())))
        year = "%Y" if len(first[4]) == 4 else "%y"
        day_first, month_first = (mark.join([*pair, year]) for pair in (("%d", "%m"), ("%m", "%d")))
        if self._day_first is not None:
            self.found_format = day_first if self._day_first else month_first
            return
        unclear = next(filter(_could_be_swapped, matches), None)
        if unclear and mark == ".":
            cure = f'If not, set date_format = "{month_first}".'
            self._job.note("dates", f'read "{unclear[0]}" with the day first. {cure}')
        elif unclear:
            left, right = int(unclear[1]), int(unclear[3])
            meanings = f"{left} {_MONTHS[right - 1]} or {right} {_MONTHS[left - 1]}"
            raise AmbiguityError(
                f"{quoted(unclear[0])} could be {meanings}, and "
                f'no row settles it. Set date_format = "{day_first}" or "{month_first}".',
                "date_format",
            )
        self._day_first = True if unclear else None


def strptime(text: str, form: str) -> dt.datetime | None:
    try:
        return dt.datetime.strptime(text, form)
    except (ValueError, re.error):
        return None


def _could_be_swapped(date: re.Match[str]) -> bool:
    left, right = int(date[1]), int(date[3])
    return left != right and 0 not in (left, right)


def _order(matches: Iterable[re.Match[str]]) -> bool | None:
    """Whether the day comes first, from the first date that has a number over twelve."""
    for match in matches:
        if max(int(match[1]), int(match[3])) > 12:
            return int(match[1]) > 12
    return None


def _unambiguous(text: str) -> dt.date | None:
    match = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)
    if match is None:
        return None
    parts = match.groupdict()
    year = _year(parts["y"])
    if "w" in parts:
        monday = strptime(f"{year} {parts['w']} 1", "%G %V %u")
        return monday.date() if monday else None
    month = 3 * int(parts["q"]) - 2 if "q" in parts else _month(parts["m"])
    return _date(year, month, int(parts.get("d", 1)))


def _month(text: str) -> int:
    if text.isdigit():
        return int(text)
    return [name[:3] for name in _MONTHS].index(text[:3].title()) + 1


def _year(text: str) -> int:
    """Two digits turn at 1969, as in POSIX."""
    return int(text) if len(text) > 2 else 1969 + (int(text) - 69) % 100


def _date(year: int, month: int, day: int) -> dt.date | None:
    try:
        return dt.date(year, month, day)
    except ValueError:
        return None
