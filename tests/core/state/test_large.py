"""States whose meters' readings are left on disk."""

import zipfile

import pytest

import town
from hplug_core import Forecaster, InputError
from hplug_core.runtime import archive, paged

LOAD, WEATHER = town.load(), town.weather()


def run(path):
    Forecaster.fit(town.study(), until="2021-10-25").save(path)
    for day, factor in (("2021-10-26", 0.8), ("2021-10-27", 1), ("2021-10-26", 1)):
        with Forecaster.editing(path) as forecaster:
            forecaster.update(LOAD.loc[day] * factor, WEATHER)
    return forecaster


@pytest.mark.parametrize("can_replace", [True, False])
def test_a_large_state_is_the_same_file_as_a_small_one(tmp_path, monkeypatch, can_replace):
    run(tmp_path / "small")
    monkeypatch.setattr(paged, "MOST_IN_MEMORY", 0)
    monkeypatch.setattr(archive, "_CAN_REPLACE_OPEN_FILES", can_replace)
    run(tmp_path / "large").save(tmp_path / "large")
    assert (tmp_path / "large").read_bytes() == (tmp_path / "small").read_bytes()


def test_a_damaged_page_is_named_by_the_first_command_that_needs_it(tmp_path, monkeypatch):
    path = tmp_path / "state"
    expected = run(path).forecast(WEATHER)
    with zipfile.ZipFile(path) as file:
        place = file.getinfo("pages/0/0").header_offset + 100
    damaged = bytearray(path.read_bytes())
    damaged[place] ^= 1
    path.write_bytes(damaged)
    with pytest.raises(InputError, match="corrupt"):
        Forecaster.load(path)

    monkeypatch.setattr(paged, "MOST_IN_MEMORY", 0)
    town.assert_same(Forecaster.load(path).forecast(WEATHER), expected)
    with pytest.raises(InputError, match="state is corrupt"), Forecaster.editing(path) as own:
        own.update(LOAD.loc["2021-10-28"], WEATHER)
    assert path.read_bytes() == damaged
