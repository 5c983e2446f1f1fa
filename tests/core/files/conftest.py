import numpy as np
import pandas as pd
import pytest

from hplug_core.files import ReadOptions, read_load
from hplug_core.runtime.notices import collect_notices


@pytest.fixture
def notices():
    with collect_notices() as collected:
        yield collected


@pytest.fixture
def load(write):
    """Read a source, or the lines of a file, into a wide frame."""

    def load(source, **options):
        if isinstance(source, bytes) or (isinstance(source, str) and "\n" in source):
            source = write(source)
        return read_load(source, ReadOptions(**options)).to_frame()

    return load


@pytest.fixture
def wide():
    """Three days of three meters, with one gap, exactly as it should be read."""
    times = pd.date_range("2021-03-12", periods=72, freq="h", unit="us", name="timestamp")
    values = (np.random.default_rng(0).random((72, 3)) * [1, 30, 3000]).round(2)
    values[5, 1] = np.nan
    return pd.DataFrame(values, pd.DatetimeIndex(times, freq=None), ["007", "NA", "Zürich Süd"])


@pytest.fixture
def long(wide):
    return wide.reset_index().melt("timestamp", var_name="meter", value_name="kwh")


@pytest.fixture
def daily(long):
    times = long["timestamp"].dt
    rows = long.assign(date=times.strftime("%Y-%m-%d"), slot=times.strftime("%H:%M"))
    return rows.pivot(index=["meter", "date"], columns="slot", values="kwh").reset_index()
