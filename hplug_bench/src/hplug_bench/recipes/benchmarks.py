"""The public benchmarks, and the records that were published for them."""

import tomllib
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import attrs
import pandas as pd

from hplug_bench.recipes import measures
from hplug_core import Study

_STUDIES = Path(__file__).parent / "studies"
_FILE_KEYS = ("load", "meters", "weather", "weather_forecasts")


@attrs.frozen
class PublicBenchmark:
    """A published task on the data set of the same name."""

    name: str
    measure: str
    score: Callable[[pd.DataFrame, pd.DataFrame], float]
    """From the load and the forecasts' table."""
    records: Mapping[str, float]
    source: str
    """Where the records are from."""
    rounds: tuple[str, ...] = ()
    """The days on which a new fit issues one forecast. With none, the study is backtested."""

    def study(self, recipe: Study, folder: Path) -> Study:
        """The recipe, on this benchmark's data, periods, groups, schedule and quantiles."""
        text = (_STUDIES / f"{self.name}.toml").read_text(encoding="utf-8")
        tables: dict[str, Any] = tomllib.loads(text)
        data = tables["data"]
        data.update({key: str(folder / data[key]) for key in _FILE_KEYS if key in data})
        tables["intervals.quantiles"] = tables.pop("intervals", {}).get("quantiles", [])
        return recipe.with_overrides(tables)


def _hamelin(load: pd.DataFrame, forecasts: pd.DataFrame) -> float:
    errors = measures.total_errors(load, forecasts, "2020-01-01", "2020-12-31")
    return float((errors**2).mean() ** 0.5)


def _postcovid(load: pd.DataFrame, forecasts: pd.DataFrame) -> float:
    next_day = measures.for_the_next_day(forecasts)
    return float(measures.total_errors(load, next_day, "2021-01-18", "2021-02-14").abs().mean())


_FEV = "autogluon/fev's result files, less the models that were trained on these data"

BENCHMARKS = {
    benchmark.name: benchmark
    for benchmark in (
        PublicBenchmark(
            name="fev-gfc14",
            measure="scaled quantile loss",
            score=partial(measures.scaled_quantile_loss, weeks=20),
            records={
                "TimesFM-3": 0.269,
                "Timestral-209M": 0.271,
                "Chronos-2": 0.430,
                "LightGBM": 0.691,
            },
            source=_FEV,
        ),
        PublicBenchmark(
            name="fev-gfc12",
            measure="scaled quantile loss",
            score=partial(measures.scaled_quantile_loss, weeks=10),
            records={
                "Timestral-209M": 0.496,
                "TimesFM-3": 0.557,
                "Chronos-2": 0.649,
                "LightGBM": 1.304,
            },
            source=_FEV,
        ),
        PublicBenchmark(
            name="hamelin",
            measure="RMSE of the total",
            score=_hamelin,
            records={"Transformer": 2664.54, "XGBoost": 3168.89},
            source="Semmelmann and others (2024), whose models read only the two days before",
        ),
        PublicBenchmark(
            name="postcovid",
            measure="MAE in kW",
            score=_postcovid,
            records={
                "WeaKL, after the competition": 9920,
                "first place": 10844,
                "fifth place": 12317,
                "the competition's benchmark": 15515,
            },
            source=(
                "the Post-COVID competition (Farrokhabadi and others, IEEE DataPort) and later "
                "work; hplug is scored on 28 of its 30 days, so the comparison is approximate"
            ),
        ),
        PublicBenchmark(
            name="isone",
            measure="mean pinball loss",
            score=measures.gefcom2017_pinball,
            records={"quantile forest": 76.29, "boosting": 78.84, "baseline": 84.12},
            source="microsoft/forecasting on GEFCom2017, with two more years of history",
            rounds=("2016-12-01", "2017-01-01", "2017-02-01"),
        ),
    )
}
