"""The adapted GAM, and the default experts on holidays that training never saw."""

import numpy as np
import pandas as pd
import pytest

from hplug_core import InputError, Setting, Study, backtest
from hplug_features import AdaptedGAM

TIMES = pd.date_range("2021-01-04", periods=24 * 98, freq="h", name="time")
PERIODS = {"train": ["2021-01-04", "2021-03-14"], "evaluate": ["2021-03-17", "2021-04-11"]}
SHAPE = 3 + np.sin(2 * np.pi * TIMES.hour.to_numpy() / 24)
NOISE = np.random.default_rng(0).normal(1, 0.01, len(TIMES))
GAM = {"use": "gam", "terms": "rich", "knots": 5, "blend_hours": 0.7}
CAUTIOUS = [
    GAM | {"cautious_holidays": True},
    {"use": "like-days", "cautious_holidays": True},
    {"use": "adapted-gam"},
]


def forecasts(features, load, **data):
    study = Study(
        data={"load": pd.DataFrame({"a": load * NOISE}, TIMES), **data},
        periods=PERIODS,
        features=features,
        aggregator="none",
        cleaning={"screen": False},
    )
    table = backtest(study, experts=True).experts.query("unique_id == 'total'")
    return table.set_index("ds").drop(columns=["unique_id", "issued"])


def on(days):
    return TIMES.normalize().isin(pd.to_datetime(days))


def test_it_tells_the_weather_from_a_level_that_drifts():
    rng = np.random.default_rng(1)
    warmth = np.interp(np.arange(len(TIMES)), np.arange(0, len(TIMES), 24), rng.normal(15, 6, 98))
    level = np.exp(np.linspace(0, 0.7, len(TIMES)) ** 2)
    load = pd.Series(SHAPE * level * (1 + 0.04 * np.abs(warmth - 15)), TIMES)
    weather = pd.DataFrame({"temperature": warmth}, TIMES)
    made = forecasts([GAM, "like-days", "adapted-gam"], load.to_numpy(), weather=weather)
    errors = (made.sub(load[made.index], axis=0) ** 2).mean()
    assert errors["adapted-gam"] < 0.7 * errors.drop("adapted-gam").min()


def test_a_refit_keeps_the_adaptation_until_the_rows_have_grown_by_half():
    model = AdaptedGAM()
    lengths = {"step_seconds": 3600, "delay_seconds": 86_400, "training_days": 40}
    lags = {"short_lag": "1d", "seasonal_lag": "7d"}
    setting = Setting(calendar=("weekday", "day_off", "slot"), weather=(), **lengths, **lags)
    rng, names = np.random.default_rng(0), model.variables(setting)

    def rows(days):
        x = {name: rng.normal(10, 1, 24 * days) for name in names}
        slots = {name: np.arange(24.0 * days) % 24 for name in names if name.startswith("slot")}
        return x | slots, rng.normal(10, 1, 24 * days)

    first = model.fit(*rows(40))
    soon, later = (model.refit(first, *rows(days)) for days in (59, 60))
    assert not np.array_equal(soon["profile"], first["profile"])
    assert np.array_equal(soon["adaptation"], first["adaptation"])
    assert not np.array_equal(later["adaptation"], first["adaptation"])


def test_one_busy_holiday_does_not_put_the_next_above_a_normal_day():
    holidays = ["2021-02-10", "2021-04-02"]
    load = SHAPE * np.where(TIMES.day_of_week < 5, 1, 0.8) * np.where(on(holidays[:1]), 1.6, 1)
    daily = forecasts([*CAUTIOUS, GAM], load, holidays=holidays).resample("D").mean()
    over_normal = daily.loc[holidays[1]] / SHAPE.mean()
    assert over_normal["gam-2"] > 1.2
    assert over_normal.drop("gam-2").max() < 1.02


def test_a_first_holiday_is_forecast_as_a_day_off():
    load = SHAPE * np.where((TIMES.day_of_week < 5) & ~on(["2021-04-02"]), 1, 0.6)
    daily = forecasts(CAUTIOUS, load, holidays=["2021-04-02"]).resample("D").mean()
    np.testing.assert_allclose(daily.loc["2021-04-02"] / SHAPE.mean(), 0.6, atol=0.1)


def test_a_long_festival_is_not_forecast_far_below_any_load_seen():
    """The load sinks for weeks before it, so a holiday's usual drop would be counted twice."""
    days = ["2021-01-27", "2021-02-17", "2021-03-03", *pd.date_range("2021-04-05", periods=7).date]
    wander = np.repeat(1 + 0.1 * np.sin(np.arange(98) / 4), 24)
    exodus = np.interp(np.arange(len(TIMES)) / 24, [76, 90], [1, 0.5])
    load = 3 * wander * np.where(on(days), 0.5, exodus)
    made = forecasts([*CAUTIOUS, GAM], load, holidays=list(map(str, days)))
    lowest = made["2021-04-05":].min() / load.min()
    assert lowest["gam-2"] < 0.6
    assert lowest.drop("gam-2").min() > 0.8


def test_it_refuses_steps_longer_than_a_day():
    load = pd.DataFrame({"a": NOISE[:200]}, pd.date_range("2015-01-05", periods=200, freq="7D"))
    periods = {"train": ["2015-01-05", "2017-12-31"], "evaluate": ["2018-02-05", "2018-09-30"]}
    with pytest.raises(InputError, match="steps of a day or less"):
        backtest(
            Study(data={"load": load}, periods=periods | {"delay": "1w"}, features="adapted-gam")
        )
