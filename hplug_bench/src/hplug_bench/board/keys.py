"""Digests of all that a cached result depends on. None stands for what cannot be digested."""

import glob
import hashlib
import pickle
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path

import attrs
import joblib
import pandas as pd

from hplug_core import Study

LIBRARIES = (
    *("numpy", "scipy", "pandas", "holidays"),
    *("numba", "scikit-learn", "lightgbm", "statsmodels"),
)
"""Those that the numbers depend on. Installing anything else leaves the caches good."""


@cache
def library_versions() -> dict[str, str]:
    versions = {}
    for name in LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def key_of(*parts: object) -> str | None:
    """A digest of the parts and the libraries' versions, unless a part is None or has no pickle."""
    if any(part is None for part in parts):
        return None
    try:
        return str(joblib.hash((parts, library_versions()), hash_name="sha1"))
    except (pickle.PicklingError, TypeError):
        return None


def table_digest(table: pd.DataFrame) -> str:
    """By value, since equal tables may be laid out, and so pickled, differently."""
    rows = pd.util.hash_pandas_object(table).to_numpy().tobytes()
    kinds = repr((table.dtypes.astype(str).to_dict(), table.index.names, str(table.index.dtype)))
    return hashlib.sha256(rows + kinds.encode()).hexdigest()


def study_digest(study: Study) -> str | None:
    """Of what the study says, with its data's tables by value. `files_digest` has the files."""
    tables = attrs.asdict(study, recurse=False)
    tables["data"] = {
        key: table_digest(source) if isinstance(source, pd.DataFrame) else source
        for key, source in attrs.asdict(study.data, recurse=False).items()
    }
    return key_of(tables)


def files_digest(study: Study) -> str | None:
    """Of the content of the study's files. None if one is absent, or is behind a URL."""
    for source in attrs.astuple(study.data, recurse=False):
        if isinstance(source, str | list | tuple) and "://" in str(source):
            return None
    digest = hashlib.sha256()
    for pattern in study.paths:
        if not (files := _files_at(pattern)):
            return None
        for file in files:
            with file.open("rb") as content:
                digest.update(hashlib.file_digest(content, "sha256").digest())
    return digest.hexdigest()


def _files_at(pattern: Path) -> list[Path]:
    # Path.glob takes no absolute pattern.
    matches = [pattern] if pattern.exists() else map(Path, glob.glob(str(pattern), recursive=True))  # noqa: PTH207
    paths = (path for match in matches for path in (match, *match.rglob("*")))
    return sorted(path for path in paths if path.is_file())
