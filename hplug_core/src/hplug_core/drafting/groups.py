"""Choosing a hierarchy, and the meters' first and last days, from the table of meters."""

import re
from collections.abc import Collection
from typing import Any

import pandas as pd

from hplug_core.errors import counted, listing
from hplug_core.files.headings import means_place

MOST_LEAVES = 100
"""With more meters, only groups are forecast: the time that a run takes grows with its nodes."""
MOST_CELLS = 150
MOST_ATTRIBUTES = 2
MOST_CLUSTERS = 16
MOST_CODES = 12
"""A column of whole numbers with more values than this is a quantity, not a label."""

_DATE = re.compile(r"(\d{1,4}([-/. ])\w{1,9}\2\d{1,4}|[A-Za-z]{3,9} \d\d?, \d{4})\b.*")
_DAY = re.compile(rf"{_DATE.pattern}|[3-5]\d{{4}}|(19|20)\d{{6}}")
"""Also a spreadsheet's count of days, and a date with no separators."""
_JOINS = re.compile(r"join|start|first|from|move.?in|^connect", re.IGNORECASE)
_LEAVES = re.compile(r"left|leav|end(?![a-z])|last|until|(?<![a-z])to$|move.?out|disconnect", re.I)


def active_columns(attributes: pd.DataFrame) -> list[str] | None:
    """The two columns of dates whose names say that a meter joined and left, if there are two."""
    dates = [str(name) for name in attributes if _all_match(_DAY, attributes[name])]
    firsts, lasts = (list(filter(pattern.search, dates)) for pattern in (_JOINS, _LEAVES))
    return firsts + lasts if len(firsts) == len(lasts) == 1 and firsts != lasts else None


def choose_groups(attributes: pd.DataFrame, weather: Collection[str]) -> tuple[dict[str, Any], str]:
    """The tables ``segmentation`` and ``hierarchy``, and a sentence that says what they make.

    `weather` has the columns of the weather: an attribute that matches it to meters comes first.
    """
    count = len(attributes)
    others = [str(name) for name in attributes if name != "meter"]
    labels = [name for name in others if _is_label(attributes[name])]
    chosen: list[str] = []
    for name in sorted(labels, key=lambda name: (name not in weather, not means_place(name))):
        before, alone, crossed = (
            len(attributes[by].drop_duplicates()) for by in (chosen, [name], [*chosen, name])
        )
        is_new = not chosen or crossed > min(before, alone)
        if is_new and crossed <= MOST_CELLS and len(chosen) < MOST_ATTRIBUTES:
            chosen.append(name)

    tables: dict[str, Any] = {"segmentation": [_by(name) for name in chosen]}
    made = ["the total"]
    made += [f'{counted(attributes[name].nunique(), "group")} by "{name}"' for name in chosen]
    if count <= MOST_LEAVES:
        made.append("the one meter" if count == 1 else f"each of the {count} meters")
        if chosen:
            tables["segmentation"].append(_by("meter"))
            tables["hierarchy"] = {"levels": [[name] for name in (*chosen, "meter")]}
    elif not chosen:
        clusters = min(max(count // 50, 2), MOST_CLUSTERS)
        tables["segmentation"] = [{"use": "nmf", "clusters": clusters}]
        made.append(f"{clusters} clusters of meters whose load has a like shape")
    elif len(chosen) > 1:
        made.append("their crossings")
    words = f"Forecasts {', '.join(made[:-1])} and {made[-1]}."
    if count > MOST_LEAVES:
        words += f" The {count:,} meters are not forecast one by one."
    if unused := [name for name in others if name not in chosen]:
        words += f" No groups are made by {listing(unused)}."
    return {name: table for name, table in tables.items() if table}, words


def _by(attribute: str) -> dict[str, Any]:
    return {"use": "qualitative", "by": [attribute]}


def _is_label(cells: "pd.Series[str]") -> bool:
    """Whether it is mostly filled in, with a few values that meters share."""
    given = cells[cells != ""]
    if 2 * len(given) < len(cells) or not 1 < cells.nunique() <= len(cells) / 1.5:
        return False
    if _all_match(re.compile(r"-?\d+"), given):
        return given.nunique() <= MOST_CODES or means_place(str(cells.name))
    return not (_all_match(_DATE, given) or _all_match(re.compile(r"-?[\d.,]+"), given))


def _all_match(pattern: re.Pattern[str], cells: "pd.Series[str]") -> bool:
    return all(pattern.fullmatch(cell) for cell in cells.unique() if cell)
