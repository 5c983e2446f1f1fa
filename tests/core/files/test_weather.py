"""The names, units, flags and clocks of weather files."""

import numpy as np
import pandas as pd
import pytest

from hplug_core import InputError
from hplug_core.files import ReadOptions, read_covariates, read_weather

ZONE = "Europe/Berlin"


@pytest.fixture
def weather(write):
    def weather(name, cells, title="", offset="+02:00", **options):
        rows = "".join(
            f"2021-07-01T{hour:02}:00{offset},{cell}\n" for hour, cell in enumerate(cells)
        )
        path = write(f"{title}time,{name}\n{rows}", "weather.csv")
        return read_weather(path, ReadOptions(timezone=ZONE, **options), [], ZONE)

    return weather


@pytest.mark.parametrize(
    ("column", "given", "name", "value"),
    [
        ("temp", 20, "temperature", 20),
        ("t2m", 20, "temperature", 20),
        ("t2m", 293.15, "temperature", 20),
        ("temperature_2m (°C)", 20, "temperature", 20),
        ("temperature_2m (°F)", 68, "temperature", 20),
        ("temp_f", 68, "temperature", 20),
        ("Temperature [K]", 293.15, "temperature", 20),
        ("Température", 20, "temperature", 20),
        ("Außentemperatur", 20, "temperature", 20),
        ("HourlyDryBulbTemperature", 20, "temperature", 20),
        ("relative_humidity_2m (%)", 60, "humidity", 60),
        ("RH (fraction)", 0.6, "humidity", 60),
        ("solar_radiation (W/m²)", 300, "radiation", 300),
        ("GHI (kW/m2)", 0.3, "radiation", 300),
        ("cloud_cover (%)", 50, "cloud", 50),
        ("cloud cover (okta)", 4, "cloud", 50),
        ("wind_speed_10m (km/h)", 36, "wind", 10),
        ("windspeed_mph", 10, "wind", 4.4704),
    ],
)
def test_usual_names_and_units_are_converted_and_announced(
    weather, notices, column, given, name, value
):
    frame = weather(column, [given, given])
    assert frame[name].tolist() == pytest.approx([value, value])
    assert frame[column.lower()].tolist() == [given, given]
    assert [f'read "{column}" as {name}' in notice for notice in notices] == [True]


@pytest.mark.parametrize(
    "column", ["dew_point_2m (°C)", "soil_temperature_0cm", "wind_direction_10m", "ssrd (J/m²)"]
)
def test_other_quantities_keep_only_their_own_names(weather, column):
    assert list(weather(column, [1, 2])) == [column.lower()]


def test_any_other_column_can_be_mapped_with_its_unit(weather):
    frame = weather("sensor 7", [32, 212], rename="sensor 7=temperature (F)")
    assert frame["temperature"].tolist() == pytest.approx([0, 100])


def test_a_column_with_the_usual_name_is_never_changed(weather, notices):
    frame = weather("temperature,temp_c", ["68,1", "86,2"])
    assert frame["temperature"].tolist() == [68, 86]
    assert not notices


def test_values_that_do_not_suit_the_assumed_unit_are_announced(weather, notices):
    weather("temp", [68, 86])
    weather("tcc", [0.2, 0.9])
    assert 'rename = ["temp=temperature (°F)"]' in notices[0]
    assert 'rename = ["tcc=cloud (fraction)"]' in notices[1]


def test_noaas_flags_are_taken_off_and_counted(weather, notices):
    frame = weather("x", ["61s", "-3", "T", "M", "2.5V", "*"])
    np.testing.assert_array_equal(frame["x"], [61, -3, 0, np.nan, 2.5, np.nan])
    assert 'read 2 values such as "61s"' in notices[0]


@pytest.mark.parametrize(
    ("title", "first"),
    [
        ("", "00:00"),
        ("latitude,longitude,utc_offset_seconds,timezone\n52.5,13.4,0,GMT\n\n", "02:00"),
        ("latitude,longitude,utc_offset_seconds,timezone\n52.5,13.4,3600,Europe/Rome\n\n", "01:00"),
        ("Station,Tegel\nTime zone,UTC+1\n\n", "01:00"),
        ("# All times are in UTC\n", "02:00"),
    ],
)
def test_the_clock_that_the_title_lines_declare_is_used(weather, title, first):
    frame = weather("temperature", [1, 2, 3], title, offset="")
    assert frame.index[0] == pd.Timestamp(f"2021-07-01 {first}", tz=ZONE)
    assert frame["temperature"].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("column", "cells", "name", "values"),
    [
        (
            "Temperature",
            ["68 °F", "", "-4\u00a0°F", "--"],
            "temperature",
            [20, np.nan, -20, np.nan],
        ),
        ("temp", ['"20,5°C"', "3°C"], "temperature", [20.5, 3]),
        ("Humidity", ["65 %", "7%"], "humidity", [65, 7]),
        ("Wind Speed", ["10 mph", "0 mph"], "wind", [4.4704, 0]),
    ],
)
def test_a_unit_may_stand_in_the_cells(weather, column, cells, name, values):
    np.testing.assert_allclose(weather(column, cells)[name], values)


def test_a_cell_in_another_unit_is_refused(weather):
    with pytest.raises(InputError, match='"20 °C" in the column "temp"'):
        weather("temp", ["68 °F", "70 °F", "20 °C"])


def test_a_price_may_carry_its_currency(write):
    text = 'date,buy,sell\n2024-03-13,"$1,456.07",3 €\n2024-03-14,-$2.50,-4.5 €\n'
    frame = read_covariates(write(text), ReadOptions(), [], None)
    assert frame.to_dict("list") == {"buy": [1456.07, -2.5], "sell": [3, -4.5]}


def test_a_column_with_no_name_can_be_renamed_by_the_place_that_messages_call_it(write):
    rows = "".join(f"2023-05-01 {hour:02}:00,{hour}.5,8\n" for hour in range(24))
    options = ReadOptions(rename=["column 2=temperature"])
    table = read_weather(write("time,,quality\n" + rows), options, [], None)
    assert table["temperature"].sum() == 288
