"""What bids save, and how good the chances of passing a limit are, on the real data.

python benchmarks/decisions.py [bids] [limits]
"""

import logging
import sys

import pandas as pd

from common import DATA, has_data, print_table
from hplug_core import Backtest, backtest
from hplug_operations.decisions.bids import Costs, score_bids
from hplug_operations.decisions.limit_scores import score_limits
from hplug_operations.decisions.limits import RISK, Limits

COSTS = ("over=1,under=3", "over=3,under=1")
TOMORROW = "days_ahead == 1"


def share_saved(result: Backtest, costs: str) -> float:
    scores = score_bids(result, Costs.read(costs, None)).query(TOMORROW)
    return float(scores["saved"].sum() / scores["cost_of_forecast"].sum())


def bids() -> None:
    rows = []
    for study in sorted(DATA.glob("*/scheduled.toml")):
        result = backtest(study)
        rows.append([study.parent.name, *(f"{share_saved(result, c):.0%}" for c in COSTS)])
    print_table(["Saved", *COSTS], rows)


def limits() -> None:
    """Each node of wpd is limited at the 5% and 95% quantiles of its load."""
    result = backtest(DATA / "wpd" / "scheduled.toml")
    load = result.wide("y")
    table = pd.DataFrame({"lower": load.quantile(0.05), "upper": load.quantile(0.95)})
    chosen = Limits.read(table.rename_axis("unique_id").reset_index(), result.hierarchy)
    scores, reliability = score_limits(result, chosen, RISK)
    print(scores.query(TOMORROW).groupby(["period", "side"]).mean(numeric_only=True).to_string())
    print(reliability.to_string())


if __name__ == "__main__" and has_data():
    logging.disable()
    for name in sys.argv[1:] or ("bids", "limits"):
        {"bids": bids, "limits": limits}[name]()
