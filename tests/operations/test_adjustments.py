"""Adjustments: in the issue, out of what is learned, and scored."""

import numpy as np
import pandas as pd
import pytest

import desk
import town
from desk import FILES, LOAD, NORTH, SOUTH, WEATHER, assert_adds_up, wide
from hplug_core import Forecaster, InputError
from hplug_operations import Ledger, adjust, list_adjustments, remove_adjustment
from town import at


@pytest.fixture
def state(tmp_path):
    return desk.new_state(tmp_path)


START, END = at("2021-10-21 06:00"), at("2021-10-21 18:00")


def issue_of(state):
    return Forecaster.load(state).preview(**FILES).with_paths(20)


def test_a_change_to_a_leaf_passes_up_and_leaves_its_sibling_alone(state):
    before = issue_of(state)
    adjust(state, NORTH, START, END, add=-12, reason="outage")
    after = issue_of(state)
    times = wide(before.forecasts).index
    expected = np.where((times >= START) & (times < END), -12, 0)
    for column in ("forecast", "forecast-lo-90", "forecast-hi-90"):
        change = wide(after.forecasts, column) - wide(before.forecasts, column)
        np.testing.assert_allclose(change[["total", NORTH]].T, [expected] * 2, atol=1e-9)
        assert (change[SOUTH] == 0).all()
    moved = after.paths["forecast"] - before.paths["forecast"]
    np.testing.assert_allclose(moved[after.paths["unique_id"] == NORTH], expected.repeat(20))
    sums = (after.daily["forecast"] - before.daily["forecast"])[after.daily["measure"] == "sum"]
    np.testing.assert_allclose(sums, [-144, -144, 0], atol=1e-9)


def test_a_change_to_a_parent_is_shared_and_moves_the_peak(state):
    before = issue_of(state)
    adjust(state, "total", "2021-10-21 02:00", "2021-10-21 03:00", add=90, reason="a test run")
    after = issue_of(state)
    change, old = wide(after.forecasts, "adjustment"), wide(before.forecasts)
    night = at("2021-10-21 02:00")
    assert_adds_up(wide(after.forecasts))
    np.testing.assert_allclose(change.loc[night], 90 * old.loc[night] / old["total"][night])
    peak = after.daily.query("unique_id == 'total' and measure == 'peak'").iloc[0]
    assert peak["peak_time"] == night
    assert peak["forecast-lo-90"] < old["total"][night] + 95 < peak["forecast-hi-90"] + 10


def test_a_node_that_is_switched_off_has_no_load_on_any_path(state):
    adjust(state, NORTH, START, END, scale=0, reason="outage")
    issue = issue_of(state)
    off = issue.forecasts.query("unique_id == @NORTH and @START <= ds < @END")
    np.testing.assert_allclose(off[["forecast", "forecast-hi-90"]], np.zeros((12, 2)), atol=1e-9)
    paths = issue.paths.pivot(index=["ds", "path"], columns="unique_id", values="forecast")
    assert_adds_up(paths)
    np.testing.assert_allclose(paths.loc[START, NORTH], 0, atol=1e-9)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return desk.morning(desk.new_state(tmp_path_factory.mktemp("clean")), 22)[1].forecasts


@pytest.mark.parametrize(
    ("change", "m0", "m1", "helped"),
    [
        ({"add": -20}, lambda load: load - 20, None, True),
        ({"scale": 0}, lambda load: load * 0, lambda load: load * 0, True),
        ({"add": -50}, None, None, False),
    ],
    ids=["as entered", "switched off", "never happened"],
)
def test_it_is_neither_learned_nor_set_aside_and_is_scored(state, clean, change, m0, m1, helped):
    adjust(state, NORTH, START, END, reason="outage", **change)
    Forecaster.load(state).forecast(**FILES)
    load, during = LOAD.copy(), (LOAD.index >= START) & (LOAD.index < END)
    for meter, effect in (("m0", m0), ("m1", m1)):
        if effect:
            load.loc[during, meter] = effect(load.loc[during, meter])
    update, issue = desk.morning(state, 22, load)
    assert update.flagged.empty
    np.testing.assert_allclose(issue.forecasts["forecast"], clean["forecast"], rtol=0.03)

    forecaster = Forecaster.load(state)
    north = forecaster.recent_load()[NORTH][START:END]
    np.testing.assert_allclose(north, load[["m0", "m1"]].sum(axis=1)[START:END], atol=1e-9)
    (facts,) = next(
        s for s in forecaster.status().sections if s.title == "Adjustments"
    ).facts.values()
    assert facts[0]["helped"] is helped


def test_readings_are_learned_as_sent_if_a_node_was_never_switched_off(state):
    adjust(state, NORTH, START, END, scale=0, reason="called off")
    desk.morning(state, 22)
    learned = Forecaster.load(state).remembered().nodes[NORTH][START:END]
    np.testing.assert_allclose(learned, LOAD[["m0", "m1"]].sum(axis=1)[START:END])


def test_a_node_can_be_named_by_its_label(state):
    assert adjust(state, "north", START, END, add=-1, reason="works").node == NORTH
    limits = pd.DataFrame({"unique_id": ["south"], "upper": [50]})
    table = Forecaster.load(state).forecast(**FILES, limits=limits)
    assert set(table.dropna(subset="p-above")["unique_id"]) == {SOUTH}


def test_status_names_the_adjustments_that_the_latest_issue_lags_behind(state, hplug, write):
    Forecaster.load(state).forecast(**FILES)
    number = adjust(state, NORTH, START, END, add=30, reason="a fair").number
    limits = write("unique_id,upper\ntotal,1000\n")
    check = "status", state, "--check", "--limits", limits, "--now", "2021-10-20 09:30"
    code, text, alarms = hplug(*check)
    assert f"Adjustment {number} was entered after the latest issue" in text
    assert (code, "before the adjustments changed" in alarms) == (5, True)
    Forecaster.load(state).forecast(**FILES)
    code, text, _ = hplug(*check)
    assert (code, "after the latest issue" in text) == (0, False)
    remove_adjustment(state, number)
    assert f"Adjustment {number} was removed after the latest issue" in hplug("status", state)[1]
    assert f'"{NORTH}" from {START} to {END}: a fair' in hplug("history", state)[1]


def test_where_each_node_has_its_own_readings_the_parents_are_kept_clean_too(tmp_path):
    load = LOAD[["m0", "m1"]].assign(both=LOAD["m0"] + LOAD["m1"])
    summing = pd.DataFrame({"unique_id": ["both", "m0", "m1"], "m0": [1, 1, 0], "m1": [1, 0, 1]})
    data = {"load": town.before(load, desk.NOW), "meters": None}
    study = town.study(data, segmentation=(), hierarchy={"summing": summing})
    Forecaster.fit(study).save(state := tmp_path / "given.hplug")
    adjust(state, "m0", START, END, add=-15, reason="outage")
    load.loc[(load.index >= START) & (load.index < END), ["m0", "both"]] -= 15
    with Forecaster.editing(state) as forecaster:
        forecaster.update(town.between(load, desk.NOW, at("2021-10-22 09:00")), WEATHER)
    learned = forecaster.remembered().nodes[START:END]
    np.testing.assert_allclose(learned["both"], (LOAD["m0"] + LOAD["m1"])[START:END])


def test_a_leaf_that_is_subtracted_is_switched_off_and_kept_clean(tmp_path):
    load = LOAD[["m0", "m1"]].assign(m0=3 * LOAD["m0"], net=3 * LOAD["m0"] - LOAD["m1"])
    summing = pd.DataFrame({"unique_id": ["net", "m0", "m1"], "m0": [1, 1, 0], "m1": [-1, 0, 1]})
    data = {"load": town.before(load, desk.NOW), "meters": None}
    study = town.study(data, segmentation=(), hierarchy={"summing": summing})
    Forecaster.fit(study).save(state := tmp_path / "net.hplug")
    adjust(state, "m1", at("2021-10-21 20:00"), at("2021-10-21 21:00"), scale=0, reason="off")
    adjust(state, "net", START, END, add=20, reason="less is generated")
    table = Forecaster.load(state).preview(WEATHER).forecasts
    np.testing.assert_allclose(wide(table, "adjustment")["net"][START:END][:-1], 20)
    assert wide(table, "forecast-hi-90")["m1"][at("2021-10-21 20:00")] == pytest.approx(0)

    sent = town.between(load, desk.NOW, at("2021-10-21 19:00")).copy()
    sent.loc[(sent.index >= START) & (sent.index < END), ["m1", "net"]] += [-20, 20]
    with Forecaster.editing(state) as forecaster:
        forecaster.update(sent, WEATHER)
    learned = forecaster.remembered().nodes[START:END]
    np.testing.assert_allclose(learned["net"], load["net"][START:END])


def test_the_real_load_is_scored_whatever_is_sent_again(state):
    made = adjust(state, NORTH, START, END, add=-20, reason="outage")
    load = town.between(LOAD, desk.NOW, at("2021-10-22 09:00")).copy()
    load.loc[(load.index >= START) & (load.index < END), "m0"] -= 20

    def send(readings):
        with Forecaster.editing(state) as forecaster:
            forecaster.update(readings, **FILES)
        north = forecaster.recent_load()[NORTH][START:END]
        np.testing.assert_allclose(north, (load["m0"] + load["m1"])[START:END])

    send(load)
    send(load[["m3"]] + 1)
    remove_adjustment(state, made.number)
    send(load)


def test_an_adjustment_that_no_issue_had_gets_no_verdict(state):
    adjust(state, SOUTH, START, END, add=-1, reason="in the issue")
    Forecaster.load(state).forecast(**FILES)
    adjust(state, NORTH, START, END, add=-1, reason="too late for it")
    desk.morning(state, 22)
    (section,) = (s for s in Forecaster.load(state).status().sections if s.title == "Adjustments")
    assert [facts["reason"] for facts in section.facts["adjustments"]] == ["in the issue"]


def test_the_command_enters_lists_and_removes(state, hplug):
    times = "--from", "2021-10-21 06:00", "--to", "2021-10-21 07:00"
    assert hplug("adjust", state, "--node", NORTH, *times, "--add", -5, "--reason", "a; b")[0] == 0
    assert "a; b" in hplug("adjust", state, "--list")[1]
    assert "adjustment" in issue_of(state).forecasts
    assert hplug("adjust", state, "--remove", list_adjustments(state)[0].number)[0] == 0
    assert "adjustment" not in issue_of(state).forecasts
    assert len(Ledger(state).events("adjustment", "adjustment-removed")) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"node": "region=nort"}, 'mean "region=north"'),
        ({"end": START}, "must be after"),
        ({"start": "tomorrow"}, "not a time"),
        ({"end": "2021-10-31 01:30"}, "clock change"),
        ({"start": "2021-10-21 06:10", "end": "2021-10-21 06:50"}, "would change nothing"),
        ({"scale": 2}, "either"),
        ({"add": float("nan")}, "number"),
        ({"reason": " "}, "reason"),
    ],
)
def test_a_faulty_adjustment_is_refused(state, arguments, message):
    given = {"node": NORTH, "start": START, "end": END, "add": 1, "reason": "x"} | arguments
    with pytest.raises(InputError, match=message):
        adjust(state, **given)
    assert not list_adjustments(state)
