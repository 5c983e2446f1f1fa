"""The state file: whole or not at all, free of code, and readable by every later release."""

import io
import json
import os
import pickle
import shutil
import subprocess
import sys
import tracemalloc
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import attrs
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor

import hplug_core.builtin
import world
from hplug_aggregators import NLRidge
from hplug_core import BusyError, Forecaster, InputError, PluginError, Registry
from hplug_core.runtime.archive import DamagedError, read_archive, write_archive
from hplug_core.state.schema import FORMAT

LOAD, WEATHER = world.load(), world.weather()
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs fork and POSIX limits")


@pytest.fixture(scope="module")
def states(tmp_path_factory):
    """A folder with a state, a day's file, and the state after that day."""
    folder = tmp_path_factory.mktemp("states")
    forecaster = Forecaster.fit(world.study(features="ar", aggregator="none"), until="2009-10-21")
    forecaster.save(folder / "old")
    LOAD.loc["2009-10-22"].to_parquet(folder / "day.parquet")
    forecaster.update(folder / "day.parquet")
    forecaster.save(folder / "new")
    return folder


@pytest.fixture
def state(states, tmp_path):
    return Path(shutil.copy(states / "old", tmp_path / "state"))


def edited(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    change(content := json.loads(members["state.json"]))
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in (members | {"state.json": json.dumps(content)}).items():
            archive.writestr(name, data)
    return path


KILLER = """
import os, signal, sys, shutil
from pathlib import Path
from hplug_core import Forecaster, Registry

state, folder = map(Path, sys.argv[1:])
WRITERS = ("atomic.py", "zipfile.py", "zipfile/__init__.py")
registry = Registry()
old, new = (folder / "old").read_bytes(), (folder / "new").read_bytes()

def update(kill_at):
    lines = 0
    def count(frame, event, argument):
        nonlocal lines
        if not frame.f_code.co_filename.endswith(WRITERS):
            return None
        lines += 1
        if lines == kill_at:
            os.kill(os.getpid(), signal.SIGKILL)
        return count
    with Forecaster.editing(state, registry=registry, wait=0) as forecaster:
        forecaster._saved = after
        sys.settrace(count)
    sys.settrace(None)
    return lines

after = Forecaster.load(folder / "new", registry=registry)._saved
total = update(None)
for kill_at in sorted({*range(1, total, total // 25), *range(total - 60, total, 3)}):
    shutil.copy(folder / "old", state)
    if not os.fork():
        update(kill_at)
        os._exit(0)
    assert os.wait()[1] == signal.SIGKILL
    print({old: "old", new: "new"}.get(state.read_bytes(), "torn"), flush=True)
"""


@posix_only
def test_an_update_killed_at_any_point_leaves_the_old_state_or_the_new(states, state, hplug):
    command = [sys.executable, "-c", KILLER, state, states]
    outcomes = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert len(outcomes) > 30
    assert set(outcomes) == {"old", "new"}
    assert hplug("update", state, "--load", states / "day.parquet", "--wait", 0)[0] == 0
    assert state.read_bytes() == (states / "new").read_bytes()
    assert not list(state.parent.glob("*.draft"))


@posix_only
def test_a_write_that_fails_midway_keeps_the_old_state(states, state):
    import resource

    half = state.stat().st_size // 2
    done = subprocess.run(
        [sys.executable, "-m", "hplug_core", "update", state, "--load", states / "day.parquet"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (half, half)),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 4
    assert "is unchanged" in done.stderr
    assert "Traceback" not in done.stderr
    assert state.read_bytes() == (states / "old").read_bytes()
    assert not list(state.parent.glob("*.draft"))


def test_two_updates_at_once_take_turns(states, state):
    command = [
        sys.executable,
        "-m",
        "hplug_core",
        "update",
        state,
        "--load",
        states / "day.parquet",
    ]
    pair = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for _ in range(2)]
    reports = sorted(process.communicate()[0].partition(".")[0] for process in pair)
    assert reports == ["Learned 0 steps", "Learned 48 steps"]
    assert state.read_bytes() == (states / "new").read_bytes()


def test_an_update_that_cannot_get_the_lock_says_so(states, state):
    command = [sys.executable, "-m", "hplug_core", "update", state, "--wait", "0", "--load"]
    with Forecaster.editing(state):
        done = subprocess.run([*command, states / "day.parquet"], capture_output=True, text=True)
    assert (done.returncode, "another process" in done.stderr) == (BusyError.exit_code, True)
    assert state.read_bytes() == (states / "old").read_bytes()


def test_the_holder_of_the_lock_may_save_but_another_thread_may_not(state):
    with Forecaster.editing(state) as forecaster, ThreadPoolExecutor(1) as pool:
        forecaster.save(state, wait=0)
        with pytest.raises(BusyError):
            pool.submit(forecaster.save, state, wait=0).result()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(forecaster.save, state, wait=0).result()


@given(place=st.floats(0, 1, exclude_max=True), truncate=st.booleans())
def test_a_damaged_file_is_refused_or_opens_unchanged(states, place, truncate):
    whole = (states / "old").read_bytes()
    at = int(place * len(whole))
    rest = b"" if truncate else bytes([whole[at] ^ 0xFF]) + whole[at + 1 :]
    (states / "damaged").write_bytes(whole[:at] + rest)
    try:
        Forecaster.load(states / "damaged", registry=REGISTRY).save(states / "again")
    except InputError as error:
        refusal = str(error)
    else:  # The flipped byte was one of the zip format's unused ones.
        refusal = "corrupt" * ((states / "again").read_bytes() == whole)
    assert "corrupt" in refusal


REGISTRY = Registry()


def test_a_newer_format_asks_for_an_upgrade(state):
    newer = FORMAT + 1
    with pytest.raises(InputError, match=rf"format {newer}.*Upgrade hplug"):
        Forecaster.load(edited(state, lambda content: content.update(format=newer, engine=None)))


def test_a_missing_plugin_is_named_with_its_package(state):
    registry = Registry(discover=False)
    registry.register(hplug_core.builtin)
    with pytest.raises(InputError, match=r'needs the features "ar" from hplug.*hplug-features'):
        Forecaster.load(state, registry=registry)


def test_another_version_of_a_plugin_is_reported(state, caplog):
    Forecaster.load(edited(state, lambda content: content["reconciler"].update(version="0.0.1")))
    assert "0.0.1" in caplog.text


@pytest.mark.parametrize(
    "generator",
    [
        {"use": "logging:FileHandler", "parameters": {"filename": "marker"}},
        {
            "use": "sklearn",
            "parameters": {
                "regressor": "logging:FileHandler",
                "parameters": {"filename": "marker"},
            },
        },
    ],
)
def test_a_state_cannot_have_just_any_class_called(state, generator, monkeypatch):
    monkeypatch.chdir(state.parent)
    with pytest.raises(InputError, match="cannot be opened"):
        Forecaster.load(edited(state, lambda content: content["generators"][0].update(generator)))
    assert not Path("marker").exists()


def test_an_array_of_objects_is_never_read(state):
    def to_objects(content):
        content["engine"]["scores"]["observed"]["$array"][0] = "|O"

    with pytest.raises(InputError, match="corrupt"):
        Forecaster.load(edited(state, to_objects))


def test_a_state_never_replaces_another_kind_of_file(state, tmp_path):
    (tmp_path / "load.csv").write_text("timestamp,a\n")
    with pytest.raises(InputError, match="not a state file"):
        Forecaster.load(state).save(tmp_path / "load.csv")


@attrs.frozen
class Hoarder:
    def variables(self, setting):
        return ["load"]

    def fit(self, x, y):
        return {"model": {1, 2}}

    def predict(self, fitted, x):
        return x["load"]


def test_a_plugin_that_holds_other_than_plain_data_is_named(state):
    before = state.read_bytes()
    with pytest.raises(PluginError, match=r"Hoarder.*set is not"):
        Forecaster.fit(world.study(features=Hoarder(), aggregator="none")).save(state)
    assert state.read_bytes() == before


@pytest.mark.parametrize(
    "recipe",
    [
        {"features": {"use": "random-forest", "trees": 3}, "reconciler": "mint-shrink"},
        {"features": make_pipeline(StandardScaler(), Ridge()), "aggregator": NLRidge(penalty=3)},
        {"features": DecisionTreeRegressor(max_depth=3), "reconciler": "top-down"},
        {"features": {"use": "sklearn.linear_model:Ridge", "alpha": 2.0}, "reconciler": "wls"},
    ],
    ids=["forest", "pipeline", "tree", "by name"],
)
def test_any_model_is_saved_without_pickle(recipe, tmp_path, monkeypatch):
    study = world.study(segmentation={"use": "qualitative", "by": "region"}, **recipe)
    forecaster = Forecaster.fit(study, until="2009-10-21")
    forecaster.save(tmp_path / "state")
    for name in ("load", "loads", "Unpickler"):
        monkeypatch.setattr(pickle, name, None)
    loaded = Forecaster.load(tmp_path / "state")
    for each in (forecaster, loaded):
        each.update(LOAD.loc["2009-10-22":"2009-10-26"], WEATHER)
    pd.testing.assert_frame_equal(loaded.forecast(WEATHER), forecaster.forecast(WEATHER))


leaves = (
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text() | st.binary()
)
keys = st.text() | st.sampled_from(["$array", "$tuple", "$pairs"]) | st.integers()
plain = st.recursive(
    leaves,
    lambda inner: st.lists(inner) | st.tuples(inner) | st.dictionaries(keys, inner),
    max_leaves=8,
)


@given(plain)
def test_plain_data_come_back_as_they_went(value):
    array, file = np.arange(6, dtype=np.int16).reshape(2, 3).T, io.BytesIO()
    write_archive([value, array], file)
    back, array_back = read_archive(file)
    assert repr(back) == repr(value)
    np.testing.assert_array_equal(array_back, array, strict=True)


@pytest.mark.parametrize("compression", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
def test_a_state_that_was_zipped_again_still_opens(states, state, compression):
    with zipfile.ZipFile(states / "old") as old, zipfile.ZipFile(state, "w", compression) as new:
        for name in old.namelist():
            new.writestr(name, old.read(name))
    Forecaster.load(state).save(state)
    assert state.read_bytes() == (states / "old").read_bytes()


def test_an_archive_is_written_and_read_in_twice_its_size(tmp_path):
    tracemalloc.start()
    try:
        with (tmp_path / "state").open("wb") as file:
            write_archive([np.ones((2000, 1000)).T, np.ones(10**6)], file)
        arrays = read_archive(tmp_path / "state")
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert all(array.flags.writeable for array in arrays)
    assert peak < 2.1 * (tmp_path / "state").stat().st_size


def test_one_changed_bit_of_an_array_is_noticed():
    array, file = np.linspace(1, 2, 100), io.BytesIO()
    write_archive(array, file)
    file.getbuffer()[file.getvalue().index(array.tobytes()) + 400] ^= 1
    with pytest.raises(DamagedError, match="CRC"):
        read_archive(file)
