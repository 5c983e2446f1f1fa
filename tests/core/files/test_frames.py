"""Polars frames and Arrow tables, and what differs between pandas 2 and 3."""

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pandas.testing import assert_frame_equal

from hplug_core import InputError
from hplug_core.files import ReadOptions, read_matrix, read_meters
from hplug_core.files.writing import write_table

KINDS = {
    "arrow": pa.Table.from_pandas,
    "arrow stream": lambda frame: pa.Table.from_pandas(frame).to_reader(max_chunksize=50),
    "polars": pl.from_pandas,
    "polars with categories": lambda frame: pl.from_pandas(frame).cast({pl.String: pl.Categorical}),
}


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
@pytest.mark.parametrize("kind", KINDS)
def test_any_librarys_table_is_read_like_a_dataframe(load, long, wide, kind, zone):
    long["timestamp"], wide = long["timestamp"].dt.tz_localize(zone), wide.tz_localize(zone)
    for frame in (long, wide.reset_index()):
        assert_frame_equal(load(KINDS[kind](frame)), wide)


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas])
def test_an_id_of_none_is_blank_and_never_a_meter_called_none(load, long, kind):
    long["meter"] = long["meter"].astype(object).where(long.index != 3, None)
    with pytest.raises(InputError, match='no id in "meter"'):
        load(kind(long))
    meters = pd.DataFrame({"meter": ["a", None], "region": [None, "x"]}, dtype=object)
    assert read_meters(kind(meters), ReadOptions()).to_dict("index") == {"a": {"region": ""}}


def test_labels_that_look_like_formulas_read_back_as_they_were(tmp_path):
    labels = ["=1+1", "-5", "@home", "+x", "'=quoted", "'plain", "007"]
    segments = pd.DataFrame({"meter": labels, "=group": labels[::-1]})
    write_table(segments, tmp_path / "segments.csv")
    assert "'=1+1" in (tmp_path / "segments.csv").read_text()
    read = read_meters(tmp_path / "segments.csv", ReadOptions())
    assert read.reset_index().to_dict("list") == segments.to_dict("list")

    summing = pd.DataFrame(-1.0, pd.Index(labels, name="unique_id"), labels)
    write_table(summing.reset_index(), tmp_path / "summing.csv")
    assert_frame_equal(read_matrix(tmp_path / "summing.csv"), summing)
