"""Writing a study as TOML, with comments. Users' text stays text in both."""

import datetime as dt
import json
import os
import re
import textwrap
from collections.abc import Mapping
from typing import Any

from hplug_core.errors import InputError
from hplug_core.study.tables import FILE_KEYS
from hplug_core.urls import has_secret, is_url, shown, split_table

_UNWRITABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")


def as_toml(tables: Mapping[str, Any], comments: Mapping[str, str]) -> str:
    """`comments` go above a table, by its name, or above a key, as ``table.key``."""
    blocks = []
    # In TOML, a key that belongs to no table must come before the first table.
    for name, value in sorted(tables.items(), key=lambda item: bool(_tables_of(item[1]))):
        lines = _comment(comments.get(name, ""))
        for table in _tables_of(value):
            lines.append(f"[{name}]" if table is value else f"[[{name}]]")
            for key, item in table.items():
                lines += [*_comment(comments.get(f"{name}.{key}", "")), _pair(key, item)]
            lines.append("")
        blocks.append("\n".join(lines if _tables_of(value) else [*lines, _pair(name, value), ""]))
    loose = [text for name, text in comments.items() if name.split(".")[0] not in tables]
    return "\n".join([*blocks, *("\n".join([*_comment(text), ""]) for text in loose)])


def without_secret_urls(tables: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, str]]:
    """The tables with a variable for each URL that holds a secret, and comments to say so."""
    variables: dict[str, str] = {}
    comments: dict[str, str] = {}

    def hidden(value: Any, place: str) -> Any:
        if isinstance(value, Mapping):
            return {key: hidden(item, place) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [hidden(item, place) for item in value]
        if not is_url(value):
            return value
        address, table = split_table(value)
        if not has_secret(address):
            return value
        number = f"_{len(variables) + 1}" if variables else ""
        name = variables.setdefault(address, f"HPLUG_URL{number}")
        comments[place] = (
            f"{comments.get(place, '')} Set the environment's variable {name} to {shown(address)}, "
            "whose secrets the study does not hold."
        ).lstrip()
        return f"${{{name}}}{table}"

    result = dict(tables)
    for name in sorted(FILE_KEYS.keys() & tables.keys()):
        result[name] = {key: hidden(value, f"{name}.{key}") for key, value in tables[name].items()}
    return result, comments


def _tables_of(value: Any) -> list[Mapping[str, Any]]:
    items = list(value) if isinstance(value, list | tuple) else [value]
    return items if all(isinstance(item, Mapping) for item in items) else []


def _comment(text: str) -> list[str]:
    safe = _UNWRITABLE.sub(lambda match: ascii(match[0])[1:-1], text)
    return [f"# {line}" for line in textwrap.wrap(safe, 96, break_on_hyphens=False)]


def _pair(key: str, value: Any) -> str:
    return f"{key if re.fullmatch('[A-Za-z0-9_-]+', key) else _value(key)} = {_value(value)}"


def _value(value: Any) -> str:
    if isinstance(value, str | os.PathLike):
        text = json.dumps(os.fspath(value), ensure_ascii=False).replace("\x7f", r"\u007f")
        if re.search(r"[\ud800-\udfff]", text):
            raise InputError(f"{text!a} is not Unicode, so no study file can name it. Rename it.")
        return text
    if isinstance(value, bool | int | float):
        return str(value).lower()
    if isinstance(value, dt.date | dt.time):
        return value.isoformat()
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_pair(key, item) for key, item in value.items())} }}"
    raise InputError(
        f"A study file cannot hold a {type(value).__name__}. Save tables to files and give their "
        "paths, and give components by name."
    )
