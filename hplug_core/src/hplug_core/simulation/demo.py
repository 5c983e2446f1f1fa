"""The demo: a simulated population with three study files."""

import os
from pathlib import Path

from hplug_core.errors import InputError
from hplug_core.runtime.atomic import check_folder, replacing_files
from hplug_core.simulation.households import simulate
from hplug_core.simulation.weather_runs import simulate_runs

MOST_HOUSEHOLDS = 20_000

_HEADING = "# The load, meters and weather of this study are simulated.\n"
_STUDY = """
[data]
load = "load.parquet"
meters = "meters.csv"
weather = "weather.parquet"{runs}
timezone = "Europe/London"
country = "GB"

[periods]
train = [2009-04-20, 2010-04-19]
evaluate = [2010-05-01, 2010-07-31]

[[segmentation]]
use = "qualitative"
by = ["region"]

[[segmentation]]
use = "nmf"
clusters = {clusters}
"""
_RUNS = '\nweather_forecasts = "weather_forecasts.parquet"'
_SCHEDULE = """
# Each morning, with the readings up to midnight, forecast today and tomorrow.
[schedule]
issue = "09:00"
latency = "9h"
days_ahead = 1
"""
_PAPER = """
[[features]]
use = "gam"

[aggregator]
use = "ml-pol"

[reconciler]
use = "projection"
"""


def write_demo(folder: str | os.PathLike[str], households: int = 300, seed: int = 0) -> Path:
    """Write a simulated population and three studies of it. Returns the default study's path.

    ``default.toml`` and ``paper.toml`` forecast one day after each step, from observed weather.
    ``scheduled.toml`` issues the default recipe each morning, from forecasts of the weather.
    """
    folder = Path(folder)
    if not 1 <= households <= MOST_HOUSEHOLDS:
        raise InputError(f"households must be from 1 to {MOST_HOUSEHOLDS:,}, not {households:,}.")
    check_folder(folder)
    _protect(folder)
    population = simulate(households, seed=seed)
    clusters = min(max(households // 75, 2), 16, households)
    study, daily = (_HEADING + _STUDY.format(clusters=clusters, runs=runs) for runs in ("", _RUNS))
    with replacing_files(folder) as draft:
        population.load.to_parquet(draft / "load.parquet")
        population.meters.to_csv(draft / "meters.csv", index=False)
        population.weather.to_parquet(draft / "weather.parquet", index=False)
        runs = simulate_runs(population.weather, seed)
        runs.to_parquet(draft / "weather_forecasts.parquet", index=False)
        (draft / "scheduled.toml").write_text(daily + _SCHEDULE)
        (draft / "default.toml").write_text(study)
        (draft / "paper.toml").write_text(study + _PAPER)
    return folder / "default.toml"


def _protect(folder: Path) -> None:
    """Never write simulated files over a user's own."""
    names = ["load.parquet", "meters.csv", "weather.parquet", "weather_forecasts.parquet"]
    names += ["default.toml", "paper.toml", "scheduled.toml"]
    present = [name for name in names if (folder / name).exists()]
    marker = folder / "default.toml"
    if present and not (
        marker.is_file() and marker.read_bytes().startswith(_HEADING[:-1].encode())
    ):
        raise InputError(f"{folder / present[0]} is not the demo's own. Choose another folder.")
