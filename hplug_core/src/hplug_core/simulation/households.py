"""A simulated population of British households, for the demo and the benchmarks.

Nothing here is measured. The sizes are round figures for Britain: a few thousand kWh a year, an
evening peak, and electric heating in a minority of homes.
"""

import datetime as dt
from typing import NamedTuple

import attrs
import holidays
import numpy as np
import pandas as pd
from scipy.signal import lfilter

from hplug_core.errors import InputError
from hplug_core.protocols import Array, Indices, Mask

TIMEZONE = "Europe/London"
SLOTS = 48


class _Region(NamedTuple):
    """A part of Britain, with its share of the households and its mean temperature."""

    share: float
    latitude: float
    longitude: float
    temperature: float
    nation: str


_REGIONS = {
    "East": _Region(0.20, 52.2, 0.1, 10.4, "ENG"),
    "Highlands": _Region(0.07, 57.5, -4.2, 8.2, "SCT"),
    "Lothian": _Region(0.13, 55.9, -3.2, 9.0, "SCT"),
    "Midlands": _Region(0.17, 52.5, -1.9, 9.9, "ENG"),
    "North": _Region(0.12, 54.0, -1.5, 9.4, "ENG"),
    "South": _Region(0.21, 51.0, -1.3, 10.9, "ENG"),
    "Wales": _Region(0.10, 51.7, -3.4, 10.2, "WLS"),
}


class _Habit(NamedTuple):
    """Peaks of activity, each as (local hour, width in hours, height)."""

    share: float
    size: float
    workday: tuple[tuple[float, float, float], ...]
    day_off: tuple[tuple[float, float, float], ...]


_HABITS = {
    "commuters": _Habit(
        0.32, 0.9, ((7, 0.8, 0.9), (20, 2, 1.5)), ((10.5, 2.2, 0.9), (19.5, 2.6, 1.2))
    ),
    "family": _Habit(
        0.28, 1.35, ((7.7, 0.8, 1), (13, 3, 0.3), (18, 2.2, 1.6)), ((11, 2.8, 1.1), (18, 2.5, 1.4))
    ),
    "retired": _Habit(
        0.24, 0.8, ((8.5, 1.3, 0.8), (12.5, 1.5, 1), (18, 2.3, 1.1)), ((12, 2.8, 1), (18, 2.4, 1))
    ),
    "at home": _Habit(0.09, 1.1, ((12, 3.5, 1), (19, 2, 1.2)), ((11, 2.5, 0.7), (19.5, 2.3, 1.1))),
    "late": _Habit(0.07, 0.9, ((12, 1.8, 0.7), (23, 2, 1.4)), ((14, 2.5, 0.8), (23, 2.8, 1.2))),
}


@attrs.frozen(eq=False)
class Simulation:
    """Tables in the layouts that a study reads."""

    load: pd.DataFrame
    """kWh per half hour: a column per meter, NaN in gaps, indexed by each interval's start."""
    meters: pd.DataFrame
    """``meter, region, acorn, fuel, tariff``, with ``""`` where unknown."""
    weather: pd.DataFrame
    """Hourly ``timestamp, region, temperature`` (°C), ``humidity`` (%), ``visibility`` (km)."""


class _Climate(NamedTuple):
    """What the households of a region share, at each step."""

    day: Indices
    slot: Indices
    day_off: Mask
    holiday_season: Array
    """Per day, how likely a trip is to start; sums to 1."""
    felt_temperature: Array
    activity: Array


def simulate(
    households: int = 300,
    seed: int = 0,
    days: int = 468,
    start: dt.date = dt.date(2009, 4, 20),
    *,
    first: int = 0,
) -> Simulation:
    """Simulate households number `first` to `first + households - 1`, over whole local days.

    A household depends on its number, the seed and the period alone, so a large population can
    be made in parts. The weather is the same in every part.
    """
    for name, value, least in (
        ("households", households, 1),
        ("days", days, 1),
        ("seed", seed, 0),
        ("first", first, 0),
    ):
        if value < least:
            raise InputError(f"{name} must be at least {least}, not {value}.")
    begin, end = (pd.Timestamp(start + dt.timedelta(n), tz=TIMEZONE) for n in (0, days))
    stamps = pd.date_range(begin, end, freq="30min", inclusive="left", name="timestamp")
    hours = pd.date_range(begin, end, freq="h")
    shared = np.random.default_rng([seed, 0])
    weather = _weather(hours, shared)
    climates = _climates(stamps, weather, shared)

    load = np.empty((households, len(stamps)), np.float32)
    meters = []
    for row, number in enumerate(range(first, first + households)):
        random = np.random.default_rng([seed, 1, number])
        attributes = _attributes(random)
        load[row] = _household(attributes, climates[attributes["region"]], random)
        known = {
            name: value if name == "region" or random.random() > 0.015 else ""
            for name, value in attributes.items()
        }
        meters.append({"meter": f"H{number:06}", **known})
    return Simulation(
        load=pd.DataFrame(load.T, stamps, [meter["meter"] for meter in meters], copy=False),
        meters=pd.DataFrame(meters),
        weather=pd.concat(weather.values(), ignore_index=True),
    )


def _wander(random: np.random.Generator, memory: float, *shape: int) -> Array:
    """Stationary noise of variance 1 that forgets, along the last axis, in `memory` steps."""
    kept = np.exp(-1 / memory)
    shocks = random.standard_normal(shape)
    shocks[..., 1:] *= np.sqrt(1 - kept**2)
    return np.asarray(lfilter([1.0], [1.0, -kept], shocks))


def _sun(stamps: pd.DatetimeIndex, region: _Region) -> Array:
    """The sine of the sun's height."""
    utc = stamps.tz_convert("UTC")
    tilt = -0.409 * np.cos(2 * np.pi * (utc.day_of_year.to_numpy() + 10) / 365.25)
    angle = np.radians(15 * (utc.hour + utc.minute / 60 - 12).to_numpy() + region.longitude)
    latitude = np.radians(region.latitude)
    return np.asarray(
        np.sin(latitude) * np.sin(tilt) + np.cos(latitude) * np.cos(tilt) * np.cos(angle)
    )


def _weather(hours: pd.DatetimeIndex, random: np.random.Generator) -> dict[str, pd.DataFrame]:
    places = np.array([(region.latitude, 0.6 * region.longitude) for region in _REGIONS.values()])
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    mixing = np.linalg.cholesky(np.exp(-distances / 10))
    fronts, clouds, damp, haze = (
        mixing @ _wander(random, memory, len(places), len(hours)) for memory in (90, 20, 10, 14)
    )
    utc = hours.tz_convert("UTC")
    summer = -np.cos(2 * np.pi * (utc.day_of_year.to_numpy() - 22) / 365.25)
    afternoon = np.cos(2 * np.pi * (utc.hour.to_numpy() - 14.5) / 24)
    tables = {}
    for i, (name, region) in enumerate(_REGIONS.items()):
        swing = (2.8 + 1.2 * summer) * (1 - 0.5 * np.tanh(clouds[i])) * afternoon
        temperature = region.temperature + 6.2 * summer + (2.6 - 0.5 * summer) * fronts[i] + swing
        humidity = np.clip(80 - 5 * summer - 3.3 * swing + 4 * clouds[i] + 5 * damp[i], 20, 100)
        visibility = np.clip(20 * np.exp((80 - humidity) / 28 + 0.4 * haze[i]), 0.1, 60)
        tables[name] = pd.DataFrame(
            {
                "timestamp": hours,
                "region": name,
                "temperature": temperature.round(1),
                "humidity": humidity.round(),
                "visibility": visibility.round(1),
            }
        )
    return tables


def _climates(
    stamps: pd.DatetimeIndex, weather: dict[str, pd.DataFrame], random: np.random.Generator
) -> dict[str, _Climate]:
    day, dates = pd.factorize(stamps.tz_localize(None).normalize())
    calendar = pd.DatetimeIndex(dates)
    slot = (2 * stamps.hour + stamps.minute // 30).to_numpy(np.intp)
    christmas = (calendar.month == 12) & (calendar.day >= 24)
    trips = 1.0 + 2 * calendar.month.isin([7, 8]) + 2 * christmas + (calendar.day_of_week == 4)
    # Television, news and the like move everybody at once, and no variable records them.
    national = 0.025 * _wander(random, 30, len(stamps))
    steps = np.arange(len(stamps))
    climates = {}
    for name, region in _REGIONS.items():
        closed = holidays.country_holidays("GB", subdiv=region.nation)
        day_off = (
            (calendar.day_of_week >= 5) | christmas | [date in closed for date in calendar.date]
        )
        temperature, humidity = (
            np.interp(steps / 2, np.arange(len(weather[name])), weather[name][variable])
            for variable in ("temperature", "humidity")
        )
        walls = pd.Series(temperature).ewm(halflife=SLOTS).mean().to_numpy()
        daylight = np.clip(5 * _sun(stamps, region), 0, 1) * np.clip((135 - humidity) / 70, 0, 1)
        local = 0.02 * _wander(random, 4 * SLOTS, len(stamps))
        climates[name] = _Climate(
            day=day,
            slot=slot,
            day_off=day_off[day],
            holiday_season=trips / trips.sum(),
            felt_temperature=0.4 * temperature + 0.6 * walls,
            activity=(1.15 - 0.3 * daylight) * np.exp(national + local),
        )
    return climates


def _attributes(random: np.random.Generator) -> dict[str, str]:
    region = str(random.choice(list(_REGIONS), p=[r.share for r in _REGIONS.values()]))
    electric = random.random() < (0.4 if region == "Highlands" else 0.14)
    return {
        "region": region,
        "acorn": str(random.choice(5, p=[0.25, 0.12, 0.28, 0.15, 0.2]) + 1),
        "fuel": "electricity" if electric else "dual",
        "tariff": "time-of-use" if random.random() < (0.6 if electric else 0.12) else "standard",
    }


def _household(attributes: dict[str, str], climate: _Climate, random: np.random.Generator) -> Array:
    steps, days = len(climate.day), len(climate.holiday_season)
    habit = _HABITS[random.choice(list(_HABITS), p=[habit.share for habit in _HABITS.values()])]
    size = habit.size * random.lognormal(0.07 * (3 - int(attributes["acorn"])), 0.35)
    routine = np.array([_routine(peaks, random) for peaks in (habit.workday, habit.day_off)])
    awake = routine[climate.day_off.astype(np.intp), climate.slot]

    home = np.ones(days)
    for leaving in random.choice(days, random.poisson(days / 90), p=climate.holiday_season):
        home[leaving : leaving + random.geometric(0.2)] = 0
    drift = np.exp(0.12 * _wander(random, 250, days) - 0.02 * np.arange(days) / 365)
    if random.random() < days / 4000:  # New occupants.
        drift[random.integers(days) :] *= random.lognormal(0, 0.35)
    busy = home * drift * np.exp(0.2 * _wander(random, 1.5, days))
    use = size * awake * climate.activity * busy[climate.day]

    load: Array = size * random.lognormal(-2.9, 0.35) * (0.7 + 0.6 * random.random(steps))
    load += 0.13 * use * np.exp(0.4 * _wander(random, 3, steps))
    # Kettles, ovens and washing machines: rare, large, and spilling into the next half hour.
    spikes = np.flatnonzero(random.random(steps - 1) < 0.14 * use[:-1])
    energy = random.gamma(2.5, 0.22, len(spikes))
    spill = 0.5 * random.random(len(spikes))
    load[spikes] += energy * (1 - spill)
    load[spikes + 1] += energy * spill
    load += (
        _heating(attributes, climate, awake, random) * (size**0.5 * (0.2 + 0.8 * home))[climate.day]
    )
    return _with_gaps(load.round(3), random)


def _routine(peaks: tuple[tuple[float, float, float], ...], random: np.random.Generator) -> Array:
    """One household's own version of a day's activity: (slots,)."""
    hours, widths, heights = np.array(peaks).T
    hours = hours + random.normal(0, 0.6, len(peaks))
    apart = ((np.arange(SLOTS)[:, None] + 0.5) / 2 - hours + 12) % 24 - 12
    heights = heights * random.lognormal(0, 0.25, len(peaks))
    return np.asarray(0.06 + np.exp(-0.5 * (apart / widths) ** 2) @ heights)


def _heating(
    attributes: dict[str, str], climate: _Climate, awake: Array, random: np.random.Generator
) -> Array:
    cold = np.maximum(random.normal(14.5, 1.3) - climate.felt_temperature, 0)
    leakage = random.lognormal(0, 0.4)
    if attributes["fuel"] == "dual":  # A boiler's pump, and now and then a heater.
        return 0.003 * leakage * cold * awake
    cold *= random.gamma(6, 1 / 6, len(climate.holiday_season))[climate.day]
    if attributes["tariff"] == "standard":
        return 0.035 * leakage * cold * (0.3 + awake)
    # Storage heaters and the water tank charge from the start of the cheap night until full.
    charged = (climate.slot - random.integers(0, 4)) % SLOTS
    need = leakage * (1.5 + 0.9 * cold)
    return np.where(charged < 14, 1.4 * np.clip(need - charged, 0, 1), 0)


def _with_gaps(load: Array, random: np.random.Generator) -> Array:
    """Lose a few readings here and there, and in some homes days on end."""
    days = len(load) / SLOTS
    short = random.geometric(0.5, random.poisson(days / 150))
    long = SLOTS * random.geometric(0.3, random.poisson(days / 5000))
    for length in (*short, *long):
        start = random.integers(len(load))
        load[start : start + length] = np.nan
    return load
