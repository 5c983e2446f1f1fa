"""A real Dask scheduler with one-thread worker processes on loopback, on simulated households.

python benchmarks/cluster.py [memory] [workers]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from distributed import LocalCluster

from common import Cost, print_table, run_hplug
from populations import SCHEDULE, write_population

RUNS = 3
SUMS = (
    'features="seasonal-naive"',
    'aggregator="none"',
    'segmentation={use="qualitative",by="region"}',
)
SIZES = (100_000, 42), (20_000, 365), (100_000, 365)
"""The meters and days that one worker and two are timed on."""
CASES = {
    "135 nodes, default recipe": (10_000, []),
    "a forecast for each meter too": (400, ["--each-meter"]),
}


def run(study: Path, count: int, *flags: str) -> Cost:
    """The wall time, and the client's peak memory. With `count` 0, a local run."""
    command = "backtest", study, "--out", study.parent / f"out-{count}", "--no-report", *flags
    if not count:
        return run_hplug(*command)
    options = {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(n_workers=count, threads_per_worker=1, host="127.0.0.1", **options) as own:
        return run_hplug(*command, "--scheduler", own.scheduler_address)


def population(folder: Path, meters: int, days: int = 42) -> Path:
    """Two thirds of the days train."""
    study = folder / f"{meters}-{days}" / "study.toml"
    if not study.exists():
        study.parent.mkdir()
        study.write_text(write_population(study.parent, meters, days, days * 2 // 3, 2) + SCHEDULE)
    return study


def gap_to_local(study: Path, *flags: str) -> float:
    """The largest difference in a forecast, over the largest forecast."""
    run(study, 0, *flags)
    name = "meters/forecasts" if flags else "forecasts.parquet"
    local, remote = (pd.read_parquet(study.parent / f"out-{n}" / name)["forecast"] for n in (0, 2))
    return float(np.abs(local - remote).max() / local.max())


def memory(folder: Path) -> None:
    rows = []
    for label, (meters, flags) in CASES.items():
        small, large = (run(population(folder, n), 2, *flags) for n in (meters, 10 * meters))
        gap = gap_to_local(population(folder, meters), *flags)
        growth = f"{large.gigabytes / small.gigabytes:.2f}×"
        rows.append([f"{label}: {meters:,} meters", small, large, growth, f"{gap:.0e}"])
    print_table(["Study", "Client", "Ten times the meters", "Memory", "Gap to a local run"], rows)


def workers(folder: Path) -> None:
    rows, flags = [], [x for key in SUMS for x in ("--set", key)]
    for meters, days in SIZES:
        study = population(folder, meters, days)
        runs = [[run(study, count, *flags).seconds for count in (1, 2)] for _ in range(RUNS)]
        one, two = np.median(runs, axis=0)
        rows.append([f"{meters:,}", days, f"{one:.1f} s", f"{two:.1f} s", f"{one / two:.2f}×"])
    print_table(["Meters", "Days", "One worker", "Two", "Speed-up"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        for case in sys.argv[1:] or ("memory", "workers"):
            {"memory": memory, "workers": workers}[case](Path(name))
