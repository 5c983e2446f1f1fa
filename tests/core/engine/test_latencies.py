"""Series that differ in their latency: what an issue knows, and its equal in daily running."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import town
from hplug_core import Forecaster, InputError, backtest
from town import at, told

HOUR, DAY = pd.Timedelta("1h"), pd.Timedelta("1D")
WEATHER = town.weather()
# A part that all meters share and that lasts, so that one series tells of the others.
SHARED = pd.Series(np.random.default_rng(5).normal(size=len(WEATHER)), WEATHER.index)
METERS = town.load().add(20 * SHARED.ewm(halflife=20).mean(), axis=0)
ZONES = METERS.assign(total=METERS.sum(axis=1))
SUMMING = pd.DataFrame(np.vstack([np.ones(4), np.eye(4)]), columns=METERS.columns)
SUMMING.insert(0, "unique_id", ["total", *METERS.columns])
LIVE_TOTAL = {"total": "0h", "default": "1d"}
WAITS = {"total": 0 * DAY} | dict.fromkeys(METERS.columns, DAY)
FEW_DAYS = {"train": ["2021-10-04", "2021-10-24"], "evaluate": ["2021-10-28", "2021-11-05"]}
QUICK = {
    "aggregator": {"use": "ridge", "penalty": 100},
    "method": {"features": "own-history", "refit": "5d", "warm_start": "1d"},
    "cleaning": {"revise": "3d"},
}


def of_zones(latency=LIVE_TOTAL, load=ZONES, periods=FEW_DAYS, data=None, **tables):
    data = {"load": load, "meters": None, "layout": "wide"} | (data or {})
    given = {"hierarchy": {"summing": SUMMING}, "segmentation": ()}
    schedule = town.DAILY | {"latency": latency}
    return town.study(data, periods, schedule=schedule, **given | QUICK | tables)


def of_meters(column, latency, load=METERS, data=None, schedule=town.DAILY, **tables):
    data = {"load": load, "meters": town.meters(latency=column)} | (data or {})
    periods = FEW_DAYS | {"train": ["2021-09-27", "2021-10-24"]}
    return town.study(data, periods, schedule=schedule | {"latency": latency}, **QUICK | tables)


def arrived(load, waits, time):
    """Each series up to its own cutoff."""
    ends = load.index + (load.index[1] - load.index[0])
    known = pd.DataFrame({name: ends <= time - wait for name, wait in waits.items()}, load.index)
    return load.where(known).dropna(how="all")


def issue_of(table, issued):
    return table[table["issued"] == issued]


def widths(table, node):
    rows = table[table["unique_id"] == node]
    return (rows["forecast-hi-90"] - rows["forecast-lo-90"]).to_numpy()


@pytest.fixture(scope="module")
def result():
    return backtest(of_zones(intervals={"paths": 20, "quantiles": [0.5]}))


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """The state that has all that had arrived by the issue of 30 October."""
    path = tmp_path_factory.mktemp("latencies") / "state"
    load = arrived(ZONES, WAITS, at("2021-10-30 09:00"))
    periods = FEW_DAYS | {"evaluate": None}
    study = of_zones(load=load, periods=periods, intervals={"paths": 20, "quantiles": [0.5]})
    Forecaster.fit(study).save(path)
    return path


def test_an_issue_starts_after_the_freshest_cutoff_and_adds_up(result):
    issued = at("2021-11-02 09:00")
    rows = issue_of(result.forecasts, issued)
    cutoffs = rows.groupby("unique_id")["cutoff"].unique().map(list).to_dict()
    assert cutoffs == {name: [issued - wait - HOUR] for name, wait in WAITS.items()}
    wide = rows.pivot(index="ds", columns="unique_id", values="forecast")
    assert list(wide.index) == list(ZONES.loc["2021-11-02 09:00":"2021-11-03"].index)
    np.testing.assert_allclose(wide["total"], wide[METERS.columns].sum(axis=1))
    assert set(issue_of(result.daily, issued)["ds"]) == {at("2021-11-03")}
    assert set(issue_of(result.paths, issued)["ds"]) == set(wide.index)


def test_a_live_total_corrects_its_late_zones():
    def errors(latency):
        table = backtest(of_zones(latency, periods={"evaluate": ["2021-10-22", "2021-11-27"]}))
        table = table.forecasts.query("issued <= ds and issued >= @at('2021-10-22')")
        is_total = table["unique_id"] == "total"
        covered = table["y"].between(table["forecast-lo-90"], table["forecast-hi-90"])
        return ((table["y"] - table["forecast"]) ** 2).groupby(is_total).mean(), covered.mean()

    (mixed, coverage), (on_time, _), (late, _) = map(
        errors, (LIVE_TOTAL | {"default": "2d"}, "0h", "2d")
    )
    assert mixed[True] < 1.1 * on_time[True]
    assert mixed[False] < 0.9 * late[False]
    assert 0.85 < coverage < 0.95


@settings(max_examples=2)
@example(
    waits=["0h", "26h", "90min", "0h"], issue="09:00", is_given=True, after="2021-10-31", moved=1
)
@given(
    waits=st.lists(st.sampled_from(["0h", "90min", "26h"]), min_size=4, max_size=4),
    issue=st.sampled_from(["01:30", "09:00", ["00:00", "13:00"]]),
    is_given=st.booleans(),
    after=st.sampled_from(["2021-10-31", "2021-11-01 05:00"]),
    moved=st.integers(0, 3),
)
def test_an_issue_depends_on_each_series_up_to_its_own_cutoff(waits, issue, is_given, after, moved):
    load = ZONES if is_given else METERS
    latency = dict(zip(load.columns, [*waits[:3], "30h", waits[3]], strict=False))
    periods = {"train": ["2021-10-14", "2021-10-28"], "evaluate": ["2021-10-31", "2021-11-02"]}

    def run(load):
        study = of_zones(latency, load) if is_given else of_meters("", latency, load)
        schedule = {"issue": issue, "days_ahead": 0, "latency": latency}
        tables = {"hierarchy": study.hierarchy, "segmentation": study.segmentation}
        data = {"load": load, "meters": study.data.meters, "layout": "wide"}
        return backtest(town.study(data, periods, schedule=schedule, **tables | QUICK)).forecasts

    table = run(load)
    issued = table["issued"][table["issued"] >= at(after)].min()
    expected = issue_of(table, issued)
    known = arrived(load, {name: pd.Timedelta(wait) for name, wait in latency.items()}, issued)
    # Values that the screen sets aside, gaps, and ordinary changes.
    unknown = (load + 2).mul(np.resize([1, 1000, np.nan], len(load)), axis=0)
    town.assert_same(issue_of(run(known.combine_first(unknown)), issued), expected, 0)

    changed, name = load.copy(), load.columns[moved]
    changed.loc[known[name].last_valid_index(), name] += 2
    change = issue_of(run(changed), issued)["forecast"] - expected["forecast"]
    assert change.abs().max() > 1e-7


def test_day_by_day_equals_the_backtest_with_no_alarm(result, fitted, caplog):
    forecaster, last = Forecaster.load(fitted), at("2021-10-30 09:00")
    town.assert_same(forecaster.forecast(WEATHER.loc[last:]), issue_of(result.forecasts, last))
    for day, order in (("2021-10-31", "together"), ("2021-11-01", "total first")):
        issued = at(f"{day} 09:00")
        old = arrived(ZONES, WAITS, last).reindex(ZONES.index)
        new = arrived(ZONES, WAITS, issued).mask(old.notna()).dropna(how="all")
        parts = [new] if order == "together" else [new[["total"]], new[METERS.columns]]
        for part in parts:
            update = forecaster.update(part.dropna(how="all"), WEATHER)
            assert (update.notices, update.revised, update.absent_meters) == ([], 0, ())
        issue, last = forecaster.issue(WEATHER.loc[issued:]), issued
        town.assert_same(issue.forecasts, issue_of(result.forecasts, issued))
    town.assert_same(issue.daily, issue_of(result.daily, issued))
    np.testing.assert_allclose(issue.paths["forecast"], issue_of(result.paths, issued)["forecast"])
    assert "late" not in caplog.text.lower()
    assert forecaster.check(now=issued + DAY) == []
    assert told(forecaster.check(now=issued + 2 * DAY), "stale")
    status = forecaster.status()
    assert (status.last_observation, status.next_issue) == (issued - HOUR, issued)
    assert not status.silent_meters


def test_readings_that_come_sooner_than_declared_wait_for_their_issue(result, fitted):
    forecaster = Forecaster.load(fitted)
    forecaster.update(ZONES.loc[:"2021-11-02 12:00"], WEATHER, keep_first=True)
    for issued in (at("2021-11-02 09:00"), at("2021-10-31 09:00")):
        expected = issue_of(result.forecasts, issued)
        town.assert_same(forecaster.forecast(WEATHER, issued=issued), expected)


@pytest.mark.parametrize(("overdue", "node"), [(["total"], "total"), (METERS.columns, "m0")])
def test_an_overdue_feed_gets_wider_intervals_until_it_comes(result, fitted, overdue, node, caplog):
    forecaster, issued = Forecaster.load(fitted), at("2021-11-02 09:00")
    waits = WAITS | {name: WAITS[name] + 2.5 * DAY for name in overdue}
    forecaster.update(arrived(ZONES, waits, issued), WEATHER)
    late, expected = forecaster.forecast(WEATHER, issued=issued), issue_of(result.forecasts, issued)
    assert "late" in caplog.text.lower()
    assert "intervals are wider" in caplog.text
    assert widths(late, node)[:6].mean() > 1.15 * widths(expected, node)[:6].mean()
    forecaster.update(arrived(ZONES, WAITS, issued), WEATHER)
    town.assert_same(forecaster.forecast(WEATHER), expected)


def test_with_one_latency_a_late_feed_gets_the_intervals_of_longer_leads():
    def widths_from_the_9th(issued, **schedule):
        data, schedule = {"load": METERS.loc[:"2021-11-08 08:00"]}, {"issue": "09:00", **schedule}
        forecaster = Forecaster.fit(
            town.study(data, {"evaluate": None}, schedule=schedule, **QUICK)
        )
        tables = [forecaster.forecast(WEATHER, issued=f"2021-11-{day} 09:00") for day in issued]
        return [widths(table[table["ds"] >= at("2021-11-09 09:00")], "total") for table in tables]

    # The day before's issue forecast the same steps from the same readings.
    day_before, late = widths_from_the_9th(["08", "09"], days_ahead=1)
    assert 0.7 < late[:3].mean() / day_before[:3].mean() < 1.4
    (short,) = widths_from_the_9th(["09"], horizon="3h")
    assert 0.7 < short.mean() / day_before[:3].mean() < 1.4


def test_daily_and_weekly_meters_run_day_by_day_as_in_the_backtest(tmp_path):
    load, path = METERS.copy(), tmp_path / "state"
    load.loc["2021-10-31 20:00":"2021-11-01 12:00", ["m0", "m2"]] = np.nan
    tables = {
        "column": ["daily", "weekly", "33h", "weekly"],
        "latency": {"daily": "9h", "weekly": "8d"},
        "schedule": {"issue": "09:00", "days_ahead": 0},
        "data": {"weather_forecasts": town.runs(hours=[0], days=2)},
        "cleaning": {"retire": "2d", "revise": "3d"},
        "features": [town.Linear(), town.LastDay()],
    }
    table = backtest(of_meters(load=load, **tables)).forecasts

    def sent(issued):
        since_monday = issued - at("2021-11-01" if issued > at("2021-11-01") else "2021-10-25")
        waits = {"m0": 9 * HOUR, "m1": since_monday, "m2": 33 * HOUR, "m3": since_monday}
        return arrived(load, waits, issued)

    study = of_meters(load=sent(at("2021-10-31 09:00")), **tables)
    Forecaster.fit(study).save(path)
    for issued in (at("2021-11-02 09:00"), at("2021-11-03 09:00")):
        with Forecaster.editing(path) as forecaster:
            update = forecaster.update(sent(issued), WEATHER)
        assert (update.revised, update.absent_meters) == (0, ())
        assert not forecaster.status().retired_meters
        town.assert_same(Forecaster.load(path).forecast(), issue_of(table, issued))

    newcomer = town.meters(latency=tables["column"])
    newcomer.loc[4] = ["m4", "south", "9d"]
    with pytest.raises(InputError, match="is longer than any"):
        forecaster.update(sent(issued), WEATHER, meters=newcomer)
    joining = METERS.loc["2021-11-03":"2021-11-03"].assign(m4=30.0)[["m0", "m4"]]
    forecaster.update(joining, WEATHER, meters=newcomer.replace("9d", "daily"))
    assert forecaster.forecast()["forecast"].notna().all()


@pytest.mark.parametrize("cumulative", [False, True])
def test_a_late_meter_s_unfinished_step_waits_for_the_rest(cumulative):
    halves = ZONES.loc["2021-10-14":].resample("30min").ffill()
    native = halves.cumsum() if cumulative else halves
    data = {"step": "1h", "resample": "sum", "cumulative": cumulative}
    periods = {"train": ["2021-10-14", "2021-10-28"], "evaluate": None}
    end = at("2021-11-01 09:30")
    whole = Forecaster.fit(of_zones(load=native.loc[:end], periods=periods, data=data))
    first = arrived(native, WAITS, at("2021-10-31 09:30"))
    in_parts = Forecaster.fit(of_zones(load=first, periods=periods, data=data))
    rest = native.loc[:end].mask(first.reindex(native.index).notna()).dropna(how="all")
    in_parts.update(rest, WEATHER)
    town.assert_same(in_parts.forecast(WEATHER), whole.forecast(WEATHER))


@pytest.mark.parametrize(
    ("column", "latency", "message"),
    [
        ("", {"m9": "1h"}, 'names "?m9"?, which is neither'),
        ("weekly", {"m0": "1h"}, "has no key for"),
        ("", {"m0": "soon"}, "latency.m0 = .soon. is not a length"),
        ("", {"m0": 3}, "latency.m0 = .3. is not a length"),
        ("", {"m0": "1mo"}, "in weeks or less"),
    ],
)
def test_a_wrong_table_is_refused(column, latency, message):
    with pytest.raises(InputError, match=message):
        backtest(of_meters(column, latency))
