"""Weather's units, clocks and providers, in a file and between a state's files."""

import numpy as np
import pandas as pd
import pytest

import town
from hplug_core import Forecaster, InputError, backtest
from hplug_core.files import ReadOptions, read_weather, read_weather_forecasts
from hplug_core.runtime.notices import collect_notices

HOURS = pd.date_range("2024-06-01", periods=48, freq="h", name="time")
WAVE = np.sin(np.arange(48) * np.pi / 12)
OPEN_METEO = "shortwave_radiation (W/m²)"


def read(source, zone=None, **options):
    source = pd.DataFrame(source, HOURS) if isinstance(source, dict) else source
    with collect_notices() as notices:
        return read_weather(source, ReadOptions(timezone=zone, **options), [], zone), notices


@pytest.mark.parametrize(
    ("column", "rename", "hours_back"),
    [
        (OPEN_METEO, (), 1),
        ("ghi", (), 0),
        ("ghi", "ghi=radiation (W/m² ending)", 1),
        (OPEN_METEO, f"{OPEN_METEO}=radiation (W/m² starting)", 0),
        ("ghi", "time=period_end", 1),
        ("radiation", "time=period_end", 1),
    ],
)
def test_radiation_is_stamped_by_its_intervals_start(column, rename, hours_back):
    frame, notices = read({column: np.arange(48.0), "temperature": WAVE}, rename=rename)
    assert any("averages. If not, set" in notice for notice in notices) == ("ing)" not in rename)
    assert frame["radiation"].dropna().to_dict() == dict(
        zip(HOURS - pd.Timedelta(hours=hours_back), range(48), strict=True)
    )
    assert frame["temperature"].dropna().index.equals(HOURS)
    assert town.told(notices, f"taken as the {'end' if hours_back else 'start'} of")


def test_each_run_moves_its_radiation_by_its_own_spacing():
    runs = pd.concat(
        pd.DataFrame({"issued": HOURS[run], OPEN_METEO: 5.0}, HOURS[hours])
        for run, hours in enumerate(([3, 4, 9, 10], [6, 9]))
    )
    frame = read_weather_forecasts(runs, ReadOptions(), [], None).dropna(subset="radiation")
    assert [list(run.index.hour) for _, run in frame.groupby("issued")] == [[2, 3, 8, 9], [3, 6]]


def test_a_days_radiation_keeps_its_date():
    frame, _ = read(pd.DataFrame({OPEN_METEO: [1.0, 2.0]}, HOURS[::24]))
    assert frame["radiation"].to_dict() == {HOURS[0]: 1, HOURS[24]: 2}


@pytest.mark.parametrize(
    "tenths", [np.round(280 + 10 * WAVE), 270 + 45 * WAVE, 201.1 + np.arange(48), 100 + 90 * WAVE]
)
def test_tenths_of_a_degree_are_not_taken_for_kelvins(tenths):
    with pytest.raises(InputError, match=r"TMP=temperature \(0.1 °C\)"):
        read({"TMP": tenths})
    frame, _ = read({"TMP": tenths}, rename="TMP=temperature (0.1 °C)")
    np.testing.assert_allclose(frame["temperature"], tenths / 10)


def test_kelvins_are_settled_file_by_file():
    kelvins = pd.DataFrame({"t2m": 293.15 + 5 * WAVE}, HOURS)
    frame, _ = read([kelvins[:24], kelvins[24:] - 273.15])
    np.testing.assert_allclose(frame["temperature"], 20 + 5 * WAVE)


def test_the_cure_for_joules_keeps_their_clock():
    joules, cure = {"ssrd": np.full(48, 2_520_000.0)}, "ssrd=radiation (J/m²/h ending)"
    assert town.told(read(joules)[1], "unusual", cure)
    radiation = read(joules, rename=cure)[0]["radiation"]
    assert radiation[HOURS[0] - pd.Timedelta("1h")] == pytest.approx(700)


def test_an_assumed_unit_and_zone_are_told_with_cures_that_work():
    cures = ["wspd=wind (km/h)", "time=time (UTC)"]
    _, notices = read({"wspd": np.full(48, 18.0)}, "America/New_York")
    assert all(town.told(notices, "assumed", cure) for cure in cures)
    frame, _ = read({"wspd": np.full(48, 18.0)}, "America/New_York", rename=cures)
    assert frame["wind"][HOURS[0].tz_localize("UTC")] == pytest.approx(5)


def test_rainfall_called_rh_is_not_humidity():
    frame, notices = read({"RH": (40 * WAVE).clip(0)})
    assert "humidity" not in frame
    assert town.told(notices, 'did not take "RH"')


@pytest.mark.parametrize(
    ("column", "labels"), [("provider", "ab"), ("member", (0, 1)), ("Model ID", "ab")]
)
@pytest.mark.parametrize("apart", [0, 1])
def test_two_providers_are_told_apart_in_runs_and_refused_in_observed_weather(
    column, labels, apart
):
    parts = [
        pd.DataFrame({"temperature": WAVE + i, column: label, "issued": HOURS[i * apart]}, HOURS)
        for i, label in enumerate(labels)
    ]
    runs = read_weather_forecasts(pd.concat(parts), ReadOptions(), [], None)
    role = "(member)" if column == "member" else "(provider)"
    assert runs[role].value_counts().to_dict() == {str(label): len(HOURS) for label in labels}
    with pytest.raises(InputError, match=f'"{column}" gives several providers'):
        read_weather(pd.concat(parts).drop(columns="issued"), ReadOptions(), [], None)
    in_turn = pd.concat([parts[0][:24], parts[1][24:]])
    assert len(read_weather_forecasts(in_turn, ReadOptions(), [], None)) == 48


def test_runs_that_only_an_unknown_column_tells_apart_are_refused():
    runs = pd.concat([town.runs().assign(feed=name) for name in "ab"])
    with pytest.raises(InputError, match='differ by "feed"'):
        backtest(town.study({"weather_forecasts": runs}))


def windy(column, factor=1.0):
    return town.weather().assign(**{column: factor * (22 + 8 * np.sin(np.arange(len(town.TIMES))))})


def fitted(weather, tmp_path):
    study = town.study({"weather": weather}, features=town.Linear(("temperature", "wind")))
    Forecaster.fit(study, until="2021-10-20").save(tmp_path / "state.hplug")
    return Forecaster.load(tmp_path / "state.hplug")


def test_a_state_refuses_a_unit_that_may_not_be_its_own(tmp_path):
    forecaster, named = fitted(windy("wspd"), tmp_path), "wind_speed_10m (km/h)"
    with pytest.raises(InputError, match='"wspd" states no unit'):
        forecaster.forecast(windy(named))
    cured = forecaster.forecast(windy(named), read_as={"rename": [f"{named}=wspd"]})
    town.assert_same(cured, forecaster.forecast(windy("wspd")))


def test_a_state_takes_any_stated_unit_and_no_unstated_one(tmp_path):
    forecaster = fitted(windy("wind (km/h)"), tmp_path)
    expected = forecaster.forecast(windy("wind (km/h)"))
    town.assert_same(forecaster.forecast(windy("wind (m/s)", 1 / 3.6)), expected)
    with pytest.raises(InputError, match='"wind" states no unit'):
        forecaster.forecast(windy("wind"))


def test_the_weather_and_its_forecasts_must_agree_in_unit():
    runs = town.runs().assign(**{"wind (km/h)": 20.0})
    with pytest.raises(InputError, match='"wspd" states no unit'):
        backtest(town.study({"weather": windy("wspd"), "weather_forecasts": runs}))


def test_an_update_names_new_columns_that_it_drops_and_its_first_runs(tmp_path):
    weather = windy("wspd").assign(unused=1.0)
    forecaster = fitted(weather, tmp_path)
    load = town.before(town.load(), town.at("2021-10-23"))
    assert not town.told(forecaster.update(load[:-24], weather).notices, "fitted with")
    update = forecaster.update(load, weather.assign(snow=0.0), weather_forecasts=town.runs())
    assert town.told(update.notices, 'Ignored "snow" in the weather')
    assert town.told(update.notices, "fitted on observed weather")
