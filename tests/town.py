"""A simulated hourly town, small enough to run many times. Its clocks go back on 31 October."""

import attrs
import numpy as np
import pandas as pd

from hplug_core import Study

ZONE = "Europe/London"
TIMES = pd.date_range("2021-09-06", "2021-11-28 23:00", freq="h", tz=ZONE, name="timestamp")
PERIODS = {"train": ["2021-09-06", "2021-10-17"], "evaluate": ["2021-10-27", "2021-11-14"]}
DAILY = {"issue": "09:00", "days_ahead": 1}
FINAL = ["forecast", "forecast-lo-90", "forecast-hi-90"]
USUAL = ("load", "load(lag=7d)", "load(mean=1d)", "temperature", "temperature(smooth=6h)")
WEEKLY = {"refit": "7d", "warm_start": "7d"}
ONE_PENALTY = {
    "aggregator": {"use": "pooled-mix", "penalty": 16},
    "method": WEEKLY | {"features": "own-history", "follow_shifts": True, "stations": "best"},
    "reconciler": {"use": "wls", "weights": "auto", "nonnegative": "auto"},
}
"""The default recipe's stages. Calibration would run the rule three times, and nearly double the
time of every test."""


@attrs.frozen
class Linear:
    inputs: tuple[str, ...] = USUAL

    def variables(self, setting):
        return list(self.inputs)

    def fit(self, x, y):
        return {"beta": np.linalg.lstsq(np.column_stack([y * 0 + 1, *x.values()]), y)[0]}

    def predict(self, fitted, x):
        first, *rest = fitted["beta"]
        return first + sum(b * column for b, column in zip(rest, x.values(), strict=True))


class Echo(Linear):
    """Forecasts its one variable, which shows it in the benchmark."""

    def predict(self, fitted, x):
        return x[self.inputs[0]]


def at(text):
    return pd.Timestamp(text, tz=ZONE)


def _wandering(rng, memory, columns=1):
    noise = pd.DataFrame(rng.normal(size=(len(TIMES), columns))).ewm(halflife=memory).mean()
    return (noise / noise.iloc[200:].std()).clip(-3, 3).to_numpy()


def weather():
    warmth = 10 + 3 * _wandering(np.random.default_rng(1), 24)[:, 0]
    return pd.DataFrame({"temperature": warmth - 2 * np.cos(TIMES.hour / 24 * 2 * np.pi)}, TIMES)


def load(meters=4):
    rng, hour = np.random.default_rng(0), TIMES.hour.to_numpy()[:, None]
    shape = 3 + np.sin(2 * np.pi * (hour / 24 + np.arange(meters) % 2 / 2))
    values = shape + 0.1 * (15 - weather().to_numpy()) + 0.15 * _wandering(rng, 6, meters)
    return pd.DataFrame(10 * values, TIMES, [f"m{i}" for i in range(meters)])


def meters(count=4, **columns):
    regions = ["north" if i < count / 2 else "south" for i in range(count)]
    return pd.DataFrame({"meter": [f"m{i}" for i in range(count)], "region": regions, **columns})


def runs(hours=(0, 12), days=3, every=1):
    """Forecasts of the weather, each wrong in its own way."""
    rng, truth, parts = np.random.default_rng(2), weather()["temperature"], []
    for first in np.flatnonzero(TIMES.hour.isin(hours)):
        own = truth.iloc[first : first + 24 * days : every] + rng.normal()
        parts.append(own.to_frame().assign(issued=TIMES[first]))
    return pd.concat(parts).reset_index()


def study(data=None, periods=None, **tables):
    """Under `ONE_PENALTY`, unless a part of it is given. `aggregator=None` calibrates as usual."""
    defaults = {
        "schedule": DAILY,
        "features": Linear(),
        "segmentation": {"use": "qualitative", "by": "region"},
        "method": WEEKLY,
    }
    if ONE_PENALTY.keys().isdisjoint(tables):
        defaults |= ONE_PENALTY
    own = {"load": load(), "meters": meters(), "weather": weather(), "timezone": ZONE}
    return Study(data=own | (data or {}), periods=PERIODS | (periods or {}), **defaults | tables)


def before(frame, time):
    return frame[frame.index < time]


def between(frame, first, stop):
    return frame[(frame.index >= first) & (frame.index < stop)]


def error(result, node="total", first=None, last=None):
    errors = (result.wide("forecast") - result.wide("y"))[node].iloc[result.warm_up :]
    return (errors[first:last] ** 2).mean()


def assert_same(actual, expected, tolerance=1e-9):
    keys = [key for key in ("unique_id", "ds", "issued", "cutoff") if key in expected]
    assert len(expected)
    assert actual[keys].values.tolist() == expected[keys].values.tolist()
    np.testing.assert_allclose(actual[FINAL], expected[FINAL], rtol=tolerance, atol=tolerance)


def told(notices, *words):
    return any(all(word in notice for word in words) for notice in notices)


SEEN = []


@attrs.frozen
class LastDay:
    """Repeats the last day, moved by the change in temperature."""

    context: int = 100
    broken: bool = False

    def variables(self, setting):
        return ["temperature", "weekday"]

    def forecast(self, history, horizon):
        SEEN.append(history)
        again = np.arange(horizon) % 24 - 24
        warmer = history.future["temperature"] - history.past["temperature"][:, again]
        return (history.load[:, again] * (1 - warmer / 35))[:, self.broken :]
