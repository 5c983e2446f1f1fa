"""The default recipe beside its peers, on the real data.

    python benchmarks/accuracy.py [peers] [parts] [operators] [delay] [unseen] [joined]

`unseen` and `joined` run Chronos-2, and need the extra `chronos`. The peers' stored forecasts are
scored by the scripts that come with the data, which use none of hplug's code.
"""

import datetime as dt
import importlib
import itertools
import logging
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from common import DATA, YARDSTICK_SETS, geometric_mean, has_data, print_table
from hplug_core import Array, Backtest, History, Setting, Study, backtest
from hplug_core.study.defaults import default_features
from hplug_core.time.duration import Duration
from hplug_features import Chronos

PEER_SETS = ("cambridge", "eia-west", "gefcom2012", "london", "nem", "postcovid", "wpd")
GAM, LIKE_DAYS = default_features(Duration(3600))
PARTS: dict[str, dict[str, Any]] = {
    "the whole recipe": {},
    "without `like-days`": {"features": GAM},
    "without the GAM": {"features": LIKE_DAYS},
    "without the rule": {
        "aggregator": "none",
        # With no rule, these two would have other defaults.
        "reconciler": {"use": "wls", "weights": "auto"},
        "method.follow_shifts": True,
    },
    "without following shifts": {"method.follow_shifts": False},
    "without refits": {"method.refit": "0d"},
    "with the plain projection": {"reconciler": "projection"},
    "with `kalman` as the rule": {"aggregator": "kalman"},
}
UNSEEN = [  # Data, first day, days of training, and whether the weather is given.
    ("wpd", "2020-11-01", 90, False),
    ("wpd", "2020-09-15", 120, True),
    ("cambridge", "2009-10-15", 120, True),
    ("lcl", "2013-01-01", 150, True),
    ("nem", "2014-04-20", 150, False),
    ("nyiso2016", "2016-03-01", 120, False),
]


def study_of(data: str, name: str = "scheduled", **keys: Any) -> Study:
    return Study.from_file(DATA / data / f"{name}.toml", keys)


def scored(result: Backtest, data: str, script: str = "day_ahead") -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        result.write(folder, report=False)
        return dict(importlib.import_module(script).score(DATA / data, Path(folder)))


def print_ratios(rows: dict[str, list[float]], headings: tuple[str, ...]) -> None:
    cells = [[k, *(f"{v:.3f}" for v in (*own, geometric_mean(own)))] for k, own in rows.items()]
    print_table(["", *headings, "geometric mean"], cells)


def worst_node(result: Backtest) -> float:
    return 1 - float(result.node_scores["gain"].min())


def peers() -> None:
    results = {data: backtest(study_of(data)) for data in PEER_SETS}
    scores = {data: scored(result, data) for data, result in results.items()}
    rows = {
        f"over {peer}'s": [own[f"forecast / {key}"] for own in scores.values()]
        for peer, key in (("Chronos-2", "chronos2"), ("LightGBM", "lightgbm"))
    }
    rows["worst node, over its base"] = [worst_node(result) for result in results.values()]
    print_ratios(rows, PEER_SETS)
    print(f"postcovid: MAE {scores['postcovid']['total MAE']:,.0f} kW")
    for data, name in (("lcl", "scheduled"), ("nyiso2016", "scheduled"), ("swiss", "default")):
        print(f"{data}: worst node {worst_node(backtest(study_of(data, name))):.3f}")


def parts() -> None:
    with tempfile.TemporaryDirectory() as cache:
        rows = {
            label: [
                scored(backtest(study_of(data, **keys), cache=cache), data)["forecast / chronos2"]
                for data in PEER_SETS
            ]
            for label, keys in PARTS.items()
        }
    print_ratios(rows, PEER_SETS)


def operators() -> None:
    rows = []
    for data in ("nyiso2016", "eia-west"):
        result = backtest(study_of(data, "operator"))
        scores = scored(result, data)
        for where in ("total", "mean zone"):
            names = ("operator", "unbiased operator", "forecast")
            errors = [scores[f"{name}: {where} MAPE"] for name in names]
            figures = (*errors, errors[2] / errors[1], worst_node(result))
            rows.append([f"{data}, {where}", *(f"{value:.3f}" for value in figures)])
    print_table(["MAPE, %", "Operator", "Unbiased", "hplug", "Over unbiased", "Worst node"], rows)


def delay() -> None:
    def ratio(data: str, recipe: str) -> float:
        return scored(backtest(study_of(data, recipe)), data, "score")["forecast / mgcv+MinT"]

    rows = {name: [ratio(data, name) for data in YARDSTICK_SETS] for name in ("paper", "default")}
    print_ratios(rows, YARDSTICK_SETS)


@attrs.frozen
class SomeDays:
    """Chronos-2 at every sixth issue, and zero at the others, to save time."""

    calls: Iterator[int] = attrs.field(factory=itertools.count)

    def variables(self, setting: Setting) -> list[str]:
        return Chronos().variables(setting)

    def forecast(self, history: History, horizon: int) -> Array:
        if next(self.calls) % 6:
            return np.zeros((len(history.load), horizon))
        return Chronos().forecast(history, horizon)


def unseen() -> None:
    rows = []
    for data, first, days, weather in UNSEEN:
        start, study = dt.date.fromisoformat(first), study_of(data)
        dates = [start + dt.timedelta(n) for n in (0, days - 1, days + 7, days + 96)]
        keys = {"periods.train": dates[:2], "periods.evaluate": dates[2:]}
        keys |= {
            "segmentation": study.segmentation[0],
            **({} if weather else {"data.weather": None}),
        }
        ours = backtest(study.with_overrides(keys))
        peer = backtest(study.with_overrides(keys | {"features": SomeDays(), "aggregator": "none"}))
        theirs, y = peer.wide("benchmark"), ours.wide("y").loc[ours.scored_times].dropna()
        y = y[theirs.loc[y.index].ne(0).any(axis=1)]
        errors = [((f - y) ** 2).sum(axis=None) for f in (ours.wide("forecast"), theirs)]
        ratio = float(np.sum(errors[0]) / np.sum(errors[1]))
        rows.append([data, first, days, "yes" if weather else "no", round(ratio, 3)])
        print(*rows[-1], file=sys.stderr, flush=True)
    print_table(["Data", "From", "Training days", "Weather", "Over Chronos-2's"], rows)
    print(f"Geometric mean: {geometric_mean(row[-1] for row in rows):.3f}")


def joined() -> None:
    cases = {
        "default": {},
        "chronos": {"features": "chronos", "aggregator": "none"},
        "both": {"features": ["default", "chronos"]},
    }
    sets, key = ("postcovid", "wpd"), "forecast / chronos2"
    with tempfile.TemporaryDirectory() as cache:
        rows = {
            label: [scored(backtest(study_of(d, **keys), cache=cache), d)[key] for d in sets]
            for label, keys in cases.items()
        }
    print_ratios(rows, sets)


if __name__ == "__main__" and has_data():
    logging.disable()
    sys.path.append(str(DATA.parent / "tools"))
    cases = {case.__name__: case for case in (peers, parts, operators, delay, unseen, joined)}
    for name in sys.argv[1:] or list(cases)[:4]:
        cases[name]()
