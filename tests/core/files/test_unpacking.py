"""The limit on what a compressed file unpacks to, made small here."""

import bz2
import gzip
import io
import lzma
import zipfile

import pyarrow as pa
import pytest
from pandas.testing import assert_frame_equal

from hplug_core import InputError
from hplug_core.files.formats import streams


def zipped(data):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("load.csv", data)
    return packed.getvalue()


@pytest.mark.parametrize(
    "pack",
    [
        gzip.compress,
        bz2.compress,
        lzma.compress,
        lambda data: pa.compress(data, "zstd", asbytes=True),
        zipped,
        lambda data: zipped(gzip.compress(data)),
    ],
)
def test_only_a_file_that_unpacks_out_of_all_proportion_is_refused(load, wide, monkeypatch, pack):
    monkeypatch.setattr(streams, "ANY_RATIO_BYTES", 1000)
    assert_frame_equal(load(pack(wide.to_csv().encode())), wide)
    with pytest.raises(InputError, match=r"over 100 times its own size.*unpack it first"):
        load(pack(b"time,A\n" + b"2024-01-01 00:00,1\n" * 50_000))
