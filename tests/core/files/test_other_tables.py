import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from hplug_core import InputError
from hplug_core.files import ReadOptions, read_forecasts, read_matrix, read_meters, read_weather

NONE = ReadOptions()
HOURS = pd.date_range("2021-10-31", periods=5, freq="h", tz="Europe/London", unit="us")


@pytest.mark.parametrize(
    "text",
    [
        "meter,region\n007,NA\nNA,None\nx,\n",
        "Our meters\nExported by,Sam\n\nregion;Meter ID\nNA; 007\nNone;NA\n;x\nNA;007\n",
        "site,region\n007,NA\nNA,None\nx\n,\n",
    ],
)
def test_meters_stay_text(write, text):
    expected = pd.DataFrame(
        {"region": ["NA", "None", ""]}, pd.Index(["007", "NA", "x"], name="meter")
    )
    assert_frame_equal(read_meters(write(text), NONE), expected)


def test_a_header_with_no_familiar_name_is_still_the_first_row(write):
    frame = read_meters(write("kunde,ort\n1,Meter\n2,Day Street\n3,id\n"), NONE)
    assert frame["ort"].to_dict() == {"1": "Meter", "2": "Day Street", "3": "id"}


def test_typed_attributes_become_their_plain_text():
    given = pd.DataFrame(
        {"meter": [1, 2], "floors": [3, None], "area": [0.5, 2], "pv": [True, False]}
    )
    frame = read_meters(given.set_index("meter"), NONE)
    assert frame.loc["1"].tolist() == ["3", "0.5", "True"]
    assert frame.loc["2"].tolist() == ["", "2", "False"]


def test_a_meter_with_two_labels_is_refused(write):
    with pytest.raises(InputError, match='meter "a" has several values of "region": "N", "S"'):
        read_meters(write("meter,region\na,N\nb,N\na,S\n"), NONE)


def test_totals_and_lookalike_labels_are_announced(write, notices):
    frame = read_meters(write("meter,region,area\na,North,1\nb,north,2\nTotal,,3\n"), NONE)
    assert list(frame.index) == ["a", "b"]
    assert "as a total" in notices[0]
    assert 'kept "North" and "north" apart' in notices[1]


def test_one_workbook_can_hold_a_whole_study(tmp_path, load, wide):
    with pd.ExcelWriter(book := tmp_path / "study.xlsx") as writer:
        wide.to_excel(writer, sheet_name="Load")
        pd.DataFrame({"meter": wide.columns}).to_excel(writer, sheet_name="Meters", index=False)
        wide[["007"]].set_axis(["wind"], axis=1).to_excel(writer, sheet_name="Weather")
    assert list(read_meters(book, NONE).index) == list(load(book))
    assert list(read_weather(book, NONE, [], None)) == ["wind"]


@pytest.fixture
def weather():
    columns = {"time": HOURS.repeat(2), "ZONE ": ["01", "02"] * 5, " Temperature": np.arange(10)}
    return pd.DataFrame(columns).assign(summary=list("aabbccddee"))


@pytest.mark.parametrize("local", [False, True])
def test_weather_has_text_stations_and_float_variables(write, weather, local):
    if local:
        weather["time"] = weather["time"].dt.tz_localize(None)
    path = write(weather[::-1].to_csv(index=False))
    options = ReadOptions(meter="m", value="v", where="a=b", stamps="end", time="t", sheet="s")
    expected = pd.DataFrame(
        {"Zone": ["01", "02"] * 5, "temperature": np.arange(10.0)},
        HOURS.repeat(2).rename("timestamp"),
    )
    assert_frame_equal(read_weather(path, options, ["Zone"], "Europe/London"), expected)


@pytest.mark.parametrize(("name", "labels"), [("ort", ["a", "b"]), ("latitude", [51.5, 53.4])])
def test_a_column_that_tells_rows_apart_is_a_station(weather, name, labels):
    frame = weather.drop(columns="ZONE ").assign(**{name: labels * 5}, summary=list("abcdefghij"))
    result = read_weather(frame, NONE, [], "UTC")
    assert list(result) == [name, "temperature"]
    assert result[name].tolist() == list(map(str, labels * 5))


def test_weather_files_join_and_must_agree():
    wind, rain = (pd.DataFrame({name: range(5)}, HOURS) for name in ("wind", "rain"))
    assert read_weather([wind, rain, wind], NONE, [], "UTC").to_dict("list") == {
        "wind": [0, 1, 2, 3, 4],
        "rain": [0, 1, 2, 3, 4],
    }
    with pytest.raises(InputError, match='has both 0 and 1 for "wind"'):
        read_weather([wind, wind + 1], NONE, [], "UTC")


def test_aware_weather_needs_the_load_to_have_a_zone(weather):
    with pytest.raises(InputError, match="Set timezone"):
        read_weather(weather, NONE, [], None)


@pytest.fixture
def y_hat():
    columns = {"unique_id": ["007"] * 5 + ["a/b"] * 5, "ds": HOURS.append(HOURS)}
    return pd.DataFrame(columns).assign(base=np.arange(10.0)).astype({"unique_id": "category"})


def test_only_point_forecasts_are_kept(write, y_hat, notices):
    given = y_hat.assign(**{"cutoff": HOURS[0], "y": 1, "base-lo-90": 0, "base-hi-99.5": 2})
    for source in (given, given.set_index("unique_id"), write(given.to_csv(index=False))):
        frame = read_forecasts(source, NONE, "Europe/London")
        assert set(frame.pop("cutoff")) == {HOURS[0]}
        assert_frame_equal(frame, y_hat)
    assert 'left out "y", "base-lo-90", "base-hi-99.5"' in notices[0]


def test_a_column_per_node_is_one_model(y_hat):
    wide = y_hat.pivot(index="ds", columns="unique_id", values="base")
    assert_frame_equal(read_forecasts(wide, NONE, "Europe/London"), y_hat)


def test_two_forecasts_for_one_node_and_time_are_refused(y_hat):
    with pytest.raises(InputError, match=r'unique_id "007" at .*single cutoff'):
        read_forecasts(pd.concat([y_hat, y_hat[:1].assign(base=5)]), NONE, "UTC")


def test_a_summing_matrix_keeps_its_labels_and_order(write):
    rows = pd.Index(["Total", "2", "007"], name="unique_id")
    expected = pd.DataFrame([[1, 1], [1, 0], [0, 1]], rows, ["2", "007"], dtype=float)
    unnamed = expected.rename_axis(None)
    for source in (expected, expected.reset_index(), unnamed, unnamed.astype(bool)):
        assert_frame_equal(read_matrix(source), expected)
    for frame in (expected, unnamed):
        assert_frame_equal(read_matrix(write(frame.to_csv())), expected)


def test_a_matrix_loses_a_spreadsheets_remarks_and_totals_but_no_node(write, notices):
    rows = "unique_id,a,b,Remarks\na,1,0,checked\nb,0,1,\ntotal,1,1,\n"
    for text in (rows, rows + "Sum,2,2,\n"):
        frame = read_matrix(write(text))
        assert (list(frame.index), list(frame)) == (["a", "b", "total"], ["a", "b"])
    assert 'skipped the last row, "Sum"' in notices[-1]


def test_a_constraint_matrix_needs_no_row_labels(write):
    frame = read_matrix(write("total;a;b\n1;-0,5;\n0;1;-1\n"))
    assert frame.to_dict("split") == {
        "index": ["1", "2"],
        "columns": ["total", "a", "b"],
        "data": [[1, -0.5, 0], [0, 1, -1]],
    }


def test_a_matrix_with_a_repeated_label_is_refused(write):
    with pytest.raises(InputError, match='several rows are called "a"'):
        read_matrix(write("unique_id,a\na,1\na,1\n"))
