"""Which categories of holidays, and which rows of a holiday file, are days off."""

import pandas as pd
import pytest

import town
from hplug_core import Forecaster, InputError, backtest
from hplug_core.files import ReadOptions, read_holidays
from hplug_core.time.calendar import Calendar, find_categories
from hplug_core.time.duration import Duration
from hplug_core.time.grid import Grid


@pytest.mark.parametrize(
    ("country", "off", "working"),
    [
        ("SE", "2024-06-21", "2024-04-30"),
        ("BR", "2024-02-13", "2024-02-15"),
        ("JP", "2024-01-03", "2024-01-04"),
        ("IN", "2024-08-15", "2024-03-06"),
        ("US", "2024-07-04", "2024-10-31"),
    ],
)
def test_only_the_categories_that_mean_a_day_off_count(country, off, working):
    for day, expected in ((off, 1), (working, 0)):
        grid = Grid.starting(pd.Timestamp(day), Duration.parse("1d"))
        calendar = Calendar(grid, country, categories=find_categories(country, None))
        assert calendar.column("day_off", 0, 1)[0] == expected


@pytest.mark.parametrize(("asked", "is_off"), [(None, 1), (["public"], 0)])
def test_a_study_names_its_categories_and_a_state_keeps_them(asked, is_off, tmp_path):
    """28 October is an optional holiday in Brazil."""
    data = {"country": "BR"} | ({"holiday_categories": asked} if asked else {})
    study = town.study(data, features=town.Echo(("holiday",)), aggregator="none")
    result = backtest(study)
    assert result.wide("benchmark")["total"][town.at("2021-10-28 12:00")] == is_off
    assert town.told(result.notices, '"public", "optional"') == is_off
    Forecaster.fit(study, until="2021-10-26").save(tmp_path / "state.hplug")
    rows = Forecaster.load(tmp_path / "state.hplug").forecast()
    assert rows["forecast"][rows["ds"] == town.at("2021-10-28 12:00")].any() == is_off


def test_an_unknown_category_is_refused():
    with pytest.raises(InputError, match=r'among .*"de_facto"'):
        town.study({"country": "SE", "holiday_categories": ["school"]})


def days(**columns):
    table = pd.DataFrame({"date": ["2024-05-06", "2024-05-20"], **columns})
    return [day.day for day in read_holidays(table, ReadOptions())["date"]]


@pytest.mark.parametrize(
    "flag",
    [
        {"Bank Holiday": [1, 0]},
        {"holiday": [True, False]},
        {"is_holiday": [1.0, None]},
        {"Closed": ["Yes", "No"]},
        {"working_day": [0, 1]},
    ],
)
def test_a_flag_says_which_rows_are_days_off(flag):
    assert days(**flag) == [6]


def test_windows_lengthen_a_holiday():
    assert days(lower_window=[0, -1], upper_window=[2, None]) == [6, 7, 8, 19, 20]
    with pytest.raises(InputError, match="from 0 to -366"):
        days(lower_window=[1, 0])
