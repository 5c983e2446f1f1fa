"""Time a day's update and forecast, on simulated households.

    python benchmarks/daily.py [paper] [meters]

The largest case writes about 10 GB to the temporary folder.
"""

import datetime as dt
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from common import Cost, print_table, run_hplug, run_python
from populations import SCHEDULE, START, write_paper_size, write_population

RUNS = 3
IMPORT = ("-c", "import pandas, pyarrow.parquet")


def write_day(folder: Path, load: pd.DataFrame, issued: pd.Timestamp) -> None:
    """The readings of the 24 hours before an issue, and the weather around it."""
    day = pd.Timedelta(days=1)
    own = load[(load.index >= issued - day) & (load.index < issued)]
    if load.shape[1] < 10_000:
        own.astype(float).to_csv(folder / "day.csv")
    else:
        own.rename_axis(columns="meter").stack().to_frame("kwh").to_parquet(folder / "day.parquet")
    weather = pd.read_parquet(folder / "weather.parquet")
    near = weather["timestamp"].between(issued - day, issued + 2 * day)
    weather[near].to_parquet(folder / "days.parquet")


def a_day(folder: Path, load: str, together: bool) -> Cost:
    """On a copy of the state."""
    state, out = shutil.copy(folder / "state", folder / "today"), folder / "ahead.parquet"
    weather = ("--weather", folder / "days.parquet")
    update = ("update", state, "--load", folder / load, *weather)
    if together:
        return run_hplug(*update, "--out", out)
    costs = run_hplug(*update), run_hplug("forecast", state, "--out", out, *weather)
    return Cost(sum(cost.seconds for cost in costs), max(cost.gigabytes for cost in costs))


def fit_until(folder: Path, study: Path, load: pd.DataFrame, issued: pd.Timestamp) -> None:
    """Leave a state that knows the readings up to a day before this issue, and the day's files."""
    day = pd.Timedelta(days=1)
    run_hplug("fit", study, "--state", folder / "state", "--until", (issued - 2 * day).date())
    write_day(folder, load, issued - day)
    name = next(folder.glob("day.*")).name
    a_day(folder, name, together=True)
    (folder / "today").replace(folder / "state")
    write_day(folder, load, issued)


def paper_size(folder: Path) -> None:
    studies, rows = write_paper_size(folder), []
    load = pd.read_parquet(folder / "load-0.parquet")
    for name in ("default", "scheduled"):
        issued = pd.Timestamp("2010-05-18 09:00", tz="Europe/London")
        fit_until(folder, studies[name], load, issued)
        for label in ("a refit", "the day after", "a usual day", None, "two days later"):
            if label:
                runs = [
                    (run_python(*IMPORT), *(a_day(folder, "day.csv", one) for one in (False, True)))
                    for _ in range(RUNS)
                ]
                base, *costs = (Cost(*cost) for cost in np.median(runs, axis=0))
                ratios = [f"{cost}, {cost.seconds / base.seconds:.1f}×" for cost in costs]
                size = megabytes(folder / "state")
                rows.append([name, label, f"{base.seconds:.2f} s", *ratios, size])
            else:
                a_day(folder, "day.csv", True)
            (folder / "today").replace(folder / "state")
            write_day(folder, load, issued := issued + pd.Timedelta(days=1))
    headings = ["Study", "Day", "Import", "`update`, then `forecast`", "`update --out`", "State"]
    print_table(headings, rows)


def many_meters(folder: Path, count: int) -> list[object]:
    """Three weeks of training, and a window for corrections that is full."""
    study, days = folder / "study.toml", 42
    study.write_text(write_population(folder, count, days, train=21) + SCHEDULE)
    issued = pd.Timestamp(f"{START + dt.timedelta(days - 3)} 09:00", tz="Europe/London")
    late = issued - pd.Timedelta(days=13)

    def read(first: pd.Timestamp, days: int) -> pd.DataFrame:
        parts = (pd.read_parquet(path) for path in sorted(folder.glob("load-*.parquet")))
        return pd.concat([p[first:].iloc[: 48 * days].copy() for p in parts], axis=1)

    fit_until(folder, study, read(issued - pd.Timedelta(days=2), 2), issued)
    usual = a_day(folder, "day.parquet", together=False)
    revised = 1.1 * read(late, 1).iloc[:, ::100]
    rows = revised.rename_axis(columns="meter").stack().to_frame("kwh")
    pd.concat([rows, pd.read_parquet(folder / "day.parquet")]).to_parquet(folder / "day.parquet")
    corrected = a_day(folder, "day.parquet", together=False)
    nodes = pd.read_parquet(folder / "ahead.parquet")["unique_id"].nunique()
    return [f"{count:,}", nodes, usual, corrected, megabytes(folder / "state")]


def meters(folder: Path) -> None:
    rows = []
    for count in (20_000, 200_000):
        (own := folder / str(count)).mkdir()
        rows.append(many_meters(own, count))
    headings = ["Meters", "Nodes", "A usual day", "With a correction 13 days back", "State"]
    print_table(headings, rows)


def megabytes(path: Path) -> str:
    return f"{path.stat().st_size / 2**20:,.0f} MB"


if __name__ == "__main__":
    for case in sys.argv[1:] or ("paper", "meters"):
        with tempfile.TemporaryDirectory() as name:
            {"paper": paper_size, "meters": meters}[case](Path(name))
