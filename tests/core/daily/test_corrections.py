"""Late and revised readings, and a feed that has every fault at once."""

import shutil
import tempfile
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule

import town
from hplug_core import Forecaster
from hplug_core.engine.engine import Engine
from hplug_core.forecasts import precedents
from town import told

LOAD, WEATHER, RUNS = town.load(), town.weather(), town.runs()
DAYS = list(pd.date_range("2021-10-26", "2021-11-06").strftime("%F"))


def fitted(data=None, **tables):
    return Forecaster.fit(town.study(data, **tables), until="2021-10-25")


@cache
def clean_after(day, **tables):
    return Forecaster.fit(town.study(**tables), until=day).forecast(WEATHER)


def test_a_corrected_day_gives_the_clean_feeds_forecasts_across_a_refit():
    """With calibration, whose choices must be taken back too."""
    forecaster, clean = fitted(aggregator=None), clean_after(DAYS[-1], aggregator=None)
    for day in DAYS:
        forecaster.update(LOAD.loc[day] * (0.8 if day == DAYS[1] else 1), WEATHER)
    wrong = forecaster.forecast(WEATHER)["forecast"]
    assert not np.allclose(wrong, clean["forecast"], rtol=1e-4)
    assert forecaster.update(LOAD.loc[DAYS[1]], keep_first=True).corrected == 0
    update = forecaster.update(LOAD.loc[DAYS[1]])
    assert (update.steps, update.revised, update.corrected) == (0, 96, 96)
    town.assert_same(forecaster.forecast(WEATHER), clean)
    assert forecaster.update(LOAD.loc[DAYS[1]]).repeated == 96


def test_corrections_that_are_too_old_are_counted_and_named():
    forecaster = fitted(cleaning={"revise": "3d"})
    forecaster.update(LOAD[DAYS[0] : DAYS[4]], WEATHER)
    update = forecaster.update(LOAD.loc["2021-10-01" : DAYS[4], ["m2"]] + 1)
    assert (update.revised, update.corrected) == (10 * 24, 72)
    assert told(update.notices, '168 revised or late readings of "m2"', "too old to correct")
    assert told(update.notices, '480 readings of "m2"', "too old to compare")


def test_the_oldest_day_of_the_window_can_be_corrected():
    forecaster = fitted(cleaning={"revise": "3d"})
    for day in DAYS[:3]:
        forecaster.update(LOAD.loc[day] * (0.8 if day == DAYS[0] else 1), WEATHER)
    assert forecaster.update(LOAD.loc[DAYS[0]]).corrected == 96
    town.assert_same(forecaster.forecast(WEATHER), clean_after(DAYS[2]))


def test_no_update_has_more_than_its_own_steps_to_catch_up_on():
    forecaster = fitted(cleaning={"revise": "3d"})
    for day in DAYS[:8]:
        with mock.patch.object(Engine, "update", autospec=True, side_effect=Engine.update) as spy:
            steps = forecaster.update(LOAD.loc[day], WEATHER).steps
        assert [len(call.args[-1].steps) for call in spy.call_args_list] == [steps, steps]


def test_runs_of_the_weather_that_come_late_are_learned_from_as_issued():
    def until(day):
        return RUNS[RUNS["issued"] < town.at(day)]

    late, prompt = (fitted({"weather_forecasts": until(DAYS[0])}) for _ in range(2))
    prompt.update(LOAD[DAYS[0] : DAYS[6]], WEATHER, weather_forecasts=until(DAYS[8]))
    late.update(LOAD[DAYS[0] : DAYS[6]], WEATHER)
    late.update(LOAD.loc[DAYS[6]], weather_forecasts=until(DAYS[8]))
    town.assert_same(late.forecast(), prompt.forecast())


@pytest.mark.parametrize("data", [None, {"weather_forecasts": RUNS}], ids=["observed", "with runs"])
def test_days_that_are_sent_again_leave_the_weather_between_them_alone(data):
    forecaster = fitted(data)
    forecaster.update(LOAD[DAYS[0] : DAYS[4]], WEATHER)
    before, again = forecaster.forecast(WEATHER), LOAD.index.strftime("%F").isin(DAYS[:4:3])
    assert not told(forecaster.update(LOAD[again], WEATHER[again]).notices, "late weather")
    town.assert_same(forecaster.forecast(WEATHER), before, 0)
    changed = forecaster.update(LOAD[again], WEATHER[again] + 1)
    assert told(changed.notices, "late weather", "of 48 steps")


def test_the_state_stays_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(precedents, "MOST", 28)  # So that their window is full from the start.
    forecaster, sizes = fitted({"weather_forecasts": RUNS}, cleaning={"revise": "3d"}), []
    for first in range(1200, 1200 + 4 * 168, 168):
        forecaster.update(LOAD.iloc[first : first + 168], WEATHER)
        forecaster.save(tmp_path / "state")
        sizes.append((tmp_path / "state").stat().st_size)
    assert sizes[-1] <= 1.01 * sizes[0]


def test_a_state_of_format_1_starts_its_window_at_its_first_update():
    folder = Path(__file__).parents[2] / "data" / "format-1"
    load, weather = pd.read_csv(folder / "load.csv"), folder / "weather.csv"
    right, wrong = (Forecaster.load(folder / "default.hplug") for _ in range(2))
    right.update(load, weather)
    wrong.update(load.assign(**{load.columns[-1]: 2 * load.iloc[:, -1]}), weather)
    assert wrong.update(load, weather).corrected
    town.assert_same(wrong.forecast(weather), right.forecast(weather))


class Feed(RuleBasedStateMachine):
    """Days come late, twice, spiked, scaled and with meters missing, and updates are killed."""

    first_state = staticmethod(cache(fitted))

    @initialize()
    def start(self):
        self.folder, self.next, self.owed = Path(tempfile.mkdtemp()), 0, set()
        self.first_state().save(self.folder / "state")

    def send(self, number, load):
        day = DAYS[number]
        with Forecaster.editing(self.folder / "state") as forecaster:
            forecaster.update(load, WEATHER.loc[day])

    def spoiled(self, number, fault):
        load = LOAD.loc[DAYS[number]].copy()
        if fault == "spike":
            load.iloc[5, 1] = 999999
        return {"scale": load / 10, "drift": load * 1.1, "meter": load.iloc[:, 1:]}.get(fault, load)

    faults = st.sampled_from([None, "spike", "scale", "drift", "meter"])

    @precondition(lambda self: self.next < len(DAYS) - 1)
    @rule(fault=faults, skip=st.booleans())
    def new_day(self, fault, skip):
        self.owed |= {self.next} if skip else set()
        self.next += 1 + skip
        self.send(self.next - 1, self.spoiled(self.next - 1, fault))
        self.owed |= {self.next - 1} if fault else set()

    @precondition(lambda self: self.next)
    @rule(data=st.data(), fault=faults)
    def old_day(self, data, fault):
        number = data.draw(st.integers(0, self.next - 1))
        self.send(number, self.spoiled(number, fault))
        self.owed = self.owed | {number} if fault else self.owed - {number}

    @precondition(lambda self: self.next < len(DAYS))
    @rule()
    def killed(self):
        before = (self.folder / "state").read_bytes()
        with mock.patch("os.fsync", side_effect=SystemExit), pytest.raises(SystemExit):
            self.send(self.next, LOAD.loc[DAYS[self.next]])
        assert (self.folder / "state").read_bytes() == before

    def teardown(self):
        if self.owed:
            is_owed = LOAD.index.strftime("%F").isin([DAYS[number] for number in self.owed])
            with Forecaster.editing(self.folder / "state") as forecaster:
                forecaster.update(LOAD[is_owed], WEATHER[is_owed])
        if self.next:
            forecasts = Forecaster.load(self.folder / "state").forecast(WEATHER)
            town.assert_same(forecasts, clean_after(DAYS[self.next - 1]), 1e-6)
        shutil.rmtree(self.folder)


TestFeed = Feed.TestCase
TestFeed.settings = settings(max_examples=6, stateful_step_count=12)
