"""Changing one key of a study, as ``--set aggregator.use=boa`` does."""

import tomllib
from collections.abc import Iterable, Mapping
from typing import Any

from hplug_core.errors import InputError

_LISTS = ("features", "segmentation")
_COMPONENTS = (*_LISTS, "aggregator", "reconciler")


def parse_value(text: str) -> Any:
    """Read a TOML value; anything else is text, so that names need no quotes."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text.strip()


def parse_overrides(settings: Iterable[str]) -> dict[str, Any]:
    """Turn the ``KEY=VALUE`` texts of ``--set`` into overrides for `Study.from_file`."""
    overrides = {}
    for setting in settings:
        key, equals, text = setting.partition("=")
        if not equals or not key.strip():
            raise InputError(f'"{setting}" must have the form KEY=VALUE, as in aggregator.use=boa.')
        overrides[key.strip()] = parse_value(text)
    return overrides


def apply_override(tables: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key, copying each table on its path.

    In a list of components, a part of the key is a position from 0 or a component's name, and may
    be left out if the list has one at most. A new ``use`` drops the old component's parameters.
    """
    name, *rest = key.split(".")
    current = tables.get(name)
    if rest and name in _LISTS:
        items = _as_list(current)
        position, rest = _position(items, name, rest, key)
        if position == len(items):
            items.append({})
        items[position] = _set(items[position], rest, value, key, component=True)
        tables[name] = items
    else:
        tables[name] = _set(current, rest, value, key, component=name in _COMPONENTS)


def _as_list(components: Any) -> list[Any]:
    if isinstance(components, list | tuple):
        return list(components)
    return [components] if components else []


def _position(items: list[Any], name: str, rest: list[str], key: str) -> tuple[int, list[str]]:
    """Which of the components the key means, and the parts of the key within that one."""
    uses = [item.get("use") if isinstance(item, Mapping) else item for item in items]
    if rest[0].isdecimal():
        if int(rest[0]) > len(items):
            raise InputError(f'"{key}" is past the last [[{name}]]; they count from 0.')
        return int(rest[0]), rest[1:]
    if uses.count(rest[0]) == 1 and len(rest) > 1:
        return uses.index(rest[0]), rest[1:]
    if len(items) > 1:
        raise InputError(
            f'"{key}" could mean any of {len(items)} [[{name}]] tables. '
            f'Add a position from 0, as in "{name}.0.{rest[-1]}".'
        )
    return 0, rest


def _set(table: Any, path: list[str], value: Any, key: str, component: bool = False) -> Any:
    """A copy of the table with the value at this path. `key` is the whole key, for messages."""
    if not path:
        return value
    if component and isinstance(table, str):
        table = {"use": table}
    if (
        component
        and path == ["use"]
        and not (isinstance(table, Mapping) and table.get("use") == value)
    ):
        return {"use": value}
    if not isinstance(table, Mapping | None):
        raise InputError(f'"{key}" cannot be set, because it is not a key of a table.')
    table = dict(table or {})
    return table | {path[0]: _set(table.get(path[0]), path[1:], value, key)}
