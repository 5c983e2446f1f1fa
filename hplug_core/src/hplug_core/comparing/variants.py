"""The variants of a comparison: from flags, a file or mappings to named sets of overrides."""

import itertools
import math
import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import attrs

from hplug_core.engine.recipe import unique_names
from hplug_core.errors import InputError
from hplug_core.files import read_text
from hplug_core.report.wording import setting
from hplug_core.study.overrides import parse_value

MOST_VARIANTS = 1000
Named: TypeAlias = Mapping[str, Mapping[str, Any]] | str | os.PathLike[str]
_TOKEN = re.compile(r""""(?:\\.|[^"\\])*"|(?<!\w)'[^']*'|[][{},]""")


@attrs.frozen
class Variant:
    """A name, and the dotted keys in which a variant differs from the study."""

    name: str
    overrides: dict[str, Any]


def make_variants(vary: Mapping[str, Sequence[Any]], named: Named | None) -> list[Variant]:
    """Cross the named variants with every combination of the varied keys' values."""
    for key, values in vary.items():
        if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
            raise InputError(f'"{key}" must be varied over a list of values, not {values!r}.')
    axes = {
        key: [Variant(_name(key, value), {key: value}) for value in values]
        for key, values in vary.items()
    }
    if named is not None:
        tables = named if isinstance(named, Mapping) else read_variants(named)
        listed = [Variant(str(name), dict(overrides)) for name, overrides in tables.items()]
        for variant in listed:
            if both := [key for key in variant.overrides if key in vary]:
                raise InputError(f'"{both[0]}" is both varied and set by variant "{variant.name}".')
        axes = {"variants": listed, **axes}
    if not axes:
        raise InputError("Nothing is varied. Give --vary KEY=VALUE,VALUE or --variants FILE.")
    if empty := [key for key, axis in axes.items() if not axis]:
        raise InputError(f'"{empty[0]}" has no values. Give at least one.')
    if (count := math.prod(map(len, axes.values()))) > MOST_VARIANTS:
        raise InputError(f"That makes {count:,} variants. Compare at most {MOST_VARIANTS:,}.")
    grid = list(itertools.product(*axes.values()))
    names = unique_names([" / ".join(part.name for part in parts) for parts in grid])
    return [
        Variant(name, {key: value for part in parts for key, value in part.overrides.items()})
        for name, parts in zip(names, grid, strict=True)
    ]


def outermost_first(overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A table, or a new ``use``, replaces what it held, so it must come before its own keys."""
    keys = sorted(overrides, key=lambda key: (key.count("."), not key.endswith(".use")))
    return {key: overrides[key] for key in keys}


def parse_vary(options: Iterable[str]) -> dict[str, list[Any]]:
    """Read ``KEY=VALUE,VALUE``. Commas inside brackets, braces or quotes do not split."""
    vary: dict[str, list[Any]] = {}
    for option in options:
        key, _, text = (part.strip() for part in option.partition("="))
        items = [item.strip() for item in _split(text)]
        if not key or not all(items):
            raise InputError(
                f'--vary "{option}" must have the form KEY=VALUE,VALUE, '
                "as in aggregator.use=boa,ml-pol."
            )
        if key in vary:
            raise InputError(f'"{key}" is varied twice. List its values in one --vary.')
        vary[key] = [parse_value(item) for item in items]
        for item, value in zip(items, vary[key], strict=True):
            if item[0] in "[{" and isinstance(value, str):
                raise InputError(
                    f"--vary {key}: {item} is not a TOML value. Inside brackets or braces, text "
                    """needs quotes that the shell keeps, as in '[{use="nmf", clusters=4}]'."""
                )
    return vary


def read_variants(path: str | os.PathLike[str]) -> dict[str, dict[str, Any]]:
    """Read a TOML file with one table per variant, whose keys are a study's dotted keys."""
    try:
        tables = tomllib.loads(read_text(os.fspath(path)))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: this is not valid TOML: {error}.") from None
    if not tables or not all(isinstance(table, dict) for table in tables.values()):
        raise InputError(
            f"{path}: write each variant as a table, such as [cautious], "
            "followed by its keys, such as aggregator.radius = 0.1."
        )
    return {name: dict(_dotted(table)) for name, table in tables.items()}


def _dotted(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML nests ``periods.delay``, which must not replace the whole of ``[periods]``."""
    for key, value in table.items():
        if isinstance(value, dict) and value:
            yield from _dotted(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _split(text: str) -> Iterator[str]:
    depth = start = 0
    for token in _TOKEN.finditer(text):
        depth += {"[": 1, "{": 1, "]": -1, "}": -1}.get(token[0], 0)
        if token[0] == "," and depth == 0:
            yield text[start : token.start()]
            start = token.end()
    yield text[start:]


def _name(key: str, value: Any) -> str:
    """A component's name speaks for itself; any other value needs its key."""
    last = key.rpartition(".")[2]
    names_components = last == "use" or (last == key and key != "seed" and setting(value) != "[]")
    return setting(value) if names_components else f"{last}={setting(value)}"
