"""An installed package takes part in the core's jobs."""

import sys

import pandas as pd
import pytest

import town
from hplug_core import Forecaster, InputError, backtest

SPY = """
from contextlib import contextmanager
import attrs, click
from hplug_core import Extension, Section

HEARD = []

@dataclass
class Keys:
    size: int = 1

@dataclass
class Spy(Extension):
    warmer: float = 0.0
    table = Keys
    keeps_inputs = True

    def amended(self, forecaster, inputs):
        read = inputs.load.read
        load = attrs.evolve(inputs.load, read=lambda rows: read(rows) + 1)
        return attrs.evolve(inputs, load=load)

    @contextmanager
    def saving(self, forecaster, path, changes):
        HEARD.append((path.exists(), forecaster.table("spy"), changes))
        yield
        HEARD.append(path.exists())

    def issue(self, forecaster, inputs, make):
        weather = make(inputs).used.weather + self.warmer
        issue = make(attrs.evolve(inputs, weather=weather))
        return issue.edited(forecasts=lambda table: table.assign(warmer=self.warmer))

    @contextmanager
    def delivering(self, forecaster, issue, targets):
        yield
        HEARD.append(issue.forecasts)

    def writes(self, target):
        return str(target).startswith("spy://")

    def write(self, parts, target, name, issue):
        HEARD.append((target, name, len(next(parts))))

    def issued(self, forecaster, since):
        tables = [each for each in HEARD if hasattr(each, "columns")]
        return tables[-1] if tables else None

    def alarms(self, forecaster, status):
        return [f"Scored as {status.scored}."]

    def status_sections(self, forecaster, status):
        return [Section(title="Spy", lines=["All is seen."], facts={"spy": 1})]

    def backtest_sections(self, result):
        return [Section(title="Spy", tables={"spied": result.nodes})]

@hookimpl
def hplug_extensions():
    return {"spy": "spying:Spy", "broken": "spying:Absent"}

@hookimpl
def hplug_options():
    return {"forecast": [click.Option(["--warmer"], type=float), click.Option(["--out"])]}
"""
MONDAY, TUESDAY_NIGHT = town.at("2021-10-25 09:00"), town.at("2021-10-27")


@pytest.fixture
def heard(install, monkeypatch):
    from hplug_core.plugins import extensions

    install("spying", SPY)
    monkeypatch.delenv("HPLUG_EXTENSIONS")
    points = [point for point in extensions.points_that_extend() if point.name == "spying"]
    monkeypatch.setattr(extensions, "points_that_extend", lambda: points)
    __import__("spying")
    return sys.modules["spying"].HEARD


def test_an_extension_follows_a_forecaster_from_its_fit_to_its_scores(heard, hplug, tmp_path):
    state, weather = tmp_path / "town.hplug", tmp_path / "weather.parquet"
    town.weather().to_parquet(weather)
    Forecaster.fit(town.study(spy={"size": 2}), until="2021-10-24").save(state)
    (existed, table, (fit,)), exists = heard
    assert (existed, exists, table, fit.kind) == (False, True, {"size": 2}, "fit")
    assert fit.inputs.load.times[-1] == town.at("2021-10-24 23:00")

    morning = town.between(town.load(), town.at("2021-10-25"), MONDAY)
    with Forecaster.editing(state) as forecaster:
        forecaster.update(morning, weather)
    (update,) = heard[-2][2]
    assert update.inputs.load.read([0])[0].tolist() == morning["m0"].tolist()
    assert forecaster.recent_load()["total"].iloc[-1] == pytest.approx(morning.iloc[-1].sum() + 4)

    real = forecaster.preview(weather).forecasts
    code, _, notes = hplug(
        "forecast", state, "--weather", weather, "--warmer", 3, "--out", "spy://x"
    )
    assert code == 0
    assert '"broken" is left out' in notes
    assert "--out of spying is taken" in notes
    written, issued = heard[-2:]
    assert written == ("spy://x", "forecasts", len(real))
    assert (issued["warmer"] == 3).all()
    assert (issued["forecast"] < real["forecast"]).all()

    forecaster.update(town.between(town.load(), MONDAY, TUESDAY_NIGHT), weather)
    total = issued[issued["unique_id"] == "total"].set_index("ds")["forecast"]["2021-10-26":]
    error = (total / forecaster.recent_load()["total"] - 1).abs().mean()
    assert forecaster.status().levels["total"]["mape"] == pytest.approx(error)
    assert "Scored as issued." in forecaster.check()
    assert "All is seen." in hplug("status", state)[1]
    assert forecaster.preview(weather, issued=MONDAY).is_recomputed


def test_an_extension_adds_tables_to_a_backtest(heard, tmp_path):
    result = backtest(town.study(periods={"evaluate": ["2021-10-20", "2021-10-22"]}))
    result.write(tmp_path / "out", report=False)
    assert len(pd.read_csv(tmp_path / "out/spied.csv")) == len(result.nodes)


def test_a_wrong_table_key_or_option_is_refused_by_name(heard):
    with pytest.raises(InputError, match=r'no key "spi"\. Did you mean "spy"'):
        town.study(spi={})
    with pytest.raises(InputError, match=r"\[spy\] size must be a whole number"):
        town.study(spy={}).with_overrides({"spy.size": "large"})
    with pytest.raises(InputError, match=r'option "warm"\. Did you mean "warmer"'):
        Forecaster.fit(town.study(), warm=1)
