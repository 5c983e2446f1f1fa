"""The saved form: pinned, complete, and checked on the way in and out."""

import json
import os
import subprocess
import sys
from pathlib import Path

import attrs
import numpy as np
import pytest
import sklearn

import town
from hplug_core import Forecaster, InputError, PluginError
from hplug_core.runtime.archive import read_archive, write_archive
from hplug_core.runtime.paged import ROWS
from hplug_core.state import forms, schema
from hplug_core.state.forms import Form, Inline, Record

DATA = Path(__file__).parents[2] / "data"


def outline(form):
    """The form itself as JSON values, with nothing of the classes."""
    match form:
        case forms.Value():
            return " or ".join(kind.__name__ for kind in form.types)
        case forms.Numbers():
            return f"{form.kind}{list(form.shape)}"
        case forms.Pages():
            return f"{form.kind}{[form.rows, form.columns]} in pages of {ROWS}"
        case forms.Sparse():
            return f"sparse{list(form.shape)}"
        case forms.Maybe():
            return {"or none": outline(form.form)}
        case forms.Many():
            return {f"list of {form.count or 'any'}": outline(form.form)}
        case forms.Keyed():
            return {f"by {form.key.__name__}": outline(form.form)}
        case forms.Either():
            return {"one of": {name: outline(record) for name, record in form.records.items()}}
    return {key: outline(part) for key, part in form.forms.items()}


def test_the_saved_form_changes_only_with_the_formats_number():
    pinned = json.loads((DATA / f"format-{schema.FORMAT}" / "outline.json").read_text())
    assert outline(schema.STATE) == pinned, "Raise FORMAT, add a migration, and pin the new form."


def records(form):
    parts = [getattr(form, "form", None), *getattr(form, "records", {}).values()]
    if isinstance(form, Record):
        yield form
        parts = [p.record if isinstance(p, Inline) else p.form for p in form.attributes.values()]
    for part in parts:
        if isinstance(part, Form):
            yield from records(part)


def test_every_field_of_every_saved_class_is_saved():
    for record in records(schema.STATE):
        assert set(record.attributes) == set(attrs.fields_dict(record.cls)), record.cls


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    path = tmp_path_factory.mktemp("whole") / "state"
    method = {"features": "own-history", "refit": "7d", "warm_start": "7d"}
    features = [{"use": "boosting", "trees": 2}]
    study = town.study(features=features, reconciler="mint-shrink", method=method)
    Forecaster.fit(study, until="2021-10-20").save(path)
    return path


def changed(path, folder, place, change):
    with path.open("rb") as file:
        content = table = read_archive(file)
    *steps, last = (int(key) if key.isdigit() else key for key in place.split("/"))
    for key in steps:
        table = table[key]
    table[last] = change(table[last])
    with (folder / "state").open("wb") as file:
        write_archive(content, file)
    return folder / "state"


@pytest.mark.parametrize(
    ("place", "change", "message"),
    [
        ("method", lambda t: t | {"extra": 1}, '/method: it has the unknown keys "extra"'),
        (
            "engine/loops/0/aggregation/per-node/learners",
            lambda t: {k: t[k] for k in t if k != "learned"},
            "lacks",
        ),
        ("engine/meters/usual", lambda a: a[1:], "/engine/meters/usual: it has the shape"),
        (
            "engine/loops/1/aggregation/per-node/calibration/queue",
            lambda a: a + 99,
            "a position lies outside",
        ),
        ("engine/position", str, "/engine/position: str stands where int should"),
        (
            "engine/loops/0/aggregation/per-node/learners/cohorts/0/0/copies/0/gram",
            lambda a: a[:, 1:],
            '"ridge"',
        ),
        (
            "journal/anchor/loops/0/reconciliation/fitted/variances",
            lambda a: a[1:],
            '"mint-shrink"',
        ),
        ("engine/bands/0/models/0/0/models/0/left", lambda a: a + 999, '"boosting"'),
        ("generators/0/use", lambda _: "pip.__main__:X", "never imported"),
        ("generators/0/use", lambda _: "antigravity:X", "never imported"),
        ("generators/0/use", lambda _: "sklearn.linear_model:Ridge", "is no FeatureGenerator"),
    ],
)
def test_a_state_that_departs_from_its_form_is_refused(whole, tmp_path, place, change, message):
    with pytest.raises(InputError, match=message):
        Forecaster.load(changed(whole, tmp_path, place, change))


def test_a_state_of_format_1_with_a_renamed_key_is_refused(tmp_path):
    def renamed(learners):
        return {key.replace("learned", "seen"): value for key, value in learners.items()}

    with pytest.raises(InputError, match='unknown keys "seen"'):
        Forecaster.load(
            changed(DATA / "format-1/default.hplug", tmp_path, "engine/loop/learners", renamed)
        )


class Private:
    def __init__(self, factor=1.0):
        self._factor = factor

    def variables(self, setting):
        return ["load"]

    def fit(self, x, y):
        return {}

    def predict(self, fitted, x):
        return x["load"]


class Doubling(Private):
    def __init__(self, factor=1.0):
        self.factor = 2 * factor


class Caching(Private):
    def __init__(self, factor=1.0):
        self.factor, self.seen = factor, []

    def fit(self, x, y):
        self.seen.append(len(y))
        return {}


def test_a_component_that_would_come_back_different_is_refused_by_name(tmp_path):
    class Local(Private):
        pass

    def save(generator):
        Forecaster.fit(town.study(features=generator), until="2021-10-18").save(tmp_path / "state")

    for generator in (Private(2.0), Doubling(2.0), Local()):
        with pytest.raises(PluginError, match=f"{type(generator).__name__}.* cannot be saved"):
            save(generator)
    assert not (tmp_path / "state").exists()
    save(Private())
    save(Caching(2.0))


@pytest.mark.parametrize("refit", ["7d", "0d"])
def test_a_model_of_another_scikit_learn_is_named_and_refitted_if_it_can_be(
    refit, tmp_path, monkeypatch, caplog
):
    study = town.study(features="sklearn.linear_model:Ridge", method={"refit": refit})
    forecaster, version = Forecaster.fit(study, until="2021-10-26"), sklearn.__version__
    forecaster.save(tmp_path / "state")
    expected = forecaster.forecast(town.weather())["forecast"]
    monkeypatch.setattr(sklearn, "__version__", "9.9.9")
    forecaster = Forecaster.load(tmp_path / "state")
    (reason,) = forecaster.status().stale
    assert version in reason
    assert "9.9.9" in reason
    if refit == "0d":
        with pytest.raises(InputError, match=r"9\.9\.9.*hplug refit"):
            forecaster.forecast(town.weather())
        return
    np.testing.assert_allclose(forecaster.forecast(town.weather())["forecast"], expected, rtol=0.05)
    assert "fitted again" in caplog.text
    forecaster.update(town.load().loc["2021-10-27"], town.weather())
    assert not forecaster.status().stale


as_root = pytest.mark.skipif(getattr(os, "geteuid", lambda: 1)(), reason="needs two users")


@as_root
def test_a_replaced_state_keeps_its_owner_and_mode(whole, tmp_path):
    forecaster, path = Forecaster.load(whole), tmp_path / "state"
    forecaster.save(path)
    os.chown(path, 1234, 4321)
    path.chmod(0o640)
    forecaster.save(path)
    assert (path.stat().st_uid, path.stat().st_gid, path.stat().st_mode & 0o777) == (
        1234,
        4321,
        0o640,
    )


OTHER_USER = """
import os, sys
from pathlib import Path
from hplug_core import WriteError
from hplug_core.state.lock import lock_state
os.chdir(sys.argv[1])
os.chroot(".")
os.setuid(1234)
try:
    with lock_state(Path("state"), 0):
        print("locked")
except WriteError as error:
    print(error)
"""


def lock_as_another_user(folder):
    folder.chmod(0o777)
    command = [sys.executable, "-c", OTHER_USER, folder]
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout


@as_root
def test_another_users_leftover_lock_file_blocks_nobody(whole, tmp_path):
    Forecaster.load(whole).save(tmp_path / "state")
    assert lock_as_another_user(tmp_path) == "locked\n"


@as_root
@pytest.mark.parametrize("mode", [0o644, 0o600])
def test_a_lock_file_that_is_closed_to_this_user_is_named_with_the_cure(tmp_path, mode):
    (tmp_path / "state.lock").touch(mode)
    assert "may not write to /state.lock. Have its owner" in lock_as_another_user(tmp_path)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_standard_output_gives_one_message(whole):
    with Path("/dev/full").open("w") as full:
        command = [sys.executable, "-m", "hplug_core", "status", whole]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (4, 1)
    assert "standard output" in done.stderr
