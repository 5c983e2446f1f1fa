"""Simulated meters with every kind of fault, as Parquet files for a cluster to read."""

import datetime as dt
from functools import cache

import numpy as np
import pandas as pd

from hplug_core import Study, simulate

ZONE = "Europe/London"
PERIODS = {"train": ("2009-09-28", "2009-10-22"), "evaluate": ("2009-10-24", "2009-11-03")}
PARTITION = 8
BY_REGION = {"use": "qualitative", "by": "region"}


@cache
def _simulated():
    return simulate(20, seed=2, days=37, start=dt.date(2009, 9, 28))


def load():
    """Hourly, with gaps, a spike, a meter that falls silent and one that is first heard late."""
    frame = _simulated().load.astype(float).resample("h").sum()
    names = frame.columns
    frame.loc["2009-10-22 21:00":"2009-10-23 04:00", names[0]] = np.nan
    frame.loc["2009-10-03":"2009-10-05", names[9]] = np.nan
    frame.loc["2009-10-27 12:00", names[10]] = 99999
    frame.loc["2009-10-25":, names[17]] = np.nan
    frame.loc[:"2009-10-26", names[12]] = np.nan
    return frame.rename_axis("timestamp")


def meters():
    regions = sorted(set(_simulated().weather["region"]))[:3]
    table = _simulated().meters[["meter"]].assign(joined="", left="")
    table.loc[3, "left"], table.loc[15, "joined"] = "2009-10-29", "2009-10-12"
    return table.assign(region=[regions[i % 3] for i in range(len(table))])


def by_meter(folder, frame=None):
    """Wide files whose meters do not fall in with the partitions."""
    frame = load() if frame is None else frame
    folder.mkdir(exist_ok=True)
    for first in range(0, frame.shape[1], 7):
        frame.iloc[:, first : first + 7].to_parquet(folder / f"{first}.parquet")
    return str(folder)


def by_week(folder):
    """Long files, each with all meters, which repeat a few rows of the one before."""
    rows = load().melt(ignore_index=False, var_name="meter", value_name="kwh").dropna().sort_index()
    folder.mkdir(exist_ok=True)
    for first in range(0, len(rows), 3300):
        rows.iloc[first : first + 3305].reset_index().to_parquet(folder / f"{first:05}.parquet")
    return str(folder)


def study(source, data=None, **tables):
    defaults = {
        "load": source,
        "meters": meters(),
        "weather": _simulated().weather,
        "timezone": ZONE,
    }
    tables.setdefault("segmentation", [BY_REGION, {"use": "nmf", "clusters": 2, "rank": 3}])
    tables.setdefault("cleaning", {"retire": "3d"})
    defaults |= {"country": "GB", "active": ["joined", "left"]} | (data or {})
    return Study(data=defaults, periods=PERIODS, **tables)


def assert_alike(remote, local, tolerance=0):
    """In all that a backtest writes."""
    pd.testing.assert_frame_equal(remote.segments, local.segments)
    pd.testing.assert_frame_equal(remote.flagged, local.flagged)
    pd.testing.assert_frame_equal(remote.nodes, local.nodes)
    for name in ("forecasts", "scores", "interval_scores"):
        tables = getattr(remote, name), getattr(local, name)
        pd.testing.assert_frame_equal(*tables, rtol=tolerance, atol=tolerance)
    assert remote.cleaning == local.cleaning
