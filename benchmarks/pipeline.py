"""Time whole backtests at the paper's size, on simulated households, beside mlforecast with MinT.

python benchmarks/pipeline.py
"""

import tempfile
from importlib.util import find_spec
from pathlib import Path

import pandas as pd

from common import print_table, run_hplug, run_python
from hplug_core import write_demo
from populations import write_paper_size

LABELS = {
    "paper": "The paper's recipe",
    "scheduled": "The default recipe, at 09:00 for the next day",
    "nixtla": "mlforecast with LightGBM and MinT, on that schedule",
}


def error_over_nixtlas(out: Path) -> float:
    ours, theirs = (pd.read_parquet(out / f"{name}.parquet") for name in ("forecasts", "nixtla"))
    for name in ("ds", "cutoff"):
        ours[name] = ours[name].dt.tz_convert(None)
    both = ours.merge(theirs, on=["unique_id", "ds", "cutoff"])
    errors = both[["forecast", "nixtla"]].sub(both["y"], axis=0).pow(2).sum()
    return float(errors["forecast"] / errors["nixtla"])


def main(folder: Path) -> None:
    warm = write_demo(folder / "warm", 2).parent  # Compiles the rules.
    for recipe in ("paper", "scheduled"):
        run_hplug("backtest", warm / f"{recipe}.toml", "--out", warm / recipe)
    studies = write_paper_size(folder)
    costs = {name: run_hplug("backtest", s, "--out", folder / name) for name, s in studies.items()}
    if has_peer := find_spec("mlforecast"):
        costs["nixtla"] = run_python(
            Path(__file__).with_name("nixtla.py"), folder, folder / "scheduled"
        )
    rows = [[LABELS[name], cost] for name, cost in costs.items()]
    print_table(["Backtest", "Time and peak memory"], rows)
    print(f"Nodes: {len(pd.read_csv(folder / 'paper' / 'nodes.csv'))}")
    if not has_peer:
        print("Skipped: mlforecast is not installed.")
        return
    print(f"Times as fast as the peer: {costs['nixtla'].seconds / costs['scheduled'].seconds:.1f}")
    print(f"Squared error over the peer's: {error_over_nixtlas(folder / 'scheduled'):.3f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
