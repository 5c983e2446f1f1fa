"""A state of the simulated town that is run morning by morning, and what it leaves on record."""

import functools
import shutil
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

import attrs
import pandas as pd

import town
from hplug_core import Forecaster

LOAD, WEATHER = town.load(), town.weather()
FITTED = "2021-10-26"
DAY = pd.DateOffset(days=1)


def study(data=None, **tables):
    """With a plain rule, which makes each day quick."""
    quick = {"aggregator": "none", "method": {"refit": "0d", "follow_shifts": False}}
    periods = {"train": ["2021-09-27", "2021-10-17"], "evaluate": ["2021-10-19", FITTED]}
    return town.study(data, periods, **quick | {"cleaning": {"revise": "3d"}} | tables)


def morning(day):
    """Day 1 is the first after the fit. The clocks go back before day 5."""
    return town.at(f"{FITTED} 09:00") + day * DAY


def readings(day, first=None):
    return town.between(LOAD, morning((first or day) - 1), morning(day))


@functools.cache
def _fitted():
    folder = tempfile.TemporaryDirectory()
    Forecaster.fit(study(), until=FITTED).save(Path(folder.name) / "town.hplug")
    return folder


@attrs.frozen
class Desk:
    """A state file, and the jobs that a scheduler runs on it."""

    state: Path

    @classmethod
    def fitted(cls, folder):
        shutil.copytree(_fitted().name, folder, dirs_exist_ok=True)
        return cls(folder / "town.hplug")

    @property
    def ledger(self):
        return Path(f"{self.state}.ledger")

    def open(self, **options):
        return Forecaster.load(self.state, **options)

    def update(self, load, weather=WEATHER, record=True, **arguments):
        with Forecaster.editing(self.state, record=record) as forecaster:
            return forecaster.update(load, weather, **arguments)

    def run(self, days, expected=WEATHER):
        """Each morning's forecast, by its day."""
        issued = {}
        for day in days:
            with Forecaster.editing(self.state) as forecaster:
                forecaster.update(readings(day), WEATHER)
            issued[day] = forecaster.forecast(expected)
        return issued

    def query(self, text):
        with closing(sqlite3.connect(self.ledger / "ledger.sqlite")) as connection:
            return pd.read_sql(text, connection)
