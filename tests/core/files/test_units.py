"""The load's unit comes from its headers or from the study."""

import pandas as pd
import pytest

from hplug_core import collect_notices, energy_unit, inspect_load
from town import told

TIMES = pd.date_range("2024-01-01", periods=8, freq="30min", name="time")


def unit_of(*headers, **options):
    load = pd.DataFrame({name: [1.5, 2, 4, 3, 1, 7, 2, 5] for name in headers}, TIMES)
    with collect_notices() as notices:
        return inspect_load(load, **options).details.get("unit"), notices


@pytest.mark.parametrize(
    ("headers", "unit"),
    [
        (["Actual Total Load [MW] - Germany"], "MW"),
        (["KWH/hh (per half hour)"], "kWh"),
        (["load_mw"], "MW"),
        (["LoadMW"], "MW"),
        (["Power (W)"], "W"),
        (["North (kW)", "South (kW)"], "kW"),
        (["Zone W"], None),
        (["kWh/m2"], None),
        (["Kwinana"], None),
        (["KW 1", "KW 2"], None),
        (["North kW", "South"], None),
    ],
)
def test_a_header_states_the_unit(headers, unit):
    assert unit_of(*headers, layout="wide")[0] == unit


def test_units_that_disagree_are_told():
    unit, notices = unit_of("North (kW)", "South (MW)")
    assert unit is None
    assert told(notices, '"MW", "kW"')
    unit, notices = unit_of("kW", unit="MW")
    assert unit == "MW"
    assert told(notices, "says kW", "Nothing is converted")


def test_a_sum_of_powers_has_no_unit():
    assert unit_of("MW", step="1h", resample="mean")[0] == "MW"
    assert unit_of("MW", step="1h", resample="sum")[0] is None


def test_each_unit_has_its_energy():
    energies = {"MW": "MWh", "kWh": "kWh", "kVA": "kVAh", "m³/h": "m³", "GJ": "GJ", "pu": None}
    assert {unit: energy_unit(unit) for unit in energies} == energies
