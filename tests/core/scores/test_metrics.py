"""The metrics that a study names, against calculations from the table of forecasts."""

import attrs
import numpy as np
import pandas as pd
import pytest

import town
from hplug_core import InputError, PluginError, backtest, compare

LEVELS = (0.1, 0.5, 0.8)
LOAD = town.load()
LOAD.iloc[[300, 1300, 1301, 1500], 0] = np.nan
REGIONS = pd.DataFrame(
    {"north": LOAD["m0"] + LOAD["m1"], "south": LOAD["m2"] + LOAD["m3"]}, LOAD.index
)
METRICS = ["mase", {"use": "mase", "season": "7d"}, "sql", {"use": "peaks", "quantile": 0.6}]


@attrs.frozen
class Mae:
    def score(self, outcome):
        return np.nanmean(np.abs(outcome.y - outcome.forecast))


def study(*metrics, **tables):
    return town.study({"load": LOAD}, aggregator="none", scores={"metrics": metrics}, **tables)


@pytest.fixture(scope="module")
def result():
    return backtest(study(*METRICS, Mae, intervals={"quantiles": LEVELS}))


@pytest.fixture(scope="module")
def rows(result):
    """The regions' scored forecasts of the next day."""
    table = result.forecasts[result.forecasts["unique_id"] != "total"]
    table = table.assign(region=table["unique_id"].astype(str).str[-5:], day=table["ds"].dt.date)
    is_tomorrow = table["day"] > table["issued"].dt.date
    return table[is_tomorrow & (table["ds"] >= town.at("2021-10-27"))].dropna(subset="y")


def scores_of(result, strategy="forecast"):
    return result.scores.set_index(["strategy", "level", "days_ahead"]).loc[strategy, "leaves", 1]


def scales(rows, lag):
    changes = REGIONS.diff(lag).abs()
    known = {cutoff: changes[:cutoff].mean() for cutoff in rows["cutoff"].unique()}
    return [known[row.cutoff][row.region] for row in rows.itertuples()]


@pytest.mark.parametrize("strategy", ["benchmark", "forecast"])
@pytest.mark.parametrize(("column", "lag"), [("mase", 24), ("mase-2", 168)])
def test_mase_is_scaled_by_the_load_up_to_each_cutoff(result, rows, strategy, column, lag):
    expected = ((rows["y"] - rows[strategy]).abs() / scales(rows, lag)).mean()
    assert scores_of(result, strategy)[column] == pytest.approx(expected, rel=1e-6)


def test_the_scaled_quantile_loss_is_of_the_final_forecast(result, rows):
    losses = []
    for level in LEVELS:
        quantile = rows[f"forecast-q-{100 * level:g}"]
        losses.append(2 * ((rows["y"] - quantile) * ((rows["y"] <= quantile) - level)).abs())
    expected = np.mean(np.array(losses) / scales(rows, 24))
    assert scores_of(result)["sql"] == pytest.approx(expected, rel=1e-6)
    assert np.isnan(scores_of(result, "benchmark")["sql"])


def test_peaks_are_counted_by_local_day(result, rows):
    thresholds = REGIONS[:"2021-10-17"].resample("D").max().quantile(0.6)
    counts = {"peaks_hits": 0, "peaks_misses": 0, "peaks_false_alarms": 0}
    for (region, _), day in rows.groupby(["region", "day"]):
        came, foreseen = day[["y", "forecast"]].max() > thresholds[region]
        if came or foreseen:
            counts[f"peaks_{'false_alarms' if not came else 'hits' if foreseen else 'misses'}"] += 1
    assert min(counts.values()) > 0
    assert scores_of(result)[list(counts)].to_dict() == counts


def test_a_class_is_a_metric_and_is_given_what_hplug_scores(result, tmp_path):
    result.write(tmp_path, report=False)
    written = pd.read_csv(tmp_path / "scores.csv")
    np.testing.assert_allclose(written["Mae"], written["mae"])
    assert result.metric_columns[:3] == ["mase", "mase-2", "sql"]
    assert result.run["study"]["scores"]["metrics"][1] == {"use": "mase", "season": "7d"}


def test_a_comparison_has_the_metrics_under_a_fixed_delay():
    comparison = compare(study(Mae, METRICS[-1], schedule=None), {"seed": [0, 1]})
    np.testing.assert_allclose(comparison.scores["Mae"], comparison.scores["mae"])
    assert comparison.scores["peaks_hits"].max() > 0


def test_the_command_prints_them(hplug, tmp_path):
    town.load().to_parquet(tmp_path / "load.parquet")
    keys = ["scores.metrics=mase", "features=seasonal-naive", "aggregator=none"]
    options = ["--out", tmp_path / "out", "--no-report", *(f"--set={key}" for key in keys)]
    code, printed, _ = hplug("backtest", tmp_path / "load.parquet", *options)
    assert code == 0
    assert "mase" in printed


@pytest.mark.parametrize(
    ("metric", "message"),
    [
        ("mace", 'Did you mean "mase"'),
        ("sql", r"needs quantiles.*\[intervals\]"),
        ({"use": "peaks", "quantile": 90}, "quantile"),
        ({"use": "mase", "season": "90min"}, "whole number of steps"),
    ],
)
def test_a_mistake_is_explained(metric, message):
    with pytest.raises(InputError, match=message):
        _ = backtest(study(metric)).scores


def test_a_metric_that_gives_an_array_is_named():
    class Faulty:
        def score(self, outcome):
            return outcome.y

    with pytest.raises(PluginError, match=r"Faulty.*gave ndarray"):
        _ = backtest(study(Faulty)).scores
