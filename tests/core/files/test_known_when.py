import datetime as dt

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from hplug_core.errors import InputError
from hplug_core.files import (
    ReadOptions,
    read_covariates,
    read_forecasts,
    read_holidays,
    read_weather,
    read_weather_forecasts,
)

NONE, ZONE = ReadOptions(), "Europe/Paris"


@pytest.fixture
def runs():
    """Two overlapping runs for two stations."""
    times = pd.date_range("2021-03-14", periods=6, freq="h", tz=ZONE, unit="us")
    issues = pd.date_range("2021-03-13 06:00", periods=2, freq="12h", tz=ZONE, unit="us")
    index = pd.MultiIndex.from_product(
        [times, ["a", "b"], issues], names=["timestamp", "station", "issued"]
    )
    frame = pd.DataFrame({"temperature": [i / 2 for i in range(24)]}, index)
    return frame.reset_index(["station", "issued"])


@pytest.mark.parametrize(
    "name", ["issued", "available_at", "Issue Time", "forecast_reference_time"]
)
def test_runs_keep_their_issue_times(runs, write, name):
    given = runs.reset_index().rename(columns={"issued": name}).iloc[::-1, ::-1]
    for source in (given, write(given.to_csv(index=False, date_format="%d/%m/%Y %H:%M"))):
        assert_frame_equal(read_weather_forecasts(source, NONE, [], ZONE), runs)


def test_an_issue_can_be_split_over_columns_or_have_its_own_zone(runs):
    issued, rest = runs["issued"].dt, runs.drop(columns="issued")
    for columns in (
        {"run_date": issued.strftime("%Y-%m-%d"), "run_hour": issued.hour},
        {"Issued (UTC)": issued.tz_convert(None)},
    ):
        assert_frame_equal(read_weather_forecasts(rest.assign(**columns), NONE, [], ZONE), runs)


def test_an_issue_is_never_placed_before_it_could_have_been_made(write):
    lines = "issued,time,temperature\n2021-10-31 02:30,2021-11-01 00:00,1\n"
    lines += "2021-03-28 02:30,2021-03-29 00:00,2\n"
    issued = read_weather_forecasts(write(lines), NONE, [], ZONE)["issued"]
    assert list(map(str, issued)) == ["2021-03-28 03:30:00+02:00", "2021-10-31 02:30:00+01:00"]


def test_runs_and_observations_are_not_taken_for_each_other(runs, notices):
    with pytest.raises(InputError, match="as weather_forecasts"):
        read_weather(runs, NONE, [], ZONE)
    with pytest.raises(InputError, match='Add a column "issued"'):
        read_weather_forecasts(runs.drop(columns="issued"), NONE, [], ZONE)
    assert list(read_weather(runs.iloc[::2], NONE, [], ZONE)) == ["station", "temperature"]
    assert 'left out "issued"' in notices[0]


@pytest.mark.parametrize(("cell", "message"), [("", 'blank "issued"'), ("soon", '"soon" in the')])
def test_a_row_with_no_issue_time_is_refused(write, cell, message):
    lines = f"issued,time,wind\n2021-01-01 00:00,2021-01-02 00:00,1\n{cell},2021-01-02 01:00,2\n"
    with pytest.raises(InputError, match=message):
        read_weather_forecasts(write(lines), NONE, [], ZONE)


@pytest.mark.parametrize("name", ["issued", "cutoff"])
def test_outside_forecasts_keep_what_tells_their_runs_apart(runs, name):
    long = runs.reset_index().set_axis(["ds", "unique_id", name, "base"], axis=1)
    long = long[["unique_id", "ds", name, "base"]].sort_values(["unique_id", "ds", name])
    expected = long.reset_index(drop=True).astype({"unique_id": "category"})
    for source in (long, long.pivot(index=["ds", name], columns="unique_id", values="base")):
        assert_frame_equal(read_forecasts(source, NONE, ZONE), expected)
    with pytest.raises(InputError, match=r'unique_id "a" issued 2021-03-13 06:00.* has both'):
        read_forecasts(pd.concat([long, long[:1].assign(base=-1)]), NONE, ZONE)


def test_covariates_take_dates_and_flags_and_keep_their_names(write, notices):
    lines = "Date,School,Shut,Temp,Note,,Checked\n2021-03-13,yes,FALSE,1.5,a,x,2021-01-01\n"
    lines += "2021-03-14,No,true,,b,y,2021-01-01\n2021-03-15,no,true,2,b,y,2021-01-01\n"
    frame = read_covariates(write(lines), NONE, [], ZONE)
    assert frame.index[1] == pd.Timestamp("2021-03-14", tz=ZONE)
    expected = {"school": [1, 0, 0], "shut": [0, 1, 1], "temp": [1.5, -1, 2]}
    assert frame.fillna(-1).to_dict("list") == expected
    assert 'left out "Note", "column 6", "Checked"' in notices[0]
    with pytest.raises(InputError, match="holds covariates"):
        read_covariates(write("date,note\n2021-03-13,a\n"), NONE, [], ZONE)


def test_holidays_come_from_lists_and_files(write, notices):
    eve, day = dt.date(2021, 12, 24), dt.date(2021, 12, 25)

    def rows(source):
        return read_holidays(source, NONE).to_numpy().tolist()

    for source in (["2021-12-25", eve, eve], write("24/12/2021\n25/12/2021\n")):
        assert rows(source) == [[eve, "", ""], [day, "", ""]]
    assert rows(write("2021-12-25,Noël\n")) == [[day, "Noël", ""]]
    assert rows([]) == []
    assert rows(write("Holiday,From,To,State,Pay\nBreak,2021-12-24,2021-12-25,007,2\n")) == [
        [eve, "Break", "007"],
        [day, "Break", "007"],
    ]
    assert any('left out "Pay"' in notice for notice in notices)
    with pytest.raises(InputError, match="2021-13-45"):
        rows(["2021-12-25", "2021-13-45"])
