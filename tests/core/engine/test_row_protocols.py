"""Plugins that see whole rows: what they are shown, when, and that every job runs them alike."""

from typing import ClassVar

import attrs
import numpy as np
import pandas as pd
import pytest

import town
from hplug_core import Forecaster, InputError, PluginError, backtest, compare, mix, reconcile

SHOWN = []
REGIONS = {"total": ["m0", "m1", "m2", "m3"], "north": ["m0", "m1"], "south": ["m2", "m3"]}


@attrs.frozen
class Pooled:
    """One regression for all nodes, of the scaled error on the temperature and the last error."""

    grid: ClassVar = {"rate": (0.001, 0.01)}
    rate: float | None = None

    def variables(self, setting):
        return ["temperature", "load(lag=7d)"]

    def look_back(self, training):
        return {"errors": 3, "means": 2}

    def start(self, hierarchy, experts, scale):
        return {"weights": np.zeros(2), "scale": scale}

    def _x(self, state, row):
        latest = row.past["errors"].mean(axis=0) / state["scale"]
        return np.column_stack([row.variables["temperature"] / 10 - 1, latest])

    def predict(self, state, row):
        return row.forecast + state["scale"] * (self._x(state, row) @ state["weights"])

    def update(self, state, row, y):
        error = np.nan_to_num((y - self.predict(state, row)) / state["scale"])
        state["weights"] += self.rate * error @ self._x(state, row)


@attrs.frozen
class Replayed(Pooled):
    def replay(self, state, rows, y, ahead):
        return [
            self.update(state, row, load) or self.predict(state, later)
            for row, load, later in zip(rows, y, ahead, strict=True)
        ]


@attrs.frozen
class Spy:
    """Keeps the forecast so far, and shows every call."""

    def variables(self, setting):
        return ["temperature", "load"]

    def look_back(self, training):
        return {"errors": 2}

    def start(self, hierarchy, experts, scale):
        SHOWN.append(("start", hierarchy.ids, list(experts), scale))
        return {}

    def predict(self, state, row):
        SHOWN.append(("predict", row, None))
        return row.forecast

    def update(self, state, row, y):
        SHOWN.append(("update", row, y))


@attrs.frozen
class Pinball:
    """Gradient descent on the pinball loss of each quantile of the error."""

    grid: ClassVar = {"rate": (0.0001, 0.05)}
    rate: float | None = None

    def start(self, hierarchy, experts, scale, levels):
        return {"offsets": np.zeros((len(scale), len(levels))), "scale": scale, "levels": levels}

    def predict(self, state, row):
        return row.forecast[:, None] + state["offsets"]

    def update(self, state, row, y):
        step = state["levels"] - (y[:, None] <= self.predict(state, row))
        state["offsets"] += self.rate * step * np.where(np.isnan(y), 0, state["scale"])[:, None]


@attrs.frozen
class Debiased:
    """Sums the leaves, each moved by its mean error so far."""

    def fit(self, hierarchy, observed, base):
        return {"sum": np.zeros(hierarchy.size), "count": np.ones(hierarchy.size)}

    def update(self, fitted, hierarchy, observed, forecasts):
        fitted["sum"] += np.nansum(observed - forecasts, axis=0)
        fitted["count"] += (~np.isnan(observed)).sum(axis=0)

    def reconcile(self, fitted, hierarchy, forecasts):
        return hierarchy.bottom_up(forecasts + fitted["sum"] / fitted["count"])


def gappy_load():
    load = town.load()
    load.loc["2021-10-28 03:00":"2021-10-28 20:00", "m0"] = np.nan
    return load


def given(**models):
    """Outside forecasts: each model is a function of a node's load."""
    tables = []
    for node, meters in REGIONS.items():
        load = town.load()[meters].sum(axis=1)
        columns = {name: model(load) for name, model in models.items()}
        tables.append(pd.DataFrame(columns).assign(unique_id=node).rename_axis("ds").reset_index())
    return pd.concat(tables)


def good_and_poor():
    noise = np.random.default_rng(0).normal(size=len(town.TIMES))
    return given(good=lambda y: (y + noise).mask(y.index.day == 3), poor=lambda y: 1.2 * y)


EVERY_KIND = {
    "aggregator": Pooled(),
    "reconciler": Debiased(),
    "intervals": {"use": Pinball(), "quantiles": [0.3], "paths": 2},
}
TO_7_NOVEMBER = {"evaluate": ["2021-10-27", "2021-11-07"]}
TIMINGS = {"schedule": {}, "fixed delay": {"schedule": None}}


def test_a_joint_rule_is_shown_each_row_as_its_issue_knew_it_and_learns_it_a_delay_later():
    SHOWN.clear()
    method = {"warm_start": "0d", "follow_shifts": False}
    study = town.study({"load": gappy_load()}, aggregator=Spy(), schedule=None, method=method)
    result = backtest(study)
    assert [call[1:3] for call in SHOWN if call[0] == "start"] == [
        (result.hierarchy.ids, ["town:Linear"])
    ]
    kinds = [call[0] for call in SHOWN[1:]]
    assert kinds == ["predict"] * 24 + ["update", "predict"] * ((len(kinds) - 24) // 2)

    first = town.TIMES.get_loc(town.at("2021-10-18"))
    rows = [row for kind, row, _ in SHOWN[1:] if kind == "predict"]
    learned = np.array([y for kind, _, y in SHOWN[1:] if kind == "update"])
    times, total = town.TIMES[first : first + len(rows)], town.load().sum(axis=1)
    assert [row.slot for row in rows] == list(times.hour)
    assert {row.lead for row in rows} == {24}
    temperature = [row.variables["temperature"][0] for row in rows]
    np.testing.assert_allclose(temperature, town.weather()["temperature"][times])
    np.testing.assert_allclose(rows[50].variables["load"][0], total[times[26]])
    np.testing.assert_allclose(learned[26, 0], total[times[26]])
    np.testing.assert_allclose(rows[50].past["errors"][-1], learned[26] - rows[26].forecast)
    assert np.isnan(learned).sum(axis=0).tolist() == [18, 18, 0]


@pytest.mark.parametrize("timing", TIMINGS)
def test_no_forecast_depends_on_load_after_its_cutoff(timing):
    changed, change = town.load(), town.at("2021-11-01 12:00")
    changed[change:] *= 1.1
    before, after = (
        backtest(
            town.study({"load": load}, TO_7_NOVEMBER, **EVERY_KIND, **TIMINGS[timing])
        ).forecasts
        for load in (town.load(), changed)
    )
    known = before.get("cutoff", before["ds"] - pd.Timedelta(hours=24)) < change
    town.assert_same(after[known], before[known], tolerance=0)
    assert (after["forecast"] != before["forecast"])[~known].mean() > 0.9


def test_day_by_day_with_a_correction_and_a_saved_state_equals_the_backtest(tmp_path):
    load, weather = gappy_load(), town.weather()
    study = town.study({"load": load}, TO_7_NOVEMBER, **EVERY_KIND)
    result, state = backtest(study), tmp_path / "state"
    Forecaster.fit(study, until="2021-10-26").save(state)
    wrong = town.between(load, town.at("2021-10-27"), town.at("2021-10-27 09:00")) * 1.1
    with Forecaster.editing(state) as forecaster:
        forecaster.update(wrong, weather)
    for issued in pd.date_range("2021-10-28 09:00", periods=5, freq="D", tz=town.ZONE):
        with Forecaster.editing(state) as forecaster:
            forecaster.update(town.before(load, issued), weather)
        issue = Forecaster.load(state).issue(weather)
        town.assert_same(issue.forecasts, result.forecasts.query("issued == @issued"))
        np.testing.assert_allclose(
            issue.paths["forecast"], result.paths.query("issued == @issued")["forecast"]
        )


def test_a_fast_replay_gives_the_plain_numbers():
    plain, fast = (backtest(town.study(aggregator=rule)) for rule in (Pooled(), Replayed()))
    town.assert_same(fast.forecasts, plain.forecasts)
    assert list(plain.candidates["rate"]) == [0.001, 0.01]


def test_quantile_learners_are_calibrated_on_the_pinball_loss():
    def coverage(**parameters):
        study = town.study(intervals={"use": f"{__name__}:Pinball", **parameters})
        return backtest(study).interval_scores["coverage"].mean()

    assert coverage(rate=0.0001) < 0.3
    assert coverage() == pytest.approx(0.9, abs=0.1)


def test_a_reconciler_learns_from_the_forecasts_that_it_was_given():
    data = {"forecasts": given(high=lambda y: y + 10)}
    method = {"warm_start": "0d", "follow_shifts": False}
    result = backtest(
        town.study(
            data,
            features=[],
            aggregator="none",
            reconciler=Debiased(),
            method=method,
            schedule=None,
        )
    )
    errors = (result.wide("forecast") - result.wide("y"))["region=north"]
    # The first row shown is the 24th after training, and the next one has learned one row.
    np.testing.assert_allclose(errors, 10 / np.arange(1, len(errors) + 1))


def test_a_rule_over_its_own_experts_equals_mixing_that_node_alone():
    method = {"features": "experts", "warm_start": "0d"}
    study = town.study(
        {"forecasts": good_and_poor()},
        {"delay": "1h"},
        features=[],
        aggregator="boa",
        method=method,
        schedule=None,
    )
    result = backtest(study, experts=True)
    assert list(result.experts) == ["issued", "unique_id", "ds", "good", "poor"]
    experts = result.experts.query("unique_id == 'total'").set_index("ds")[["good", "poor"]]
    assert experts["good"].isna().sum() == 24
    alone = mix(experts, result.wide("y")["total"], "boa")
    np.testing.assert_allclose(result.wide("aggregation")["total"], alone.forecasts)
    assert result.weights["good"].iloc[-1] > 0.9


def test_a_rule_that_cannot_let_an_expert_sleep_is_given_the_others_mean():
    study = town.study({"forecasts": good_and_poor()}, features=[], method={"features": "experts"})
    result = backtest(study)
    seen = result.standardization.after.loc["2021-11-03"]
    np.testing.assert_array_equal(seen["good"], seen["poor"])


def test_they_run_in_a_comparison_a_report_and_on_tables(tmp_path):
    study = town.study(periods=TO_7_NOVEMBER, **EVERY_KIND)
    scores = compare(study, {"aggregator": [Pooled(rate=0.01), "ridge"]}).table
    assert scores["forecast"].nunique() > 2
    result = backtest(study, experts=True)
    result.write(tmp_path)
    assert "keeps its weights" in (tmp_path / "report.html").read_text()
    assert len(pd.read_parquet(tmp_path / "experts.parquet")) == len(result.forecasts)

    table = given(y=lambda y: y, high=lambda y: y + 10)
    summing = pd.DataFrame({"unique_id": list(REGIONS), "north": [1, 1, 0], "south": [1, 0, 1]})
    ahead = table[table["ds"] >= town.at("2021-11-01")].drop(columns="y")
    final = reconcile(ahead, summing, Y_df=table, aggregator="follow-shifts", reconciler=Debiased())
    assert (final["high"] - final["forecast"]).iloc[-1] == pytest.approx(10, abs=0.1)


@attrs.frozen
class Silent(Spy):
    def predict(self, state, row):
        return row.forecast * np.nan


@pytest.mark.parametrize(
    ("tables", "error", "words"),
    [
        ({"aggregator": Silent()}, PluginError, "Silent.* gave forecasts with NaN"),
        ({"aggregator": [Spy(), "ridge"]}, InputError, "cannot calibrate the joint rule"),
        ({"aggregator": Spy(), "method": {"scheme": "per-slot"}}, InputError, "never split"),
        ({"method": {"features": "expert"}}, InputError, 'Did you mean "experts"'),
        ({"method": {"follow_shifts": "ridge"}}, InputError, "must name a JointAggregator"),
        ({"intervals": {"use": "conformel"}}, InputError, 'Did you mean "conformal"'),
        ({"intervals": {"use": "conformal", "rate": 1}}, InputError, "rate"),
    ],
)
def test_a_mistake_gets_a_message_that_names_it(tables, error, words):
    with pytest.raises(error, match=words):
        backtest(town.study(**tables))


def test_a_joint_rule_cannot_mix_one_series():
    with pytest.raises(InputError, match="whole hierarchy"):
        mix(town.load(), town.load()["m0"], "follow-shifts")


def test_with_no_rule_the_experts_as_features_leave_their_mean():
    result = backtest(town.study(aggregator="none", method={"features": "experts"}))
    assert result.wide("aggregation").equals(result.wide("benchmark"))
