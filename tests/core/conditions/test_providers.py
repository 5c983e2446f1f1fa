"""Several simulated weather forecasts: providers, an ensemble's members, and a late start."""

import numpy as np
import pandas as pd
import pytest

import town
from hplug_core import Forecaster, backtest

DAY = pd.Timedelta(days=1)
SKIPPED = town.at("2021-11-03")
ISSUE = town.at("2021-11-05 09:00")
MODEL = town.Linear(("temperature", "load(lag=7d)", "temperature(lag=7d)"))
METHOD = {"refit": "7d", "warm_start": "7d", "train_weather": "observed"}
EXACT = town.runs(hours=(0,)).drop(columns="temperature").merge(town.weather().reset_index())
RUN = pd.factorize(EXACT["issued"])[0]


def wrong_by(errors, **labels):
    """Each midnight's run, with one error for the whole of it."""
    return EXACT.assign(temperature=EXACT["temperature"] + errors[RUN], **labels)


def providers():
    good, poor = np.random.default_rng(3).normal(size=(2, RUN.max() + 1)) * [[0.3], [5]]
    runs = pd.concat([wrong_by(good, provider="good"), wrong_by(poor, provider="poor")])
    return runs[(runs["provider"] == "good") | (runs["issued"] != SKIPPED)]


def ensemble(count=8):
    """On every third day the members differ widely, and their mean is as far off."""
    size = np.where(np.arange(RUN.max() + 1) % 3 == 0, 5, 0.3)
    common, *own = np.random.default_rng(4).normal(size=(count + 1, len(size))) * size
    return pd.concat([wrong_by(common + error, member=k) for k, error in enumerate(own)])


def study(runs, last="2021-11-14", **tables):
    periods = {"evaluate": ["2021-10-27", last]}
    return town.study(
        {"weather_forecasts": runs}, periods, **{"features": MODEL, "method": METHOD} | tables
    )


def issued_daily(runs, path, **tables):
    """The issue of `ISSUE`, from a state that is saved and fed only what had come by each day."""
    first = ISSUE - 2 * DAY
    early = study(runs[runs["issued"] < first], **tables)
    Forecaster.fit(early, until="2021-11-02").save(path)
    for time in pd.date_range(first, ISSUE):
        with Forecaster.editing(path) as forecaster:
            new = runs[(runs["issued"] > time - DAY) & (runs["issued"] <= time)]
            load = town.between(town.load(), time - DAY, time)
            forecaster.update(load, town.before(town.weather(), time), weather_forecasts=new)
    return Forecaster.load(path).issue()


@pytest.fixture(scope="module")
def by_provider():
    return backtest(study(providers()), experts=True)


@pytest.fixture(scope="module")
def by_member():
    return backtest(study(ensemble(), "2021-11-07", intervals={"paths": 80}))


def test_the_rule_learns_which_provider_to_trust(by_provider):
    averaged = providers().groupby(["timestamp", "issued"], as_index=False)["temperature"].mean()
    good = providers().query("provider == 'good'")
    blind, knowing = (town.error(backtest(study(runs))) for runs in (averaged, good))
    assert knowing < blind
    assert town.error(by_provider) < (blind + knowing) / 2


def test_a_provider_that_skips_a_day_is_asleep_although_its_last_run_reaches(by_provider):
    experts = by_provider.experts
    poor, good = (experts.filter(like=f"@{name}").squeeze() for name in ("poor", "good"))
    assert poor.isna().equals(experts["issued"].dt.normalize() == SKIPPED)
    assert good.notna().all()
    assert not town.told(by_provider.notices, "Replaced")


def test_providers_give_the_backtests_numbers_every_day(by_provider, tmp_path):
    expected = by_provider.forecasts[by_provider.forecasts["issued"] == ISSUE]
    town.assert_same(issued_daily(providers(), tmp_path / "s.hplug").forecasts, expected)


def test_members_widen_the_intervals_on_the_days_when_they_disagree(by_member):
    total = by_member.forecasts.query("unique_id == 'total'")
    width = total["forecast-hi-90"] - total["forecast-lo-90"]
    disagree = (total["issued"].dt.normalize() - town.TIMES[0]).dt.days % 3 == 0
    assert width[disagree].mean() > 1.5 * width[~disagree].mean()


def test_members_give_the_backtests_numbers_every_day_and_each_path_follows_one(
    by_member, tmp_path
):
    runs = ensemble()
    issue = issued_daily(runs, tmp_path / "s.hplug", intervals={"paths": 80})
    town.assert_same(issue.forecasts, by_member.forecasts[by_member.forecasts["issued"] == ISSUE])
    paths = next(part for part in by_member.paths_in_parts(15_000) if part["issued"][0] == ISSUE)
    np.testing.assert_allclose(issue.paths["forecast"], paths["forecast"])
    loads = issue.paths.query("unique_id == 'total'")
    loads = loads["forecast"].groupby(loads["path"] % 8).mean()
    warmth = runs[runs["issued"] == ISSUE.normalize()].groupby("member")["temperature"].mean()
    assert np.corrcoef(loads, warmth)[0, 1] < -0.9


def test_a_blank_member_is_a_providers_single_forecast():
    single = wrong_by(np.zeros(RUN.max() + 1), provider="single")
    runs = pd.concat([ensemble(2).assign(provider="ensemble"), single])
    short = {"evaluate": ["2021-10-19", "2021-10-21"]}
    result = backtest(town.study({"weather_forecasts": runs}, short), experts=True)
    assert result.experts.filter(like="@").notna().all().tolist() == [True, True]


def test_a_sequence_generator_alone_forecasts_with_each_provider():
    periods = {"train": ["2021-09-06", "2021-09-23"], "evaluate": ["2021-09-25", "2021-09-26"]}
    alone = town.study({"weather_forecasts": providers()}, periods, features=town.LastDay())
    experts = backtest(alone, experts=True).experts
    good, poor = (experts.filter(like=f"@{name}").squeeze() for name in ("good", "poor"))
    assert (good - poor).abs().mean() > 1


def test_a_state_fitted_on_observed_weather_learns_from_runs_once_it_gets_them(tmp_path):
    runs = wrong_by(np.full(RUN.max() + 1, 10.0))
    runs = runs[(runs["issued"] >= ISSUE - 4 * DAY) & (runs["issued"] < ISSUE)]
    smoothed = town.Linear(("temperature(smooth=1h)", "load(lag=7d)"))
    Forecaster.fit(town.study(features=smoothed), until="2021-10-30").save(tmp_path / "s.hplug")
    untaught = Forecaster.load(tmp_path / "s.hplug")
    load, weather = town.before(town.load(), ISSUE), town.before(town.weather(), ISSUE)
    untaught.update(load, weather)
    with Forecaster.editing(tmp_path / "s.hplug") as taught:
        update = taught.update(load, weather, weather_forecasts=runs)
    assert not town.told(update.notices, "No weather forecast")

    def bias(table):
        total = table.query("unique_id == 'total'").set_index("ds")["forecast"]
        return abs((total - town.load().sum(axis=1)).mean())

    kept = Forecaster.load(tmp_path / "s.hplug").forecast()
    assert bias(kept) < 0.5 * bias(
        untaught.forecast(weather_forecasts=runs[runs["issued"] > ISSUE - DAY])
    )
