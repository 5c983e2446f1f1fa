"""Explanations and scenarios, on simulated load with known effects."""

import numpy as np
import pandas as pd
import pytest

import desk
from desk import FILES, NORTH, SOUTH, WEATHER, wide
from hplug_core import Forecaster, InputError
from hplug_operations import Ledger, adjust, explain


@pytest.fixture
def state(tmp_path):
    return desk.new_state(tmp_path)


def parts_of(table, node="total"):
    return table[table["unique_id"] == node].pivot(index="ds", columns="part", values="value")


def test_the_parts_sum_to_the_forecast_and_find_the_known_effects(state):
    adjust(state, NORTH, "2021-10-21 10:00", "2021-10-21 12:00", add=-7, reason="works")
    table = explain(state, **FILES)
    sums = table.groupby(["ds", "unique_id"])["value"].sum().unstack()
    np.testing.assert_allclose(sums, wide(Forecaster.load(state).forecast(**FILES)), rtol=1e-12)

    parts, past = parts_of(table), WEATHER["temperature"][: desk.NOW]
    usual = past.groupby(past.index.hour).mean()[parts.index.hour].to_numpy()
    colder = usual - WEATHER["temperature"][parts.index]
    np.testing.assert_allclose(parts["temperature"], 4 * colder, atol=1.5)
    slope = np.polyfit(desk.PRICE["price"][parts.index], parts["price"], 1)[0]
    assert slope == pytest.approx(-0.4, abs=0.06)
    calendar = parts["calendar"].groupby(parts.index.day).mean()
    assert calendar[21] - calendar[20] == pytest.approx(-20, abs=8)
    assert parts["adjustments"].sum() == pytest.approx(-14)


def test_the_change_since_the_last_issue_is_put_down_to_colder_weather(state):
    before = Forecaster.load(state).forecast(**FILES)
    _, issue = desk.morning(state, 21, weather=WEATHER - 3)
    table = explain(state, **FILES | {"weather": WEATHER - 3}, against="previous", node="total")
    parts = parts_of(table)
    change = (wide(issue.forecasts) - wide(before))["total"].dropna()
    assert len(change) == 15
    np.testing.assert_allclose(parts.sum(axis=1), change)
    assert parts["temperature"].mean() == pytest.approx(12, rel=0.2)
    assert parts[["usual load", "calendar", "price"]].abs().max().max() < 1e-9


def test_the_command_writes_the_parts_and_needs_a_record_to_compare(state, hplug, tmp_path):
    flags = [state, "--out", tmp_path / "why.csv"]
    for name, table in FILES.items():
        table.to_csv(tmp_path / f"{name}.csv")
        flags += [f"--{name}", tmp_path / f"{name}.csv"]
    code, text, _ = hplug("explain", *flags, "--node", "south")
    assert code == 0
    table = pd.read_csv(tmp_path / "why.csv")
    assert list(table) == ["unique_id", "ds", "part", "value"]
    assert set(table["unique_id"]) == {SOUTH}
    code, _, error = hplug("explain", *flags, "--against", "previous")
    assert (code, "is on record" in error) == (2, True)

    tomorrow = table.groupby("ds")["value"].sum()[-24:]
    assert tomorrow.idxmax()[:16] in text
    (row,) = (line for line in text.splitlines() if line.startswith("forecast"))
    assert float(row.split()[-1]) == pytest.approx(tomorrow.max(), abs=0.05)

    Forecaster.load(state).forecast(**FILES)
    desk.morning(state, 21)
    code, text, error = hplug("explain", *flags, "--against", "previous")
    assert (code, "largest change" in text) == (0, True)
    assert "ends at 2021-10-21 23:00" in error


@pytest.mark.parametrize(
    ("scenario", "files"),
    [
        ("temperature=-3", {"weather": WEATHER - 3}),
        (["temperature=2,price:=50"], {"weather": WEATHER + 2, "covariates": desk.PRICE * 0 + 50}),
        ("price*=0.9", {"covariates": desk.PRICE * 0.9}),
        ({"weather": WEATHER[::-1].set_axis(WEATHER.index)}, None),
    ],
)
def test_a_scenario_is_the_forecast_with_those_inputs_and_is_not_recorded(state, scenario, files):
    forecaster = Forecaster.load(state)
    issue = forecaster.issue(**FILES, scenario=scenario)
    expected = forecaster.preview(**FILES | (files or scenario))
    real = forecaster.preview(**FILES)
    for name in ("forecasts", "daily"):
        table, wanted = getattr(issue, name), getattr(expected, name)
        pd.testing.assert_frame_equal(table[list(wanted)], wanted)
        difference = wanted["forecast"] - getattr(real, name)["forecast"]
        np.testing.assert_allclose(table["difference"], difference, atol=1e-9)
        assert table["scenario"].nunique() == 1
    assert issue.forecasts["difference"].abs().mean() > 0.5
    assert Ledger(state).issues().empty


def test_a_scenario_is_not_screened_and_says_if_it_changes_nothing(state):
    forecaster = Forecaster.load(state)
    issue = forecaster.preview(**FILES, scenario="temperature:=-99")
    assert (issue.used.weather["temperature"] == -99).all()
    assert "changes nothing" in forecaster.preview(**FILES, scenario="price=0").notices[-1]


@pytest.mark.parametrize(
    ("scenario", "message"),
    [("temprature=-3", 'mean "temperature"'), ("temperature", "a shift"), ("price=low", "number")],
)
def test_a_faulty_scenario_is_refused(state, scenario, message):
    with pytest.raises(InputError, match=message):
        Forecaster.load(state).forecast(**FILES, scenario=scenario)
