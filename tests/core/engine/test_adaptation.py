"""Following change: regimes, refits and intervals."""

import numpy as np
import pandas as pd
import pytest

from core.engine.distributions.tracking import tracked
from hplug_core import Study, backtest
from hplug_core.engine.generators.refits import Refits

TIMES = pd.date_range("2021-01-04", periods=24 * 150, freq="h")
PERIODS = {"train": ["2021-01-04", "2021-04-25"], "evaluate": ["2021-04-28", "2021-06-02"]}
CHANGE = pd.Timestamp("2021-05-11")


def steady_load():
    rng = np.random.default_rng(0)
    shape = 2 + np.sin(2 * np.pi * TIMES.hour / 24) * np.where(TIMES.day_of_week < 5, 1, 0.6)
    values = np.asarray(shape)[:, None] * rng.normal(1, 0.05, (len(TIMES), 3))
    return pd.DataFrame(values, TIMES, ["a", "b", "c"])


@pytest.mark.parametrize(
    ("meters", "before", "after"),
    [(["a"], 1, 0), (["a"], 1, 2), (["a", "b", "c"], 1, 0.6), (["a"], 0, 1)],
    ids=["dies", "doubles", "lockdown", "wakes"],
)
def test_the_default_recipe_follows_a_change_of_regime_within_days(meters, before, after):
    load = steady_load()
    jump = load.loc[:, meters].mean(axis=None) * abs(after - before)
    load.loc[TIMES < CHANGE, meters] *= before
    load.loc[TIMES >= CHANGE, meters] *= after
    tables = {"cleaning": {"screen": False}, "intervals": {"levels": []}}
    result = backtest(Study(data={"load": load}, periods=PERIODS, **tables))
    errors = {s: (result.wide(s) - result.wide("y"))["meter=a"] for s in ("benchmark", "forecast")}
    daily_bias = pd.DataFrame(errors)[CHANGE:].resample("D").mean().abs() / jump
    assert daily_bias["forecast"].iloc[0] > 0.9
    next_week = daily_bias.iloc[3:10].mean()
    assert next_week["forecast"] < 0.15
    if before:  # Independent noise taught the models to ignore yesterday, so they follow slowly.
        assert next_week["benchmark"] > 0.3
    assert daily_bias["forecast"].iloc[10:].mean() < 0.1


def test_a_refitted_model_takes_over_at_the_first_cutoff_that_knows_all_its_data():
    refits, later = (Refits(training=100, every=30).of_band(band, day=4) for band in (0, 1))
    assert refits.due(range(165)) == {0: range(100), 1: range(30, 130), 2: range(60, 160)}
    assert refits.due(range(130, 160)) == {2: range(60, 160)}
    assert list(refits.in_force(np.array([50, 128, 129, 158, 159]))) == [0, 0, 1, 1, 2]
    assert later.due(range(165)) == {0: range(100), 1: range(34, 134), 2: range(64, 164)}
    assert list(later.in_force(np.array([132, 133]))) == [0, 1]


def run_intervals(errors, levels=(50, 90, 99), training=24 * 20):
    lower, upper = np.split(tracked(errors, training, levels), 2, axis=1)
    margins = np.stack([-lower[:, ::-1], upper], axis=1)
    later = errors[training:, None]
    return margins, (-later <= margins[:, 0]) & (later <= margins[:, 1])


def test_intervals_cover_at_each_level_and_time_of_day_under_skewed_drifting_errors():
    steps, rng = 24 * 220, np.random.default_rng(0)
    size = np.where(np.arange(steps) % 24 < 12, 1, 5) * np.linspace(1, 4, steps)
    margins, inside = run_intervals(size[:, None] * (rng.exponential(size=(steps, 8)) - 1))
    np.testing.assert_allclose(inside.mean(axis=(0, 2)), [0.5, 0.9, 0.99], atol=0.01)
    np.testing.assert_allclose([inside[hour::24, 1].mean() for hour in (5, 17)], 0.9, atol=0.04)
    assert margins[17::24].mean() > 4 * margins[5::24].mean()
    assert margins[:, 1, 1].mean() > 1.5 * margins[:, 0, 1].mean()
    assert (np.diff(margins, axis=2) >= 0).all()


def test_intervals_recover_from_training_errors_that_were_far_too_small():
    errors = np.random.default_rng(1).normal(size=(24 * 80, 8))
    errors[: 24 * 20] /= 50
    assert run_intervals(errors)[1][24 * 15 :, 1].mean() == pytest.approx(0.9, abs=0.05)


def test_interval_scores_follow_their_definitions():
    study = Study(
        data={"load": steady_load()},
        periods=PERIODS,
        features="seasonal-naive",
        aggregator="none",
        intervals={"levels": [95, 80]},
    )
    result = backtest(study)
    table = result.forecasts.query("ds >= '2021-04-28'")
    y, low, high = table["y"], table["forecast-lo-80"], table["forecast-hi-80"]
    row = result.interval_scores.query("interval == 80 and level == 'all'").iloc[0]
    assert row["coverage"] == pytest.approx(y.between(low, high).mean())
    assert row["width"] == pytest.approx((high - low).mean())
    misses = (low - y).clip(lower=0) + (y - high).clip(lower=0)
    assert row["interval_score"] == pytest.approx((high - low + 10 * misses).mean())
