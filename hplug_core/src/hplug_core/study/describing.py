"""A study as plain data, from which it can be built again."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs

from hplug_core.files.services import names_service
from hplug_core.frames import is_frame
from hplug_core.plugins.component import Kind
from hplug_core.plugins.registry import Registry
from hplug_core.study.study import Study
from hplug_core.study.tables import FILE_KEYS
from hplug_core.urls import is_url, shown

IN_MEMORY = "<DataFrame>"
_COMPONENTS: dict[str, Kind] = {
    "segmentation": "segmenter",
    "features": "features",
    "aggregator": "aggregator",
    "reconciler": "reconciler",
    "intervals.use": "distribution",
    "scores.metrics": "metric",
}


def describe_study(study: Study, registry: Registry | None) -> dict[str, Any]:
    """Only the keys that differ from their defaults, so that a later default can take effect.

    Files are named by their whole paths, and URLs without their secrets.
    """
    registry = registry or Registry()
    tables: dict[str, Any] = dict(study.extensions)
    for name, value in attrs.asdict(study, recurse=False).items():
        if name in _COMPONENTS:
            tables[name] = _component(_COMPONENTS[name], value, registry)
        elif attrs.has(type(value)):
            tables[name] = {
                key: _value(name, key, given, registry) for key, given in _given(value).items()
            }
    tables = {name: table for name, table in tables.items() if table} | {"seed": study.seed}
    return dict(json.loads(json.dumps(shown(tables), default=_plain)))


def _given(table: Any) -> dict[str, Any]:
    values = {}
    for field in attrs.fields(type(table)):
        value = getattr(table, field.name)
        is_plain = isinstance(value, str | int | float | tuple | None)
        if not (is_plain and value == field.default):
            values[field.name] = value
    return values


def _value(name: str, key: str, value: Any, registry: Registry) -> Any:
    if kind := _COMPONENTS.get(f"{name}.{key}"):
        return _component(kind, value, registry)
    if key == "weather" and names_service(value):
        return value
    return _source(value) if key in FILE_KEYS.get(name, ()) else value


def _source(source: Any) -> Any:
    if isinstance(source, list | tuple):
        return [_source(item) for item in source]
    is_path = isinstance(source, str | os.PathLike) and not is_url(source)
    return str(Path(source).absolute()) if is_path and source != IN_MEMORY else source


def _component(kind: Kind, spec: Any, registry: Registry) -> Any:
    if isinstance(spec, list | tuple):
        return [_component(kind, item, registry) for item in spec]
    if spec is None or isinstance(spec, str):
        return spec
    if isinstance(spec, Mapping) and isinstance(spec.get("use"), type):
        return {**spec, "use": registry.entry_of(kind, spec["use"]).name}
    if isinstance(spec, Mapping):
        return spec
    return registry.build(kind, spec).table


def _plain(value: Any) -> Any:
    if is_frame(value):
        return IN_MEMORY
    return value.tolist() if hasattr(value, "tolist") else str(value)
