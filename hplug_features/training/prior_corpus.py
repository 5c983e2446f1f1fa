"""The corpus as arrays on the local clock, one set for each publisher."""

import attrs
import holidays
import numpy as np
import pandas as pd

from hplug_bench import CorpusSeries
from hplug_core import Array

HELD_OUT_EVERY = 8
"""Of each publisher's series, every eighth is kept out of training."""
_WORKED_HOLIDAYS = ("Columbus", "Veterans", "Martin Luther King", "Washington")
"""Most Americans work on these, unlike most people on their holidays elsewhere."""


@attrs.frozen(eq=False)
class Family:
    """Series that share a calendar. Hours are counted from midnight on `first_date`."""

    first_date: int
    """In days since 1970."""
    load: Array  # (series, hours), each with a mean of 1; NaN for a gap
    temperature: Array | None  # (series, hours), in Celsius
    radiation: Array | None  # (hours,), with a peak near 1
    holiday: np.ndarray  # (days,)
    worked_holiday: np.ndarray  # (days,)


def families(corpus: list[CorpusSeries], held_out: bool) -> dict[str, Family]:
    """Either the series that are trained on, or the others."""
    by_publisher: dict[str, list[CorpusSeries]] = {}
    for series in corpus:
        by_publisher.setdefault(series.name.partition("/")[0], []).append(series)
    return {
        name: _family(
            [one for place, one in enumerate(series) if (place % HELD_OUT_EVERY == 3) == held_out]
        )
        for name, series in by_publisher.items()
    }


def _family(members: list[CorpusSeries]) -> Family:
    load = pd.DataFrame({one.name: _on_local_clock(one.load, one) for one in members})
    days = pd.date_range(load.index[0].ceil("D"), load.index[-1].floor("D"), inclusive="left")
    hours = pd.date_range(days[0], periods=24 * len(days), freq="h")

    def weather(column: str) -> Array | None:
        if members[0].weather is None or column not in members[0].weather:
            return None
        table = pd.DataFrame(
            {one.name: _on_local_clock(one.weather[column], one) for one in members}
        )
        table = table.reindex(hours)
        table = table.where(table.notna(), table.mean(axis=1), axis=0)
        return table.interpolate(limit_direction="both").to_numpy(float).T.copy()

    country = members[0].country
    named = holidays.country_holidays(country, "ENG" if country == "GB" else None)
    names = [named.get(day, "") for day in days]
    radiation = weather("radiation")
    return Family(
        first_date=(days[0] - pd.Timestamp(0)).days,
        load=(load / load.mean()).reindex(hours).to_numpy(float).T.copy(),
        temperature=weather("temperature"),
        radiation=None if radiation is None else radiation[0] / np.quantile(radiation[0], 0.995),
        holiday=np.array([bool(name) for name in names]),
        worked_holiday=np.array([any(word in name for word in _WORKED_HOLIDAYS) for name in names]),
    )


def _on_local_clock(values: pd.Series, series: CorpusSeries) -> pd.Series:
    if series.timezone is None:
        return values
    local = values.tz_convert(series.timezone).tz_localize(None)
    return local[~local.index.duplicated()]
