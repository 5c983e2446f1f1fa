"""The data behind a page's table of nodes and its chart, packed to fit a budget."""

import base64
import itertools
import json
import math
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from hplug_core.protocols import Array
from hplug_core.report.wording import shorten
from hplug_core.time.grid import seconds_of

MOST_BYTES = 9_000_000
MOST_NODES = 2000
COARSEST = 50
"""So many nodes come before those that the page names."""
LARGEST_CODE = 10_000
MISSING_CODE = -32_768
NEAR_FORECAST = ("lower", "upper", "benchmark")


@attrs.frozen
class Column:
    """A column of the table of nodes."""

    key: str
    title: str
    kind: str = "share"
    """Or "signed" or "gain" (shares), "number", "text", or "error" (a share with its measure)."""
    spare: bool = False
    """Whether a phone leaves it out."""


@attrs.frozen(eq=False)
class ExplorerView:
    """The forecasts of one lead."""

    name: str
    table: pd.DataFrame
    """A row for each node, with ``measure`` and the columns' keys."""
    curves: Callable[[str], pd.DataFrame]
    """A node's series by time, the same for all nodes, with ``y`` and ``forecast`` first."""


@attrs.frozen
class Explorer:
    """What the page's script is given, and how much of the hierarchy it covers."""

    data: dict[str, Any]
    nodes: int
    listed: int
    charted: int
    """How many nodes can be drawn in the first view."""
    partial: list[str]
    """The other views in which fewer can."""


def pack(
    views: Iterable[ExplorerView],
    ids: Sequence[str],
    times: pd.DatetimeIndex,
    columns: Sequence[Column],
    names: Mapping[str, str],
    named: Iterable[int],
    **settings: Any,
) -> Explorer:
    """The first view is filled first: with the coarsest nodes, the `named` ones, then the rest.

    `names` has the legend's words for the series, where they differ.
    """
    every = range(len(ids))
    order = list(dict.fromkeys([*every[:COARSEST], *map(int, named), *every]))[:MOST_NODES]
    listed = sorted(order)
    seconds = seconds_of(times)
    data: dict[str, Any] = settings | {
        "nodes": listed,
        "ids": [shorten(ids[node], 200) for node in listed],
        "columns": [attrs.asdict(column) for column in columns],
        "start": int(seconds[0]),
        "gaps": _runs(np.diff(seconds)),
        "offsets": _runs(seconds_of(times.tz_localize(None)) - seconds),
        "views": [],
    }
    room = MOST_BYTES - _size(data)
    counts = {}
    for view in views:
        table = view.table.iloc[listed][[*(column.key for column in columns), "measure"]]
        rows = [list(map(_cell, row)) for row in table.itertuples(index=False)]
        room -= _size(rows)
        blocks = {}
        if room > 0:
            keys = list(view.curves(ids[0]).columns)
            data["series"] = [[key, shorten(names.get(key, key), 40)] for key in keys]
            data["bases"] = [1 if key in NEAR_FORECAST else None for key in keys]
            for node in order:
                block = encode(view.curves(ids[node]).reindex(times).to_numpy().T, data["bases"])
                room -= _size(block)
                if room < 0:
                    break
                blocks[node] = block
        counts[view.name] = len(blocks)
        if blocks or not data["views"]:
            charts = [blocks.get(node) for node in listed]
            data["views"].append({"name": view.name, "rows": rows, "blocks": charts})
    charted = next(iter(counts.values()))
    partial = [name for name, count in counts.items() if count < charted]
    return Explorer(data, len(ids), len(listed), charted, partial)


def encode(values: Array, bases: Sequence[int | None]) -> tuple[int, str]:
    """(series, steps) as a power of ten and text, which ``explorer.js`` decodes.

    Values become 16-bit multiples of that power. Each series is taken less its base, then less its
    previous value, so that deflate finds small numbers, with the low bytes before the high ones.
    """
    known = np.isfinite(values)
    top = np.abs(values).max(where=known, initial=0)
    power = max(math.ceil(math.log10(top) - math.log10(LARGEST_CODE)), -300) if top else 0
    codes = np.where(known, np.rint(values / 10.0**power), MISSING_CODE).astype("<i2")
    for row, base in enumerate(bases):
        if base is not None:
            codes[row] -= codes[base]
    codes[:, 1:] = np.diff(codes)
    codes = (codes << 1) ^ (codes >> 15)  # The sign goes last, so most high bytes are zero.
    planes = codes.ravel().view(np.uint8).reshape(-1, 2).T.tobytes()
    return power, base64.b64encode(zlib.compress(planes, 4)).decode()


def _runs(values: np.ndarray) -> list[tuple[int, int]]:
    """Each value, and how many times it comes in a row."""
    return [(value, len(list(run))) for value, run in itertools.groupby(values.tolist())]


def _cell(value: Any) -> str | float | None:
    if isinstance(value, str):
        return shorten(value, 40)
    if isinstance(value, int):
        return value
    return float(f"{value:.5g}") if math.isfinite(value) else None


def _size(content: object) -> int:
    return len(json.dumps(content))
