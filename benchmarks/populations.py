"""Simulated half-hourly households in seven regions crossed with NMF(16), and studies of them."""

import datetime as dt
from pathlib import Path

import pandas as pd
from joblib import Parallel, delayed

from hplug_core import simulate

START, PART = dt.date(2009, 4, 20), 2500
PAPER = (
    '[[features]]\nuse = "gam"\n[aggregator]\nuse = "ml-pol"\n[reconciler]\nuse = "projection"\n'
)
SCHEDULE = '[schedule]\nissue = "09:00"\ndays_ahead = 1\n'


def periods(days: int, train: int, warm_up: int = 1) -> str:
    dates = (START + dt.timedelta(n) for n in (0, train - 1, train + warm_up, days - 1))
    return "[periods]\ntrain = [{}, {}]\nevaluate = [{}, {}]\n".format(*dates)


def _write_part(folder: Path, first: int, households: int, days: int) -> pd.DataFrame:
    part = simulate(households, days=days, start=START, first=first)
    part.load.to_parquet(folder / f"load-{first}.parquet")
    if not first:
        part.weather.to_parquet(folder / "weather.parquet")
    return part.meters


def write_population(folder: Path, households: int, days: int, train: int, warm_up: int = 1) -> str:
    """Write the files, and give the text of a study that names no recipe."""
    parts = Parallel(2)(
        delayed(_write_part)(folder, first, min(PART, households - first), days)
        for first in range(0, households, PART)
    )
    pd.concat(parts).to_csv(folder / "meters.csv", index=False)
    load = "load-*.parquet" if len(parts) > 1 else "load-0.parquet"
    return study_text(load, days, train, warm_up)


def study_text(load: str, days: int, train: int, warm_up: int = 1, segmenter: str = "nmf") -> str:
    return (
        f'[data]\nload = "{load}"\nmeters = "meters.csv"\nweather = "weather.parquet"\n'
        f'timezone = "Europe/London"\ncountry = "GB"\n{periods(days, train, warm_up)}'
        '[[segmentation]]\nuse = "qualitative"\nby = ["region"]\n'
        f'[[segmentation]]\nuse = "{segmenter}"\nclusters = 16\n'
    )


def write_paper_size(folder: Path) -> dict[str, Path]:
    """The paper's recipe with a fixed delay, and the default recipe on a schedule."""
    study = write_population(folder, 1545, days=468, train=365, warm_up=11)
    endings = {"paper": PAPER, "scheduled": SCHEDULE}
    for name, ending in endings.items():
        (folder / f"{name}.toml").write_text(study + ending)
    return {name: folder / f"{name}.toml" for name in endings}
