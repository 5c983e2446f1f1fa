"""Changing a running model, and changing it back."""

import shutil

import pandas as pd
import pytest

import town
from hplug_core import Forecaster, InputError, collect_notices
from hplug_operations import Ledger, history, refit, rollback
from mornings import FITTED, LOAD, WEATHER, Desk, morning, readings, study


@pytest.fixture
def desk(tmp_path):
    return Desk.fitted(tmp_path)


def fresh(load, day, data=None, **tables):
    data = {"load": town.before(load, morning(day))} | (data or {})
    return Forecaster.fit(study(data, **tables), record=False).forecast(WEATHER)


def test_a_refit_equals_a_fit_on_the_corrected_history_and_a_rollback_undoes_it(desk, hplug):
    desk.run([1])
    desk.update(readings(2) * 1.2)
    rollback(desk.state)
    desk.update(readings(2))
    corrected = LOAD.copy()
    corrected.loc["2021-10-05"] *= 1.1
    notices = desk.update(town.before(corrected, morning(2))).notices
    assert town.told(notices, "too old", "hplug refit")
    desk.update(readings(2) + 1, keep_first=True)
    before = desk.state.read_bytes()

    assert hplug("refit", desk.state, "--set", "intervals.levels=[90,50]")[0] == 0
    issued = desk.open().forecast(WEATHER)
    town.assert_same(issued, fresh(corrected, 2))
    assert "forecast-lo-50" in issued
    kept = [event.details["delivered"].get("load") for event in Ledger(desk.state).events("update")]
    assert kept[-1] == ["2021-10-05T00:00:00+01:00", "2021-10-05T23:00:00+01:00"]

    assert "Undid the refit" in hplug("rollback", desk.state)[1]
    assert desk.state.read_bytes() == before
    desk.open().forecast(WEATHER)
    assert Ledger(desk.state).issues()[["revision", "model"]].values.tolist() == [
        [1, 1],
        [1, 2],
        [2, 1],
    ]
    assert history(desk.state).query("model == 1")["forecast-lo-50"].isna().all()


def test_a_refit_takes_a_new_meter_group_and_variable(desk, tmp_path):
    load, meters = town.load(5).assign(**LOAD), town.meters(5, region=[*"nnsse"])
    load.loc[: morning(0), "m4"] = None
    wind = WEATHER.assign(wind=WEATHER["temperature"].shift(5).bfill().abs())
    desk.update(town.between(load, morning(0), morning(3)), wind)
    with collect_notices() as notices:
        refit(desk.state)
    assert town.told(notices, '"m4"', "data.meters")

    meters.to_csv(tmp_path / "meters.csv", index=False)
    town.before(wind, morning(0)).to_parquet(tmp_path / "old.parquet")
    files = {"data.meters": tmp_path / "meters.csv", "data.weather": tmp_path / "old.parquet"}
    inputs = [*town.USUAL, "wind"]
    forecaster = refit(desk.state, overrides=files | {"features.inputs": inputs})
    first = forecaster.issue(wind)
    assert list(first.used.weather) == ["temperature", "wind"]
    assert len(forecaster.hierarchy.ids) == 4
    assert "m4" in forecaster.meters

    for path in files.values():
        path.unlink()
    town.assert_same(refit(desk.state).forecast(wind), first.forecasts)


def test_a_state_with_no_history_says_what_it_needs_and_then_keeps_it(desk, hplug):
    shutil.rmtree(desk.ledger)
    desk.update(readings(1), record=False)
    desk.update(readings(2).iloc[1:])
    code, _, error = hplug("refit", desk.state)
    assert (code, "no kept history" in error, "--study" in error) == (2, True, True)
    with pytest.raises(InputError, match="no readings between 2021-10-26 08:00"):
        refit(desk.state, study({"load": town.before(LOAD, morning(0))}))

    stale = town.before(LOAD, morning(2)).copy()
    stale.iloc[-1] += 5
    with collect_notices() as notices:
        refit(desk.state, study({"load": stale}))
    assert town.told(notices, "differs from the kept history in 4 readings")
    town.assert_same(refit(desk.state).forecast(WEATHER), fresh(LOAD, 2))


def test_a_fit_over_a_state_keeps_it_and_says_so(desk, hplug):
    desk.run([1])
    old = desk.state.read_bytes()
    with collect_notices() as notices:
        Forecaster.fit(study(ledger={"history": "20d"}), until=FITTED).save(desk.state)
    assert town.told(notices, "is kept as", "hplug rollback")
    first = Ledger(desk.state).events("fit")[-1].details["delivered"]["load"][0]
    assert pd.Timestamp(first) == town.at("2021-10-07")

    desk.state.write_bytes(b"PK")
    assert hplug("rollback", desk.state)[0] == 0
    assert desk.state.read_bytes() == old
    rollback(desk.state)
    assert "There was no state" in hplug("rollback", desk.state)[2]


def test_old_states_and_deliveries_go_and_the_rest_still_refits(desk):
    with collect_notices() as notices:
        refit(desk.state, overrides={"ledger.history": "27d", "ledger.rollbacks": 1})
    assert town.told(notices, "before the kept history")
    desk.update(readings(28, first=1))
    assert not list(desk.ledger.glob("tables/*/load.expired"))
    desk.update(readings(29))
    assert len(list(desk.ledger.glob("states/*"))) == 2
    rollback(desk.state)
    with pytest.raises(InputError, match="no longer kept"):
        rollback(desk.state)
    assert refit(desk.state).end == morning(28)
    desk.update(readings(29))
    desk.update(readings(30))
    assert len(list(desk.ledger.glob("tables/*/load.expired"))) == 1


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"data.step": "2h"}, "step cannot change in a refit"),
        ({"aggregator.use": "mlpol"}, "Did you mean"),
        ({"ledger.history": "long"}, "not a length of time"),
        ({"ledger.url": "postgresql://me:hush-hush@127.0.0.1/db"}, "holds a password"),
    ],
)
def test_a_refused_refit_changes_nothing(desk, overrides, words):
    before = desk.state.read_bytes()
    with pytest.raises(InputError, match=words) as refusal:
        refit(desk.state, overrides=overrides)
    assert "hush" not in str(refusal.value)
    assert desk.state.read_bytes() == before
    assert len(Ledger(desk.state).events()) == 1
