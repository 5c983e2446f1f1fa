import csv

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from hplug_core import InputError
from hplug_core.files import ReadOptions


@pytest.mark.parametrize("layout", ["wide", "long", "daily"])
def test_the_order_of_rows_and_columns_never_matters(request, load, wide, layout):
    frame = request.getfixturevalue(layout).sample(frac=1, random_state=0).iloc[:, ::-1]
    before = frame.copy(deep=True)
    assert_frame_equal(load(frame), wide)
    assert_frame_equal(frame, before)


def test_a_y_df_needs_no_options_even_with_unused_categories(load, long, wide):
    ids = pd.Categorical(long["meter"], ["unused", *wide.columns[::-1]])
    frame = pd.DataFrame({"unique_id": ids, "ds": long["timestamp"], "y": long["kwh"], "load": 0})
    assert_frame_equal(load(frame), wide)
    assert_frame_equal(load(frame.set_index(["unique_id", "ds"])), wide)


def test_a_column_that_tells_rows_apart_is_the_meter_whatever_its_name(load, long, wide, notices):
    frame = long.set_axis(["wann", "wo", "wieviel"], axis=1).assign(einheit="kWh")
    assert_frame_equal(load(frame), wide)
    assert 'left out 1 column: "einheit"' in notices[0]


def test_quality_flags_are_not_meters(load, wide):
    frame = wide[["007"]].assign(quality=["A", "E"] * 36)
    assert_frame_equal(load(frame), wide[["007"]])


def test_whole_number_ids_stay_whole(load, long):
    ids = long["meter"].map({"007": 7.0, "NA": 10.0, "Zürich Süd": 1234567890123.0})
    assert list(load(long.assign(meter=ids))) == ["10", "1234567890123", "7"]


@pytest.mark.parametrize(
    ("extra", "key", "column"),
    [
        (lambda long: {"kw": 1.0}, "value", "kwh"),
        (lambda long: {"mpan": long["meter"]}, "meter", "meter"),
        (lambda long: {"sent": long["timestamp"], "read": long["timestamp"]}, "time", "read"),
    ],
)
def test_rival_columns_need_the_key_that_the_message_names(load, long, wide, extra, key, column):
    frame = long.assign(**extra(long))
    frame = frame.drop(columns="timestamp") if key == "time" else frame
    with pytest.raises(InputError, match=f"Set {key} = "):
        load(frame)
    assert_frame_equal(load(frame, **{key: column.upper()}), wide)


def test_a_price_beside_the_load_is_not_a_second_meter(load, wide):
    frame = wide.set_axis(["load", "price", "other"], axis=1)
    with pytest.raises(InputError, match='Set value = "load"'):
        load(frame)
    assert load(frame, layout="wide").shape == (72, 3)


def test_where_keeps_the_matching_rows(load, long, wide):
    frame = pd.concat([long.assign(channel="import"), long.assign(channel="export", kwh=0)])
    assert_frame_equal(load(frame, where="Channel=IMPORT"), wide)
    assert list(load(frame, where=["channel=import", "meter=007", "meter=NA"])) == ["007", "NA"]
    with pytest.raises(InputError, match='Did you mean "import"'):
        load(frame, where="channel=imports")
    with pytest.raises(InputError, match=r"conflicts.*where ="):
        load(frame)


def test_files_can_be_named_after_their_meters(write, load, wide):
    for meter in wide:
        pattern = write(wide[meter].rename("kwh").to_csv(), f"{meter}.csv").with_name("*.csv")
    with pytest.raises(InputError, match='meter = "@file"'):
        load(pattern)
    assert_frame_equal(load(pattern, meter="@file"), wide)


SPLIT_TIMES = {
    "date and time": lambda t: {"date": t.date, "time": t.strftime("%H:%M")},
    "typed time": lambda t: {"date": t.normalize(), "time": t.time},
    "military time": lambda t: {"date": t.strftime("%Y%m%d"), "time": t.strftime("%H%M")},
    "hours from 0": lambda t: {"date": t.date, "hour": t.hour},
    "hours from 1": lambda t: {"date": t.date, "Hour": t.hour + 1},
    "periods": lambda t: {"SETTLEMENT_DATE": t.date, "SETTLEMENT_PERIOD": t.hour + 1},
    "parts": lambda t: {"year": t.year, "month": t.month, "day": t.day, "hour": t.hour},
    "start and end": lambda t: {"end": t.floor("h") + pd.Timedelta("1h"), "start": t.floor("h")},
    "end alone": lambda t: {"interval_end": t.floor("h") + pd.Timedelta("1h")},
}


@pytest.mark.parametrize("form", SPLIT_TIMES)
def test_the_time_can_be_spread_over_columns(load, long, wide, form):
    frame = long.assign(**SPLIT_TIMES[form](long.pop("timestamp").dt))
    assert_frame_equal(load(frame), wide)
    assert_frame_equal(load(frame.to_csv(index=False)), wide)


def test_hours_that_could_count_from_0_or_1_need_the_option(load):
    text = "date,hour,a\n2021-01-01,1,5\n2021-01-01,2,6\n"
    with pytest.raises(InputError, match="Set stamps"):
        load(text)
    assert load(text, stamps="end").index[0] == pd.Timestamp("2021-01-01")


@pytest.mark.parametrize(
    "name",
    [
        lambda h: f"h{h + 1}",
        lambda h: f"hh_{h}",
        lambda h: f"{h + 1}",
        lambda h: f"{(h + 1) % 24}:00",
        lambda h: f"kWh {h + 1:02}:00",
        lambda h: f"{h:02}:00-{(h + 1) % 24:02}:00",
        lambda h: f"{h + 1:02}00",
    ],
)
def test_slots_go_by_number_start_end_or_interval(load, daily, wide, name):
    frame = daily.set_axis(["meter", "date", *map(name, range(24))], axis=1).assign(Total=1)
    assert_frame_equal(load(frame), wide)


def test_twenty_four_numbered_columns_of_daily_rows_could_be_meters(load):
    days = pd.date_range("2021-01-01", periods=3)
    frame = pd.DataFrame(np.ones((3, 24)), days, range(1, 25))
    with pytest.raises(InputError, match="Set layout"):
        load(frame)
    assert load(frame, layout="daily").shape == (72, 1)
    assert load(frame, layout="wide").shape == load(frame.add_prefix("zone_")).shape == (3, 24)


def test_places_named_like_hours_stay_meters(load):
    frame = pd.DataFrame({"HE": [1, 24], "SP": [2, 48]}, pd.date_range("2021-01-01", periods=2))
    assert list(load(frame)) == ["HE", "SP"]


def test_a_reading_with_no_id_is_refused(load, long):
    long.loc[3, "meter"] = None
    with pytest.raises(InputError, match="2021-03-12 03:00:00 has a reading but no id"):
        load(long)


@pytest.mark.parametrize(
    "options",
    [
        {"timezone": "Europe/Londres"},
        {"stamps": "middle"},
        {"where": "GC"},
        {"date_format": "DD/MM/YYYY"},
        {"step": "0h"},
        {"resample": "sum"},
        {"encoding": "zip"},
        {"separator": "ab"},
    ],
)
def test_a_wrong_option_is_refused_by_name(options):
    with pytest.raises(InputError, match=f"^{next(iter(options))}"):
        ReadOptions(**options)


@pytest.mark.parametrize(
    ("text", "meters"),
    [
        ("id,time,kwh\n1,DAY1,3\n2,DAY2,5\n", ["kwh"]),
        ("id,time,site,kwh\n1,DAY1,a,3\n2,DAY1,b,5\n3,DAY2,a,5\n", ["a", "b"]),
        ("id,time,kwh\n1,DAY1,3\n1,DAY2,5\n", ["1"]),
        ("ref,time,kwh\nA,DAY1,1\nB,DAY2,2\n", ["A", "B"]),
        ("time,Meter,Shed\nDAY1,1.5,2\nDAY2,2.5,3\n", ["Meter", "Shed"]),
        ("meter,time,kwh\n2020-01,DAY1,3\n2020-01,DAY2,5\n", ["2020-01"]),
        ("time,2020-01,*\nDAY1,3,1\nDAY2,5,1\n", ["*", "2020-01"]),
        ("time,year,weekday,a\nDAY1,2021,4,1\nDAY2,2021,5,1\n", ["a"]),
        ("DATE,USAGE,COST,NOTES\nDAY1,1,$0.10,\nDAY2,2,$0.20,\n", ["USAGE"]),
        ("Meter,123\nUnit,kWh\nZeit,kW\nDAY1,1\nDAY2,1\n", ["kW"]),
        ("lat,lon,utc_offset,zone\n52,13,0,GMT\n\ntime,a\nDAY1,1\nDAY2,2\n", ["a"]),
    ],
)
def test_misleading_names_do_not_make_or_lose_meters(load, text, meters):
    assert list(load(text.replace("DAY", "2021-01-0"))) == meters


def test_a_number_beside_a_column_called_kwh_is_not_taken_for_a_meter(load):
    with pytest.raises(InputError, match='Set value = "kwh"'):
        load("ref,time,kwh\n7,2021-01-01,1\n7,2021-01-02,2\n")


@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
def test_thousands_of_columns_are_read_like_a_few(load, notices, quoting):
    times = pd.date_range("2021-03-12", periods=12, freq="h", unit="us", name="timestamp")
    values = np.random.default_rng(0).random((12, 1200)).round(3)
    values[:, 7] = values[3, 9] = np.nan
    truth = pd.DataFrame(values, times, [f"meter {i:04}, {'x' * 40}" for i in range(1200)])
    table = truth.copy()
    table.insert(600, "when", times.strftime("%d %b %Y %H:%M"))
    table.insert(300, "checked", "yes")
    frame = load(table.to_csv(index=False, quoting=quoting))
    assert_frame_equal(frame, truth, check_freq=False)
    assert [notice.partition(": ")[2] for notice in notices] == ['left out 1 column: "checked".']
