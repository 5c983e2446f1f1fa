"""Time one day's `hplug update --out`, which learns the day's readings and forecasts.

python benchmarks/daily.py                     # the paper's size
python benchmarks/daily.py --meters 1000000    # needs about 50 GB in the temporary folder
"""

import argparse
import datetime as dt
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from common import Cost, print_table, run_hplug
from hplug_core import simulate
from populations import PART, SCHEDULE, START, study_text, write_paper_size

RUNS = 3
DAY = pd.Timedelta(days=1)
ZONE = "Europe/London"
TRAINING_DAYS, KNOWN_DAYS = 21, 36
"""The least history that fills the 14 days that a state keeps for corrections."""


def day_before(load: pd.DataFrame, issued: pd.Timestamp) -> pd.DataFrame:
    return load[(load.index >= issued - DAY) & (load.index < issued)]


def update_and_forecast(state: Path, load: Path, issued: pd.Timestamp) -> Cost:
    """The weather is that of the days around the issue."""
    folder = state.parent
    weather = pd.read_parquet(folder / "weather.parquet")
    is_near = weather["timestamp"].between(issued - 2 * DAY, issued + 2 * DAY)
    weather[is_near].to_parquet(folder / "near.parquet")
    files = "--load", load, "--weather", folder / "near.parquet", "--out", folder / "ahead.parquet"
    return run_hplug("update", state, *files)


def paper_size(folder: Path) -> None:
    study = write_paper_size(folder)["scheduled"]
    load = pd.read_parquet(folder / "load-0.parquet").astype(float)
    state, copy, readings = folder / "state", folder / "copy", folder / "day.csv"
    run_hplug("fit", study, "--state", state, "--until", "2010-05-16")

    def run_day(date: str, runs: int) -> Cost:
        """Each run starts from the same state, which then moves on to this day."""
        issued = pd.Timestamp(f"{date} 09:00", tz=ZONE)
        day_before(load, issued).to_csv(readings)
        costs = []
        for _ in range(runs):
            shutil.copy(state, copy)
            costs.append(update_and_forecast(copy, readings, issued))
        copy.replace(state)
        return Cost(*np.median(costs, axis=0))

    # Models are refitted 28 days after training ends, and those of the longer leads a day later.
    run_day("2010-05-17", 1)
    with_refit = run_day("2010-05-18", RUNS)
    run_day("2010-05-19", 1)
    usual = run_day("2010-05-20", RUNS)
    rows = [["A usual day", usual], ["A day on which models are refitted", with_refit]]
    print_table(["Day", "Time and peak memory"], rows)
    print(f"State: {state.stat().st_size / 2**20:,.0f} MB")


def write_copies(folder: Path, meters: int, issued: pd.Timestamp) -> None:
    """Write the history as wide Parquet files, and the day before the issue as one long one.

    Simulating so many households would take longer than all the rest. So each meter is a copy of
    one of `PART` households, multiplied by a factor of its own.
    """
    households = simulate(min(PART, meters), days=KNOWN_DAYS + 4, start=START)
    households.weather.to_parquet(folder / "weather.parquet")
    history = households.load[households.load.index < issued - DAY]
    day = day_before(households.load, issued)
    history_by_meter, day_by_meter = (rows.to_numpy().T.copy() for rows in (history, day))
    ids = np.array([f"M{number:07}" for number in range(meters)])
    regions = np.resize(households.meters["region"].to_numpy(), meters)
    pd.DataFrame({"meter": ids, "region": regions}).to_csv(folder / "meters.csv", index=False)

    random = np.random.default_rng(0)
    stamps = pa.array(day.index)
    schema = pa.schema({"meter": pa.string(), "timestamp": stamps.type, "kwh": pa.float32()})
    with pq.ParquetWriter(folder / "day.parquet", schema) as day_file:
        for first in range(0, meters, PART):
            names = ids[first : first + PART]
            count = len(names)
            factors = random.lognormal(0, 0.2, (count, 1)).astype(np.float32)
            columns = [pa.array(history.index), *(factors * history_by_meter[:count])]
            pq.write_table(
                pa.table(columns, ["timestamp", *names]),
                folder / f"load-{first:07}.parquet",
                compression="none",
                use_dictionary=False,
                write_statistics=False,
            )
            meter, step = np.divmod(np.arange(count * len(day)), len(day))
            readings = (factors * day_by_meter[:count]).ravel()
            columns = [pa.array(names).take(meter), stamps.take(step), readings]
            day_file.write_table(pa.table(columns, schema=schema))


def many_meters(folder: Path, meters: int) -> None:
    """The clusters are random, which spares the fit an NMF and gives the update as many nodes."""
    issued = pd.Timestamp(f"{START + dt.timedelta(KNOWN_DAYS + 1)} 09:00", tz=ZONE)
    write_copies(folder, meters, issued)
    study, state = folder / "study.toml", folder / "state"
    text = study_text("load-*.parquet", KNOWN_DAYS, TRAINING_DAYS, segmenter="random")
    study.write_text(text + SCHEDULE)
    fit = run_hplug("fit", study, "--state", state)
    print(f"Fitted in {fit}", file=sys.stderr, flush=True)
    for path in folder.glob("load-*.parquet"):  # The update needs their room on the disk.
        path.unlink()
    cost = update_and_forecast(state, folder / "day.parquet", issued)
    nodes = pd.read_parquet(folder / "ahead.parquet")["unique_id"].nunique()
    row = [f"{meters:,}", nodes, cost, f"{state.stat().st_size / 2**30:.1f} GB"]
    print_table(["Meters", "Nodes", "Time and peak memory", "State"], [row])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--meters", type=int, help="time one day of this many meters instead")
    meters = parser.parse_args().meters
    with tempfile.TemporaryDirectory() as name:
        if meters:
            many_meters(Path(name), meters)
        else:
            paper_size(Path(name))
