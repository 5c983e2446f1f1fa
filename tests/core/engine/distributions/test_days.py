"""Each day's sum and peak, and the equality of all distributions in backtests and daily running."""

import numpy as np
import pandas as pd
import pytest

import town
from hplug_core import Forecaster, InputError, backtest
from town import at, between

LOAD, WEATHER, HOUR = town.load(), town.weather(), pd.Timedelta("1h")
ASKED = {"quantiles": [0.2, 0.5], "paths": 7}
SCHEDULES = {
    "daily": town.DAILY,
    "late readings": {"issue": "09:30", "days_ahead": 2, "latency": "11h"},
    "twice a day": {"issue": ["00:00", "18:00"], "horizon": "31h"},
}


def test_a_day_has_the_sum_and_peak_of_its_steps_even_when_it_has_25_hours_or_a_gap():
    load = LOAD.copy()
    load.loc["2021-11-03 12:00", "m0"] = np.nan
    result = backtest(town.study({"load": load}, schedule=SCHEDULES["late readings"]))
    steps, keys = result.forecasts, ["issued", "unique_id", "ds"]
    steps = steps[steps["ds"].dt.date > steps["issued"].dt.date - pd.Timedelta("1D")]
    groups = steps.assign(ds=steps["ds"].dt.normalize()).groupby(keys)
    sums, peaks = (
        table.set_index(keys).sort_index()
        for _, table in result.daily.groupby("measure", sort=False)
    )
    assert list(sums.index) == list(groups.size().index)
    assert set(groups.size()) == {24, 25}
    np.testing.assert_allclose(sums["forecast"], groups["forecast"].sum())
    whole = groups["y"].count() == groups.size()
    assert not whole.all()
    np.testing.assert_allclose(sums["y"], groups["y"].sum().where(whole))
    np.testing.assert_allclose(peaks["y"], groups["y"].max().where(whole))
    assert (peaks["forecast"] >= groups["forecast"].max()).all()
    assert list(peaks["peak_time"].dt.normalize()) == list(peaks.index.get_level_values("ds"))
    assert sums["peak_time"].isna().all()


@pytest.fixture(scope="module")
def noisy():
    """Twenty nodes with a plateau from 17:00 to 20:00, on which noise decides the peak."""
    rng, plateau = np.random.default_rng(0), town.TIMES.hour.isin(range(17, 21))[:, None]
    values = 20 + 8 * plateau + rng.normal(size=(len(LOAD), 20))
    load = pd.DataFrame(values, LOAD.index).add_prefix("m")
    study = town.study(
        {"load": load, "meters": town.meters(20, own=list(load))},
        {"evaluate": ["2021-10-27", "2021-11-27"]},
        features="default",
        aggregator=None,
        segmentation={"use": "qualitative", "by": "own"},
    )
    return backtest(study)


def test_days_are_covered_and_the_peak_is_not_that_of_the_mean_curve(noisy):
    scores = noisy.daily_scores.query("level == 'leaves'").set_index("measure")
    assert scores["coverage"].between(0.85, 0.95).all()
    peaks = noisy.daily.query("measure == 'peak' and unique_id != 'total'")
    curves = noisy.wide("forecast").drop(columns="total").resample("D").max()
    assert curves.mean(axis=None) < peaks["y"].mean() - 0.5
    assert abs(scores.loc["peak", "bias"]) < 0.2
    assert peaks["peak_time"].dt.hour.between(17, 20).all()


def test_daily_scores_follow_their_definitions(noisy):
    sums = noisy.daily.query("measure == 'sum' and ds >= '2021-10-27 00:00+01:00'")
    error, low, high = sums["forecast"] - sums["y"], sums["forecast-lo-90"], sums["forecast-hi-90"]
    by_hand = (
        error.mean(),
        error.abs().mean(),
        sums["y"].between(low, high).mean(),
        (high - low).mean(),
    )
    row = noisy.daily_scores.query("level == 'all' and measure == 'sum'").iloc[0]
    assert tuple(row[["bias", "mae", "coverage", "width"]]) == pytest.approx(by_hand)


@pytest.mark.parametrize(
    ("schedule", "words"),
    [(None, r"need a \[schedule\]"), ({"issue": "09:00", "horizon": "6h"}, "no whole local day")],
)
def test_days_that_no_issue_covers_are_explained(schedule, words):
    result = backtest(town.study(schedule=schedule))
    assert not result.has_daily
    with pytest.raises(InputError, match=words):
        _ = result.daily


def test_an_issue_that_covers_no_day_has_an_empty_table_and_a_notice(caplog):
    study = town.study(schedule={"issue": ["00:00", "12:00"], "horizon": "25h"})
    forecaster = Forecaster.fit(study, until="2021-10-20")
    midnight, noon = (
        forecaster.issue(WEATHER, issued=f"2021-10-20 {h}:00").daily for h in ("00", 12)
    )
    assert (len(midnight), len(noon), list(noon)) == (6, 0, list(midnight))
    assert "no whole local day" in caplog.text


def assert_equal(actual, expected):
    assert len(actual)
    expected = expected[list(actual)].reset_index(drop=True)
    pd.testing.assert_frame_equal(actual.reset_index(drop=True), expected, rtol=1e-7, atol=0)


@pytest.mark.parametrize("name", SCHEDULES)
def test_daily_running_which_cannot_look_ahead_gives_the_backtests_numbers(name, tmp_path):
    load, path, known = LOAD.copy(), tmp_path / "state", at("2021-10-28")
    load.loc["2021-10-29 03:00":"2021-10-29 09:00", "m0"] = np.nan
    tables = {"schedule": SCHEDULES[name], "intervals": ASKED, "seed": 3}
    result = backtest(
        town.study({"load": load}, {"evaluate": ["2021-10-27", "2021-11-05"]}, **tables)
    )
    expected = {kind: getattr(result, kind) for kind in ("forecasts", "daily", "paths")}
    Forecaster.fit(town.study({"load": town.before(load, known)}, **tables)).save(path)
    issues = result.forecasts[["issued", "cutoff"]].drop_duplicates()
    for issued, cutoff in issues[
        issues["issued"].between(at("2021-10-29"), at("2021-11-02"))
    ].values:
        with Forecaster.editing(path) as forecaster:
            forecaster.update(between(load, known, cutoff + HOUR), WEATHER)
        issue, known = Forecaster.load(path).issue(WEATHER, issued=issued), cutoff + HOUR
        for kind, table in expected.items():
            assert_equal(getattr(issue, kind), table[table["issued"] == issued])


def test_with_a_fixed_delay_too(tmp_path):
    study = town.study(
        periods={"evaluate": ["2021-10-27", "2021-11-01"]}, schedule=None, intervals=ASKED
    )
    result, issue = backtest(study), Forecaster.fit(study, until="2021-10-30").issue(WEATHER)
    for kind in ("forecasts", "paths"):
        actual, table = getattr(issue, kind), getattr(result, kind)
        assert_equal(actual, table[table["ds"].isin(actual["ds"])])


def test_a_corrected_reading_leaves_no_trace_in_the_days_or_paths():
    study, stop = town.study(intervals=ASKED), at("2021-11-02 09:00")
    right, wrong = (Forecaster.fit(study, until="2021-10-27") for _ in range(2))
    new = between(LOAD, at("2021-10-28"), stop)
    wrong.update(new * 1.1, WEATHER)
    for forecaster in (right, wrong):
        forecaster.update(new, WEATHER)
    for kind in ("daily", "paths"):
        assert_equal(*(getattr(state.issue(WEATHER), kind) for state in (wrong, right)))


def test_the_state_stops_growing(monkeypatch):
    monkeypatch.setattr("hplug_core.forecasts.precedents.MOST", 30)
    forecaster, sizes = Forecaster.fit(town.study(intervals=ASKED), until="2021-10-20"), set()
    for first, stop in [("2021-10-21", "2021-10-24"), ("2021-10-24", "2021-10-29")]:
        forecaster.update(between(LOAD, at(first), at(stop)), WEATHER)
        joint = forecaster._saved.engine.joint
        sizes.add((len(joint.precedents.rows), len(joint.daily.waiting.rows)))
    assert len(sizes) == 1
