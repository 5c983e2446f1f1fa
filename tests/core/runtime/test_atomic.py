"""A disk that fails, and Windows refusing to replace a file that is open, by imitation."""

from pathlib import Path

import pytest

from hplug_core import WriteError
from hplug_core.runtime import atomic


@pytest.fixture
def keep_open(monkeypatch):
    """Refuse so many attempts to replace the file of this name."""
    refusals, replace = {}, Path.replace

    def guarded(source, target):
        if refusals.get(target.name, 0) > 0:
            refusals[target.name] -= 1
            raise PermissionError(13, "Access is denied")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", guarded)
    return refusals.update


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def test_a_writer_waits_for_a_reader_to_close_the_file(write, keep_open, monkeypatch):
    monkeypatch.setattr(atomic, "PATIENCE", 5.0)
    target = write("old", "state")
    keep_open(state=2)
    with atomic.replacing(target) as draft:
        draft.write_text("new")
    assert contents(target.parent) == {"state": "new"}


@pytest.mark.parametrize("name", ["a.csv", "b.csv", "stale.csv"])
def test_one_open_file_leaves_all_the_old_results(tmp_path, write, keep_open, monkeypatch, name):
    def run():
        with atomic.replacing_files(tmp_path, ["stale.csv"]) as draft:
            for file in ("a.csv", "b.csv"):
                (draft / file).write_text("new")

    monkeypatch.setattr(atomic, "PATIENCE", 0.01)
    old = {write("old", file).name: "old" for file in ("a.csv", "b.csv", "stale.csv")}
    keep_open({name: 10**9})
    with pytest.raises(WriteError, match=f"{name} is read-only, or open in another program"):
        run()
    assert contents(tmp_path) == old
    keep_open({name: 0})
    run()
    assert contents(tmp_path) == {"a.csv": "new", "b.csv": "new"}


def test_owned_folders_are_replaced_or_removed_whole(tmp_path):
    def run(*tables, part):
        with atomic.replacing_files(tmp_path, ["kept/", "stale/"]) as draft:
            for table in tables:
                (draft / table).mkdir()
                (draft / table / part).write_text("")

    run("kept", "stale", part="old")
    run("kept", part="new")
    assert sorted(tmp_path.rglob("*")) == [tmp_path / "kept", tmp_path / "kept" / "new"]
