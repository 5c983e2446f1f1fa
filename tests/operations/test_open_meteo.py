"""Weather from Open-Meteo, against a stand-in on loopback."""

import shutil
import threading

import numpy as np
import pandas as pd
import pytest

import town
from hplug_core import Forecaster, InputError, Study, backtest, collect_notices, draft_study
from hplug_operations import refit
from hplug_operations.sources import meteo_client
from hplug_operations.sources.open_meteo import MOST_PLACES, OpenMeteo
from meteo import DAY, Meteo, truth
from town import at, before, between, told

TIMES = pd.date_range("2025-10-01", "2025-11-06 08:00", freq="h", tz=town.ZONE, name="time")
NOISE = np.random.default_rng(0).normal(0, 0.05, (len(TIMES), 2))
LOAD = pd.DataFrame(60 - 2 * truth("temperature_2m", TIMES)[:, None] + NOISE, TIMES, ["A", "B"])
PLACE = 51.5, -0.1
DOWN = [(None, "")] * 20


@pytest.fixture(scope="module")
def server():
    with Meteo() as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture(autouse=True)
def meteo(server, monkeypatch, tmp_path):
    server.reset()
    monkeypatch.setenv(meteo_client.ADDRESS, server.url)
    monkeypatch.setenv(meteo_client.CACHE, str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv(meteo_client.KEY, raising=False)
    monkeypatch.setattr(meteo_client, "now", lambda: server.now)
    return server


def utc(text):
    return pd.Timestamp(text, tz="UTC")


def study(load=LOAD, **data):
    return Study(
        data={"load": load, "weather": "open-meteo", "at": PLACE} | data,
        periods={"train": ["2025-10-01", "2025-10-28"], "evaluate": ["2025-10-31", "2025-11-05"]},
        schedule=town.DAILY,
        features=town.Linear(("temperature",)),
        aggregator="none",
    )


def run_of(issued, is_current=False):
    issues = pd.DataFrame({"issued": [issued], "start": [issued], "end": [issued + 2 * DAY]})
    return OpenMeteo().forecasts(*PLACE, issues, is_current)


def test_history_has_our_units_and_clock_through_the_archives_lag_and_is_kept(meteo):
    meteo.lag = 9 * DAY
    span = utc("2025-10-20"), utc("2025-11-30 20:00")
    with collect_notices() as notices:
        weather = OpenMeteo().weather(*PLACE, *span)
    assert list(weather.index) == list(pd.date_range(*span, freq="h"))
    np.testing.assert_allclose(weather["temperature"], truth("temperature_2m", weather.index))
    np.testing.assert_allclose(weather["wind"], truth("wind_speed_10m", weather.index))
    assert weather["radiation"][utc("2025-11-02 11:00")] == 120
    assert told(notices, "Open-Meteo.com", "CC BY 4.0", "non-commercial", "/terms")
    meteo.faults += DOWN
    pd.testing.assert_frame_equal(OpenMeteo().weather(*PLACE, *span), weather)


def test_a_past_issue_gets_only_runs_that_were_out_by_then(meteo):
    issued = utc("2025-11-03 09:00")
    run = run_of(issued)
    ages = ((run["temperature"] - truth("temperature_2m", run.index)) * 10).round()
    latest_start = run.index.floor("6h") - pd.to_timedelta(ages.to_numpy(), unit="D")
    waits = (issued - latest_start) / pd.Timedelta(hours=1)
    assert (waits.min(), waits.max()) == (9, 27)


def test_a_missing_run_gives_way_to_an_older_one(meteo):
    meteo.absent = ["temperature_2m_previous_day1"]
    run = run_of(utc("2025-11-03 09:00"))[:3]
    np.testing.assert_allclose(run["temperature"], truth("temperature_2m", run.index) + 0.2)


def test_before_runs_were_archived_the_weather_stands_in_and_says_so():
    with collect_notices() as notices:
        run = run_of(utc("2019-05-03 09:00"))
    np.testing.assert_allclose(run["temperature"], truth("temperature_2m", run.index))
    assert told(notices, "stand in", "better than live")


def test_a_state_goes_on_fetching_and_gives_the_backtests_numbers(tmp_path):
    expected = backtest(study()).forecasts
    Forecaster.fit(study(before(LOAD, at("2025-11-02 09:00")))).save(tmp_path / "s.hplug")
    with Forecaster.editing(tmp_path / "s.hplug") as forecaster:
        forecaster.update(between(LOAD, at("2025-11-02 09:00"), at("2025-11-04 09:00")))
    issue = Forecaster.load(tmp_path / "s.hplug").forecast()
    town.assert_same(issue, expected[expected["issued"] == at("2025-11-04 09:00")])
    total = issue[issue["unique_id"] == "total"].set_index("ds")["forecast"]
    assert (total - LOAD.sum(axis=1)).abs().max() < 1.5
    refit(tmp_path / "s.hplug")
    assert told(Forecaster.load(tmp_path / "s.hplug").issue().notices, "Open-Meteo.com")


def test_todays_issue_takes_the_live_run_and_the_last_one_when_the_service_is_down(meteo, tmp_path):
    def expected_error(issue):
        weather = issue.used.weather["temperature"]
        return (weather - truth("temperature_2m", weather.index)).to_numpy()

    meteo.now, meteo.bias = utc("2025-11-03 09:10"), 0.75
    forecaster = Forecaster.fit(study(before(LOAD, at("2025-11-03 09:00"))))
    np.testing.assert_allclose(expected_error(forecaster.issue()), 0.75)

    meteo.now += DAY
    meteo.faults += DOWN
    update = forecaster.update(between(LOAD, at("2025-11-03 09:00"), at("2025-11-04 09:00")))
    assert told(update.notices, "cannot be reached", "stands in for the weather")
    for _ in ("with the cache", "with the state alone"):
        issue = forecaster.issue()
        np.testing.assert_allclose(expected_error(issue), 0.75)
        assert told(issue.notices, "Open-Meteo cannot be reached", "The last run")
        shutil.rmtree(tmp_path / "cache", ignore_errors=True)


def test_each_meter_takes_the_weather_of_its_own_place(meteo):
    meters = pd.DataFrame({"meter": ["A", "B"], "Lat": [51.5012, 55.4991], "Lon": [-0.1, -3.2]})
    echo = {"features": town.Echo(("temperature",)), "reconciler": "bottom-up"}
    echo["segmentation"] = {"use": "qualitative", "by": "meter"}
    issue = Forecaster.fit(study(at=None, meters=meters).with_overrides(echo)).forecast()
    wide = issue.pivot(index="ds", columns="unique_id", values="forecast")
    np.testing.assert_allclose(wide["meter=A"] - wide["meter=B"], 4, atol=1e-6)
    many = np.random.default_rng(0).uniform((50, -5), (58, 2), (500, 2))
    assert 4 <= len(OpenMeteo().places(many)) <= MOST_PLACES


def test_nothing_is_fetched_unless_asked_for(meteo):
    draft_study(LOAD, meters=pd.DataFrame({"meter": ["A", "B"], "lat": 51.5, "lon": -0.1}))
    assert not meteo.asked


def test_coordinates_are_all_that_the_commands_need(hplug, tmp_path, monkeypatch, meteo):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv(meteo_client.KEY, "MADEUPKEY")
    LOAD.to_csv("load.csv")
    place = "--at", "-33.9,151.2", "--timezone", town.ZONE
    quick = "--set", "features.use=like-days", "--set", "aggregator.use=none"
    code, _, err = hplug("forecast", "load.csv", *place, *quick, "--out", "f.csv")
    assert code == 0, err
    assert hplug("init", "load.csv", *place, "--out", "plant/study.toml")[0] == 0
    data = Study.from_file("plant/study.toml").data
    assert (data.weather, data.at) == ("open-meteo", "-33.9,151.2")
    assert {(query["latitude"], query["apikey"]) for query in meteo.asked} == {
        ("-33.9", "MADEUPKEY")
    }
    assert not any(b"MADEUP" in path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"at": None}, "needs a place"),
        ({"at": "151.2,-33.9"}, "a latitude and then a longitude"),
        ({"weather": "open-meto"}, 'Did you mean "open-meteo"'),
        ({"weather": town.weather()}, "not both"),
        ({"load": LOAD.tz_convert(None)}, "Set timezone"),
    ],
)
def test_a_wrong_study_is_refused_before_any_request(meteo, data, message):
    with pytest.raises(InputError, match=message):
        backtest(study(**data))
    assert not meteo.asked


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ((400, {"error": True, "reason": "The key MADEUPKEY is invalid"}), r"400 \(The key \*\*\*"),
        ((429, {"error": True, "reason": "Daily API request limit exceeded."}), "Daily API"),
        ((502, "<html>"), "502"),
        ((200, '{"hourly":Unexpected error while streaming data'), "cut short"),
    ],
)
def test_the_services_faults_are_told_and_not_kept(meteo, monkeypatch, fault, message):
    monkeypatch.setenv(meteo_client.KEY, "MADEUPKEY")
    span = utc("2025-06-02"), utc("2025-06-03")
    meteo.faults.append(fault)
    with pytest.raises(InputError, match=message):
        OpenMeteo().weather(*PLACE, *span)
    assert len(OpenMeteo().weather(*PLACE, *span)) == 25


def test_the_limit_of_a_minute_is_waited_out(meteo, monkeypatch):
    waits = []
    monkeypatch.setattr(meteo_client.time, "sleep", waits.append)
    meteo.faults.append((429, {"error": True, "reason": "Minutely API request limit exceeded."}))
    assert len(OpenMeteo().weather(*PLACE, utc("2025-06-02"), utc("2025-06-03"))) == 25
    assert sum(waits) >= 60


def test_the_addresses_are_the_documented_ones():
    address = meteo_client.address_of
    assert address("archive-api", {}) == "https://archive-api.open-meteo.com/v1/archive"
    keyed = {meteo_client.KEY: "key"}
    assert address("api", keyed) == "https://customer-api.open-meteo.com/v1/forecast"
    with pytest.raises(InputError, match="is not asked"):
        address("api", {meteo_client.ADDRESS: "off"})
