"""The pretrained expert, on simulated load."""

import attrs
import numpy as np
import pandas as pd
import pytest

import town
from hplug_core import Forecaster, History, InputError, backtest, draft_study
from hplug_features import Prior

ISSUE = pd.Timestamp("2023-05-17 09:00")  # A Wednesday.
DAY = pd.Timedelta("1D")


def office(times, holidays=()):
    """Higher by day, and much higher on working days. Saturdays are above Sundays."""
    hour = times.hour + times.minute / 60
    is_open = np.exp(-(((hour - 13) / 4) ** 2))
    busy = np.array([1, 1, 1, 1, 1, 0.5, 0.2])[times.day_of_week]
    busy[times.normalize().isin(pd.to_datetime(holidays))] = 0.2
    return np.asarray(50 + 50 * is_open * busy)


def wobble(count, size=1.0):
    """Noise that is the same in every version of NumPy."""
    return size * np.sin(np.arange(count) ** 2 * 0.37)


def warmth(times):
    days = np.asarray((times - ISSUE) / DAY)
    return 10 + 4 * np.sin(days * 1.3) + 3 * np.sin(days * 0.47) - 2 * np.cos(2 * np.pi * days)


def steps(step="1h", days=56, ahead=2, issue=ISSUE):
    return pd.date_range(issue - days * DAY, issue + ahead * DAY, freq=step, inclusive="left")


def forecast(times, load, issue=ISSUE, holidays=(), observed=True, **weather):
    """The first node's forecast, by local time."""
    clock = times.tz_localize(None)
    holiday = clock.normalize().isin(pd.to_datetime(holidays))
    variables = {"trend": (clock - pd.Timestamp(0)) / DAY, "holiday": holiday}
    variables |= {"day_off": holiday | (clock.day_of_week >= 5), **weather}
    load, known = np.atleast_2d(load), int((times < issue).sum())
    tables = {k: np.broadcast_to(np.asarray(v, float), load.shape) for k, v in variables.items()}
    history = History(
        load=load[:, :known],
        observed=np.broadcast_to(observed, load.shape)[:, :known],
        past={name: values[:, :known] for name, values in tables.items()},
        future={name: values[:, known:] for name, values in tables.items()},
        step_seconds=(times[1] - times[0]).total_seconds(),
    )
    return pd.Series(Prior(weights="v1").forecast(history, len(times) - known)[0], times[known:])


def error(forecasts, truth):
    return np.abs(forecasts - truth[-len(forecasts) :]).mean(skipna=False)


@pytest.mark.parametrize("step", ["15min", "30min", "45min", "1h", "3h", "1D"])
@pytest.mark.parametrize("days", [7, 56])
def test_it_forecasts_a_week_at_any_step_from_a_week_or_more(step, days):
    midnight = ISSUE.normalize()
    fine = steps("15min", days, 7, midnight)
    truth = pd.Series(office(fine), fine).resample(step).mean()
    forecasts = forecast(truth.index, truth + wobble(len(truth), 0.5), midnight)
    assert error(forecasts, truth.to_numpy()) < 0.2 * truth.std()


def test_it_keeps_a_pattern_within_the_hour():
    times = steps("15min")
    truth = office(times) + 20 * ((times.hour == 23) & (times.minute == 30))
    forecasts = forecast(times, truth + wobble(len(times)))
    assert np.abs(forecasts - truth[-len(forecasts) :]).max() < 3


@pytest.mark.parametrize("day", ["2023-03-25", "2023-03-27", "2023-10-28", "2023-10-30"])
def test_it_follows_the_local_clock_across_a_change(day):
    issue = pd.Timestamp(f"{day} 09:30", tz="Europe/London")
    times = steps("30min", issue=issue)
    assert error(forecast(times, office(times) + wobble(len(times)), issue), office(times)) < 0.7


@pytest.mark.parametrize("slope", [-2, 2])
def test_it_infers_the_response_to_temperature_in_any_unit(slope):
    times = steps()
    truth = office(times) + slope * warmth(times)
    load = truth + wobble(len(times))
    celsius = forecast(times, load, temperature=warmth(times))
    assert error(celsius, truth) < 0.3 * error(forecast(times, load), truth)
    fahrenheit = forecast(times, 1000 * load, temperature=32 + 1.8 * warmth(times))
    np.testing.assert_allclose(fahrenheit, 1000 * celsius, rtol=1e-9)


def test_net_load_goes_below_zero_in_the_sun():
    times = steps()
    sun = np.maximum(np.cos((times.hour - 12) / 4), 0) * (100 + 40 * warmth(times))
    truth = np.asarray(office(times) - 0.25 * sun)
    forecasts = forecast(times, truth + wobble(len(times)), radiation=sun)
    assert forecasts.min() < 0
    assert error(forecasts, truth) < 2


def test_a_holiday_that_it_never_saw_looks_like_a_sunday():
    times, holidays = steps(ahead=3), ["2023-05-18", "2023-05-19"]
    load = office(times) + wobble(len(times))
    on_holiday = forecast(times, load, holidays=holidays)["2023-05-18":"2023-05-19"]
    at_work = forecast(times, load)["2023-05-18":"2023-05-19"]
    assert on_holiday.at_time("13:00").to_numpy() == pytest.approx(60, abs=8)
    assert (on_holiday <= at_work + 1e-9).between_time("07:00", "19:00").all()


@pytest.mark.parametrize("level", [0, 7.5, -3])
def test_a_constant_load_stays_constant(level):
    times = steps("30min")
    forecasts = forecast(times, np.full(len(times), float(level)), temperature=warmth(times))
    assert (forecasts == level).all()


def test_load_that_was_filled_in_counts_for_little():
    times = steps()
    in_gap = (times > ISSUE - 2 * DAY) & (times < ISSUE)
    load = office(times) + wobble(len(times)) - 20 * in_gap
    believed, doubted = (forecast(times, load, observed=seen) for seen in (True, ~in_gap))
    assert error(doubted, office(times)) < 0.3 * error(believed, office(times))


def test_a_node_is_forecast_alike_alone_and_among_others():
    times = steps()
    temperatures = np.array([warmth(times + node % 3 * DAY) for node in range(70)])
    loads = office(times) + temperatures + wobble(temperatures.size).reshape(70, -1)
    last = forecast(times, loads[::-1], temperature=temperatures[::-1])
    np.testing.assert_allclose(last, forecast(times, loads[-1], temperature=temperatures[-1]), 1e-9)


@pytest.mark.parametrize("step", ["15min", "45min", "3h"])
def test_no_step_reads_later_weather(step):
    times = steps(step)
    load, temperature = office(times) + warmth(times), warmth(times)
    changed = temperature + 5 * (np.arange(len(times)) >= len(times) - 7)
    first, second = (forecast(times, load, temperature=t) for t in (temperature, changed))
    np.testing.assert_allclose(first.iloc[:-7], second.iloc[:-7], rtol=1e-12)
    assert second.iloc[-1] > first.iloc[-1] + 1


def test_it_sleeps_beyond_fifteen_days():
    times = steps(ahead=20)
    forecasts = forecast(times, office(times) + wobble(len(times)))
    assert error(forecasts.iloc[: 15 * 24], office(times)[: -5 * 24]) < 1
    assert forecasts.iloc[15 * 24 :].isna().all()


def test_the_first_weights_give_the_numbers_that_they_were_released_with():
    times = steps("30min")
    load = office(times) + warmth(times) + wobble(len(times), 3)
    series = {name: warmth(times + lag * DAY) for lag, name in enumerate(["temperature", "wind"])}
    forecasts = forecast(times, load, holidays=["2023-05-18"], radiation=office(times), **series)
    released = [76.942168, 64.826865, 97.972786, 65.758502]
    np.testing.assert_allclose(forecasts.iloc[::30], released, rtol=0, atol=1e-6)


@pytest.mark.parametrize("tables", [{}, {"schedule": None}], ids=["schedule", "fixed delay"])
def test_daily_running_gives_the_backtests_numbers(tables, tmp_path):
    periods = {"train": ["2021-10-11", "2021-10-24"], "evaluate": ["2021-10-27", "2021-11-03"]}
    study = town.study({"country": "GB"}, periods, features="prior", **tables)
    load, weather, table = town.load(), town.weather(), backtest(study).forecasts
    Forecaster.fit(study, until="2021-10-28").save(tmp_path / "state")
    for last in ("2021-10-29 20:00", "2021-11-01 08:00"):
        with Forecaster.editing(tmp_path / "state") as forecaster:
            forecaster.update(load["2021-10-28":last], weather[:last])
    ahead = Forecaster.load(tmp_path / "state").forecast(weather)
    keys = [key for key in ("ds", "issued") if key in ahead]
    town.assert_same(ahead, table.merge(ahead[keys].drop_duplicates()))


def test_a_week_is_enough_and_the_weights_are_pinned():
    draft = draft_study(town.load().iloc[: 7 * 24], overrides={"features": ["gam", "prior"]})
    result = backtest(draft)
    assert result.run["study"]["features"] == [{"use": "prior", "weights": "v1"}]
    assert town.told(result.notices, 'too short for "gam"')
    ahead = Forecaster.fit(draft).forecast().query("unique_id == 'total'")
    truth = town.load().sum(axis=1)[ahead["ds"]].to_numpy()
    assert np.abs(ahead["forecast"] / truth - 1).mean() < 0.15
    with pytest.raises(InputError, match="history is too short"):
        backtest(attrs.evolve(draft.study, features=["gam"]))


def test_under_a_long_delay_the_other_experts_forecast_alone():
    periods = {"train": ["2021-09-06", "2021-10-10"], "delay": "17d"}
    periods["evaluate"] = ["2021-11-01", "2021-11-02"]
    tables = {"periods": periods, "schedule": None, "aggregator": "none"}
    other = town.Linear(("temperature",))
    alone, both = (backtest(town.study(features=f, **tables)) for f in ([other], [other, "prior"]))
    np.testing.assert_allclose(both.forecasts["benchmark"], alone.forecasts["benchmark"])


def test_unknown_weights_and_long_steps_are_refused():
    with pytest.raises(InputError, match="v1"):
        backtest(town.study(features={"use": "prior", "weights": "v0"}))
    weekly = pd.DataFrame({"a": np.arange(200.0)}, pd.date_range("2019", periods=200, freq="7D"))
    with pytest.raises(InputError, match="steps of a day or less"):
        backtest(draft_study(weekly, overrides={"features": "prior"}))
