"""Issues on a schedule: their rows, what they may know, and their equals in daily running."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import town
from hplug_core import Forecaster, InputError, backtest, reconcile
from town import ZONE, Linear, at, between, told

HOUR = pd.Timedelta("1h")
LOAD, WEATHER, RUNS = town.load(), town.weather(), town.runs()
SCHEDULES = {
    "daily": town.DAILY,
    "late readings": {"issue": "09:30", "days_ahead": 2, "latency": "11h"},
    "twice a day": {"issue": ["06:00", "18:00"], "days_ahead": 0},
    "hourly": {"issue": "1h", "horizon": "3h"},
    "short horizon": {"issue": "01:00", "horizon": "5h", "latency": "90min"},
    "a week": {"issue": "09:00", "days_ahead": 7},
}


def issue_of(table, issued):
    return table[table["issued"] == issued]


def test_an_issue_runs_from_its_cutoff_to_the_end_of_a_25_hour_day_and_adds_up():
    result = backtest(town.study(schedule=town.DAILY | {"latency": "90min"}))
    table = result.forecasts
    assert not table.duplicated(["issued", "unique_id", "ds"]).any()
    assert table["issued"].min() == at("2021-10-26 09:00")
    assert table["ds"].max() == at("2021-11-14 23:00")
    rows = issue_of(table, at("2021-10-30 09:00"))
    assert set(rows["cutoff"]) == {at("2021-10-30 06:00")}
    wide = rows.pivot(index="ds", columns="unique_id", values="forecast")
    assert list(wide.index) == list(LOAD.loc["2021-10-30 07:00":"2021-10-31"].index)
    assert len(wide.loc["2021-10-31"]) == 25
    np.testing.assert_allclose(wide["total"], wide["region=north"] + wide["region=south"])

    scored = table[table["ds"] >= at("2021-10-27")]
    days = (scored["ds"].dt.date - scored["issued"].dt.date).map(lambda gap: gap.days)
    by_hand = (scored["y"] - scored["forecast"]).abs().groupby(days).mean()
    scores = result.scores.query("strategy == 'forecast' and level == 'all'")
    np.testing.assert_allclose(scores.set_index("days_ahead")["mae"], by_hand)
    assert len(result.at(0).times) < len(result.times)


@pytest.mark.parametrize(
    ("name", "issued", "ds", "expected"),
    [
        ("load", "2021-11-02 09:00", "2021-11-03 20:00", "2021-11-02 08:00"),
        ("load(lag=1d)", "2021-11-02 09:00", "2021-11-02 15:00", "2021-11-01 15:00"),
        ("load(lag=1d)", "2021-11-02 09:00", "2021-11-03 08:00", "2021-11-02 08:00"),
        ("load(lag=1d)", "2021-11-02 09:00", "2021-11-03 15:00", "2021-11-01 15:00"),
        ("load(before=1d)", "2021-11-02 09:00", "2021-11-03 15:00", "2021-11-01 08:00"),
    ],
)
def test_each_lead_is_shown_the_latest_load_that_it_knows(name, issued, ds, expected):
    periods = {"train": ["2021-10-11", "2021-10-28"], "evaluate": ["2021-11-01", "2021-11-04"]}
    study = town.study(periods=periods, features=town.Echo((name,)), aggregator="none")
    rows = issue_of(backtest(study).forecasts, at(issued))
    seen = rows[(rows["unique_id"] == "total") & (rows["ds"] == at(ds))]["benchmark"].item()
    assert seen == pytest.approx(LOAD.loc[expected].sum())


def everything():
    """Every kind of input that has a time at which it becomes known."""
    rng = np.random.default_rng(3)
    covariates = pd.DataFrame(rng.normal(size=(len(LOAD), 2)), LOAD.index, ["price", "school"])
    outside = RUNS[RUNS["issued"] >= at("2021-10-04")]
    outside = outside.rename(columns={"timestamp": "ds", "temperature": "theirs"})
    # The default rule would drop a poor forecast, and then not depend on it.
    total = LOAD.sum(axis=1)[outside["ds"]].to_numpy()
    return {
        "load": LOAD,
        "weather": WEATHER,
        "weather_forecasts": RUNS,
        "covariates": covariates,
        "forecasts": outside.assign(unique_id="total", theirs=total + rng.normal(0, 3, len(total))),
    }


def study_of(files, schedule, last="2021-11-10", **tables):
    features = Linear((*town.USUAL, "price", "school", "temperature(mean=1d)"))
    data = files | {"known_ahead": ["school"]}
    periods = {"train": ["2021-09-27", "2021-10-23"], "evaluate": ["2021-10-27", last]}
    return town.study(data, periods, schedule=schedule, features=features, **tables)


@settings(max_examples=10)
@given(
    issue=st.sampled_from(["01:30", "09:00", ["00:00", "13:00"], "6h"]),
    reach=st.sampled_from([{"days_ahead": 0}, {"days_ahead": 2}, {"horizon": "7h"}]),
    latency=st.sampled_from(["0h", "30min", "3h", "26h"]),
    after=st.sampled_from(["2021-10-30", "2021-10-31", "2021-10-31 05:00", "2021-11-01 05:00"]),
)
def test_an_issue_depends_on_all_that_it_could_have_had_and_on_nothing_else(
    issue, reach, latency, after
):
    files, schedule = everything(), {"issue": issue, "latency": latency, **reach}
    table = backtest(study_of(files, schedule, "2021-11-04")).forecasts
    issued = table["issued"][table["issued"] >= at(after)].min()
    expected, ends = issue_of(table, issued), LOAD.index + HOUR
    known = ends <= issued - pd.Timedelta(latency)
    assert set(expected["cutoff"]) == {LOAD.index[known][-1]}

    def rerun(**masks):
        changed = dict(files)
        for name, mask in masks.items():
            own = changed[name] = files[name].copy()
            columns = ["price"] if name == "covariates" else own.select_dtypes("float").columns
            own.loc[mask, columns] += 2
        return issue_of(backtest(study_of(changed, schedule, "2021-11-04")).forecasts, issued)

    series = ("load", "weather", "covariates")
    runs = {name: files[name]["issued"] for name in ("weather_forecasts", "forecasts")}
    later = {name: times > issued for name, times in runs.items()}
    town.assert_same(rerun(**dict.fromkeys(series, ~known), **later), expected, 0)

    last = dict.fromkeys(series, np.arange(len(known)) == known.sum() - 1)
    last |= {name: times == times[times <= issued].max() for name, times in runs.items()}
    name, mask = list(last.items())[(len(str(schedule)) + len(after)) % 5]
    moved = rerun(**{name: mask})["forecast"].to_numpy() - expected["forecast"].to_numpy()
    assert np.abs(moved).max() > 1e-7, name


@pytest.mark.parametrize("name", SCHEDULES)
def test_issue_by_issue_through_a_saved_state_equals_the_backtest(name, tmp_path):
    files, path = everything(), tmp_path / "state"
    # One of them also shows that the calibration is saved.
    tables = {"schedule": SCHEDULES[name]} | ({"aggregator": None} if name == "daily" else {})
    table = backtest(study_of(files, **tables)).forecasts
    issues = table[["issued", "cutoff"]].drop_duplicates()
    first = at("2021-10-30 23:00") if name == "hourly" else at("2021-10-29")
    known = at("2021-10-28")
    early = {k: v[v["issued"] < known] for k, v in files.items() if "issued" in v}
    Forecaster.fit(study_of(files | early, **tables), until="2021-10-27").save(path)
    for issued, cutoff in issues[issues["issued"] >= first].head(5).to_numpy():
        runs = {k: v[v["issued"] <= issued] for k, v in files.items() if "issued" in v}
        new = {
            k: between(files[k], known, cutoff + HOUR) for k in ("load", "weather", "covariates")
        }
        with Forecaster.editing(path) as forecaster:
            forecaster.update(**new, **runs)
        known, school = cutoff + HOUR, files["covariates"][["school"]]
        town.assert_same(Forecaster.load(path).forecast(covariates=school), issue_of(table, issued))


@pytest.fixture(scope="module")
def result():
    return backtest(town.study())


@pytest.fixture(scope="module")
def table(result):
    return result.forecasts


def test_an_earlier_issue_is_made_from_what_it_knew(table):
    forecaster = Forecaster.fit(town.study(), until="2021-11-02")
    for issued in ("2021-11-02 09:00", "2021-10-30 09:00"):
        town.assert_same(forecaster.forecast(WEATHER, issued=issued), issue_of(table, at(issued)))
    forecaster.update(LOAD.loc["2021-11-03 00:00":"2021-11-03 10:00"], WEATHER)
    assert forecaster.status().next_issue == at("2021-11-03 09:00")
    town.assert_same(forecaster.forecast(WEATHER), issue_of(table, at("2021-11-03 09:00")))


@pytest.fixture(scope="module")
def forecaster():
    return Forecaster.fit(town.study(), until="2021-11-01")


def test_a_late_feed_still_gets_its_forecast_with_a_notice(forecaster, table, caplog):
    issued = at("2021-11-03 09:00")
    late = forecaster.forecast(WEATHER.loc[issued:], issued=issued)
    expected = issue_of(table, issued)
    assert "The feed is late" in caplog.text
    assert list(late["ds"]) == list(expected["ds"])
    np.testing.assert_allclose(late["forecast"], expected["forecast"], rtol=0.15)


@pytest.mark.parametrize(
    ("issued", "message"),
    [
        ("2021-11-03 09:05", "nearest issues are at 2021-11-03 09:00"),
        ("2021-10-05 09:00", "cannot go back"),
        ("2022-11-03 09:00", "too far past"),
        ("tomorrow", "is not a time"),
    ],
)
def test_an_issue_that_cannot_be_made_is_refused(forecaster, issued, message):
    with pytest.raises(InputError, match=message):
        forecaster.forecast(WEATHER, issued=issued)


def test_the_commands_run_a_schedule(hplug, tmp_path):
    state, out = tmp_path / "state", tmp_path / "next.csv"
    study = town.study({"weather_forecasts": RUNS[RUNS["issued"] < at("2021-11-01")]})
    Forecaster.fit(study, until="2021-10-31").save(state)
    LOAD.loc["2021-11-01 00:00":"2021-11-01 08:00"].to_csv(tmp_path / "load.csv")
    WEATHER.to_csv(tmp_path / "weather.csv")
    RUNS.to_csv(tmp_path / "runs.csv", index=False)
    files = "--load", tmp_path / "load.csv", "--weather", tmp_path / "weather.csv"
    assert hplug("update", state, *files)[0] == 0
    runs = "--weather-forecasts", tmp_path / "runs.csv"
    assert hplug("forecast", state, "--issued", "2021-11-01 09:00", *runs, "--out", out)[0] == 0
    expected = backtest(town.study({"weather_forecasts": RUNS})).forecasts
    expected = issue_of(expected, at("2021-11-01 09:00"))
    np.testing.assert_allclose(pd.read_csv(out)["forecast"], expected["forecast"], rtol=1e-6)
    assert "at 09:00 to the end of the next day" in hplug("status", state)[1]


def test_coarse_runs_are_interpolated_and_a_hole_repeats_the_day_before():
    runs = town.runs(hours=[0], days=2, every=3)
    runs = runs[runs["issued"].dt.date != at("2021-11-03").date()]

    result = backtest(town.study({"weather_forecasts": runs}, features=town.Echo(("temperature",))))
    seen = result.wide("benchmark")["total"]
    run = runs[runs["issued"] == at("2021-11-01")].set_index("timestamp")["temperature"]
    np.testing.assert_allclose(
        seen["2021-11-02"][:22], run.resample("h").interpolate()["2021-11-02"]
    )
    older = runs[runs["issued"] == at("2021-11-02")].set_index("timestamp")["temperature"]
    assert seen["2021-11-04 12:00"] == older["2021-11-03 12:00"]
    assert told(result.notices, "No weather forecast had", "2021-11-03 09:00")
    assert result.run["weather"] == {"temperature": "forecast"}


def test_a_plant_that_shuts_on_announced_days_is_forecast_nearly_as_well():
    days = LOAD.index.normalize()
    shut = days.isin(np.random.default_rng(0).choice(days.unique(), 14, replace=False))
    covariates = pd.DataFrame({"shut": shut.astype(float)}, LOAD.index)
    data = {"load": LOAD - 15 * shut[:, None], "covariates": covariates, "known_ahead": "shut"}
    shutting = backtest(town.study(data, features=()))
    assert shut[LOAD.index >= at("2021-10-27")][: 19 * 24].any()
    assert town.error(shutting) < 1.5 * town.error(backtest(town.study(features=())))


@pytest.mark.parametrize(
    "recipe", [{"features": "gam", "aggregator": "ml-pol"}, {"features": "ar"}]
)
@pytest.mark.parametrize("scheme", ["delayed", "per-slot"])
def test_generators_and_rules_written_for_one_delay_run_on_a_schedule(recipe, scheme):
    recipe = recipe | {"method": {"scheme": scheme}}
    delayed = backtest(town.study(periods={"delay": "39h"}, schedule=None, **recipe))
    assert town.error(backtest(town.study(**recipe))) < 1.25 * town.error(delayed)


def test_daily_steps_run_on_a_schedule():
    data = {"step": "1d", "resample": "sum"}
    study = town.study(
        data, features=Linear(("load",)), schedule={"issue": "09:00", "days_ahead": 2}
    )
    rows = issue_of(backtest(study).forecasts, at("2021-10-30 09:00"))
    assert list(rows["ds"].unique()) == list(pd.date_range("2021-10-30", periods=3, tz=ZONE))
    assert set(rows["cutoff"]) == {at("2021-10-29")}


def test_reconcile_lets_each_row_know_the_load_up_to_its_cutoff():
    wide = LOAD[["m0", "m1"]].assign(total=LOAD["m0"] + LOAD["m1"]).tz_convert(None)
    long = wide.rename_axis("ds").reset_index().melt("ds", var_name="unique_id", value_name="y")
    summing = pd.DataFrame({"unique_id": ["total", "m0", "m1"], "m0": [1, 1, 0], "m1": [1, 0, 1]})
    cutoffs = wide.index[1000:1500:24]
    ahead = pd.concat(
        long[long["ds"].between(c + HOUR, c + 48 * HOUR)].assign(cutoff=c) for c in cutoffs
    )
    ahead, history = ahead.assign(model=ahead["y"] + 5), long[long["ds"] <= cutoffs[0]]
    history = history.assign(model=history["y"] + 5)

    def final(changed):
        table = reconcile(ahead.assign(y=ahead["y"] + 9 * changed), summing, Y_df=history)
        assert len(table) == len(ahead)
        return table[table["cutoff"] == cutoffs[10]]["forecast"]

    expected = final(0)
    assert final(ahead["ds"] > cutoffs[10]).equals(expected)
    assert not np.allclose(final(ahead["ds"] == cutoffs[10]), expected)
    assert len(reconcile(ahead, summing)) == len(ahead)


def test_the_report_is_written_on_a_schedule(result, tmp_path):
    result.write(tmp_path)
    assert "at 09:00 to the end of the next day" in (tmp_path / "report.html").read_text()
    assert "days_ahead" in pd.read_csv(tmp_path / "significance.csv")
