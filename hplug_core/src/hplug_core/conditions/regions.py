"""The study's own holidays, and the meters that keep each."""

import numpy as np
import pandas as pd

from hplug_core.errors import listing
from hplug_core.protocols import Array
from hplug_core.runtime.notices import notify
from hplug_core.time.calendar import Calendar


def days_for_all(
    holidays: pd.DataFrame, country: str | None, subdivision: str | None
) -> tuple[int, ...]:
    """The holidays that have no region, or the study's own, in days since 1970."""
    return _days(holidays[_is_general(holidays, country, subdivision)])


def by_region(
    holidays: pd.DataFrame, calendar: Calendar, attributes: pd.DataFrame
) -> tuple[tuple[tuple[int, ...], ...], Array]:
    """The distinct lists of holidays, and which is each meter's: (meters, lists).

    A region is a value of any of the meters' attributes.
    """
    local = holidays[~_is_general(holidays, calendar.country, calendar.subdivision)]
    regions = sorted(set(local["region"]))
    keeps = np.zeros((len(attributes), len(regions)), dtype=bool)
    for name in attributes:
        values = attributes[name].str.casefold().to_numpy(dtype=object)
        keeps |= values[:, None] == np.array(
            [region.casefold() for region in regions], dtype=object
        )
    if unknown := [
        region for region, keepers in zip(regions, keeps.T, strict=True) if not keepers.any()
    ]:
        notify(
            f"Left out the holidays of {listing(unknown)}: no meter has such an attribute, and it "
            "is not the study's subdivision."
        )
    if not keeps.any():
        return (), np.empty((len(attributes), 0))
    combinations, combination_of = np.unique(keeps, axis=0, return_inverse=True)
    lists = (
        _days(local[local["region"].isin(np.array(regions)[chosen])]) for chosen in combinations
    )
    return tuple((*(calendar.added or ()), *days) for days in lists), np.eye(len(combinations))[
        combination_of
    ]


def _is_general(
    holidays: pd.DataFrame, country: str | None, subdivision: str | None
) -> "pd.Series[bool]":
    names = ("", country, subdivision, f"{country}-{subdivision}")
    return (
        holidays["region"]
        .str.casefold()
        .isin([name.casefold() for name in names if name is not None])
    )


def _days(holidays: pd.DataFrame) -> tuple[int, ...]:
    return tuple(np.unique(np.array(list(holidays["date"]), "M8[D]")).astype(int).tolist())
