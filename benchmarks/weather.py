"""What providers and members gain, on nyiso2016's load with simulated forecasts of its weather.

usage: weather.py [FOLDER OF THE DATA SET]
"""

import logging
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from hplug_core import Study, backtest

SHARED = Path(__file__).parents[2] / "shared/data/nyiso2016"
FOLDER = Path(sys.argv[1]) if len(sys.argv) > 1 else SHARED
HOURS, MEMBERS = 50, 10
RANDOM = np.random.default_rng(0)

observed = pd.read_parquet(FOLDER / "weather.parquet")
if "timestamp" in observed:
    observed = observed.set_index("timestamp")
observed = observed["temperature"].groupby(level=0).mean().resample("h").mean().interpolate()
starts = np.flatnonzero(observed.index.hour[:-HOURS] == 0)
places = starts[:, None] + np.arange(HOURS)


def walk(size: float | np.ndarray) -> np.ndarray:
    """Each run's error: a random walk with this standard deviation a day ahead."""
    return size * RANDOM.normal(0, 24**-0.5, places.shape).cumsum(axis=1)


def runs(errors: np.ndarray, **labels: object) -> pd.DataFrame:
    table = {
        "timestamp": observed.index[places.ravel()],
        "issued": observed.index[starts.repeat(HOURS)],
        "temperature": (observed.to_numpy()[places] + errors).ravel(),
    }
    return pd.DataFrame(table | labels)


def report(label: str, table: pd.DataFrame) -> None:
    """Of tomorrow's total."""
    keys = {"data.weather_forecasts": table, "segmentation": []}
    rows = backtest(Study.from_file(FOLDER / "scheduled.toml", keys), workers=1).forecasts
    rows = rows[(rows["unique_id"] == "total") & (rows["ds"].dt.date > rows["issued"].dt.date)]
    rows = rows.dropna(subset="y")
    y, low, high = rows["y"], rows["forecast-lo-90"], rows["forecast-hi-90"]
    score = high - low + 20 * (y - y.clip(low, high)).abs()
    rmse = np.sqrt(((y - rows["forecast"]) ** 2).mean())
    print(f"{label:20}{rmse:8.0f}{score.mean():8.0f}{y.between(low, high).mean():8.1%}", flush=True)


def averaged(table: pd.DataFrame) -> pd.DataFrame:
    return table.groupby(["timestamp", "issued"], as_index=False)["temperature"].mean()


logging.disable(logging.WARNING)
print(f"{'':20}{'RMSE':>8}{'score':>8}{'covered':>8}")
good, poor = runs(walk(1), provider="good"), runs(walk(3), provider="poor")
skipped = observed.index[starts[RANDOM.random(len(starts)) < 0.1]]
providers = pd.concat([good[~good["issued"].isin(skipped)], poor])
report("providers' mean", averaged(providers))
report("providers", providers)

sizes = np.where(RANDOM.random((len(starts), 1)) < 0.25, 3.5, 0.7)
common = walk(sizes)
ensemble = pd.concat([runs(common + walk(sizes), member=member) for member in range(MEMBERS)])
report("members' mean", averaged(ensemble))
report("members", ensemble)
