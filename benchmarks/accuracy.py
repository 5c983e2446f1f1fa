"""The default recipe beside its peers, on the real data.

    python benchmarks/accuracy.py [unseen] [peers] [operators] [records] [delay] [joined] [short]

`joined` and `short` run only if named. They run Chronos-2, and need the extra `chronos`. The peers'
stored forecasts are scored by the scripts that come with the data, which use none of hplug's code.
"""

import datetime as dt
import importlib
import itertools
import logging
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pandas as pd

from common import DATA, YARDSTICK_SETS, geometric_mean, has_data, print_table
from hplug_core import Array, Backtest, History, Setting, Study, backtest
from hplug_features import Chronos

PEER_SETS = ("cambridge", "eia-west", "gefcom2012", "london", "nem", "postcovid", "wpd")
SHORT = [  # Data, first day, days of training, and whether the weather is given.
    ("wpd", "2020-11-01", 90, False),
    ("wpd", "2020-09-15", 120, True),
    ("cambridge", "2009-10-15", 120, True),
    ("lcl", "2013-01-01", 150, True),
    ("nem", "2014-04-20", 150, False),
    ("nyiso2016", "2016-03-01", 120, False),
]
JOINED: dict[str, tuple[str, dict[str, Any]]] = {
    "postcovid": ("postcovid", {}),
    "postcovid, autumn 2020": (
        "postcovid",
        {
            "periods.train": ["2017-03-18", "2020-09-30"],
            "periods.evaluate": ["2020-10-08", "2020-12-31"],
        },
    ),
    "eia-west, to March": ("eia-west", {"periods.evaluate": ["2019-01-12", "2019-03-31"]}),
    "wpd": ("wpd", {}),
}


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


def errors_of_tomorrow(result: Backtest) -> pd.Series:
    """The squared error over all nodes: of ``forecast``, of ``projection`` and of each expert."""
    assert result.experts is not None
    experts = result.experts.drop(columns=["issued", "unique_id", "ds"])
    table = result.forecasts
    day = {name: table[name].dt.tz_localize(None).dt.normalize() for name in ("ds", "issued")}
    is_scored = (day["ds"] > day["issued"]) & table["ds"].isin(result.scored_times)
    forecasts = pd.concat([table[["forecast", "projection"]], experts], axis=1)
    return (forecasts.sub(table["y"], axis=0)[is_scored].dropna() ** 2).sum()


def against_peers(sets: tuple[str, ...]) -> None:
    columns = []
    for data in sets:
        started = time.process_time()
        result = backtest(study_of(data), experts=True)
        seconds, scores = time.process_time() - started, scored(result, data)
        figures = {name: value for name, value in scores.items() if name.startswith("forecast /")}
        errors = errors_of_tomorrow(result)
        figures["over the best alternative"] = errors["forecast"] / errors.drop("forecast").min()
        figures["over the prior alone"] = errors["forecast"] / errors["prior"]
        figures["worst node, over its base"] = worst_node(result)
        figures |= {"total MAE": scores["total MAE"], "CPU seconds": seconds}
        columns.append(figures)
        print(data, figures, file=sys.stderr, flush=True)
    print_ratios({name: [own[name] for own in columns] for name in columns[0]}, sets)


def peers() -> None:
    against_peers(PEER_SETS)


def unseen() -> None:
    against_peers(("bigdeal",))


def records() -> None:
    for data in ("fev-gfc14", "hamelin", "fev-gfc12"):
        print(data, scored(backtest(study_of(data, "record")), data, "records"), flush=True)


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


def short() -> None:
    rows = []
    for data, first, days, weather in SHORT:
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
    """The default recipe with and without Chronos-2, over the error of Chronos-2 alone."""
    rows = []
    for label, (data, keys) in JOINED.items():
        without, pair = (
            errors_of_tomorrow(backtest(study_of(data, features=features, **keys), experts=True))
            for features in (["default"], ["default", "chronos"])
        )
        ratios = (errors["forecast"] / pair["chronos"] for errors in (without, pair))
        rows.append([label, *(f"{ratio:.3f}" for ratio in ratios)])
        print(*rows[-1], file=sys.stderr, flush=True)
    print_table(["Over Chronos-2's", "The default recipe", "With Chronos-2"], rows)


if __name__ == "__main__" and has_data():
    logging.disable()
    sys.path.append(str(DATA.parent / "tools"))
    cases = {
        case.__name__: case for case in (unseen, peers, operators, records, delay, joined, short)
    }
    for name in sys.argv[1:] or list(cases)[:-2]:
        cases[name]()
