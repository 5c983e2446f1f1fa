"""hplug's own tasks. Each expert is named with its parameters, so no default can move it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pandas as pd

from hplug_bench.board.freezing import ROW_KEYS
from hplug_bench.board.task import Kind, Task
from hplug_core import Study

HELD_OUT = 28
_GAM = {"use": "gam", "knots": 5, "change": False, "blend_hours": 0.0}
GENERATORS: dict[str, dict[str, Any]] = {
    "gam": _GAM | {"terms": "paper", "knots": 10},
    "rich-gam": _GAM | {"terms": "rich", "blend_hours": 0.7},
    "weather-only": _GAM | {"terms": "none", "splines": ["temperature"], "factors": ["weekday"]},
    "calendar-only": _GAM | {"terms": "none", "splines": ["year_position"], "factors": ["weekday"]},
    "like-days": {"use": "like-days", "half_life_days": 5},
    "boosting": {"use": "boosting", "trees": 60, "leaves": 16, "rate": 0.25, "most_rows": 9000},
    "ar": {"use": "ar", "lags": ["1d", "7d"]},
    "ar-weeks": {"use": "ar", "lags": ["7d", "14d"]},
    "yesterday": {"use": "seasonal-naive", "lag": "1d"},
    "last-week": {"use": "seasonal-naive", "lag": "7d"},
    "fortnight-ago": {"use": "seasonal-naive", "lag": "14d"},
}


@attrs.frozen(kw_only=True)
class Venue:
    """A data set with periods and experts. Called with the set's folder, it gives the study."""

    data_set: str
    train: tuple[str, str]
    evaluate: tuple[str, str]
    by: tuple[str, ...]
    """The meters' attributes that make the hierarchy."""
    experts: tuple[str, ...]
    delay: str = "24h"
    files: Mapping[str, str] = {"weather": "weather.parquet"}
    place: Mapping[str, str] = {"country": "US"}
    schedule: Mapping[str, Any] | None = None
    method: Mapping[str, str] = {}

    def __call__(self, folder: Path) -> Study:
        files = {"load": "load.parquet", **self.files}
        tables = {key: self._in_use(folder / name) for key, name in files.items()}
        return Study(
            data={"meters": str(folder / "meters.csv"), **tables, **self.place},
            periods={"train": self.train, "evaluate": self.evaluate, "delay": self.delay},
            schedule=self.schedule,
            segmentation=[{"use": "qualitative", "by": [name]} for name in self.by],
            # The screen would take a change of regime away from the rules.
            cleaning={"screen": False},
            features=[GENERATORS[name] for name in self.experts],
            aggregator="none",
            method={"refit": "0d", "stations": "mean", **self.method},
        )

    def _in_use(self, path: Path) -> pd.DataFrame:
        """Without the other years, which every entry would spend half of its time reading."""
        table = pd.read_parquet(path)
        clock = next((table[name] for name in ("ds", "timestamp") if name in table), table.index)
        times = pd.DatetimeIndex(clock).tz_localize(None)
        margin = pd.Timedelta(days=3)
        first, last = pd.Timestamp(self.train[0]) - margin, pd.Timestamp(self.evaluate[1]) + margin
        return table[(times >= first) & (times <= last)]

    def named(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table of experts, with the generators' columns under their names here."""
        columns = table.columns.drop(ROW_KEYS)
        return table.rename(columns=dict(zip(columns, self.experts, strict=False)))

    def task(self, summary: str, kind: Kind = "rule", edit: Any = None, quick: bool = True) -> Task:
        return Task(
            self,
            summary,
            kind=kind,
            data_set=self.data_set,
            held_out=HELD_OUT,
            quick=quick,
            edit=lambda table: edit(self.named(table)) if edit else self.named(table),
        )


PAPER = Venue(
    data_set="gefcom2012",
    train=("2006-03-23", "2007-04-19"),
    evaluate=("2007-05-01", "2007-07-30"),
    by=("meter",),
    experts=("gam",),
    method={"features": "all-nodes", "warm_start": "0d"},
)
NEW_ENGLAND = Venue(
    data_set="isone",
    train=("2015-04-04", "2016-04-30"),
    evaluate=("2016-05-02", "2016-07-31"),
    by=("region",),
    experts=(
        *("gam", "rich-gam", "boosting", "like-days", "weather-only", "calendar-only"),
        *("ar", "yesterday", "last-week", "fortnight-ago"),
    ),
)
REGIME = Venue(
    data_set="fev-gfc12",
    train=("2006-11-25", "2007-12-22"),
    evaluate=("2007-12-24", "2008-03-23"),
    by=("region",),
    experts=("gam", "weather-only", "like-days", "ar", "yesterday"),
)
OPERATOR = Venue(
    data_set="eia-west",
    train=("2018-05-04", "2019-05-31"),
    evaluate=("2019-06-03", "2019-09-01"),
    by=("meter",),
    experts=("like-days", "ar", "last-week"),
    files={"forecasts": "operator.parquet"},
    place={"timezone": "America/Los_Angeles", "country": "US"},
    schedule={"issue": "09:00", "days_ahead": 1},
)
LONG_DELAY = Venue(
    data_set="fev-gfc14",
    train=("2013-01-01", "2014-02-23"),
    evaluate=("2014-03-03", "2014-08-31"),
    by=("meter",),
    experts=("rich-gam", "weather-only", "calendar-only", "ar-weeks", "last-week"),
    delay="7d",
)
SHORT_DELAY = attrs.evolve(
    LONG_DELAY,
    experts=("weather-only", "calendar-only", "ar", "yesterday", "last-week"),
    delay="1h",
)
BUILDINGS = Venue(
    data_set="cambridge",
    train=("2009-04-20", "2010-04-30"),
    evaluate=("2010-05-02", "2010-07-31"),
    by=("size", "meter"),
    experts=("like-days", "ar", "last-week"),
    place={"timezone": "Europe/London", "country": "GB"},
)


def with_faults(table: pd.DataFrame) -> pd.DataFrame:
    """Add simulated faults: good experts that are biased, noisy, late or now and then zero."""
    hours = (table["ds"] - table["ds"].min()) // pd.Timedelta(hours=1)
    # By hour, so that a shorter run has the same noise.
    noise = np.random.default_rng(0).normal(size=hours.max() + 1)[hours]
    late = table.groupby("unique_id")["like-days"].shift(3).fillna(table["like-days"])
    faults = {
        "too-high": 1.15 * table["rich-gam"],
        "too-low": 0.7 * table["gam"],
        "noisy": table["boosting"] * (1 + 0.2 * noise),
        "late": late,
        "drops-out": table["rich-gam"].where(hours % 211 >= 6, 0.0),
    }
    return table.assign(**faults)


def with_sleepers(table: pd.DataFrame) -> pd.DataFrame:
    """Simulate experts that arrive, leave, or work only at some times."""
    times = table["ds"]
    awake = {
        "rich-gam": times >= "2016-05-16",
        "gam": times < "2016-05-23",
        "boosting": times.dt.weekday < 5,
        "like-days": times.dt.hour.between(7, 21),
        "weather-only": times.dt.dayofyear % 3 > 0,
    }
    kept = table[[*ROW_KEYS, "ar", "last-week"]]
    return kept.assign(**{name: table[name].where(when) for name, when in awake.items()})


def with_operators_total(table: pd.DataFrame) -> pd.DataFrame:
    """No operator forecasts the total, so theirs are summed where all are there."""
    is_total = table["unique_id"] == "total"
    parts = table["operator"].mask(is_total, 0.0)
    rows = [table["issued"], table["ds"]]
    sums = parts.groupby(rows).transform("sum").mask(parts.isna().groupby(rows).transform("any"))
    return table.assign(operator=parts.mask(is_total, sums))


def only_boosting(table: pd.DataFrame) -> pd.DataFrame:
    """Trees for each node do not add up, so a reconciler has work to do."""
    return table[[*ROW_KEYS, "boosting"]]


def only_good(table: pd.DataFrame) -> pd.DataFrame:
    return table[[*ROW_KEYS, "rich-gam", "boosting", "like-days"]]


TASKS = {
    "paper": PAPER.task("The paper's setting: every node's GAM as features, and no refits"),
    "many-experts": NEW_ENGLAND.task(
        "15 diverse experts, five of them with simulated faults", edit=with_faults
    ),
    "sleeping": NEW_ENGLAND.task(
        "Seven experts, of which five arrive, leave or sleep (simulated)", edit=with_sleepers
    ),
    "regime": REGIME.task("One of 11 zones more than doubles its load in January 2008"),
    "operator": OPERATOR.task(
        "Operators' own forecasts and three models, at 09:00 for the next day",
        edit=with_operators_total,
    ),
    "long-delay": LONG_DELAY.task("One series, whose load is known a week late"),
    "short-delay": SHORT_DELAY.task("One series, whose load is known an hour later"),
    "wide": BUILDINGS.task("78 buildings in three groups, with three experts each", quick=False),
    "reconcile-zones": NEW_ENGLAND.task(
        "Boosted trees for eight zones and their total", "reconciler", only_boosting
    ),
    "reconcile-wide": BUILDINGS.task(
        "The mean of the experts of 78 buildings", "reconciler", quick=False
    ),
    "quantiles": NEW_ENGLAND.task(
        "The deciles around three good experts, from spring into summer", "quantiles", only_good
    ),
    "quantiles-regime": REGIME.task(
        "The deciles through a change of regime", "quantiles", quick=False
    ),
}
