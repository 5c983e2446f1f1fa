"""Checking keys and values against a class's signature, for study tables and components alike."""

import datetime as dt
import inspect
import json
import math
import numbers
import types
import typing
from collections import abc
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args, get_origin

import attrs
import cattrs

from hplug_core.errors import InputError, suggestion
from hplug_core.urls import shown

T = TypeVar("T")
REQUIRED = inspect.Parameter.empty
_MADE_BY_FACTORY = ("NOTHING", "<factory>")
"""How attrs and dataclasses show, in a signature, a default that a function makes."""


@attrs.frozen
class Parameter:
    """The type and the default of one of a class's keyword arguments."""

    hint: Any
    default: Any

    @property
    def is_number(self) -> bool:
        options = set(_options(self.hint)) - {types.NoneType}
        return options <= {int, float}


def parameters_of(cls: type) -> abc.Mapping[str, Parameter]:
    """The keyword arguments of a class. One with no annotation is typed by its default."""
    return _read_parameters(cls)


@lru_cache(256)
def _read_parameters(cls: type) -> dict[str, Parameter]:
    try:
        hints = typing.get_type_hints(inspect.getattr_static(cls, "__init__"))
        if attrs.has(cls) and not hasattr(cls, "__attrs_init__"):
            hints |= typing.get_type_hints(cls)  # The fields' types, not their converters'.
    except (NameError, TypeError):
        hints = {}
    parameters = {}
    for name, argument in inspect.signature(cls).parameters.items():
        if argument.kind not in (argument.VAR_KEYWORD, argument.VAR_POSITIONAL):
            guess = float if type(argument.default) in (int, float) else Any
            default = None if repr(argument.default) in _MADE_BY_FACTORY else argument.default
            parameters[name] = Parameter(hints.get(name, guess), default)
    return parameters


def construct(cls: type[T], given: abc.Mapping[str, Any], where: str) -> T:
    """Call `cls` with these keys, or say which is unknown, missing or of the wrong type."""
    known = parameters_of(cls)
    values = {}
    for key, value in given.items():
        if key not in known:
            raise InputError(f'{where} has no key "{key}". {suggestion(str(key), known)}')
        try:
            values[key] = _converter.structure(value, known[key].hint)
        except (TypeError, ValueError):
            expected = _describe(known[key].hint)
            raise InputError(f"{where} {key} must be {expected}, not {_show(value)}.") from None
    for key, parameter in known.items():
        if parameter.default is REQUIRED and key not in given:
            raise InputError(f'{where} needs the key "{key}".')
    try:
        return cls(**values)
    except (TypeError, ValueError) as error:
        message = str(error.args[0] if error.args else error)
        raise InputError(message if message.startswith("[") else f"{where} {message}") from None


def _show(value: object) -> str:
    return json.dumps(shown(value), default=str, ensure_ascii=False)[:80]


def _origin(hint: Any) -> Any:
    return get_origin(hint) or hint


def _options(hint: Any) -> tuple[Any, ...]:
    return get_args(hint) if _is_union(hint) else (hint,)


def _is_union(hint: Any) -> bool:
    return get_origin(hint) in (typing.Union, types.UnionType)


def _is_list(hint: Any) -> bool:
    return _origin(hint) in (tuple, list, abc.Sequence)


def _describe(hint: Any) -> str:
    if _is_union(hint):
        words = (_describe(option) for option in get_args(hint) if option is not types.NoneType)
        return " or ".join(dict.fromkeys(words))
    if get_origin(hint) is Literal:
        return " or ".join(map(_show, get_args(hint)))
    if _is_list(hint):
        items = get_args(hint)
        size = f" of {len(items)}" if len(items) > 1 and items[1] is not ... else ""
        return f"a list{size}, each {_describe(items[0])}" if items else "a list"
    names = {bool: "true or false", int: "a whole number", float: "a number", str: "text in quotes"}
    names |= {dt.date: "a date such as 2024-01-31", dt.time: "a time", Path: "text"}
    return names.get(hint, "a table")


def _structure_plain(value: Any, hint: Any) -> Any:
    """Unlike cattrs's own hooks, never turn "no" into True or 2.5 into 2."""
    if hint is dt.date and isinstance(value, str):
        return dt.date.fromisoformat(value)
    if hint is dt.date and isinstance(value, dt.datetime):
        if value.time() != dt.time():
            raise ValueError(value)
        return value.date()
    if hint in (int, float):
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise TypeError(value)
        if not math.isfinite(value) or (hint is int and value != math.floor(value)):
            raise ValueError(value)
        return int(value) if isinstance(value, numbers.Integral) else hint(value)
    if not isinstance(value, hint):
        raise TypeError(value)
    return value


def _structure_literal(value: Any, hint: Any) -> Any:
    """cattrs's own hook raises an error that is neither a TypeError nor a ValueError."""
    if not any(isinstance(value, type(option)) and value == option for option in get_args(hint)):
        raise ValueError(value)
    return value


def _structure_union(value: Any, hint: Any) -> Any:
    for option in get_args(hint):
        try:
            return _converter.structure(value, option)
        except (TypeError, ValueError):
            continue
    raise TypeError(value)


def _structure_list(value: Any, hint: Any) -> Any:
    """A lone value stands for a list of one."""
    lone = isinstance(value, str | abc.Mapping) or not isinstance(value, abc.Iterable)
    items, hints = [value] if lone else list(value), get_args(hint) or (Any,)
    if len(hints) == 1 or hints[1] is ...:
        hints = hints[:1] * len(items)
    kind = list if _origin(hint) is list else tuple
    return kind(_converter.structure(*pair) for pair in zip(items, hints, strict=True))


_converter = cattrs.Converter(
    detailed_validation=False, structure_fallback_factory=lambda _: lambda value, _: value
)
for _plain in (bool, int, float, str, dt.date, Path, types.NoneType):
    _converter.register_structure_hook(_plain, _structure_plain)
_converter.register_structure_hook_func(
    lambda hint: isinstance(hint, type) and hint not in (Any, object), _structure_plain
)
_converter.register_structure_hook_func(
    lambda hint: _origin(hint) in (dict, abc.Mapping),
    lambda value, _: dict(_structure_plain(value, abc.Mapping)),
)
_converter.register_structure_hook_func(lambda hint: _origin(hint) is Literal, _structure_literal)
_converter.register_structure_hook_func(_is_union, _structure_union)
_converter.register_structure_hook_func(_is_list, _structure_list)
