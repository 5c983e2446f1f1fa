"""The checks of a `Reader`. Those that read need a sample file, which only its author has."""

import io
from functools import cached_property
from typing import Any, ClassVar
from unittest import SkipTest

import numpy as np
import pandas as pd

from hplug_core.errors import InputError
from hplug_core.files.formats.offered import START_BYTES
from hplug_core.frames import as_pandas, is_frame
from hplug_core.plugins.component import Component
from hplug_core.testing.checks.probe import ConformanceError
from hplug_core.testing.checks.suite import Checks, during

OTHER_FILES = {
    "an empty file": b"",
    "a long CSV table": b"unique_id,ds,y\nA,2024-01-01 00:00,1.5\nA,2024-01-01 00:30,2\n",
    "a wide table in Latin-1": "Date;Île;Arrière\n01/01/2024 00:00;1,5;2\n".encode("latin-1"),
    "a table in UTF-16": "ds\tA\n2024-01-01\t1\n".encode("utf-16"),
    "a table of bare numbers": b"100,200,300\n101,201,301\n",
    "a Parquet file": b"PAR1\x15\x04\x15\x80\x01\x15\xb2\x01L\x15\x10\x15\x00\x12\x00\x00",
    "an Excel workbook": b"PK\x03\x04\x14\x00\x06\x00\x08\x00\xff\xfe[Content_Types].xml",
    "some other XML": b'<?xml version="1.0"?>\n<notes><note>Call back</note></notes>\n',
    "some other JSON": b'{"notes": ["Call back"]}\n',
    "random bytes": np.random.default_rng(0).bytes(START_BYTES),
}


class ReaderSuite(Checks):
    """Checks a reader on files of other kinds, and on a sample both whole and damaged."""

    checks: ClassVar = {
        "other-files": None,
        "shapes": None,
        "repeatable": "shapes",
        "faulty-files": "shapes",
    }

    def __init__(self, component: Component[Any], sample: bytes | None = None) -> None:
        super().__init__(component)
        self._given = sample

    def other_files(self) -> None:
        for name, start in OTHER_FILES.items():
            with during(name):
                if self.probe.call("recognizes", start):
                    raise ConformanceError(
                        "recognizes() claimed it. Every file is offered, so look for something "
                        "that only this format has."
                    )

    def shapes(self) -> None:
        if not self.probe.call("recognizes", self._sample[:START_BYTES]):
            raise ConformanceError(
                f"recognizes() refused the sample's first {START_BYTES:,} bytes. Decide from those "
                "alone, and give the sample unpacked."
            )
        if self._read(self._sample).empty:
            raise ConformanceError("read() gave an empty table. Give a sample with readings.")

    def repeatable(self) -> None:
        if not self._read(self._sample).equals(self._read(self._sample)):
            raise ConformanceError(
                "the same file gave another table a second time. Keep nothing on self or the class."
            )

    def faulty_files(self) -> None:
        """A faulty file may be read or refused, but must not look like the plugin's fault."""
        sample, size = self._sample, len(self._sample)
        cuts = sorted({size * part // 7 for part in range(1, 7)} | {size - 2})
        files = {f"the sample cut after {cut:,} bytes": sample[:cut] for cut in cuts}
        for cut in cuts:
            files[f"stray bytes at {cut:,} in the sample"] = sample[:cut] + b"?\xff" + sample[cut:]
        for name, content in files.items():
            with during(name):
                try:
                    if self.probe.call("recognizes", content[:START_BYTES]):
                        self._read(content)
                except ConformanceError as error:
                    if not isinstance(error.__cause__, InputError):
                        raise ConformanceError(
                            f"{error} Raise hplug_core.InputError, and say what is wrong."
                        ) from error.__cause__

    @cached_property
    def _sample(self) -> bytes:
        if self._given is None:
            raise SkipTest("it needs a file in its format: give --sample FILE")
        return self._given

    def _read(self, content: bytes) -> pd.DataFrame:
        table = self.probe.call("read", io.BytesIO(content))
        if not is_frame(table):
            raise ConformanceError(f"read() returned {type(table).__name__}. Return a DataFrame.")
        offset = getattr(table, "attrs", {}).get("utc_offset")
        if not isinstance(offset, int | np.integer | None):
            raise ConformanceError(f"read() set utc_offset to {offset!r}. Give whole seconds.")
        return pd.DataFrame(as_pandas(table))
