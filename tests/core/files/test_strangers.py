"""Columns that are not meters."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from hplug_core import InputError, simulate

WORLD = simulate(4, seed=2, days=14)
METERS = WORLD.load.astype(float).round(3).tz_localize(None).set_axis(list("abcd"), axis=1)
RANDOM = np.random.default_rng(0)
HOURS = np.arange(len(METERS)) / 2
WARMTH = (12 + 5 * np.sin(HOURS * np.pi / 12) + 3 * np.sin(HOURS / 40)).round(1)
STRANGERS = {
    "Zählernr.": np.full(len(METERS), 70_123_456),
    "Prix (€/MWh)": RANDOM.gamma(9, 5, len(METERS)).round(2),
    "spot": RANDOM.normal(30, 25, len(METERS)).round(2),
    "tarifa": np.where(HOURS % 24 < 7, 0.09, 0.27),
    "Außentemperatur": WARMTH,
    "Lämpötila": WARMTH,
    "hőmérséklet": WARMTH,
    "wind_speed": RANDOM.gamma(3, 1, len(METERS)).round(1),
    "Anmerkung": np.full(len(METERS), np.nan),
    "Events occurred": np.full(len(METERS), np.nan),
    "ERCOT": METERS.sum(axis=1).round(2),
    "north": METERS["a"] + METERS["c"],
    "Gesamt": METERS.sum(axis=1) * 1.07,
}


@pytest.mark.parametrize("meters", [4, 1])
@pytest.mark.parametrize("name", STRANGERS)
def test_a_stranger_is_named_and_can_be_dropped(load, notices, name, meters):
    own = METERS if meters > 1 or name in ("ERCOT", "north") else METERS[["a"]]
    text = own.assign(**{name: STRANGERS[name]}).to_csv()
    try:
        load(text)
    except InputError as error:
        notices.append(str(error))
    assert any(f'"{name}"' in notice for notice in notices)
    assert_frame_equal(load(text, drop=[name.upper()]), load(own))


@pytest.mark.parametrize("count", [2, 5, 30, 100])
def test_households_are_not_suspected(load, notices, count):
    assert load(simulate(count, seed=count, days=14).load).shape[1] == count
    assert not notices


@pytest.mark.parametrize("name", ["hőmérséklet", "DA"])
def test_a_small_stranger_among_smooth_regions_is_named(load, notices, name):
    regions = {f"r{i}": 9000 + 2000 * np.sin(HOURS * np.pi / 12 + i / 3) for i in range(3)}
    stranger = STRANGERS["Prix (€/MWh)" if name == "DA" else name]
    load(pd.DataFrame({**regions, name: stranger}, METERS.index))
    assert [f'drop = ["{name}"]' in notice for notice in notices] == [True]


@pytest.mark.parametrize(
    ("noon", "size", "suspected"),
    [(12, 1, False), (2, 1, True), (12, 20, True)],
    ids=["solar", "negative by night", "of another size"],
)
def test_a_net_load_with_solar_is_not_suspected(load, notices, noon, size, suspected):
    sun = np.cos((HOURS - noon) * np.pi / 12).clip(min=0) * 2 * METERS["a"].max()
    load(METERS.assign(a=size * (METERS["a"] - sun)))
    assert ['drop = ["a"]' in notice for notice in notices] == [True] * suspected


def test_a_total_among_hundreds_of_meters_is_found(load, notices):
    frame = pd.DataFrame(RANDOM.gamma(2, 1, (len(METERS), 300)), METERS.index).add_prefix("m")
    load(frame.assign(feeder=frame.sum(axis=1)))
    assert 'Set drop = ["feeder"]' in notices[0]


def test_readings_that_carry_a_unit_are_refused_for_that_reason(load):
    with pytest.raises(InputError, match='cells of "a" carry the unit "kWh"'):
        load((METERS["a"].astype(str) + " kWh").to_csv())


def test_a_column_to_drop_that_is_not_there_is_a_mistake(load):
    with pytest.raises(InputError, match=r'drop names the column "totl".*"total"'):
        load(METERS.assign(total=1), drop="totl")


def test_weather_beside_the_load_is_offered_as_the_weather(load, notices):
    frame = load(METERS[["a"]].assign(t2m=WARMTH), value="a")
    assert list(frame) == ["a"]
    assert 'To use "t2m" as the weather, set weather to this same file' in notices[0]


def test_columns_that_share_a_name_are_picked_by_number(load):
    text = METERS.set_axis(["kWh", "kWh", "c", "kWh"], axis=1).to_csv()
    with pytest.raises(InputError, match='"kWh#1" or "kWh#2" or "kWh#3"'):
        load(text, value="kwh")
    np.testing.assert_array_equal(load(text, value="kwh#3").squeeze(), METERS["d"])
    np.testing.assert_array_equal(load(text, drop=["kWh#1", "c", "kWh#3"]).squeeze(), METERS["b"])
