"""The variables that the models use by default, adapted to the step, delay and history."""

from collections.abc import Iterable
from functools import cache

import numpy as np

from hplug_core import Array, Setting, Table

DAY = 86_400
SLOW_TEMPERATURE = "temperature(smooth=346.4h)"
"""The paper's smoothing, 0.999 per half hour, as a half-life."""
SUN_AND_WIND = ("radiation", "cloud", "wind")


def paper_variables(setting: Setting) -> list[str]:
    """Brégère and Huard's variables. Seasonal ones need a history that spans the seasons."""
    names = ["temperature", "visibility", "humidity"]
    if setting.training_days >= 180:
        names.append(SLOW_TEMPERATURE)
    if setting.training_days >= 330 and not _is_monthly(setting):
        names.append("year_position")
    return _complete(setting, names)


def rich_variables(setting: Setting) -> list[str]:
    """Holidays, the recent level of the load, and the temperature then and now."""
    if setting.step_seconds > DAY:
        names = ["load(mean=3mo)", "load(mean=1y)", "temperature", *setting.covariates]
        if setting.training_days >= 700 and not _is_monthly(setting):
            names.append("year_position")
        return _complete(setting, names)
    short = setting.short_lag
    days = int(short.removesuffix("d"))
    names = [f"load(lag={days + 1}d)", "load(mean=1d)", "load(mean=7d)"]
    names += [f"load(lag={short}, mean=7d, every=1d)"]
    if setting.scheduled:
        names += ["load", f"load(before={short})"]
    elif setting.delay_seconds < days * DAY:
        names += ["load", f"load(lag={days * DAY + round(setting.delay_seconds)}s)"]
    for flag in ("holiday", "day_off", "year_end"):
        names += [flag, f"{flag}(lag={short})"]
    # The year's end empties working days most. Without a term for that, Christmas would teach that
    # a holiday raises the load.
    names += ["year_end_workday", "bridge", f"holiday(lag={setting.seasonal_lag})"]
    names += ["temperature", f"temperature(lag={short})"]
    if setting.step_seconds < DAY:
        names += ["temperature(smooth=6h)", f"temperature(smooth=6h, lag={short})"]
        names += ["temperature(mean=1d)"]
    for name in known_ahead(setting, SUN_AND_WIND):
        names += [name, f"{name}(lag={short})", f"{name}(lag={short}, mean=7d, every=1d)"]
    if not known_ahead(setting, ["temperature"]):  # The load itself must then tell of the weather.
        names += ["load(mean=3h)", f"load(lag={days + 7}d)"]
    for name in setting.covariates:
        # Its values at the lags of the load say how much of that load was its doing.
        lags = [short, setting.seasonal_lag]
        if name not in setting.past_only:
            lags.append(f"{days + 1}d")
        names += [name, *(f"{name}(lag={lag})" for lag in lags), f"{name}(before=0d, mean=1d)"]
        if name not in setting.past_only:
            names += [f"{name}(before=0d)", f"{name}(before=0d, mean=7d)"]
    return _complete(setting, names)


def far_variables(setting: Setting) -> list[str]:
    """For months ahead: the seasons, the calendar and the weather, and no load."""
    names = ["year_position", "month", "weekday"]
    if setting.training_days >= 700:  # A shorter history cannot tell a trend from the seasons.
        names.append("trend")
    names += ["holiday", "day_off", "year_end", "year_end_workday", "bridge"]
    weather = ["temperature", "temperature(smooth=48h)"]
    if setting.step_seconds < DAY:
        weather += ["temperature(smooth=6h)", "temperature(mean=1d)"]
    if known_ahead(setting, ["temperature"]):
        names += weather
    names += known_ahead(setting, [*SUN_AND_WIND, *setting.covariates])
    known = {*setting.calendar, *setting.weather, *setting.covariates}
    return [name for name in names if source_of(name) in known]


def known_ahead(setting: Setting, names: Iterable[str]) -> list[str]:
    offered = {*setting.weather, *setting.covariates} - set(setting.past_only)
    return [name for name in names if name in offered]


def with_slot(setting: Setting, names: Iterable[str]) -> list[str]:
    return _with_calendar(setting, names, "slot")


def with_lead(setting: Setting, names: Iterable[str]) -> list[str]:
    return _with_calendar(setting, names, "lead")


def _with_calendar(setting: Setting, names: Iterable[str], extra: str) -> list[str]:
    """Each name once, and last `extra` if the calendar offers it."""
    if extra in setting.calendar:
        names = [*names, extra]
    return list(dict.fromkeys(names))


@cache
def source_of(name: str) -> str:
    return name.partition("(")[0].strip().lower()


def as_matrix(x: Table) -> Array:
    """The variables side by side: (steps, variables)."""
    return np.column_stack(list(x.values()))


def anchored(x: Table) -> tuple[dict[str, Array], Array]:
    """Split off the first load variable, and measure the other load variables from it.

    A model of the change from that anchor follows a new level of load as soon as it is seen.
    """
    loads = [name for name in x if source_of(name) == "load"]
    if not loads:
        raise ValueError("a model of changes needs a load variable to measure them from")
    anchor = x[loads[0]]
    changes = {name: x[name] - anchor if name in loads else x[name] for name in x}
    del changes[loads[0]]
    return changes, anchor


def unit_of(load: Array) -> float:
    """The largest size of the load, or 1 if it is all zero."""
    largest = float(np.abs(load).max())
    return largest if largest > 0 else 1.0


def _is_monthly(setting: Setting) -> bool:
    return setting.step_seconds > 27 * DAY


def _complete(setting: Setting, names: list[str]) -> list[str]:
    """Put the two natural lags first and the day or month last; leave out what is absent."""
    lags = [f"load(lag={setting.short_lag})", f"load(lag={setting.seasonal_lag})"]
    every = [*lags, *names, "month" if _is_monthly(setting) else "weekday"]
    known = {"load", *setting.calendar, *setting.weather, *setting.covariates}
    return [name for name in dict.fromkeys(every) if source_of(name) in known]
