"""Simulated forecasts of the simulated weather."""

import numpy as np
import pandas as pd

HOURS = 49
"""From a run at midnight to the end of the next day, on the night that the clocks go back too."""
ERRORS = {"temperature": 1.2, "humidity": 6.0, "visibility": 3.0}
"""The standard deviation of each error a day ahead. It grows with the root of the lead."""


def simulate_runs(weather: pd.DataFrame, seed: int) -> pd.DataFrame:
    """A run each midnight. Its error is a random walk from there, which all regions share."""
    random = np.random.default_rng([seed, 2])
    times = pd.DatetimeIndex(weather["timestamp"].unique())
    starts = times[times.hour == 0]
    leads = np.arange(HOURS + 1)
    runs = pd.DataFrame({"issued": starts.repeat(len(leads))})
    runs["timestamp"] = runs["issued"] + pd.to_timedelta(np.tile(leads, len(starts)), unit="h")
    for name, size in ERRORS.items():
        steps = random.normal(0, size / np.sqrt(24), (len(starts), len(leads)))
        runs[f"{name} error"] = steps.cumsum(axis=1).ravel()
    runs = runs.merge(weather, on="timestamp")
    for name in ERRORS:
        runs[name] = (runs[name] + runs.pop(f"{name} error")).round(1)
    return runs.assign(
        humidity=runs["humidity"].clip(0, 100), visibility=runs["visibility"].clip(0)
    )
