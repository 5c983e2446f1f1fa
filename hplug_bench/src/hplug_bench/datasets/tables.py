"""The shapes that all the data sets share."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import attrs
import pandas as pd

from hplug_bench.datasets.downloads import Originals

Tables: TypeAlias = Mapping[str, pd.DataFrame]
"""A set's tables, by the names of their files."""

HOUR = pd.Timedelta(hours=1)


@attrs.frozen
class DataSet:
    """A public data set: what it holds, who published it, and the terms of its use."""

    name: str
    summary: str
    publisher: str
    credit: str
    """Whom to cite."""
    terms: str
    """The licence, as far as the publisher states one."""
    _make: Callable[[Originals], Tables] = attrs.field(repr=False)


def hour_starts(days: pd.Series, hours: pd.Series) -> pd.DatetimeIndex:
    """The start of each hour, where a day's hours are numbered from 1 to 24."""
    starts = days + pd.to_timedelta(hours - 1, unit="h")
    return pd.DatetimeIndex(starts, name="timestamp").as_unit("us")


def celsius(fahrenheit: pd.DataFrame) -> pd.DataFrame:
    return (fahrenheit - 32) / 1.8


def load_table(load: pd.DataFrame) -> pd.DataFrame:
    return load.astype("float32").rename_axis(index="timestamp", columns=None)


def long_table(wide: pd.DataFrame, series: str, value: str) -> pd.DataFrame:
    """From a column per series to a row per time and series, with no row for a gap."""
    stacked = wide.rename_axis(columns=series).stack(future_stack=True).dropna()
    return stacked.reset_index().rename(columns={0: value})


def day_before_at_eight(times: pd.Series) -> pd.Series:
    """When a day-ahead forecast is taken to be issued, where its publisher records no time."""
    clock = times.dt.tz_localize(None).dt.normalize() - pd.Timedelta(hours=16)
    issued: pd.Series = clock.dt.tz_localize(times.dt.tz).dt.as_unit("us")
    return issued
