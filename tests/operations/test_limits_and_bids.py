"""Chances of passing a limit, and bids."""

import numpy as np
import pandas as pd
import pytest

import desk
from desk import FILES, NORTH, SOUTH, assert_adds_up, wide
from hplug_core import Forecaster, InputError, backtest
from town import at


@pytest.fixture
def state(tmp_path):
    return desk.new_state(tmp_path)


@pytest.fixture(scope="module")
def result():
    return backtest(desk.study())


def test_a_limit_at_a_bound_has_that_bounds_chance_and_a_day_at_least_a_steps(state):
    forecaster = Forecaster.load(state)
    rows = forecaster.preview(**FILES).forecasts.query("unique_id == 'total'")[-24:]
    lower, upper = rows["forecast-lo-90"].min(), rows["forecast-hi-90"].max()
    limits = pd.DataFrame(
        {"unique_id": [NORTH, "total"], "lower": [None, lower], "upper": [1, upper]}
    )
    issue = forecaster.issue(**FILES, limits=limits)
    below, above = (wide(issue.forecasts, column)[-24:] for column in ("p-below", "p-above"))
    assert (below["total"].max(), above["total"].max()) == pytest.approx((0.05, 0.05))
    assert (above[NORTH] > 0.999).all()
    assert below[[NORTH, SOUTH]].isna().all(axis=None)

    days = issue.daily.set_index(["unique_id", "measure"]).loc["total"]
    assert list(days.index) == ["sum", "peak", "minimum"]
    assert 0.05 - 1e-9 <= days.at["peak", "p-above"] < 0.5
    assert days.at["minimum", "forecast"] < rows["forecast"].min()
    assert days.at["minimum", "forecast-hi-90"] > rows["forecast"].min() - 2


def test_status_alarms_on_a_likely_limit(state, hplug, write):
    highest = (
        Forecaster.load(state).forecast(**FILES).query("unique_id == 'total'")["forecast"].max()
    )
    check = "status", state, "--check", "--now", "2021-10-20 10:00", "--limits"
    assert hplug(*check, write(f"unique_id,upper\ntotal,{2 * highest}\n"))[0] == 0
    code, _, error = hplug(
        *check, write(f"unique_id;upper\ntotal;{highest - 1:.2f}\n".replace(".", ","))
    )
    assert (code, "upper limit" in error) == (5, True)


def test_limits_are_never_left_unchecked_in_silence(state, hplug, write):
    limits = "--limits", write("unique_id,upper\ntotal,1\n")
    assert "goes with --check" in hplug("status", state, *limits)[2]
    assert "goes with --out" in hplug("update", state, "--load", "load.csv", *limits)[2]
    code, _, error = hplug("status", state, "--check", *limits)
    assert (code, "is stale" in error, "no alarm can watch" in error) == (5, True, True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("unique_id,upper\ntotl,5\n", 'mean "total"'),
        ("unique_id,lower,upper\ntotal,5,4\n", "above its upper"),
        ("unique_id,upper\ntotal,5\ntotal,6\n", "two rows"),
        ("unique_id,rating\ntotal,5\n", "none of"),
        ("unique_id,upper\ntotal,high\n", "high"),
    ],
)
def test_faulty_limits_are_refused(state, write, text, message):
    with pytest.raises(InputError, match=message):
        Forecaster.load(state).forecast(**FILES, limits=write(text))


def test_a_backtest_scores_the_chances_and_the_bids(result, tmp_path):
    y = result.wide("y")["total"]
    limits = pd.DataFrame(
        {"unique_id": ["total"], "lower": y.quantile(0.05), "upper": y.quantile(0.9)}
    )
    result.write(tmp_path, report=False, limits=limits, costs="over=1,under=4")
    scores = pd.read_csv(tmp_path / "limits.csv").set_index(["side", "period", "days_ahead"])
    rows = result.forecasts.query("unique_id == 'total' and ds >= @result.scored_times[0]")
    steps = scores.loc["upper", "step"].sum()
    assert steps["hits"] + steps["misses"] == (rows["y"] > y.quantile(0.9)).sum()
    assert len(scores) == 6
    assert (scores["skill"] > 0.2).all()
    reliability = pd.read_csv(tmp_path / "limit_reliability.csv").query("cases > 100")
    np.testing.assert_allclose(reliability["chance"], reliability["observed"], atol=0.08)

    bids = pd.read_csv(tmp_path / "bids.csv")
    excess = rows["forecast"] - rows["y"]
    assert bids["cost_of_forecast"].sum() == pytest.approx(np.maximum(excess, -4 * excess).sum())
    assert (bids["saved"] > 0).all()
    result.write(tmp_path, report=False)
    assert not (tmp_path / "bids.csv").exists()
    with pytest.raises(InputError, match="own results are in"):
        result.write(tmp_path / "slip", report=False, costs="over=1")
    assert (tmp_path / "slip/scores.csv").exists()


def test_a_reading_that_was_set_aside_passes_no_limit_and_costs_nothing(tmp_path):
    load = desk.LOAD.copy()
    load.loc[at("2021-10-20 12:00"), "m0"] = 1e6
    result = backtest(desk.study(load, periods={"evaluate": ["2021-10-19", "2021-10-21"]}))
    limits = pd.DataFrame({"unique_id": ["total"], "upper": [1e4]})
    result.write(tmp_path, report=False, limits=limits, costs="over=1,under=1")
    assert len(result.flagged) == 1
    assert pd.read_csv(tmp_path / "limits.csv")["passed"].sum() == 0
    assert pd.read_csv(tmp_path / "bids.csv")["cost_of_bid"].max() < 1e4


@pytest.mark.parametrize(("level", "best"), [(None, ["total"]), ("region", [NORTH, SOUTH])])
def test_bids_add_up_and_are_the_quantile_of_the_costs_at_their_level(state, level, best):
    table = Forecaster.load(state).forecast(**FILES, costs="over=1,under=19", bid_level=level)
    assert_adds_up(wide(table, "bid"))
    np.testing.assert_allclose(wide(table, "bid")[best], wide(table, "forecast-hi-90")[best])


def test_costs_may_be_a_series_that_covers_the_issue(state):
    days = pd.DatetimeIndex([at("2021-10-20"), at("2021-10-21")], name="time")
    costs = pd.DataFrame({"over": [19, 1], "under": [1, 1]}, days)
    forecaster = Forecaster.load(state)
    total = forecaster.forecast(**FILES, costs=costs).query("unique_id == 'total'")
    expected = np.r_[total["forecast-lo-90"][:15], total["forecast"][15:]]
    np.testing.assert_allclose(total["bid"], expected)
    with pytest.raises(InputError, match="no value for 2021-10-21"):
        forecaster.forecast(**FILES, costs=costs.shift(-1, "D"))


def test_costs_at_a_finer_step_are_averaged(state):
    times = pd.date_range(desk.NOW, periods=2 * 39, freq="30min", name="time")
    costs = pd.DataFrame({"over": 1, "under": [1, 37] * 39}, times)
    total = Forecaster.load(state).forecast(**FILES, costs=costs).query("unique_id == 'total'")
    np.testing.assert_allclose(total["bid"], total["forecast-hi-90"])


@pytest.mark.parametrize("costs", ["over=1", "over=1,under=x", "over=-1,under=2"])
def test_faulty_costs_are_refused(state, costs):
    with pytest.raises(InputError, match=r"cost|under"):
        Forecaster.load(state).forecast(**FILES, costs=costs)
