"""From what the user names (files, patterns or DataFrames) to tables."""

import copy
import glob
import os
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from itertools import takewhile
from pathlib import Path
from typing import Any, Self, TypeAlias, cast
from urllib.parse import unquote

import pandas as pd

from hplug_core.errors import InputError
from hplug_core.files.cells.identifiers import clean
from hplug_core.files.formats.delimited import DelimitedTable
from hplug_core.files.formats.delta import current_files
from hplug_core.files.formats.encoding import check_file
from hplug_core.files.formats.excel import read_workbook
from hplug_core.files.formats.frames import from_frame
from hplug_core.files.formats.melted import with_dates_down
from hplug_core.files.formats.offered import Fetched, OfferedTable, fetch_offered, read_offered
from hplug_core.files.formats.parquet import ParquetTable
from hplug_core.files.formats.remote import Remote, find
from hplug_core.files.formats.streams import File, files_in
from hplug_core.files.formats.table import Table
from hplug_core.files.headings import means_meter, means_time
from hplug_core.files.job import Job, about
from hplug_core.files.options import ReadOptions
from hplug_core.frames import Frame, as_arrow, is_frame
from hplug_core.runtime.notices import muted
from hplug_core.urls import is_url, shown, with_variables

Source: TypeAlias = str | Path | Frame | Sequence[str | Path | Frame]
"""A file, a glob pattern, a URL of either, a DataFrame, or a list of those."""


class SourceTables:
    """The tables of a source. Each is opened when its turn comes, and can be opened again."""

    def __init__(
        self, source: Source, role: str, options: ReadOptions, load_zone: str | None = None
    ) -> None:
        given: list[Any] = list(source) if isinstance(source, list | tuple) else [source]
        are_valid = all(isinstance(item, str | os.PathLike) or is_frame(item) for item in given)
        if not given or not are_valid:
            raise InputError(f"{role}: give a file, a pattern, a DataFrame or a list of them.")
        name = f"the {role} table" if is_frame(given[0]) else shown(str(given[0]))
        more = f" and {len(given) - 1:,} more" if len(given) > 1 else ""
        self.job = Job(name + more, role, options, load_zone)
        self.unmatched = set(options.drop)
        """The names in `drop` that no table has had so far."""
        self._parts: list[File | Fetched | Frame] = []
        for item in given:
            if is_frame(item):  # A stream can be read only once.
                self._parts.append(item if isinstance(item, pd.DataFrame) else as_arrow(item))
            else:
                self._parts += _expand(str(item))
        self._partitions = _partition_keys(self.files)

    @property
    def files(self) -> list[File]:
        return [part for part in self._parts if isinstance(part, File)]

    def only(self, number: int, job: Job) -> Self:
        """One of the files, for another process to read as a part of this source."""
        single = copy.copy(self)
        single.job = job
        single.unmatched = set(self.unmatched)
        single._parts = [cast(File, self._parts[number]).absolute()]
        return single

    def __len__(self) -> int:
        return len(self._parts)

    def __iter__(self) -> Iterator[Table]:
        without_load = 0
        for part in self._parts:
            name = part.name if isinstance(part, File | Fetched) else f"the {self.job.role} table"
            with about(name):
                table = (
                    self._open(part) if isinstance(part, File | Fetched) else from_frame(name, part)
                )
                _apply_options(table, self.job.options, self.job.role)
                self.unmatched -= {name for name in self.unmatched if table.find_all(name)}
                if self.job.role == "load" and isinstance(table, OfferedTable):
                    if lack := table.choose_load():
                        without_load += 1
                        if without_load == len(self):
                            raise InputError(f"it holds {lack}")
                        self.job.note("files with no load", f"left out {name}, which holds {lack}")
                        continue
                    table.choose_ids(partial(self._ids_clash, table))
                if self.job.role == "load":
                    table = with_dates_down(table)
            yield table

    def _ids_clash(self, table: OfferedTable) -> bool:
        """Whether a short id stands for several meters, in any of the source's files."""
        pairs = table.id_pairs() | (self._id_pairs if len(self) > 1 else set())
        return len(dict(pairs)) < len(pairs)

    @cached_property
    def _id_pairs(self) -> set[tuple[str, str]]:
        pairs = set()
        quiet = Job(self.job.name, self.job.role, self.job.options)
        for file in self.files:
            with about(file.name), muted():
                if table := read_offered(file, quiet):
                    pairs |= table.id_pairs()
        return pairs

    def _open(self, file: File | Fetched) -> Table:
        if isinstance(file, Fetched):
            return OfferedTable(file.name, file.frame, file.origin, self.job)
        table: Table
        start = file.start(4)
        if offered := read_offered(file, self.job):
            table = offered
        elif start == b"PAR1":
            folders = {
                key: label for key, label in _folders(file).items() if key in self._partitions
            }
            table = ParquetTable(file, folders, self.job)
        elif start in (b"PK\3\4", b"\xd0\xcf\x11\xe0"):
            table = read_workbook(file, self.job)
        else:
            table = DelimitedTable(file, self.job)
        table.stem = file.stem
        return table


def _apply_options(table: Table, options: ReadOptions, role: str) -> None:
    names = list(table.columns)
    for old, _, new in (renaming.rpartition("=") for renaming in options.rename):
        if (position := table.find(old)) is not None:
            names[position] = clean(new)
    table.columns = tuple(names)
    if role == "load":
        table.dropped = frozenset(i for name in options.drop for i in table.find_all(name))


def expand_variables(source: str) -> str:
    """A path or a URL, with the environment's value in place of each ``${NAME}``."""
    try:
        return with_variables(source)
    except KeyError as error:
        name = error.args[0]
        raise InputError(f"the environment has no variable {name}. Set it first.") from None


def _expand(pattern: str) -> Sequence[File | Fetched]:
    with about(shown(pattern)):
        pattern = expand_variables(pattern) if is_url(pattern) else pattern
        if is_url(pattern) and (fetched := fetch_offered(pattern)):
            return [fetched]
        paths = _remote(pattern) if is_url(pattern) else _local(pattern)
    files = []
    for path in paths:
        with about(str(path)):
            files += files_in(path)
    return files


def _local(pattern: str) -> Sequence[Path | Remote]:
    paths = [Path(os.path.expanduser(pattern))]  # noqa: PTH111 (Path's raises on a bad user)
    if not os.path.exists(paths[0]) and any(mark in pattern for mark in "*?["):  # noqa: PTH110
        return current_files(_matches(paths[0]), is_folder=False)
    if paths[0].is_dir() and (dataset := _dataset(paths[0])):
        return current_files(dataset, is_folder=True)
    check_file(paths[0])
    return paths


def _remote(url: str) -> Sequence[Path | Remote]:
    paths, is_folder = find(url)
    if is_folder and not all(File(path).start(4) == b"PAR1" for path in paths):
        raise InputError("this is a folder. Name a file, or several with a pattern such as *.csv.")
    is_named = not is_folder and not any(mark in url for mark in "*?[")
    return paths if is_named else current_files(paths, is_folder=is_folder)


def _matches(pattern: Path) -> list[Path]:
    """Folders that exist are taken literally, since one can be called "data [2024]"."""
    root = next((folder for folder in pattern.parents if folder.is_dir()), Path())
    names = glob.glob(str(pattern.relative_to(root)), root_dir=root, recursive=True)  # noqa: PTH207
    paths = [root / name for name in sorted(names)]
    # Excel keeps a lock file beside a workbook that is open.
    paths = [path for path in paths if path.is_file() and not path.name.startswith("~$")]
    if not paths:
        raise InputError("no file matches this pattern.")
    return paths


def _dataset(folder: Path) -> list[Path]:
    """The files below a folder, if they are all Parquet but for its writer's own marks."""
    paths = [
        path
        for path in sorted(folder.rglob("*"))
        if not any(part[0] in "._" for part in path.relative_to(folder).parts)
        if path.is_file() and path.name.lower() not in ("desktop.ini", "thumbs.db")
    ]
    return paths if all(File(path).start(4) == b"PAR1" for path in paths) else []


def _folders(file: File) -> dict[str, str]:
    """The columns that Hive's partitioning keeps in the names of folders, as ``meter=A``."""
    names = takewhile(lambda name: "=" in name[1:], reversed(Path(file.name).parent.parts))
    pairs = (map(unquote, name.split("=", 1)) for name in reversed(list(names)))
    return {key: "" if value == "__HIVE_DEFAULT_PARTITION__" else value for key, value in pairs}


def _partition_keys(files: list[File]) -> set[str]:
    """A folder such as "run=3" that holds all the files is only where they happen to lie."""
    folders = [_folders(file) for file in files]
    return {
        key
        for key in {key for each in folders for key in each}
        if means_meter(key) or means_time(key) or len({each.get(key) for each in folders}) > 1
    }
