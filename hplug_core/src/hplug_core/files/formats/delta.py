"""Delta Lake tables, whose folders keep the Parquet files that their logs have removed.

Deletion vectors, mapped columns and a log that starts at a split or V2 checkpoint are refused.
"""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from itertools import dropwhile
from pathlib import Path, PurePath, PurePosixPath
from typing import Any
from urllib.parse import unquote

import pyarrow.parquet as pq

from hplug_core.errors import InputError
from hplug_core.files.formats.remote import Download, Remote, filesystem, reaching

_LOG = "_delta_log"
_ENTRY = re.compile(r"(\d{20})\.(json|checkpoint\.parquet)")
_CURE = (
    "Export the table as plain Parquet, as Spark does with "
    'spark.read.format("delta").load(TABLE).write.parquet(FOLDER).'
)


def current_files(files: Sequence[Path | Remote], *, is_folder: bool) -> list[Path | Remote]:
    """Leave out the files that lie in a Delta table, and are no part of its latest version."""
    first = files[0]
    if isinstance(first, Download):  # A web server need not list its folders.
        return list(files)

    @cache
    def members(folder: PurePath) -> set[PurePath] | None:
        log = _listed(folder / _LOG, first)
        return {folder / name for name in _replay(log)} if log else None

    paths = [
        file.absolute() if isinstance(file, Path) else PurePosixPath(file.path) for file in files
    ]
    kept, due = [], set[PurePath]()
    for file, path in zip(files, paths, strict=True):
        # Below the table's folder lie its partitions, or one folder with a random name.
        above = list(dropwhile(lambda folder: "=" in folder.name, path.parents))[:2]
        tables = map(members, above if path.suffix == ".parquet" else [])
        table = next((table for table in tables if table is not None), None)
        if table is None or path in table:
            kept.append(file)
        if table and is_folder and not due and not _share_a_partition(paths):
            due = table
    if absent := due.difference(paths):
        raise InputError(f"this Delta table lacks its file {min(absent).name}. Copy it again.")
    if not kept:
        raise InputError("the log of this Delta table has removed all of these files.")
    return kept


def _share_a_partition(paths: Sequence[PurePath]) -> bool:
    """If so, the folder that was named may be only that part of the table."""
    return any(all(part in path.parts for path in paths) for part in paths[0].parts if "=" in part)


def _listed(folder: PurePath, beside: Path | Remote) -> list[Path | Remote]:
    if isinstance(beside, Path):
        return list(Path(folder).glob("*"))
    with reaching(url=beside.place), suppress(FileNotFoundError, PermissionError):
        names = filesystem(beside.place)[0].ls(str(folder), detail=False)
        return [Remote(beside.place, name) for name in names]
    return []


def _replay(log: list[Path | Remote]) -> set[str]:
    """The table's files, by their paths within its folder."""
    added: dict[str, Any] = {}
    mapping = "none"
    try:
        for actions in _versions(log):
            # One version can remove a file and add it again, in either order.
            for action in actions:
                if action.get("remove"):
                    added.pop(unquote(action["remove"]["path"]), None)
            for action in actions:
                if action.get("add"):
                    added[unquote(action["add"]["path"])] = action["add"].get("deletionVector")
                if action.get("metaData"):
                    settings = dict(action["metaData"].get("configuration") or {})
                    mapping = settings.get("delta.columnMapping.mode", "none")
                if action.get("sidecar"):
                    raise InputError(f"this Delta table's log has sidecar files. {_CURE}")
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"the log of this Delta table is damaged. {_CURE}") from None
    if any(added.values()) or mapping != "none" or any(re.match(r"\w+:/|/", n) for n in added):
        raise InputError(
            "this Delta table has deletion vectors, mapped columns or files in other folders, "
            f"which hplug does not follow. {_CURE}"
        )
    return set(added)


def _versions(log: list[Path | Remote]) -> Iterator[list[dict[str, Any]]]:
    """The actions of the last checkpoint, and then those of each later commit."""
    entries = [(match, file) for file in log if (match := _ENTRY.fullmatch(file.name))]
    commits = {int(match[1]): file for match, file in entries if match[2] == "json"}
    checkpoints = {int(match[1]): file for match, file in entries if match[2] != "json"}
    start = max(checkpoints, default=-1)
    later = sorted(version for version in commits if version > start)
    if not entries or later != list(range(start + 1, start + 1 + len(later))):
        raise InputError(f"hplug cannot find every version in this Delta table's log. {_CURE}")
    if checkpoints:
        with checkpoints[start].open("rb") as stream:
            yield pq.ParquetFile(stream).read(["add", "metaData", "sidecar"]).to_pylist()
    for version in later:
        with commits[version].open("rb") as stream:
            yield [json.loads(line) for line in stream if line.strip()]
