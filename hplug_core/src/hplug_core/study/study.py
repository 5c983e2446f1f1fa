"""The study, from a TOML file or from Python."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self, TypeAlias, TypeVar

import attrs

from hplug_core.engine.recipe import Method
from hplug_core.errors import InputError, suggestion
from hplug_core.files import read_text
from hplug_core.files.services import names_service
from hplug_core.frames import is_frame, rereadable
from hplug_core.plugins.extensions import extension_classes
from hplug_core.plugins.parameters import construct, parameters_of
from hplug_core.study.kinds import check_kind
from hplug_core.study.overrides import apply_override
from hplug_core.study.tables import (
    DELAY,
    FILE_KEYS,
    Cleaning,
    Data,
    IntervalLevels,
    Issuing,
    Periods,
    Scoring,
    Structure,
)
from hplug_core.urls import is_url, with_database_at, with_query

T = TypeVar("T")


def _table(cls: type[T], name: str, given: Any) -> T:
    """Build and check the table ``[name]`` from a mapping, unless it is built already."""
    if isinstance(given, cls):
        return given
    if not isinstance(given, Mapping):
        raise InputError(f"{name} must be one table, written [{name}].")
    if name in FILE_KEYS:
        given = {key: _as_source(name, key, value) for key, value in given.items()}
    for key in FILE_KEYS.get(name, ()):
        for item in _several(given.get(key)):
            if not (isinstance(item, str | os.PathLike | None) or is_frame(item)):
                raise InputError(f"[{name}] {key} must be a path, a list of paths or a DataFrame.")
    return construct(cls, {key: rereadable(value) for key, value in given.items()}, f"[{name}]")


def _as_source(name: str, key: str, value: Any) -> Any:
    """An input that is written ``{ url = ..., query = ... }``, as the one text that names it."""
    if key not in (*FILE_KEYS[name], "holidays"):
        return value
    if isinstance(value, list | tuple):
        return type(value)(_as_source(name, key, item) for item in value)
    if not (isinstance(value, Mapping) and "url" in value):
        return value
    if set(value) != {"url", "query"} or not (is_url(value["url"]) and type(value["query"]) is str):
        raise InputError(
            f'[{name}] {key} must be {{ url = "sqlite:///site.db", query = "SELECT ..." }}, or '
            'a table such as "sqlite:///site.db#readings".'
        )
    return with_query(value["url"], value["query"])


def _several(given: Any) -> tuple[Any, ...]:
    return tuple(given) if isinstance(given, list | tuple) else (given,)


@attrs.frozen(init=False, eq=False)
class Study:
    """What to forecast and how. Each argument is a table of the study file, as a mapping.

    Files may be DataFrames. A component may be a name, a mapping with ``"use"``, or an instance.
    """

    data: Data
    periods: Periods
    schedule: Issuing | None
    segmentation: tuple[Any, ...]
    hierarchy: Structure
    cleaning: Cleaning
    features: tuple[Any, ...]
    aggregator: Any
    reconciler: Any
    method: Method
    intervals: IntervalLevels
    scores: Scoring
    seed: int
    name: str
    """What messages call the study."""
    extensions: dict[str, dict[str, Any]]
    """The tables that installed extensions own, such as ``ledger``."""

    def __init__(
        self,
        *,
        data: Any,
        periods: Any = None,
        schedule: Any = None,
        segmentation: Any = (),
        hierarchy: Any = None,
        cleaning: Any = None,
        features: Any = (),
        aggregator: Any = None,
        reconciler: Any = None,
        method: Any = None,
        intervals: Any = None,
        scores: Any = None,
        seed: int = 0,
        name: str = "",
        **extensions: Any,
    ) -> None:
        self.__attrs_init__(
            data=_table(Data, "data", data),
            periods=_table(Periods, "periods", {} if periods is None else periods),
            schedule=None if schedule is None else _table(Issuing, "schedule", schedule),
            segmentation=_several(segmentation),
            hierarchy=_table(Structure, "hierarchy", hierarchy or {}),
            cleaning=_table(Cleaning, "cleaning", cleaning or {}),
            features=_several(features),
            aggregator=aggregator,
            reconciler=reconciler,
            method=_table(Method, "method", method or {}),
            intervals=_table(IntervalLevels, "intervals", _with_learner(intervals or {})),
            scores=_table(Scoring, "scores", scores or {}),
            seed=seed,
            name=name,
            # `attrs.evolve` passes them on under the name of the field.
            extensions=_owned_tables(extensions.pop("extensions", {}) | extensions),
        )
        if seed < 0:
            raise InputError(f"seed must be at least 0, not {seed}.")
        if self.schedule and self.periods.delay != DELAY:
            raise InputError(
                "[periods] delay cannot be used with a [schedule]. Say how late the readings are "
                "with [schedule] latency."
            )
        if self.hierarchy.is_given and self.segmentation:
            raise InputError("[[segmentation]] cannot be used with a given [hierarchy] matrix.")

    @classmethod
    def from_file(
        cls, path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None
    ) -> Self:
        """Read a TOML file. `overrides` maps dotted keys, like ``"aggregator.use"``, to values."""
        path = Path(path)
        check_kind(path, "study")
        text = read_text(path)
        try:
            tables = tomllib.loads(text)
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            hint = " Write Windows paths with / or in single quotes." if "\\" in text else ""
            raise InputError(f"{path}: this is not valid TOML: {error}.{hint}") from None
        try:
            for key, value in (overrides or {}).items():
                apply_override(tables, key, value)
            _resolve_paths(tables, path.parent)
            return cls._of({"name": str(path), **tables})
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    @property
    def paths(self) -> list[Path]:
        """The files and globs that the study reads."""
        given = (
            getattr(getattr(self, name), key) for name, keys in FILE_KEYS.items() for key in keys
        )
        items = (item for value in given for item in _several(value))
        holidays = [self.data.holidays] if is_holiday_file(self.data.holidays) else []
        local = (item for item in (*items, *holidays) if not is_url(item))
        return [Path(item) for item in local if isinstance(item, str | os.PathLike)]

    def with_overrides(self, overrides: Mapping[str, Any]) -> Self:
        """A copy with the values of these dotted keys replaced."""
        tables: dict[str, Any] = {}
        for name, value in attrs.asdict(self, recurse=False).items():
            is_table = isinstance(
                value,
                Data | Periods | Issuing | Structure | Cleaning | Method | IntervalLevels | Scoring,
            )
            tables[name] = attrs.asdict(value, recurse=False) if is_table else value
        tables |= tables.pop("extensions")
        for key, value in overrides.items():
            apply_override(tables, key, value)
        return self._of(tables)

    @classmethod
    def _of(cls, tables: dict[str, Any]) -> Self:
        known = parameters_of(cls)
        owned = _owned_tables({name: table for name, table in tables.items() if name not in known})
        study = construct(
            cls, {name: tables[name] for name in tables if name in known}, "the study"
        )
        study.extensions.update(owned)
        return study


StudyLike: TypeAlias = Study | str | os.PathLike[str]


def _owned_tables(given: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Check each table against the class that its extension has for it."""
    if not given:
        return {}
    extensions = extension_classes()
    classes = {name: cls.table for name, cls in extensions.items() if cls.table}
    for name, table in given.items():
        if name not in classes:
            hint = suggestion(name, [*parameters_of(Study), *classes])
            raise InputError(f'the study has no key "{name}". {hint}')
        _table(classes[name], name, table)
    return {name: dict(table) for name, table in given.items()}


def _with_learner(intervals: Any) -> Any:
    """Beside ``use``, the keys that the table does not know are the learner's parameters."""
    if not isinstance(intervals, Mapping) or not isinstance(
        use := intervals.get("use"), str | dict
    ):
        return intervals
    known = attrs.fields_dict(IntervalLevels)
    learner = {"use": use} if isinstance(use, str) else use
    parameters = {key: value for key, value in intervals.items() if key not in known}
    table = {key: value for key, value in intervals.items() if key in known}
    return table | {"use": learner | parameters}


def _resolve_paths(tables: dict[str, Any], folder: Path) -> None:
    def resolve(value: Any) -> Any:
        if isinstance(value, list):
            return [resolve(item) for item in value]
        if isinstance(value, dict) and is_url(value.get("url")):
            return value | {"url": resolve(value["url"])}
        if is_url(value):
            return with_database_at(value, resolve)
        return str(folder / Path(value).expanduser()) if isinstance(value, str) else value

    for name, keys in FILE_KEYS.items():
        if isinstance(table := tables.get(name), dict):
            if names_service(table.get("weather"), folder):
                keys = tuple(key for key in keys if key != "weather")
            table.update({key: resolve(table[key]) for key in keys if key in table})
    # A list of holidays holds dates, which may be written as text.
    if isinstance(data := tables.get("data"), dict) and is_holiday_file(data.get("holidays")):
        data["holidays"] = resolve(data["holidays"])


def is_holiday_file(holidays: Any) -> bool:
    if isinstance(holidays, dict):
        return "url" in holidays
    return isinstance(holidays, str) and not re.fullmatch(r"\d{4}-\d\d-\d\d", holidays)
