"""Buildings of the University of Cambridge, from its Estates building energy archive."""

import re
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from hplug_bench.datasets.downloads import Originals, manifest
from hplug_bench.datasets.tables import HOUR, DataSet, Tables, load_table

BUILDINGS = (
    *(0, 1, 2, 3, 4, 5, 6, 8, 9, 11, 12, 13, 14, 16, 18, 19, 22, 23, 24, 25, 26, 27, 28, 29, 31),
    *(33, 34, 35, 37, 38, 40, 41, 44, 45, 46, 47, 48, 51, 56, 62, 63, 65, 68, 69, 72, 74, 75, 76),
    *(77, 78, 79, 80, 81, 82, 83, 84, 85, 86, 87, 88, 89, 90, 93, 95, 96, 97, 98, 101, 102, 106),
    *(107, 110, 111, 112, 113, 114, 119, 120),
)
SIZES = ["small", "medium", "large"]

_LOAD_FILE = "building_data/processed_data/UCam_Building_{building}/electricity/{year}.csv"
_WEATHER_FILE = "aux_data/MetOffice Weather Data/processed_data/bedford/{year}.csv"
_WEATHER_COLUMNS = {
    "air_temperature [degC]": "temperature",
    "rltv_hum [%]": "humidity",
    "glbl_irad_amt [W/m2]": "radiation",
}


def years_by_building() -> dict[str, list[int]]:
    """The years of each building that the manifest pins."""
    pattern = _LOAD_FILE.format(building=r"(b\d+)", year=r"(\d+)")
    years: dict[str, list[int]] = {}
    for path in manifest():
        if match := re.fullmatch(pattern, path):
            years.setdefault(match[1], []).append(int(match[2]))
    return years


def read_building(originals: Originals, building: str, years: Iterable[int]) -> pd.Series:
    """The load in kWh. The archive writes a gap as zero."""
    files = [originals.at(_LOAD_FILE.format(building=building, year=year)) for year in years]
    load = _read_years(files)["equipment load [kWh]"]
    return load.where(load != 0)


def read_weather(originals: Originals, years: Iterable[int]) -> pd.DataFrame:
    """The temperature, humidity and radiation at Bedford."""
    files = [originals.at(_WEATHER_FILE.format(year=year)) for year in years]
    return _read_years(files).rename(columns=_WEATHER_COLUMNS)


def _read_years(files: list[Path]) -> pd.DataFrame:
    rows = pd.concat([pd.read_csv(file) for file in files])
    times = pd.to_datetime(rows.pop("datetime"), format="%Y-%m-%d %H:%M:%S", utc=True)
    return rows.set_axis(pd.DatetimeIndex(times, name="timestamp").as_unit("us")).sort_index()


def _cambridge(originals: Originals) -> Tables:
    names, years = [f"b{number}" for number in BUILDINGS], [2009, 2010]
    load = pd.DataFrame({name: read_building(originals, name, years) for name in names})
    load = load.loc["2009-04-19":"2010-08-01"]
    weather = read_weather(originals, years).loc[load.index[0] : load.index[-1] + HOUR]
    areas = pd.read_csv(originals.at("building_data/processed_data/building_floor_roof_areas.csv"))
    areas = areas.set_index("Building ID").loc[names]
    meters = {
        "meter": names,
        "size": pd.qcut(areas["GIA (m2)"], 3, labels=SIZES),
        "floors": areas["Number of floors"],
        "floor_area_m2": areas["GIA (m2)"],
    }
    return {
        "load.parquet": load_table(load),
        "meters.csv": pd.DataFrame(meters),
        "weather.parquet": weather[["temperature", "humidity"]].astype("float32").reset_index(),
    }


CAMBRIDGE = DataSet(
    name="cambridge",
    summary="78 university buildings, with gaps and clock changes",
    publisher="University of Cambridge",
    credit=(
        "Langtry and Choudhary (2024), Cambridge University Estates building energy archive; "
        "weather: Met Office MIDAS Open"
    ),
    terms="MIT",
    make=_cambridge,
)
