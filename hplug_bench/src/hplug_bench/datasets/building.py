"""From a data set's name to a folder that hplug can run on."""

import filecmp
import functools
import hashlib
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path
from types import MappingProxyType

from hplug_bench.datasets.cambridge import CAMBRIDGE
from hplug_bench.datasets.competitions import BIGDEAL, FEV_GFC12, FEV_GFC14, GEFCOM2012
from hplug_bench.datasets.downloads import Originals, PathLike, cache_folder
from hplug_bench.datasets.eia import EIA_WEST
from hplug_bench.datasets.isone import ISONE
from hplug_bench.datasets.tables import DataSet
from hplug_core import InputError, WriteError, replacing_files, suggestion

DATA_SETS: Mapping[str, DataSet] = MappingProxyType(
    {
        data.name: data
        for data in (BIGDEAL, CAMBRIDGE, EIA_WEST, FEV_GFC12, FEV_GFC14, GEFCOM2012, ISONE)
    }
)
"""The public data sets, by name."""

_HERE = Path(__file__).parent


def build_data(
    name: str, out: PathLike, *, mirror: PathLike | None = None, force: bool = False
) -> Path:
    """Write a set of `DATA_SETS` to the folder `out`, and return that folder.

    It gets ``load.parquet``, ``meters.csv``, any weather and forecasts, ``CREDIT.txt``, and a
    ``study.toml`` that issues at 09:00 for the next day. `mirror` (or ``HPLUG_MIRROR``) is a
    folder of files called by their SHA-256, which is tried before any download. A file in `out`
    that differs from the set's is replaced only with `force`.
    """
    out = Path(out)
    files = sorted(cached_data(name, mirror=mirror).iterdir())
    with replacing_files(out) as draft:
        for file in files:
            old = out / file.name
            if not force and old.exists() and not filecmp.cmp(file, old, shallow=False):
                raise InputError(
                    f"{old} exists, and differs from {name}'s. Choose another folder, or pass "
                    "--force to replace it."
                )
            shutil.copyfile(file, draft / file.name)
    return out


def cached_data(name: str, *, mirror: PathLike | None = None) -> Path:
    """As `build_data`, but made once and kept under `cache_folder`. Do not change its files."""
    if name not in DATA_SETS:
        raise InputError(f'There is no data set "{name}". {suggestion(name, DATA_SETS)}')
    originals = Originals.open(mirror)
    folder = cache_folder() / "data" / _edition() / name
    if folder.is_dir():
        return folder
    data = DATA_SETS[name]
    tables = data._make(originals)
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            draft = Path(scratch) / name
            shutil.copytree(_HERE / "studies" / name, draft)
            for file, table in tables.items():
                if file.endswith(".csv"):
                    table.to_csv(draft / file, index=False, lineterminator="\n")
                else:
                    table.to_parquet(draft / file)
            (draft / "CREDIT.txt").write_text(credit_text(data), encoding="utf-8")
            draft.rename(folder)
    except OSError as error:
        if not folder.is_dir():  # If it is, another process has just built the same.
            raise WriteError(
                f"The cache {folder} cannot be written: {error.strerror}. Name another folder "
                "with HPLUG_CACHE."
            ) from error
    return folder


def credit_text(data: DataSet) -> str:
    return (
        f"{data.name}: {data.summary}.\nPublisher: {data.publisher}.\n"
        f"Credit: {data.credit}.\nTerms: {data.terms}.\n"
    )


@functools.cache
def _edition() -> str:
    """A digest of what makes the sets, so that an upgrade never reads an older build."""
    digest = hashlib.sha256()
    for path in sorted(_HERE.rglob("*")):
        if path.suffix in (".py", ".csv", ".toml"):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:12]
