"""Calendar variables, read from the local clock."""

import datetime as dt
import math
from collections import Counter
from collections.abc import Callable, Iterable
from functools import cache, lru_cache, partial

import attrs
import holidays
import numpy as np

from hplug_core.errors import InputError, listing, suggestion
from hplug_core.protocols import Array, Indices
from hplug_core.time.duration import DAY
from hplug_core.time.grid import Grid

_DAY = np.timedelta64(1, "D")
_DAYS_TOGETHER = 32
"""Columns are computed in whole stretches of this length, which lags and issues then share."""
OF_HOLIDAYS = ("holiday", "day_off", "bridge", "year_end_workday")
"""The variables that depend on the holidays. Only these follow each region's own holidays."""
PUBLIC = ("public",)
_DAYS_OFF_IN = {
    "optional": ("BR", "CA", "CH", "CV", "CY", "DK", "GL", "HK", "IE", "MO", "NE", "PT", "TT"),
    "bank": ("JP", "KR", "LI", "PA", "SM", "UY"),
    "government": ("ID",),
}
"""Where these categories of the holidays package mostly hold days that people have off. Elsewhere
they hold half days, one trade's days, or a list from which each worker picks a few."""


@attrs.frozen
class Calendar:
    """A grid's steps as times of day, weekdays, seasons and holidays."""

    grid: Grid
    country: str | None = None
    subdivision: str | None = None
    added: tuple[int, ...] | None = None
    """The study's own holidays, in days since 1970."""
    categories: tuple[str, ...] = PUBLIC
    """The holidays package's categories that count as the country's holidays."""

    @property
    def slots(self) -> int:
        """The number of slots in a day."""
        return math.ceil(DAY / self.grid.step.mean_seconds)

    @property
    def names(self) -> tuple[str, ...]:
        """The variables that mean something at this step and in this country.

        A generator may ask for any of them, and `_values` computes each. No covariate may share
        a name with one, so a new name refuses the studies that have such a covariate.
        """
        seconds = self.grid.step.mean_seconds
        names = ["year_position", "month", "trend"]
        if seconds < DAY:
            names += ["slot"]
        if seconds <= DAY:
            names += ["weekday", "day_off", "year_end", "year_end_workday"]
        if seconds <= DAY and (self.country or self.added is not None):
            names += ["holiday", "bridge"]
        return tuple(names)

    def slot(self, first: int, stop: int) -> Indices:
        return self.slot_at(np.arange(first, stop))

    def slot_at(self, steps: Indices) -> Indices:
        if self.slots == 1 or not len(steps):
            return np.zeros(len(steps), dtype=np.intp)
        first = int(steps.min())
        return self.column("slot", first, int(steps.max()) + 1)[steps - first].astype(np.intp)

    def column(self, name: str, first: int, stop: int) -> Array:
        """One variable for steps `first` to `stop - 1`."""
        size = _DAYS_TOGETHER * self.slots
        start, end = first // size * size, -(-stop // size) * size
        return _stretch(self, name, start, end)[first - start : stop - start].copy()

    def _values(self, name: str, steps: Indices) -> object:
        clock = self.grid.times_at(steps).tz_localize(None)
        days = clock.to_numpy().astype("M8[D]")
        seconds = (clock.to_numpy() - days) / np.timedelta64(1, "s")
        match name:
            case "slot":
                return seconds // self.grid.step.seconds
            case "weekday":
                return clock.day_of_week
            case "month":
                return clock.month
            case "year_position":
                return (clock.day_of_year - 1 + seconds / DAY) / np.where(
                    clock.is_leap_year, 366, 365
                )
            case "trend":
                return days.astype(np.int64) + seconds / DAY
            case "year_end":
                return ((clock.month == 12) & (clock.day >= 24)) | (clock.day_of_year == 1)
            case "year_end_workday":
                return np.asarray(self._values("year_end", steps)) & ~self._is_off(days)
            case "holiday":
                return self._is_holiday(days)
            case "day_off":
                return self._is_off(days)
            case "bridge":
                return self._is_off(days - _DAY) & ~self._is_off(days) & self._is_off(days + _DAY)
        raise KeyError(name)

    def _is_holiday(self, days: np.ndarray) -> np.ndarray:
        is_added = np.isin(days.astype(np.int64), self.added or ())
        if not self.country:
            return is_added
        return np.asarray(is_added | self._listed(partial(_holidays, self.categories), days))

    def _is_off(self, days: np.ndarray) -> np.ndarray:
        weekend = self._listed(_weekends, days) if self.country else ~np.is_busday(days)
        return np.asarray(weekend | self._is_holiday(days))

    def _listed(self, of_year: Callable[..., np.ndarray], days: np.ndarray) -> np.ndarray:
        """Whether each day is among those that `of_year` lists for this calendar's place."""
        years = (np.unique(days.astype("M8[Y]")).astype(int) + 1970).tolist()
        listed = [of_year(self.country, self.subdivision, year) for year in years]
        return np.isin(days.astype(np.int64), np.concatenate([np.zeros(0, np.int64), *listed]))


@lru_cache(48)
def _stretch(calendar: Calendar, name: str, first: int, stop: int) -> Array:
    return np.asarray(calendar._values(name, np.arange(first, stop)), dtype=np.float64)


def find_place(country: str | None, subdivision: str | None) -> tuple[str | None, str | None]:
    """The codes of a country and its subdivision, from any case and from the form ``GB-ENG``."""
    if country is None and "-" not in (subdivision or ""):
        if subdivision:
            raise InputError(f'subdivision = "{subdivision}" needs the key "country" too.')
        return None, None
    given = country or subdivision or ""
    code, _, part = given.partition("-")
    code = code if hasattr(holidays, code) and code[:1].isupper() else code.upper()
    try:
        known = holidays.country_holidays(code)
    except NotImplementedError:
        hint = suggestion(given, holidays.list_supported_countries(include_aliases=False))
        raise InputError(f'country = "{given}" is not an ISO country code. {hint}') from None
    names = {name.upper(): name for name in (*known.subdivisions, *known.subdivisions_aliases)}
    asked = {name.upper().removeprefix(f"{code}-") for name in (part, subdivision) if name}
    if len(asked) > 1:
        raise InputError(f'country = "{country}" and subdivision = "{subdivision}" disagree.')
    if asked - names.keys():
        hint = suggestion(subdivision or part, known.subdivisions)
        raise InputError(f'subdivision = "{subdivision or part}" is not a part of {code}. {hint}')
    return code, names[asked.pop()] if asked else None


def find_categories(country: str | None, asked: tuple[str, ...] | None) -> tuple[str, ...]:
    """The categories of holidays that were `asked` for, or else those that mean a day off."""
    if country is None:
        if asked is not None:
            raise InputError('holiday_categories needs the key "country" too.')
        return PUBLIC
    place = holidays.country_holidays(country)
    offered = place.supported_categories
    if asked is None:
        local = [name for name, countries in _DAYS_OFF_IN.items() if place.country in countries]
        return tuple(name for name in (*PUBLIC, "de_facto", *local) if name in offered)
    if not asked or set(asked) - set(offered):
        raise InputError(f"holiday_categories in {country} must be among {listing(offered, 12)}.")
    return asked


@attrs.frozen(kw_only=True)
class OrdinaryCalendar(Calendar):
    """A calendar on which no day from `first_day` on is a holiday, or part of the year's end."""

    first_day: int
    """In days since 1970."""

    def _is_holiday(self, days: np.ndarray) -> np.ndarray:
        return np.asarray(super()._is_holiday(days) & (days.astype(np.int64) < self.first_day))

    def _values(self, name: str, steps: Indices) -> object:
        values = super()._values(name, steps)
        if name != "year_end":
            return values
        return np.asarray(values) & (
            self.grid.days_of(self.grid.seconds_at(steps)) < self.first_day
        )


@cache
def _weekends(country: str, subdivision: str | None, year: int) -> np.ndarray:
    """Some places have moved their weekend, and some work on one to make up for a holiday."""
    place = holidays.country_holidays(country, subdivision, years=year)
    days = (dt.date(year, 1, 1) + dt.timedelta(number) for number in range(366))
    return _since_1970(
        day
        for day in days
        if day.year == year and place.is_weekend(day) and not place.is_working_day(day)
    )


@cache
def _holidays(
    categories: tuple[str, ...], country: str, subdivision: str | None, year: int
) -> np.ndarray:
    """With no subdivision named, a day that most subdivisions keep counts too.

    The national list alone would miss Easter Monday in Britain, for one.
    """
    of_part = partial(holidays.country_holidays, country, years=year, categories=categories)
    named = of_part(subdivision)
    parts = () if subdivision else named.subdivisions
    votes = Counter(day for part in parts for day in of_part(part))
    return _since_1970({*named, *(day for day, count in votes.items() if 2 * count > len(parts))})


def _since_1970(days: Iterable[dt.date]) -> np.ndarray:
    return np.array(list(days), dtype="M8[D]").astype(np.int64)
