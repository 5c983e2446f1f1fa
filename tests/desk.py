"""One running state of a simulated town, for the tests of decisions."""

import functools
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import town
from hplug_core import Forecaster
from town import at

WEATHER = town.weather()
PRICE = pd.DataFrame(
    {"price": np.random.default_rng(3).uniform(20, 60, len(town.TIMES))}, town.TIMES
)
HOLIDAYS = ["2021-09-15", "2021-09-28", "2021-10-07", "2021-10-21"]
IS_HOLIDAY = town.TIMES.strftime("%Y-%m-%d").isin(HOLIDAYS)
# Each meter gains 1 for each degree colder, and loses 0.1 for each unit of price, 5 on holidays.
LOAD = town.load(4).sub(0.1 * (PRICE["price"] - 40) + 5 * IS_HOLIDAY, axis=0)
NOW = at("2021-10-20 09:00")
FILES = {"weather": WEATHER, "covariates": PRICE}
NORTH, SOUTH = "region=north", "region=south"


def study(load=LOAD, **tables):
    data = {"load": load, "covariates": PRICE, "known_ahead": ["price"]}
    data["holidays"] = pd.DataFrame({"date": HOLIDAYS})
    return town.study(data, **{"features": Known(("temperature", "price", "holiday"))} | tables)


class Known(town.Linear):
    """The true form of the load: a daily wave, and a slope for each of its inputs."""

    def variables(self, setting):
        return ["slot", *self.inputs]

    def fit(self, x, y):
        return super().fit(waved(x), y)

    def predict(self, fitted, x):
        return super().predict(fitted, waved(x))


def waved(x):
    return x | {"slot": np.sin(2 * np.pi * x["slot"] / 24)}


@functools.cache
def fitted():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "state"
        Forecaster.fit(study(town.before(LOAD, NOW)), record=False).save(path)
        return path.read_bytes()


def new_state(folder):
    path = folder / "load.hplug"
    path.write_bytes(fitted())
    return path


def morning(path, day, load=LOAD, **files):
    """Learn up to 09:00 on this day of October, and issue."""
    with Forecaster.editing(path) as forecaster:
        first = forecaster.last_observation + pd.Timedelta(hours=1)
        update = forecaster.update(town.between(load, first, at(f"2021-10-{day} 09:00")), **FILES)
    return update, forecaster.issue(**FILES | files)


def wide(table, column="forecast"):
    return table.pivot(index="ds", columns="unique_id", values=column)


def assert_adds_up(nodes):
    np.testing.assert_allclose(nodes["total"], nodes[NORTH] + nodes[SOUTH])
