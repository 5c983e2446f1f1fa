"""Telling a study, a state, a report and a table apart, to name a file of the wrong kind."""

import os
import re
from pathlib import Path
from typing import Literal, TypeAlias

from hplug_core.errors import InputError
from hplug_core.urls import is_url

Kind: TypeAlias = Literal["study", "state", "page", "table"]

_NAMES: dict[Kind, str] = {
    "study": "a study file",
    "state": "a forecaster's state",
    "page": "a web page",
    "table": "a table of data",
}
_CURES: dict[Kind, str] = {
    "study": "Run it with `hplug backtest`, or make a state of it with `hplug fit`.",
    "state": "It goes to `hplug update`, `forecast`, `status` and `report`.",
    "page": "Open it in a browser.",
    "table": "If it is load, `hplug init` writes a study of it, and `hplug fit` then a state.",
}
_SUFFIXES: dict[str, Kind] = {".toml": "study", ".hplug": "state", ".html": "page"}
_TABLES = re.compile(r"\.(csv|tsv|txt|parquet|pq|xls[xmb]?|ods|xml|zip|gz|bz2|xz|zst|lz4)", re.I)
_STUDY = re.compile(rb"^[ \t]*(\[ *data *\] *(#|\r?$)|data *[.=] *(load|\{))", re.MULTILINE)
_BINARY = re.compile(rb"[\x01-\x08]")
_ROWS = re.compile(rb"(?:^[^\n=]*\d[^\n=]*[,;\t|][^\n=]*\n){2}", re.MULTILINE)


def kind_of(path: str | os.PathLike[str]) -> Kind | None:
    """By its first bytes, or else by its name. None if neither tells."""
    if is_url(path):
        return "table"
    path = Path(path)
    start = b""
    try:
        if path.is_file():
            with path.open("rb") as file:
                start = file.read(2**16)
        elif path.is_dir():
            return "table" if next(path.rglob("*.parquet"), None) else None
        elif any(mark in str(path) for mark in "*?"):
            return "table"
    except (OSError, ValueError):
        return None
    text = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")  # As ASCII, from any Unicode.
    if start.startswith(b"PK") and b"state.json" in start[:64]:
        return "state"
    if start.startswith(b"PAR1"):
        return "table"
    if _STUDY.search(text):
        return "study"
    if text.lower().startswith(b"<!doctype html"):
        return "page"
    if _TABLES.fullmatch(path.suffix):
        return "table"
    has_rows = not _BINARY.search(text) and _ROWS.search(text)
    return _SUFFIXES.get(path.suffix.lower(), "table" if has_rows else None)


def check_kind(path: str | os.PathLike[str], wanted: Kind) -> None:
    """Refuse a file that is plainly of another kind."""
    if os.path.exists(path) and (kind := kind_of(path)) and kind != wanted:  # noqa: PTH110
        raise InputError(f"{path} is {_NAMES[kind]}, not {_NAMES[wanted]}. {_CURES[kind]}")
