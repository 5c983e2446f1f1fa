import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from hplug_core import InputError
from hplug_core.files import ReadOptions, read_load
from hplug_core.time.duration import Duration


def ones(first, periods, freq, zone=None):
    return pd.DataFrame({"a": 1.0}, pd.date_range(first, periods=periods, freq=freq, tz=zone))


@pytest.mark.parametrize("zone", [None, "Europe/London"])
@pytest.mark.parametrize(
    ("freq", "step", "first"),
    [
        ("5min", "5min", "2021-01-01"),
        ("D", "1d", "2021-01-01"),
        ("W-MON", "7d", "2021-01-04"),
        ("28D", "28d", "2021-01-01"),
        ("MS", "1mo", "2021-01-01"),
        ("ME", "1mo", "2021-01-01"),
        ("QS", "3mo", "2021-01-01"),
        ("QE", "3mo", "2021-01-01"),
        ("YS", "12mo", "2021-01-01"),
        ("YE", "12mo", "2021-01-01"),
    ],
)
def test_the_step_is_found_despite_absent_rows(freq, step, first, zone):
    readings = read_load(ones("2021-01-01", 9, freq, zone).iloc[[0, 1, 3, 5, 6, 8]], ReadOptions())
    assert (str(readings.grid.step), readings.steps) == (step, 9)
    assert readings.grid.time(0) == pd.Timestamp(first, tz=zone)


def test_periods_are_their_first_instants(tmp_path, load):
    frame = pd.DataFrame({"a": [1, 2]}, pd.period_range("2021-01", periods=2, freq="M"))
    frame.to_parquet(tmp_path / "load.parquet")
    for source in (frame, tmp_path / "load.parquet"):
        assert load(source).index.equals(frame.index.to_timestamp().as_unit("us"))


def test_a_known_step_places_rows_too_few_to_show_it(wide):
    with pytest.raises(InputError, match="only one time"):
        read_load(wide[:1], ReadOptions())
    single = read_load(wide[:1], ReadOptions(stamps="end"), step=Duration(3600))
    assert (single.steps, single.grid.time(0)) == (1, pd.Timestamp("2021-03-11 23:00"))
    assert read_load(wide[:7:3], ReadOptions(), step=Duration(3600)).steps == 7


def test_identical_duplicates_are_merged_and_counted(long, wide):
    readings = read_load([long, wide[:2], long[:1].assign(kwh=np.nan)], ReadOptions())
    assert_frame_equal(readings.to_frame(), wide)
    assert readings.counts["duplicates_merged"] == 6


def test_a_repeated_column_is_a_duplicate_too(load, wide):
    assert_frame_equal(load(pd.concat([wide, wide["NA"]], axis=1).to_csv()), wide)


def test_conflicts_are_reported_by_meter_and_time(load, long):
    with pytest.raises(
        InputError, match=r'1 conflict .*meter "007" at 2021-03-12 02:00:00 has .* 9'
    ):
        load(pd.concat([long, long[2:3].assign(kwh=9)]))


def test_readings_off_the_grid_are_reported_by_meter_and_time(load, long, wide):
    stray = pd.DataFrame({"timestamp": [pd.Timestamp("2021-03-11 23:37")], "meter": "NA", "kwh": 1})
    with pytest.raises(
        InputError, match='off the grid of 1h steps: meter "NA" at 2021-03-11 23:37'
    ):
        load(pd.concat([stray, long]))
    readings = read_load(pd.concat([stray, long]), ReadOptions(off_grid="skip"))
    assert readings.counts["off_grid_skipped"] == 1
    assert_frame_equal(readings.to_frame(), wide)
    assert_frame_equal(load(pd.concat([stray.assign(kwh=np.nan), long])), wide)


@pytest.mark.parametrize(("year", "cause"), [(2120, "Is a year mistyped"), (3021, "not between")])
def test_a_mistyped_year_is_refused(load, wide, year, cause):
    with pytest.raises(InputError, match=cause):
        load(wide.to_csv().replace("2021-03-13 05", f"{year}-03-13 05"))


def test_a_long_hole_and_a_change_of_step_are_announced(load, notices):
    load([ones("2021-01-01", 48, "h"), ones("2022-01-01", 1, "h")])
    load([ones("2021-01-01", 24, "h"), ones("2021-01-02", 96, "15min")])
    assert "Is a date mistyped?" in notices[0]
    assert "rows are 1h apart" in notices[1]


def test_read_gives_a_fresh_array_with_nan_beyond_the_ends(wide):
    readings = read_load(wide, ReadOptions())
    expected = wide.reset_index(drop=True).reindex(range(-2, 75)).to_numpy().T[[2, 0, 2]]
    readings.read(np.arange(3), 0, 72)[:] = 0
    np.testing.assert_array_equal(readings.read(np.array([2, 0, 2]), -2, 75), expected)
    assert np.isnan(readings.read(np.arange(3), 80, 82)).all()
    assert readings.read(np.arange(0), 0, 5).shape == (0, 5)


@pytest.mark.parametrize("how", ["sum", "mean"])
def test_a_coarse_step_with_a_missing_part_is_missing(wide, how):
    readings = read_load(wide[1:], ReadOptions(step="4h", resample=how))
    expected = getattr(wide.resample("4h"), how)().where(wide[1:].resample("4h").count() == 4)
    assert_frame_equal(readings.to_frame(), expected, check_freq=False)
    assert readings.native_step == Duration(3600)
    np.testing.assert_allclose(
        readings.read(np.array([0]), 17, 19), [[expected.iloc[17, 0], np.nan]]
    )


@pytest.mark.parametrize(
    ("step", "start", "hours"),
    [("1d", "2021-03-28", 23), ("1w", "2021-03-22", 167), ("1mo", "2021-03-01", 743)],
)
def test_coarse_steps_follow_the_local_calendar(load, step, start, hours):
    frame = load(ones("2021-02-17 05:00", 1500, "h", "Europe/London"), step=step, resample="sum")
    assert frame["a"][pd.Timestamp(start, tz="Europe/London")] == hours


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"step": "2h"}, "needs resample"),
        ({"step": "30min", "resample": "sum"}, "shorter"),
        ({"step": "90min", "resample": "sum"}, "not a whole number"),
    ],
)
def test_impossible_resampling_is_refused(load, wide, options, cause):
    with pytest.raises(InputError, match=cause):
        load(wide, **options)


@pytest.mark.parametrize("stamps", ["start", "end"])
@pytest.mark.parametrize("how", ["sum", "mean"])
@pytest.mark.parametrize("steps", [("1h", "15min"), ("10min", "1h"), ("15min", "10min", "30min")])
def test_a_step_that_changes_partway_is_resampled_whole(load, steps, how, stamps):
    power = pd.Series(np.random.default_rng(0).random(864), ones("2021-01-01", 864, "5min").index)
    parts = []
    for day, step in enumerate(steps):
        part = power[288 * day : 288 * (day + 1)].resample(step).agg(how)
        parts.append(part.shift(int(stamps == "end"), freq=step))
    frame = load(pd.concat(parts).to_frame("a"), step="1h", resample=how, stamps=stamps)
    expected = power[: 288 * len(steps)].resample("1h").agg(how)
    assert list(frame.index) == list(expected.index)
    np.testing.assert_allclose(frame["a"], expected)


def test_a_step_that_shortens_is_not_skipped_as_off_the_grid(load):
    source = [ones("2021-01-01", 200, "h"), ones("2021-01-09 08:00", 48, "15min")]
    with pytest.raises(InputError, match='set step = "1h" and resample'):
        load(source, off_grid="skip")
