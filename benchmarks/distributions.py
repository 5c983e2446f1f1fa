"""Whether quantiles and days are calibrated, and the paths beside hierarchicalforecast's.

    python benchmarks/distributions.py [calibration] [peers]

The peer reconciles the same base forecasts by MinT with shrinkage, refitted each day on the last
`MEMORY` days of their errors. The first `START` days only give it errors, and are not scored.
"""

import logging
import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd
from hierarchicalforecast.methods import MinTrace
from hierarchicalforecast.probabilistic_methods import Bootstrap, Normality

from common import DATA, geometric_mean, has_data, print_table
from hplug_core import Array, Backtest, Study, backtest
from hplug_core.scores.distributions import crps, energy_score

SETS = "cambridge eia-west gefcom2012 lcl london nem nyiso2016 postcovid wpd"
PEER_SETS = "cambridge gefcom2012 london nem wpd"
QUANTILES = [0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95]
PATHS, MEMORY, START = 100, 56, 21


def run(data: str, keys: dict[str, Any], name: str = "scheduled") -> Backtest:
    return backtest(Study.from_file(DATA / data / f"{name}.toml", keys))


def calibration() -> None:
    rows, tomorrow = [], "level == 'all' and days_ahead == 1"
    for data in SETS.split():
        result = run(data, {"intervals.quantiles": QUANTILES})
        own = result.quantile_scores.query(tomorrow)
        worst = 100 * (own["hit_rate"] - own["quantile"]).abs().max()
        tables = result.interval_scores, result.daily_scores
        coverage = np.concatenate([table.query(tomorrow)["coverage"] for table in tables])
        rows.append([data, f"{worst:.1f}", *(f"{share:.1%}" for share in coverage)])
    print_table(["Data", "Worst hit rate, points off", "Steps", "Daily sums", "Daily peaks"], rows)
    swiss = run("swiss", {}, "paper").interval_scores.query("level == 'all'")
    print(f"swiss, paper.toml: 90% intervals cover {swiss['coverage'].item():.1%}")


def peer_paths(
    y: pd.DataFrame, base: pd.DataFrame, today: pd.DataFrame, sums: Array
) -> list[Array]:
    """Both methods' paths: (paths, steps, nodes)."""
    past = {"y_insample": y.to_numpy().T.copy(), "y_hat_insample": base.to_numpy().T.copy()}
    y_hat = today.to_numpy().T
    mint = MinTrace("mint_shrink").fit(S=sums, y_hat=y_hat, **past)
    sigma = np.sqrt(((y - base) ** 2).groupby(y.index.time).mean()).loc[today.index.time]
    methods = (
        Bootstrap(sums, mint.P, y_hat, **past),
        Normality(sums, mint.P, y_hat, sigma.to_numpy().T, mint.W),
    )
    return [method.get_samples(PATHS).T for method in methods]


def scores_of(result: Backtest) -> Array:
    """Tomorrow's mean CRPS and energy score, for hplug, the bootstrap and normality."""
    y, base, ids = result.wide("y"), result.wide("benchmark"), list(result.hierarchy.ids)
    summing, scores = result.hierarchy.summing.toarray().astype(float), []
    for issued, rows in result.paths.groupby("issued"):
        today = y[y.index.date == issued.date() + pd.Timedelta(days=1)]
        if (
            issued < y.index[0] + pd.Timedelta(days=START)
            or not len(today.dropna()) == len(today) > 0
        ):
            continue
        past = y[(y.index < issued) & (y.index >= issued - pd.Timedelta(days=MEMORY))].dropna()
        own = rows[rows["ds"].isin(today.index)].set_index(["path", "ds", "unique_id"])["forecast"]
        ours = own.unstack()[ids].to_numpy().reshape(PATHS, *today.shape)
        theirs = peer_paths(past, base.loc[past.index], base.loc[today.index], summing)
        errors = [paths - today.to_numpy() for paths in (ours, *theirs)]
        scores.append([(crps(own).mean(), energy_score(own)) for own in errors])
    return np.asarray(np.mean(scores, axis=0))


def peers() -> None:
    ratios = {}
    for data in PEER_SETS.split():
        first = Study.from_file(DATA / data / "scheduled.toml").segmentation[0]
        keys = {"intervals.paths": PATHS, "segmentation": first}
        scores = [scores_of(run(data, keys | more)) for more in ({}, {"aggregator": "none"})]
        ratios[data] = np.concatenate([own[0] / own[1:].min(axis=0) for own in scores])
    ratios["geometric mean"] = np.apply_along_axis(geometric_mean, 0, list(ratios.values()))
    rows = [[data, *(f"{value:.3f}" for value in own)] for data, own in ratios.items()]
    print_table(
        ["Over the better peer", "CRPS", "Energy", "CRPS, no rule", "Energy, no rule"], rows
    )


if __name__ == "__main__" and has_data():
    logging.disable()
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or ("calibration", "peers"):
        {"calibration": calibration, "peers": peers}[name]()
