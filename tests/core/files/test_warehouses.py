"""Parquet as Spark and Delta Lake write it."""

import json

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from hplug_core import InputError

ZONE = "America/New_York"


@pytest.mark.parametrize(("zone", "stores_schema"), [(ZONE, False), (ZONE, True), (None, True)])
def test_int96_times_are_utc_unless_the_file_says_not(tmp_path, load, zone, stores_schema):
    times = pd.date_range("2024-06-01", periods=24, freq="h", tz=zone)
    table = pa.table({"timestamp": times, "A": (times.hour == 18) + 1.0})
    path = tmp_path / "load.parquet"
    pq.write_table(table, path, use_deprecated_int96_timestamps=True, store_schema=stores_schema)
    assert load(path, timezone=ZONE)["A"].idxmax().hour == 18


def add(name, **more):
    return {"add": {"path": f"{name}.parquet", **more}}


def remove(name):
    return {"remove": {"path": f"{name}.parquet"}}


@pytest.fixture
def delta(tmp_path):
    """A table with a file for each of the meters A, B and "C D", and these commits."""
    folder = tmp_path / "table"
    (folder / "_delta_log").mkdir(parents=True)
    for meter in ("A", "B", "C D"):
        times = pd.date_range("2024-01-01", periods=3, freq="h")
        frame = pd.DataFrame({"meter": meter, "timestamp": times, "kwh": 1.0})
        frame.to_parquet(folder / f"{meter}.parquet")

    def commit(*versions, first=0):
        for number, actions in enumerate(versions, first):
            lines = "\n".join(map(json.dumps, actions))
            (folder / "_delta_log" / f"{number:020}.json").write_text(lines)
        return folder

    return commit


def test_only_the_current_files_of_a_delta_table_are_read(load, delta):
    folder = delta([add("A")], [add("C%20D"), remove("A")])
    assert list(load(folder)) == list(load(folder / "*.parquet")) == ["C D"]
    pytest.importorskip("fsspec")
    assert list(load(folder.as_uri())) == ["C D"]


def test_a_delta_log_may_start_at_a_checkpoint(load, delta):
    folder = delta([remove("A")], first=11)
    checkpoint = pa.Table.from_pylist([add("A"), add("B")])
    pq.write_table(checkpoint, folder / "_delta_log" / f"{10:020}.checkpoint.parquet")
    assert list(load(folder)) == ["B"]


@pytest.mark.parametrize(
    ("actions", "first", "message"),
    [
        ([add("A")], 3, "every version"),
        ([add("A", deletionVector={"cardinality": 1}), remove("A")], 0, "deletion vectors"),
        ([{"metaData": {"configuration": {"delta.columnMapping.mode": "name"}}}], 0, "mapped"),
        ([add("A"), add("E")], 0, r"lacks its file E\.parquet"),
        ([{"add": 1}], 0, "damaged"),
    ],
)
def test_a_delta_table_that_would_be_misread_is_refused(load, delta, actions, first, message):
    with pytest.raises(InputError, match=message):
        load(delta(actions, first=first))
