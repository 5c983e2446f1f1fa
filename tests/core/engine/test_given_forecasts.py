"""Base forecasts and hierarchies made elsewhere, against the real hierarchicalforecast."""

import numpy as np
import pandas as pd
import pytest
from hierarchicalforecast.core import HierarchicalReconciliation
from hierarchicalforecast.methods import BottomUp, MinTrace, TopDown
from hierarchicalforecast.utils import aggregate

from hplug_core import InputError, Study, backtest, reconcile

STEPS, SPLIT = 120, 90


def tables(freq="D", split=SPLIT):
    """Y_hat_df, S_df, tags, Y_df with training forecasts, and every observation."""
    rng, times = np.random.default_rng(0), pd.date_range("2020-01-01", periods=STEPS, freq=freq)
    places = [("N", "007"), ("N", "NA"), ("S", "x"), ("S", "y"), ("W", "only")]
    bottom = pd.concat(
        pd.DataFrame(
            {"all": "T", "state": a, "town": b, "ds": times, "y": rng.gamma(9, size=STEPS)}
        )
        for a, b in places
    )
    whole, S_df, tags = aggregate(bottom, [["all"], ["all", "state"], ["all", "state", "town"]])
    whole["good"] = whole["y"] + rng.normal(0, 1, len(whole))
    past = whole["ds"] < times[split]
    return whole[~past].drop(columns="y"), S_df, tags, whole[past], whole


def wide(frame, column="forecast"):
    return frame.pivot(index="ds", columns="unique_id", values=column)


@pytest.mark.parametrize("freq", ["D", "h", "ME"])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("bottom-up", BottomUp()),
        ("top-down", TopDown("proportion_averages")),
        ("projection", MinTrace("ols")),
        ({"use": "wls", "weights": "variance"}, MinTrace("wls_var")),
        ("mint-shrink", MinTrace("mint_shrink")),
    ],
)
def test_one_call_agrees_with_hierarchicalforecast_whatever_the_order_of_rows(freq, ours, theirs):
    Y_hat_df, S_df, tags, Y_df, _ = tables(freq)
    peer = HierarchicalReconciliation([theirs]).reconcile(Y_hat_df, tags, S_df=S_df, Y_df=Y_df)
    Y_hat_df, S_df, Y_df = (t.sample(frac=1, random_state=0) for t in (Y_hat_df, S_df, Y_df))
    result = reconcile(Y_hat_df, S_df, tags, Y_df, aggregator="none", reconciler=ours)
    np.testing.assert_allclose(wide(result), wide(peer, peer.columns[-1]), rtol=1e-6)
    pd.testing.assert_frame_equal(wide(result, "good"), wide(Y_hat_df, "good"))


def test_without_observations_one_step_is_reconciled_and_coherent_forecasts_stay():
    *_, S_df, tags, _, whole = tables()
    coherent = whole.loc[whole["ds"] == whole["ds"].max(), ["unique_id", "ds", "y"]]
    result = reconcile(coherent.rename(columns={"y": "model"}).assign(ds=7), S_df, tags)
    np.testing.assert_allclose(result["forecast"], result["model"], rtol=1e-12)
    assert set(result["ds"]) == {7}


def test_whole_numbers_stand_for_days():
    Y_hat_df, S_df, tags, Y_df, _ = tables()
    numbered = [t.assign(ds=202_000 + t["ds"].dt.day_of_year) for t in (Y_hat_df, Y_df)]
    result = reconcile(numbered[0], S_df, tags, numbered[1], levels=90)
    expected = reconcile(Y_hat_df, S_df, tags, Y_df, levels=[90])
    np.testing.assert_allclose(result["forecast-hi-90"], expected["forecast-hi-90"])


def test_overlapping_observations_teach_which_model_to_trust_one_delay_late():
    Y_hat_df, S_df, tags, _, whole = tables(split=30)
    Y_hat_df["bad"] = Y_hat_df["good"] + np.random.default_rng(1).normal(5, 5, len(Y_hat_df))
    observed = whole[["unique_id", "ds", "y"]]
    result = reconcile(Y_hat_df, S_df, tags, observed, delay="2d", levels=[80])
    late = result.merge(observed).query("ds > '2020-03-15'")
    errors = late[["benchmark", "forecast"]].sub(late["y"], axis=0).pow(2).mean()
    assert errors["forecast"] < 0.25 * errors["benchmark"]
    assert (result["forecast-lo-80"] < result["forecast"]).all()

    altered = observed.assign(y=observed["y"].where(observed["ds"] < "2020-03-01", 0))
    same = wide(reconcile(Y_hat_df, S_df, tags, altered, delay="2d")) == wide(result)
    assert same[:"2020-03-02"].all(axis=None)
    assert not same["2020-03-03":].all(axis=None)


@pytest.mark.parametrize("history", [True, False])
def test_missing_forecasts_fall_back_and_are_counted(history, caplog):
    Y_hat_df, S_df, tags, Y_df, whole = tables()
    kept = Y_hat_df[~Y_hat_df["unique_id"].isin(["T/N", "T/S/x"])]
    result = reconcile(kept, S_df, tags, Y_df if history else None, aggregator="none")
    base = wide(result, "benchmark")
    np.testing.assert_allclose(base["T/N"], base["T/N/007"] + base["T/N/NA"])
    assert "Replaced 60 missing base forecasts: 30 by the sum of the node's leaves" in caplog.text
    if history:
        week_before = wide(whole, "y")["T/S/x"].shift(7)[base.index]
        np.testing.assert_allclose(base["T/S/x"].iloc[:7], week_before.iloc[:7])
    else:
        assert (base["T/S/x"] - wide(whole, "y")["T/S/x"]).abs().mean() < 2
    assert result["forecast"].notna().all()


def test_a_model_with_a_gap_is_replaced_by_the_nodes_other_models(caplog):
    Y_hat_df, S_df, tags, Y_df, _ = tables()
    Y_hat_df["patchy"] = np.where(np.arange(len(Y_hat_df)) < 5, np.nan, 1.0)
    result = reconcile(Y_hat_df, S_df, tags, Y_df, aggregator="none")
    np.testing.assert_allclose(result["benchmark"], result[["good", "patchy"]].mean(axis=1))
    assert "5 by the node's other models" in caplog.text


def test_observations_that_do_not_add_up_are_reported(caplog):
    Y_hat_df, S_df, tags, Y_df, _ = tables()
    wrong = (Y_df["unique_id"] == "T/S") & (Y_df["ds"] == "2020-01-09")
    reconcile(Y_hat_df, S_df, tags, Y_df.assign(y=Y_df["y"] + 4 * wrong))
    assert 'by 4 at "T/S" on 2020-01-09' in caplog.text


def test_more_nodes_than_training_steps():
    Y_hat_df, S_df, tags, _, whole = tables(split=4)
    method = {"features": "all-nodes"}
    result = reconcile(
        Y_hat_df, S_df, tags, whole, aggregator="nl-ridge", reconciler="mint-shrink", method=method
    )
    forecast = wide(result)
    np.testing.assert_allclose(forecast["T"], forecast[list(tags["all/state"])].sum(axis=1))
    assert (forecast - wide(whole, "y")).pow(2).mean(axis=None) < 1.2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.replace("T/S/x", "T/S/xx"), 'not in the hierarchy. Did you mean "T/S/x"'),
        (lambda t: pd.concat([t, t.tail(1)]), "two rows"),
        (lambda t: t.assign(good=np.nan), "holds no forecast"),
        (lambda t: t.drop(columns="ds"), 'lacks the columns "ds"'),
        (lambda t: t.assign(ds=t["ds"] + pd.Timedelta("1h")), "does not start one of the load's"),
        (lambda t: t.assign(ds=t["ds"].dt.tz_localize("UTC")), "in Y_df but"),
    ],
)
def test_a_wrong_table_of_forecasts_is_refused(change, message):
    Y_hat_df, S_df, tags, Y_df, _ = tables()
    with pytest.raises(InputError, match=message):
        reconcile(change(Y_hat_df), S_df, tags, Y_df)


def test_forecasts_may_name_a_node_by_a_label_that_is_its_alone():
    times = pd.date_range("2020-01-01", periods=40)
    load = pd.DataFrame({"a": 1.0, "b": 2.0}, times)
    data = {"load": load, "meters": pd.DataFrame({"meter": ["a", "b"], "region": "North"})}
    data["forecasts"] = pd.DataFrame({"b": 5.0, "North/a": 6.0, "North": 7.0, "total": 8.0}, times)
    study = Study(
        data=data,
        periods={"train": ["2020-01-01", "2020-01-30"], "evaluate": ["2020-01-31", "2020-02-09"]},
        segmentation=[{"use": "qualitative", "by": name} for name in ("region", "meter")],
        hierarchy={"shape": "nested"},
    )
    assert list(backtest(study).wide("benchmark").iloc[0]) == [8, 7, 6, 5]


@pytest.mark.parametrize("key", ["summing", "constraints"])
def test_a_study_takes_a_matrix_node_level_series_and_forecasts_from_files(key, tmp_path):
    _, S_df, _, _, whole = tables()
    summing = S_df.set_index("unique_id")
    upper = summing.index.difference(summing.columns)
    constraints = pd.concat(
        [pd.DataFrame(-np.eye(len(upper)), upper, upper), summing.loc[upper]], axis=1
    )
    S_df.to_csv(tmp_path / "summing.csv", index=False)
    pd.concat([constraints, constraints.head(1)]).to_csv(tmp_path / "constraints.csv", index=False)
    given = whole if key == "constraints" else whole[whole["unique_id"].isin(summing.columns)]
    given[["unique_id", "ds", "y"]].to_csv(tmp_path / "load.csv", index=False)
    whole.drop(columns="y").to_parquet(tmp_path / "base.parquet")
    (tmp_path / "study.toml").write_text(
        f'[data]\nload = "load.csv"\nforecasts = "base.parquet"\n[hierarchy]\n{key} = "{key}.csv"\n'
        "[periods]\ntrain = [2020-01-01, 2020-02-29]\nevaluate = [2020-03-05, 2020-04-29]\n"
    )
    result = backtest(Study.from_file(tmp_path / "study.toml"))
    expected, ids = wide(whole, "good").loc[result.times], list(summing.index)
    np.testing.assert_allclose(result.wide("benchmark")[ids], expected[ids])
    np.testing.assert_allclose(result.wide("y")[ids], wide(whole, "y").loc[result.times, ids])
    forecast = result.wide("forecast")
    np.testing.assert_allclose(forecast[ids], forecast[summing.columns] @ summing.T)
