"""The paths that large sources take, with the thresholds lowered so that small ones take them."""

import tempfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from hplug_core import InputError
from hplug_core.files import ReadOptions, read_load
from hplug_core.files.cells import identifiers
from hplug_core.files.formats import delimited, parquet, table
from hplug_core.files.load import audit, scan, store

ZONE = "Europe/London"


@pytest.fixture(autouse=True)
def tiny_thresholds(monkeypatch):
    monkeypatch.setattr(store, "MEMORY", 1000)
    monkeypatch.setattr(delimited, "_BLOCK", 1000)
    monkeypatch.setattr(identifiers, "_LONG", 5)
    monkeypatch.setattr(parquet, "SAMPLE_ROWS", 50)
    for module in (table, scan, audit):
        monkeypatch.setattr(module, "BATCH_CELLS", 400)


@pytest.fixture
def truth():
    """Twenty meters across the night when the clocks go back."""
    random = np.random.default_rng(0)
    values = np.where(random.random((60, 20)) < 0.1, np.nan, random.integers(99, size=(60, 20)))
    times = pd.date_range("2021-10-30", periods=60, freq="h", tz=ZONE, unit="us", name="time")
    return pd.DataFrame(values, times, [f"m{i:02}" for i in range(20)])


def melted(frame):
    return frame.reset_index().melt("time", var_name="meter")


SHAPES = {
    "wide": lambda f: [f.tz_localize(None).iloc[:, ::-1].reset_index()],
    "by meter": lambda f: [melted(f.tz_localize(None))],
    "by time": lambda f: [melted(f.tz_localize(None)).sort_values("time", kind="stable")],
    "padded": lambda f: [melted(f.add_prefix(" ")).sample(frac=1, random_state=0)],
    "in a cycle that changes": lambda f: [
        pd.concat(
            melted(part).sort_values("time", kind="stable") for part in (f[:20], f.iloc[20:, ::-1])
        )
    ],
    "by time, with rows absent": lambda f: [melted(f).dropna().sort_values("time", kind="stable")],
    "shuffled": lambda f: [melted(f).sample(frac=1, random_state=0)],
    "overlapping days": lambda f: [f[first : first + 30].reset_index() for first in (24, 0, 48)],
    "a file per meter": lambda f: [melted(f[[meter]]) for meter in f],
}


@pytest.mark.parametrize("writer", ["to_parquet", "to_csv"])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_streamed_source_gives_the_same_readings(tmp_path, truth, shape, writer):
    for number, part in enumerate(SHAPES[shape](truth)):
        getattr(part, writer)(tmp_path / f"{number}.data", index=False)
    readings = read_load(tmp_path / "*.data", ReadOptions(timezone=ZONE))
    assert readings.grid.times(0, readings.steps).equals(truth.index)
    for rows, first, stop in ((np.arange(20), 0, 60), (np.array([1, 2, 7, 19]), 20, 31)):
        expected = truth.to_numpy().T[rows, first:stop]
        np.testing.assert_array_equal(readings.read(rows, first, stop), expected)


def test_a_conflict_between_distant_batches_is_found(truth):
    rows = melted(truth).dropna()
    with pytest.raises(InputError, match=r'1 conflict .* meter "m00"'):
        read_load(pd.concat([rows, rows[:1].assign(value=-1)]), ReadOptions())


@pytest.mark.parametrize("share", [1, 0.2], ids=["dense", "sparse"])
def test_only_the_times_that_files_share_can_repeat(truth, share):
    rows = melted(truth).dropna().sample(frac=share, random_state=0).sort_values("time")
    shared = rows["time"].iloc[len(rows) // 2]
    early, late = rows[rows["time"] <= shared], rows[rows["time"] >= shared]
    repeated = (rows["time"] == shared).sum()
    assert read_load([early, late], ReadOptions()).counts["duplicates_merged"] == repeated
    with pytest.raises(InputError, match=f": {repeated} conflict"):
        read_load([early, late.assign(value=late["value"] + 1)], ReadOptions())


def test_wide_parquet_needs_no_copy_on_disk_but_long_does(tmp_path, truth, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    monkeypatch.setattr(store, "MEMORY", 2000)
    truth.to_parquet(tmp_path / "wide.parquet")
    frame = read_load(tmp_path / "wide.parquet", ReadOptions()).to_frame()
    np.testing.assert_array_equal(frame, truth)
    with pytest.raises(InputError, match="TMPDIR"):
        read_load(melted(truth), ReadOptions())


@pytest.mark.parametrize(
    ("limit", "cause"), [("MOST_METERS", "meters"), ("MOST_STEPS", "different")]
)
def test_a_source_past_a_limit_is_refused(truth, monkeypatch, limit, cause):
    monkeypatch.setattr(store, limit, 10)
    with pytest.raises(InputError, match=f"over 10 {cause}"):
        read_load(truth, ReadOptions())


@pytest.mark.parametrize("order", ["ascending", "shuffled"])
def test_each_batch_of_a_file_sorted_by_time_finds_its_ids(order):
    random, roll = np.random.default_rng(0), identifiers.Roll()
    everyone = np.array([f"m{n}" for n in range(100)] + ["newcomer", "a first one"])
    for batch in range(8):
        ids = np.sort(everyone[: 100 + batch // 3])
        ids = random.permutation(ids) if order == "shuffled" else ids
        rows = np.roll(np.tile(ids, 2), 7 * batch)[random.random(2 * len(ids)) > 0.1].tolist()
        codes, labels = roll.read(pa.array(rows))
        assert [labels[code] for code in codes] == rows
        assert labels == sorted(labels)
