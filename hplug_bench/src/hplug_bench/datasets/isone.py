"""The eight load zones of ISO New England, on a clock that never changes."""

import pandas as pd

from hplug_bench.datasets.downloads import Originals
from hplug_bench.datasets.tables import (
    DataSet,
    Tables,
    celsius,
    hour_starts,
    load_table,
    long_table,
)

ZONES = ["ME", "NH", "VT", "RI", "SEMASS", "WCMASS", "NEMASSBOST", "CT"]


def read_until_2016(originals: Originals) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The zones' load in MW, and their temperature in Fahrenheit.

    Connecticut has no file. Its load is what the others leave, and its weather is the system's.
    """
    system = _read_csv(originals, "ISONE CA")
    zones = {zone: _read_csv(originals, zone) for zone in ZONES if zone != "CT"}
    load = pd.DataFrame({zone: rows["Demand"] for zone, rows in zones.items()})
    load["CT"] = system["Demand"] - load.sum(axis=1)
    fahrenheit = pd.DataFrame({zone: rows["DB"] for zone, rows in zones.items()})
    fahrenheit.insert(0, "CT", system["DB"])
    return _even_out_clock_changes(load), fahrenheit


def _read_csv(originals: Originals, name: str) -> pd.DataFrame:
    """The files have no years. They start in January 2013."""
    rows = pd.read_csv(originals.at(f"{name}.csv"))
    rows["year"] = 2013 + (rows["month"].diff() < 0).cumsum()
    days = pd.to_datetime(rows[["year", "month", "day"]])
    return rows.set_axis(hour_starts(days, rows["hour"]))


def _even_out_clock_changes(load: pd.DataFrame) -> pd.DataFrame:
    """Before 2016, spring's missing hour is a row of zeros, and autumn's two hours are one row.

    In autumn 2016 the zones' files and the system's disagree on that hour, which would leave
    Connecticut over a third too low. Like the zeros, it becomes the mean of its neighbours.
    """
    load = load.copy()
    load.loc[pd.Timestamp("2016-11-06 01:00"), "CT"] = float("nan")
    load.loc[pd.to_datetime(["2013-11-03 01:00", "2014-11-02 01:00", "2015-11-01 01:00"])] /= 2
    return load.where(load != 0).interpolate()


def _isone(originals: Originals) -> Tables:
    load, fahrenheit = read_until_2016(originals)
    workbook = originals.at("inst/extdata/smd/2017_smd_hourly.xls")
    sheets = pd.read_excel(workbook, sheet_name=[*ZONES, "ISO NE CA"], engine="calamine")
    for name, rows in sheets.items():
        sheets[name] = rows.set_axis(hour_starts(rows["Date"], rows["Hour"]))
    load_2017 = pd.DataFrame({zone: sheets[zone]["DEMAND"] for zone in ZONES})
    fahrenheit_2017 = pd.DataFrame({zone: sheets[zone]["DryBulb"] for zone in ZONES})
    fahrenheit_2017["CT"] = sheets["ISO NE CA"]["DryBulb"]
    temperature = celsius(pd.concat([fahrenheit, fahrenheit_2017]))
    states = ["MA" if "MASS" in zone else zone for zone in ZONES]
    return {
        "load.parquet": load_table(pd.concat([load, load_2017])),
        "meters.csv": pd.DataFrame({"meter": ZONES, "region": ZONES, "state": states}),
        "weather.parquet": long_table(temperature, "region", "temperature"),
    }


ISONE = DataSet(
    name="isone",
    summary="8 zones of New England, as in GEFCom2017",
    publisher="ISO New England",
    credit=(
        "ISO New England, through the GitHub repositories "
        "wangyiderek/PLF_ModelingConditionalResidual and camroach87/gefcom2017data"
    ),
    terms="ISO New England's public data",
    make=_isone,
)
