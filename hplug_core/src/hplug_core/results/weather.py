"""Which weather the forecasts that are scored had."""

import numpy as np
import pandas as pd

from hplug_core.conditions.intake import Intake
from hplug_core.conditions.stations import WEATHER
from hplug_core.protocols import Indices
from hplug_core.time.calendar import Calendar

_KINDS = {"holiday": "holiday", "bridge": "bridge day", "year_end": "year's end"}


def weather_sources(intake: Intake) -> dict[str, str]:
    """By column: "forecast", "past" (to the cutoff) or "observed" (in place of a forecast)."""
    kinds = dict.fromkeys(intake.past_only, "past") | dict.fromkeys(intake.weather_runs, "forecast")
    return {column: kinds.get(column, "observed") for column in intake.columns(WEATHER)}


def describe_days(calendar: Calendar, steps: Indices, weather: pd.DataFrame | None) -> pd.DataFrame:
    """The local days of these steps. The temperature is the mean of the stations."""
    first, stop = int(steps.min()), int(steps.max()) + 1
    kinds = pd.Series("", calendar.grid.times(first, stop).tz_localize(None).normalize())
    for name in reversed([name for name in _KINDS if name in calendar.names]):
        kinds[np.asarray(calendar.column(name, first, stop) > 0)] = _KINDS[name]
    days = kinds.groupby(level=0).first().to_frame("kind")
    if weather is None or "temperature" not in weather:
        return days
    temperature = weather["temperature"].groupby(level=0).mean()
    by_day = temperature.groupby(pd.DatetimeIndex(temperature.index).tz_localize(None).normalize())
    return days.assign(coldest=by_day.min(), warmest=by_day.max())
