"""What cannot be forecast is refused before any model is fitted."""

import pandas as pd
import pytest

import town
from hplug_core import InputError, backtest, forecast


class NeverFitted(town.Linear):
    def fit(self, x, y):
        pytest.fail("A model was fitted.")


def test_a_step_too_short_for_the_models_is_refused():
    times = pd.date_range("2023-01-01", periods=8640 * 22, freq="10s", name="time")
    with pytest.raises(InputError, match=r'step = "1min".*resample'):
        forecast(pd.DataFrame({"a": 1.0}, times), overrides={"features": [NeverFitted(("load",))]})


def test_an_issue_every_minute_is_refused():
    with pytest.raises(InputError, match="1,440 times a day"):
        backtest(town.study(schedule={"issue": "1min", "horizon": "1h"}, features=NeverFitted()))


@pytest.mark.parametrize("short", ["weather", "covariates"])
def test_a_table_that_stops_short_of_the_horizon_is_refused(short):
    tables = {"weather": town.weather(), "covariates": town.weather().set_axis(["plan"], axis=1)}
    tables[short] = town.before(tables[short], town.at("2021-11-11 12:00"))
    load = town.before(town.load(), town.at("2021-11-10 09:00"))
    with pytest.raises(InputError, match=f"The {short} ha.* to 2021-11-11 23:00"):
        forecast(load, **tables, known_ahead=["plan"], overrides={"features": [NeverFitted()]})
