"""The CPU time that the ledger adds to a day, on simulated households.

python benchmarks/ledger.py                   # `update --out` with and without the ledger
python benchmarks/ledger.py --meters 200000   # keeping a day's readings of this many meters
"""

import argparse
import os
import resource
import shutil
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from common import print_table, run_hplug
from daily import ZONE, day_before, update_and_forecast
from hplug_core import MeterLoad, simulate, write_demo
from hplug_core.files import ReadOptions, read_load
from hplug_operations.ledger.readings import GapCounter, write_readings

RUNS = 3


def seconds_of(job: Callable[[], object]) -> float:
    """User and system time, of this process and its children."""

    def now() -> float:
        return time.process_time() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    start = now()
    job()
    return now() - start


def daily_run(folder: Path) -> None:
    start, work = folder / "start", folder / "work"
    write_demo(start, households=300)
    load = pd.read_parquet(start / "load.parquet")
    run_hplug("fit", start / "default.toml", "--state", start / "state", "--until", "2010-05-05")
    first, issued = (pd.Timestamp(f"2010-05-0{day}", tz=ZONE) for day in (7, 8))
    day_before(load, first).to_csv(start / "day.csv")
    update_and_forecast(start / "state", start / "day.csv", first)
    day_before(load, issued).to_csv(start / "day.csv")

    def one_day(extensions: str) -> float:
        shutil.rmtree(work, ignore_errors=True)
        shutil.copytree(start, work)
        os.environ["HPLUG_EXTENSIONS"] = extensions
        return seconds_of(lambda: update_and_forecast(work / "state", work / "day.csv", issued))

    without, within = np.median([[one_day("off"), one_day("on")] for _ in range(RUNS)], axis=0)
    row = [f"{without:.2f} s", f"{within:.2f} s", f"{within / without - 1:.0%}"]
    print_table(["The core alone", "With the ledger", "Added"], [row])


def many_meters(folder: Path, meters: int) -> None:
    """Each meter is one of 1,000 households, times a factor of its own, to the watt-hour."""
    day = simulate(1000, days=3).load.iloc[48:96]
    factors = np.random.default_rng(0).lognormal(0, 0.2, (meters, 1))
    values = (np.resize(day.to_numpy(float).T, (meters, len(day))) * factors).round(3)
    meter, step = np.divmod(np.arange(values.size), len(day))
    ids = pa.array([f"M{number:07}" for number in range(meters)])
    columns = [ids.take(meter), pa.array(day.index).take(step), values.ravel()]
    table = pa.table(columns, ["meter", "timestamp", "kwh"])
    given, kept = folder / "day.parquet", folder / "kept.parquet"
    storing = np.median([seconds_of(lambda: pq.write_table(table, given)) for _ in range(RUNS)])
    load = MeterLoad.of(read_load(given, ReadOptions()))
    load = GapCounter(load, load.times[0]).load
    keeping = np.median([seconds_of(lambda: write_readings(load, kept)) for _ in range(RUNS)])
    rows = [
        [name, f"{seconds:.2f} s", f"{path.stat().st_size / 2**20:.0f} MB"]
        for name, seconds, path in (("pyarrow", storing, given), ("The ledger", keeping, kept))
    ]
    print_table(["Written by", "CPU time", "Size"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--meters", type=int, help="time one day's readings of this many meters")
    meters = parser.parse_args().meters
    with tempfile.TemporaryDirectory() as name:
        if meters:
            many_meters(Path(name), meters)
        else:
            daily_run(Path(name))
