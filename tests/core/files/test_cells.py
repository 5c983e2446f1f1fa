import numpy as np
import pandas as pd
import pytest

from hplug_core import InputError


def with_values(cells, separator=";"):
    rows = [f'2021-01-{day:02}{separator}"{cell}"\n' for day, cell in enumerate(cells, 1)]
    return f"date{separator}a\n" + "".join(rows)


def with_stamps(*stamps):
    return "time;a\n" + "".join(f"{stamp};{i}\n" for i, stamp in enumerate(stamps))


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,234.5", "1,234"], [1234.5, 1234]),
        (["1.234,5", "1.234"], [1234.5, 1234]),
        (["0,855", "1,234"], [0.855, 1.234]),
        (["1\u202f234,5", "1 234"], [1234.5, 1234]),
        (["1'234.5", "12,34,567"], [1234.5, 1234567]),
        (["−1.5", "(2.5)", "3.5-", "+1e3", "１２"], [-1.5, -2.5, -3.5, 1000, 12]),
        (["1e12", "1e-9"], [1e12, 1e-9]),
        (["1", "NULL", "n/a", "#N/A", "-", " "], [1, *[np.nan] * 5]),
    ],
)
def test_numbers_are_read_in_the_convention_that_the_file_shows(load, cells, values):
    np.testing.assert_array_equal(load(with_values(cells))["a"], values)


def test_a_mark_that_could_be_either_needs_the_option(load):
    text = with_values(["1.234", "12.500"])
    with pytest.raises(InputError, match="Set decimal"):
        load(text)
    assert load(text, decimal=",")["a"].tolist() == [1234, 12500]
    assert load(text, decimal=".")["a"].tolist() == [1.234, 12.5]


def test_quoted_commas_in_a_comma_separated_file_are_announced_as_thousands(load, notices):
    assert load(with_values(["13,599", "484"], ","))["a"].tolist() == [13599, 484]
    assert "thousands" in notices[0]


@pytest.mark.parametrize("cell", ["about 3", "1,5", "inf", "1e999", "1.2.3"])
def test_a_cell_that_is_no_finite_number_is_refused(load, cell):
    with pytest.raises(InputError, match=r'column "a".*set missing'):
        load(with_values(["1.5", "2.5", cell]))


def test_further_spellings_of_missing_can_be_given(load, notices):
    frame = load(
        with_values(["1.5", "offline", "-999.0", "inf"]), missing=["Offline", "-999", "inf"]
    )
    assert frame["a"].isna().tolist() == [False, True, True, True]
    load(with_values(["1", "-9999"]))
    assert 'missing = ["-9999"]' in notices[-1]


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%S.000",
        "%Y/%m/%d %H:%M",
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M %p",
        "%d.%m.%y, %H:%M",
        "%d-%b-%Y %H:%M",
        "%d%b%Y:%H:%M:%S",
        "%a, %B %d, %Y %H:%M",
        "%Y%m%dT%H%M%S",
        "%Y%m%d%H%M",
        "%Y%m%d %H:%M",
    ],
)
def test_common_spellings_of_a_stamp_need_no_option(load, form):
    times = pd.date_range("2021-03-12 11:00", periods=20, freq="h", unit="us")
    assert load(with_stamps(*times.strftime(form))).index.equals(times)


@pytest.mark.parametrize(
    ("stamps", "expected"),
    [
        (["44197", "44197.02083"], ["2021-01-01", "2021-01-01 00:30"]),
        (["1609459200", "1609461000"], ["2021-01-01 00:00Z", "2021-01-01 00:30Z"]),
        (["1609459200000", "1609461000000"], ["2021-01-01 00:00Z", "2021-01-01 00:30Z"]),
        (["2021-01", "2021-02"], ["2021-01-01", "2021-02-01"]),
        (["Jan 2021", "Feb 2021"], ["2021-01-01", "2021-02-01"]),
        (["2021 Q1", "2021 Q2"], ["2021-01-01", "2021-04-01"]),
        (["2021-W01", "2021-W02"], ["2021-01-04", "2021-01-11"]),
        (["2021", "2022"], ["2021-01-01", "2022-01-01"]),
        (
            ["2021-01-01 04:00-05:00", "2021-01-01 05:00-06:00"],
            ["2021-01-01 04:00", "2021-01-01 05:00"],
        ),
        (
            ["2021-01-01 04:00-05:00", "2021-01-01 05:00-05:00"],
            ["2021-01-01 09:00Z", "2021-01-01 10:00Z"],
        ),
        (["2021-01-01 - 2021-01-07", "2021-01-08 - 2021-01-14"], ["2021-01-01", "2021-01-08"]),
        (["2021-01-01 23:00", "2021-01-01 24:00"], ["2021-01-01 22:00", "2021-01-01 23:00"]),
    ],
)
def test_counts_periods_and_intervals_give_the_start_of_each_step(load, stamps, expected):
    assert list(load(with_stamps(*stamps)).index) == list(map(pd.Timestamp, expected))


def test_day_or_month_first_is_never_guessed(load):
    text = with_stamps("03/04/2021 00:00", "03/04/2021 01:00")
    with pytest.raises(InputError, match="could be 3 April or 4 March, and no row settles it"):
        load(text)
    assert load(text, date_format="%d/%m/%Y").index[0] == pd.Timestamp("2021-04-03")
    assert load(text, date_format="%m/%d/%Y %H:%M").index[0] == pd.Timestamp("2021-03-04")


def test_any_file_of_a_glob_settles_the_order_for_all(write, load):
    write(with_stamps("12/04/2021"), "1.csv")
    frame = load(write(with_stamps("13/04/2021"), "2.csv").with_name("*.csv"))
    assert frame.index.equals(pd.date_range("2021-04-12", periods=2, unit="us"))


@pytest.mark.parametrize("stamp", ["2021-02-30", "2021-01-0", "14/01/2021 25:00", "2021-01"])
def test_a_broken_date_in_the_last_row_is_not_taken_for_a_footer(load, stamp):
    with pytest.raises(InputError, match=f'no time can be read from "{stamp}"'):
        load(with_stamps("2021-01-01", "2021-01-02", stamp))


@pytest.mark.parametrize("stamp", ["Subtotal", ""])
def test_a_row_with_no_time_between_others_is_refused(load, stamp):
    with pytest.raises(InputError, match="no time can be read"):
        load(with_stamps("2021-01-01", stamp, "2021-01-03"))


def test_both_orders_in_one_file_are_refused(load):
    with pytest.raises(InputError, match="no time can be read"):
        load(with_stamps("13/01/2021", "01/14/2021"))
