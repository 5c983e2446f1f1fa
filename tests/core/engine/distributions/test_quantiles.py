"""Quantiles: their order, their agreement with the intervals, and their hit rates."""

import numpy as np
import pandas as pd
import pytest

import town
from core.engine.distributions.tracking import tracked
from hplug_core import InputError, backtest, reconcile

SHARES = [0.001, 0.05, 0.1, 0.49, 0.5, 0.51, 0.9, 0.975]
COLUMNS = [f"forecast-q-{name}" for name in (0.1, 5, 10, 49, 50, 51, 90, 97.5)]


@pytest.fixture(scope="module", params=[town.DAILY, None], ids=["schedule", "delay"])
def result(request):
    intervals = {"levels": [90, 50], "quantiles": SHARES[::-1]}
    return backtest(town.study(schedule=request.param, intervals=intervals))


def test_quantiles_never_cross_each_other_or_the_intervals(result):
    for table in [result.forecasts, *([result.daily] if result.has_daily else [])]:
        assert [name for name in table if "-q-" in name] == COLUMNS
        order = [*COLUMNS[:3], "forecast-lo-50", *COLUMNS[3:6], "forecast-hi-50", COLUMNS[6]]
        assert (np.diff(table[[*order, "forecast-hi-90", COLUMNS[7]]], axis=1) >= 0).all()
        assert table["forecast-q-5"].equals(table["forecast-lo-90"])


def test_quantile_scores_follow_their_definitions(result):
    errors = (result.wide("y") - result.wide("forecast-q-90")).iloc[result.warm_up :].to_numpy()
    scores = result.quantile_scores.query("level == 'all'")
    scores = scores.query("days_ahead == 1") if result.schedule else scores
    row = scores.set_index("quantile").loc[0.9]
    assert row["hit_rate"] == pytest.approx((errors <= 0).mean())
    assert row["pinball"] == pytest.approx(np.where(errors > 0, 0.9 * errors, -0.1 * errors).mean())
    widths = [0.0255, 0.0495, 0.22, 0.2, 0.01, 0.2, 0.2325, 0.0625]
    assert row["crps"] == pytest.approx(2 * scores["pinball"] @ widths)


def test_asking_for_quantiles_and_paths_changes_no_other_number():
    plain = backtest(town.study())
    rich = backtest(town.study(intervals={"quantiles": [0.3], "paths": 3}))
    pd.testing.assert_frame_equal(rich.forecasts[list(plain.forecasts)], plain.forecasts)
    pd.testing.assert_frame_equal(rich.daily[list(plain.daily)], plain.daily)


def test_each_lead_is_calibrated_though_their_errors_are_skewed_and_biased_apart():
    rng, steps, training, shares = np.random.default_rng(0), 24 * 220, 24 * 20, [0.1, 0.5, 0.8]
    slot = np.arange(steps + 24) % 24
    errors = np.where(slot[:steps, None] < 12, 1, -3) * (rng.exponential(size=(steps, 12)) - 0.5)
    hits = errors[training:, None] <= tracked(errors, training, quantiles=shares)
    for hour in (5, 17):
        np.testing.assert_allclose(hits[24 * 50 + hour :: 24].mean(axis=(0, 2)), shares, atol=0.03)


@pytest.mark.parametrize("days", [2, 7])
def test_the_median_does_not_chase_spells_of_errors_that_have_passed(days):
    rng, training = np.random.default_rng(0), 24 * 56
    spells = rng.normal(size=(200 // days, 30)).repeat(24 * days, axis=0)
    errors = spells + 0.3 * rng.normal(size=spells.shape)
    median = tracked(errors, training, quantiles=[0.5], days=days)[:, 0]
    later = errors[training:]
    assert np.abs(later - median).mean() < 1.08 * np.abs(later).mean()


def test_short_training_makes_the_intervals_readier_for_errors_that_grow():
    rng, training = np.random.default_rng(0), 24 * 20
    growth = np.geomspace(1, 5, 24 * 12)
    errors, later = rng.normal(size=(training, 30)), growth[:, None] * rng.normal(size=(288, 30))

    def coverage(doubt):
        bounds = tracked(np.vstack([errors, later]), training, [90], years=1 - doubt)
        return ((bounds[:, 0] <= later) & (later <= bounds[:, 1])).mean()

    assert coverage(0) + 0.05 < coverage(0.9) < 0.95


def test_reconcile_gives_quantiles():
    y = town.load(2).tz_localize(None).iloc[: 24 * 30].rename_axis("ds")
    long = y.assign(total=y.sum(axis=1)).melt(
        ignore_index=False, var_name="unique_id", value_name="y"
    )
    long = long.reset_index().assign(model=lambda t: t["y"] + np.sin(np.arange(len(t))))
    summing = pd.DataFrame({"unique_id": ["total", "m0", "m1"], "m0": [1, 1, 0], "m1": [1, 0, 1]})
    later = long["ds"] >= y.index[24 * 20]
    table = reconcile(long[later], summing, Y_df=long[~later], quantiles=[0.8, 0.2])
    assert table["y"].between(table["forecast-q-20"], table["forecast-q-80"]).mean() == (
        pytest.approx(0.6, abs=0.1)
    )


@pytest.mark.parametrize(
    ("intervals", "words"),
    [
        ({"quantiles": [90]}, "write 0.9, not 90"),
        ({"quantiles": [0.5, 1]}, "strictly between 0 and 1"),
        ({"quantiles": [0.5, 0.500000001]}, "name their columns"),
        ({"paths": -1}, "paths"),
        ({"paths": 10**12}, "Ask for fewer"),
    ],
)
def test_what_cannot_be_given_is_refused(intervals, words):
    with pytest.raises(InputError, match=words):
        backtest(town.study(intervals=intervals))
