"""Tables that give a wrong load if they are taken at face value, and the cures that are offered."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from hplug_core import InputError
from hplug_core.files import ReadOptions, inspect_load, read_load, read_weather
from hplug_core.files.feed import Feed
from hplug_core.time.duration import Duration


def meters(*names, freq="h", periods=96, first="2023-05-01"):
    times = pd.DatetimeIndex(pd.date_range(first, periods=periods, freq=freq, unit="us"), freq=None)
    values = np.random.default_rng(1).gamma(4, 1, (periods, len(names))).round(3)
    return pd.DataFrame(values, times.rename("timestamp"), list(names))


def stacked(frame):
    return frame.reset_index().melt("timestamp", var_name="meter", value_name="kwh")


# What is not load


@pytest.mark.parametrize(
    "name", ["Export (kWh)", "Gas m³", "Einspeisung", "solar_generation", "Electricity 2 Returned"]
)
def test_another_flow_beside_the_load_is_refused_until_dropped(load, name):
    frame = meters("a", "b", name)
    with pytest.raises(InputError) as refusal:
        load(frame)
    assert f'drop = ["{name}"]' in str(refusal.value)
    assert_frame_equal(load(frame, drop=[name]), frame[["a", "b"]])
    assert load(frame, layout="wide").shape[1] == 3


def test_a_name_that_may_be_a_place_gets_only_a_notice(load, notices):
    assert load(meters("Gas Street", "High Street")).shape[1] == 2
    assert ['drop = ["Gas Street"]' in notice for notice in notices] == [True]


def test_a_table_of_gas_alone_is_a_load(load, notices):
    assert load(meters("Gas 1", "Gas 2")).shape[1] == 2
    assert not notices


@pytest.mark.parametrize("name", ["sensor.grid_export", "Total demand", "feeder"])
def test_a_long_table_names_what_does_not_belong_in_the_sum(load, notices, name):
    frame = meters("a", "b", name)
    if name == "feeder":
        frame[name] = frame["a"] + frame["b"]
    load(stacked(frame))
    assert ['where = ["meter=a", "meter=b"]' in notice for notice in notices] == [True]
    assert_frame_equal(load(stacked(frame), where=["meter=a", "meter=b"]), frame[["a", "b"]])
    load(stacked(frame), layout="long")
    assert len(notices) == 1


def test_export_is_not_taken_for_the_load_because_it_has_a_unit(load):
    frame = stacked(meters("a", "b")).rename(columns={"kwh": "Import"}).assign(export_kwh=0.5)
    with pytest.raises(InputError, match='Set value = "Import"'):
        load(frame)


def test_two_measures_of_one_meter_are_not_added(load):
    with pytest.raises(InputError, match="Set value"):
        load(meters("Energy (kWh)", "Power (kW)"))


def test_a_demand_that_may_include_another_is_named(load, notices):
    frame = meters("Market Demand", "Home Demand")
    load(frame)
    assert not notices
    frame["Home Demand"] += 50
    frame["Market Demand"] += frame["Home Demand"]
    load(frame)
    assert ['drop = ["Market Demand"]' in notice for notice in notices] == [True]


@pytest.mark.parametrize("standby", [0, 0.001])
def test_idle_steps_do_not_make_a_sum_nor_hide_one(load, notices, standby):
    frame = meters("a", "b", "c")
    frame.iloc[:70] = standby
    load(frame)
    assert not notices
    load(frame.assign(d=frame.sum(axis=1)))
    assert ['drop = ["d"]' in notice for notice in notices] == [True]


def test_a_subtotal_adds_up_all_through_the_record(load, notices):
    frame = meters("a", "b", "c", "d", periods=1500)
    frame["e"] = frame["a"] + frame["b"]
    frame.iloc[1200:1210, 0] = np.nan
    load(frame)
    assert ['drop = ["e"]' in notice for notice in notices] == [True]
    frame.iloc[1300:1310, 4] += 3
    load(frame)
    assert len(notices) == 1


# Steps


@pytest.mark.parametrize("how", ["sum", "mean"])
@pytest.mark.parametrize("layout", ["wide", "long", "files"])
def test_meters_with_intervals_of_different_lengths_need_a_common_step(load, layout, how):
    fine = meters("a", "b", "c", "d", freq="5min", periods=576)
    parts = [fine[["a", "b"]], fine[["c"]].resample("30min").agg(how)]
    parts.append(fine[["d"]].resample("20min").agg(how))
    wide = pd.concat([part.reindex(fine.index) for part in parts], axis=1)
    source = {"wide": wide, "long": stacked(wide).dropna(), "files": parts}[layout]
    with pytest.raises(InputError, match='set step = "1h" and resample'):
        load(source)
    with pytest.raises(InputError, match="intervals differ in length"):
        load(source, step="10min", resample=how)
    np.testing.assert_allclose(load(source, step="1h", resample=how), fine.resample("h").agg(how))


def test_a_meter_with_longer_intervals_is_named_by_inspect_and_in_an_update(notices):
    frame = meters("a", "b")
    frame.iloc[1::2, 1] = np.nan
    assert '2h apart for "b"' in inspect_load(frame).notices[0]
    notices.clear()
    read_load(frame, ReadOptions(), step=Duration(3600))
    assert '2h apart for "b"' in notices[0]


def test_one_meter_whose_intervals_were_longer_for_a_while_is_named(load, notices):
    frame = meters("a", "b")
    frame.iloc[1:40:2, 1] = np.nan
    load(frame)
    assert '2h apart for "b"' in notices[0]


@pytest.mark.parametrize("known_step", [None, Duration(3600)])
@pytest.mark.parametrize("shape", [pd.DataFrame, stacked])
def test_blank_rows_between_readings_do_not_shorten_the_step(shape, known_step):
    frame = meters("a", "b")
    frame.iloc[30] = np.nan
    padded = frame.reindex(meters(freq="15min", periods=385, first="2023-04-30 23:45").index)
    assert_frame_equal(read_load(shape(padded), ReadOptions(), step=known_step).to_frame(), frame)


def test_blank_rows_among_a_few_readings_are_gaps(load):
    frame = meters("a", periods=5)
    frame.iloc[1::2] = np.nan
    assert_frame_equal(load(frame), frame)


# Times


@pytest.mark.parametrize("form", ["T%H%M", "kwh_%H%M", "%Hh%M", "t%H%M%S"])
@pytest.mark.parametrize("date", ["YMD", "Jour"])
def test_slots_and_dates_written_without_marks(load, form, date):
    frame = meters("load", freq="30min", periods=144)
    days = pd.Index(frame.index.strftime("%Y%m%d"), name=date)
    daily = frame.set_index([days, frame.index.strftime(form)])["load"].unstack()
    assert_frame_equal(load(daily.to_csv()), frame)


@pytest.mark.parametrize("form", ["%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S"])
def test_compact_stamps_are_found_under_any_name(load, form):
    frame = meters("a")
    text = frame.set_axis(frame.index.strftime(form).rename("MESS")).to_csv()
    assert_frame_equal(load(text), frame)


def test_compact_dates_of_weather(write):
    rows = [f"  999,202305{day:02},  {day + 10}" for day in range(1, 21)]
    path = write("\n".join(["# STN,YYYYMMDD,   TG", *rows]))
    weather = read_weather(path, ReadOptions(), [], None)
    assert list(weather.index) == list(pd.date_range("2023-05-01", periods=20))


@pytest.mark.parametrize("stamps", ["start", "end"])
@pytest.mark.parametrize(
    ("zone", "first", "fixed"),
    [
        ("America/Toronto", "2023-03-11", "Etc/GMT+5"),
        ("Europe/Dublin", "2023-03-25", "UTC"),
        ("Australia/Sydney", "2023-09-30", "Etc/GMT-10"),
        ("Australia/Adelaide", "2023-09-30", None),
    ],
)
def test_standard_time_all_year_is_told_its_zone(load, zone, first, fixed, stamps):
    frame = meters("a", first=first)
    with pytest.raises(InputError) as refusal:
        load(frame, timezone=zone, stamps=stamps)
    assert (f'set timezone = "{fixed}"' if fixed else "remove timezone") in str(refusal.value)
    np.testing.assert_array_equal(load(frame, timezone=fixed, stamps=stamps), frame)


# Registers that are logged at uneven times

HOURLY = {"cumulative": True, "step": "1h"}


@pytest.fixture
def log():
    """Two registers that advance by 1 and 2 an hour, each logged at times of its own."""
    random = np.random.default_rng(0)
    parts = []
    for rate, meter in enumerate("ab", 1):
        seconds = np.r_[0, np.sort(random.uniform(0, 48 * 3600, 1500)).round(3), 48 * 3600]
        times = pd.Timestamp("2023-05-01", tz="UTC") + pd.to_timedelta(seconds, "s").round("ms")
        levels = 500 + rate * seconds / 3600
        parts.append(pd.DataFrame({"meter": meter, "timestamp": times, "kwh": levels}))
    return pd.concat(parts, ignore_index=True)


@pytest.mark.parametrize(("step", "zone"), [("1h", "UTC"), ("1h", "Asia/Kolkata"), ("1d", "UTC")])
def test_a_step_ends_at_the_last_register_logged_by_then(load, log, step, zone):
    frame = load(log, cumulative=True, step=step, timezone=zone)
    assert len(frame) == {"1d": 2, "1h": 48 if zone == "UTC" else 47}[step]
    edges = pd.date_range(frame.index[0], periods=len(frame) + 1, freq=step.replace("d", "D"))
    assert not edges.minute.any()
    for meter, rows in log.groupby("meter"):
        levels = rows.set_index("timestamp")["kwh"].asof(edges.tz_convert("UTC"))
        np.testing.assert_allclose(frame[meter], np.diff(levels))


def test_overlapping_deliveries_of_a_log_give_the_load_of_the_whole(load, log):
    options, cut = ReadOptions(**HOURLY), pd.Timestamp("2023-05-02 00:20Z")
    first = read_load(log[log["timestamp"] < cut], options)
    feed = Feed.of(options, first, [])
    second = feed.at_study_step(feed.native(log[log["timestamp"] > cut - pd.Timedelta("1h")]))
    assert_frame_equal(pd.concat([first.to_frame(), second.to_frame()]), load(log, **HOURLY))


def test_a_log_without_a_step_is_told_to_set_one(load, log):
    with pytest.raises(InputError, match="set cumulative = true and a step"):
        load(log[log["meter"] == "a"][::10], cumulative=True)


def test_an_outage_of_a_log_is_missing_and_an_idle_night_is_zero(load, log):
    log = log[log["meter"] == "a"]
    silent = log[~log["timestamp"].between("2023-05-01 10:00Z", "2023-05-01 15:00Z")]
    assert load(silent, **HOURLY)["a"].isna().sum() == 6
    idle = silent.assign(kwh=silent["kwh"].where(silent["kwh"] < 512, silent["kwh"] - 5))
    assert load(idle, **HOURLY)["a"].iloc[10:15].tolist() == [0] * 5


# Files that revise others


@pytest.mark.parametrize("shape", [pd.DataFrame, stacked, lambda frame: stacked(frame)[::-1]])
def test_the_later_file_stands_if_asked(load, notices, shape):
    frame = meters("a", "b")
    early, late = frame[:60].copy(), frame[40:].copy()
    early.iloc[45] += 1
    early.iloc[46] -= 1
    late.iloc[10] = np.nan
    with pytest.raises(InputError, match=r'4 conflicts.*conflicts = "last"'):
        load([shape(early), shape(late)])
    assert_frame_equal(load([shape(early), shape(late)], conflicts="last"), frame)
    assert any("later file stand" in notice and "4 conflicts" in notice for notice in notices)
    assert_frame_equal(load([shape(late), shape(early)], conflicts="last")[:60], early)


def test_rows_of_one_file_that_disagree_are_never_revisions(load):
    rows = stacked(meters("a", "b"))
    with pytest.raises(InputError, match="If a column tells the rows apart"):
        load([pd.concat([rows, rows.assign(kwh=0)]), rows], conflicts="last")


def nem12(*sites):
    """Each site is an id, its minutes, and the kWh of each interval by day of May."""
    lines = ["100,NEM12,202407010100,MDPX,RETX"]
    for site, minutes, days in sites:
        lines.append(f"200,{site},E1,1,E1,N1,SER1,kWh,{minutes},")
        for day, kwh in days.items():
            lines.append(f"300,202405{day:02},{f'{kwh},' * (1440 // minutes)}A,,,20240601000000,")
    return "\n".join([*lines, "900", ""])


def test_a_folder_of_nem12_deliveries(load, tmp_path):
    (tmp_path / "1.csv").write_text(nem12(("4100000001", 30, {1: 1, 2: 5})))
    (tmp_path / "2.csv").write_text(nem12(("4100000001", 30, {2: 2, 3: 3})))
    with pytest.raises(InputError, match='conflicts = "last"'):
        load(tmp_path / "*.csv")
    frame = load(tmp_path / "*.csv", conflicts="last")
    assert frame["4100000001"].tolist() == [1] * 48 + [2] * 48 + [3] * 48


def test_nem12_sites_with_intervals_of_different_lengths(load):
    text = nem12(("4100000001", 5, {1: 1, 2: 1}), ("4100000002", 30, {1: 6, 2: 6}))
    with pytest.raises(InputError, match='set step = "30min" and resample = "sum"'):
        load(text)
    assert (load(text, step="30min", resample="sum") == 6).all(axis=None)
