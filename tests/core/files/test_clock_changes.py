import numpy as np
import pandas as pd
import pytest

from hplug_core import InputError

ZONE = "Europe/Paris"
HALF_HOUR = pd.Timedelta("30min")


def day_of(date, zone=ZONE):
    start = pd.Timestamp(date)
    times = pd.date_range(start, start + pd.Timedelta("1D"), freq="30min", tz=zone)[:-1]
    return pd.Series(np.arange(1.0, len(times) + 1), times, name="a")


def assert_same(frame, series):
    assert list(frame.index) == list(series.index)
    assert frame.iloc[:, 0].tolist() == series.tolist()


CHANGES = pytest.mark.parametrize("date", ["2021-03-28", "2021-10-31"])


@CHANGES
@pytest.mark.parametrize("zone", [ZONE, "Europe/Dublin"])
@pytest.mark.parametrize("order", ["forward", "backward", "twice"])
def test_local_stamps_are_placed_by_the_order_of_the_rows(load, date, zone, order):
    day = day_of(date, zone)
    rows = day.tz_localize(None)
    rows = {"forward": rows, "backward": rows[::-1], "twice": pd.concat([rows, rows])}[order]
    assert_same(load(rows.to_frame(), timezone=zone), day)
    assert_same(load(rows.to_frame().assign(meter="m"), timezone=zone), day)


@CHANGES
@pytest.mark.parametrize("label", ["by the new time", "by the old time"])
def test_an_interval_that_ends_at_the_change_can_bear_either_time(load, date, label):
    day = day_of(date)
    new, old = (day.index + HALF_HOUR).tz_localize(None), day.index.tz_localize(None) + HALF_HOUR
    rows = day.set_axis(new if label == "by the new time" else old).to_frame()
    assert_same(load(rows, timezone=ZONE, stamps="end"), day)


@CHANGES
@pytest.mark.parametrize("form", ["%Y-%m-%dT%H:%M%z", "%d.%m.%Y %H:%M (%Z)", "%Y-%m-%d %H:%M,%Z"])
def test_offsets_and_abbreviations_settle_the_hour_in_any_order(load, date, form):
    day = day_of(date)
    rows = [
        f"{time:{form}},{value}\n" for time, value in day.sample(frac=1, random_state=1).items()
    ]
    header = "time,time zone,a\n" if "," in form else "time,a\n"
    assert_same(load(header + "".join(rows), timezone=ZONE), day)


@CHANGES
def test_settlement_periods_count_elapsed_time(load, date):
    day = day_of(date)
    rows = pd.DataFrame({"date": date, "period": range(1, len(day) + 1), "kwh": day.to_numpy()})
    assert_same(load(rows, timezone=ZONE), day)
    row = rows.pivot(index="date", columns="period", values="kwh").reindex(columns=range(1, 51))
    assert_same(load(row.add_prefix("SP"), timezone=ZONE), day)


def test_without_a_zone_the_repeated_hour_is_a_conflict_that_suggests_one(load):
    with pytest.raises(InputError, match=r"2021-10-31 02:00:00.*set timezone"):
        load(day_of("2021-10-31").tz_localize(None).to_frame())


def test_a_repeated_hour_given_once_leaves_a_gap_and_a_notice(load, notices):
    frame = load(day_of("2021-10-31", None).to_frame(), timezone=ZONE)
    assert np.flatnonzero(frame["a"].isna()).tolist() == [6, 7]
    assert "given once" in notices[0]


def test_a_reading_in_the_skipped_hour_is_refused_unless_it_is_zero(load):
    day = day_of("2021-03-28", None)
    with pytest.raises(InputError, match="a time that the clocks skip"):
        load(day.to_frame(), timezone=ZONE)
    assert len(load(day.to_frame(), timezone=ZONE, off_grid="skip")) == 46
    day.iloc[4:6] = 0
    assert load(day.to_frame(), timezone=ZONE)["a"].sum() == day.sum()


@pytest.mark.parametrize(
    ("zone", "first"), [(ZONE, "2021-03-26"), ("America/Sao_Paulo", "2017-10-15")]
)
def test_a_day_is_one_step_even_if_it_is_short_or_has_no_midnight(load, zone, first):
    days = pd.date_range(first, periods=5)
    frame = load(pd.DataFrame({"a": range(5)}, days), timezone=zone)
    assert list(frame.index.date) == list(days.date)
    assert frame["a"].tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    ("date", "zone", "saved", "expected"),
    [
        ("2021-10-31", ZONE, False, ZONE),
        ("2021-10-31", ZONE, True, "UTC"),
        ("2021-06-01", "Australia/Brisbane", True, "Etc/GMT-10"),
    ],
)
def test_aware_stamps_keep_what_they_say_of_their_zone(load, date, zone, saved, expected):
    day = day_of(date, zone)
    frame = load(day.to_csv() if saved else day.to_frame())
    assert str(frame.index.tz) == expected
    assert_same(frame, day)


@pytest.mark.parametrize(("name", "zone"), [("time_utc", "UTC"), ("Time (GMT+1)", "Etc/GMT-1")])
def test_an_offset_in_the_header_is_believed(load, name, zone):
    day = day_of("2021-06-01")
    rows = day.tz_convert(zone).tz_localize(None).rename_axis(name).to_frame()
    assert_same(load(rows, timezone=ZONE), day)


def test_local_and_aware_files_mix_only_with_a_zone(load):
    first, second = day_of("2021-06-01"), day_of("2021-06-02")
    parts = [first.to_frame(), second.tz_localize(None).to_frame()]
    assert_same(load(parts, timezone=ZONE), pd.concat([first, second]))
    with pytest.raises(InputError, match="Set timezone"):
        load(parts)


@pytest.mark.parametrize("first", ["2024-03-30", "2024-10-26"])
def test_hours_that_count_from_one_follow_the_length_of_the_day(load, first):
    end = pd.Timestamp(first) + pd.Timedelta(days=3)
    times = pd.date_range(first, end, freq="h", tz="Europe/Madrid", inclusive="left")
    rows = pd.DataFrame({"Fecha": times.strftime("%d/%m/%Y"), "kWh": range(len(times))})
    rows.insert(1, "Hora", rows.groupby("Fecha").cumcount() + 1)
    frame = load(rows.to_csv(index=False), timezone="Europe/Madrid")
    assert list(frame.index) == list(times)
    assert frame["kWh"].tolist() == rows["kWh"].tolist()


@pytest.mark.parametrize("marks", [("", " DST"), (" DST", ""), (" (DST)", " (STD)")])
def test_a_repeated_hour_may_be_marked_either_way(load, notices, marks):
    hours = ["01:00", f"02:00{marks[0]}", f"02:00{marks[1]}", "03:00"]
    rows = "".join(f"11/01/2020 {hour},{i}\n" for i, hour in enumerate(hours))
    options = {"timezone": "America/Chicago", "date_format": "%m/%d/%Y"}
    frame = load(f"Hour Ending,a\n{rows}", **options)
    assert frame["a"].tolist() == [0, 1, 2, 3]
    assert frame.index[0] == pd.Timestamp("2020-11-01", tz="America/Chicago")
    assert not [notice for notice in notices if "once" in notice]
