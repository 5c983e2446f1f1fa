"""How long each meter's readings take to arrive, where that differs between meters."""

from collections.abc import Mapping
from typing import Self

import attrs
import numpy as np
import pandas as pd
from scipy import sparse

from hplug_core.errors import REFIT, InputError, listing, suggestion
from hplug_core.protocols import Indices
from hplug_core.runtime.notices import notify
from hplug_core.time.duration import DAY, Duration

COLUMN, DEFAULT = "latency", "default"
MOST_LATENCIES = 8
"""Each but the longest costs a run of the models and the rule."""


@attrs.frozen(eq=False)
class Latencies:
    """The meters' latencies, in seconds. The schedule has the longest."""

    of_meters: Indices
    shorter: tuple[int, ...]
    """All but the longest, in ascending order."""
    named: dict[str, int]
    """The study's table, for meters that join later."""

    def of_nodes(self, membership: sparse.csr_array) -> Indices:
        """The longest among each node's meters."""
        nodes, meters = membership.nonzero()
        longest = np.zeros(membership.shape[0], np.intp)
        np.maximum.at(longest, nodes, self.of_meters[meters])
        return longest

    def with_table(self, table: pd.DataFrame, rows: Indices, longest: int) -> Self:
        """With the latencies that `table` gives to the meters in these rows.

        One that the state was not fitted with counts as the next longer one.
        """
        declared = declared_latencies(self.named, table)
        if len(too_late := table.index[declared > longest]):
            raise InputError(
                f"The latency of {listing(too_late)} is longer than any that the state was fitted "
                f"with, {Duration(longest)}. {REFIT} takes a longer one."
            )
        known = np.array([*self.shorter, longest])
        of_meters = self.of_meters.copy()
        of_meters[rows] = known[known.searchsorted(declared)]
        return attrs.evolve(self, of_meters=of_meters)


def declared_latencies(named: Mapping[str, int], attributes: pd.DataFrame) -> Indices:
    """Each meter's: by its id, or else by its value in the column, or else the default."""
    values = _column(attributes)
    by_value = {value: named.get(value, _length(value)) for value in values.unique()}
    unread = sorted(value for value, seconds in by_value.items() if value and seconds is None)
    if unread and DEFAULT not in named:
        raise InputError(
            f"[schedule] latency has no key for {listing(unread)}, in the meters' column "
            f'"{COLUMN}". Add those keys, or "{DEFAULT}".'
        )
    if unread and len(named) == 1:
        notify(
            f'The meters\' column "{COLUMN}" has {listing(unread)}, which [schedule] latency does '
            f'not name, so those meters get {Duration(named[DEFAULT])}. Write, say, latency = {{ "'
            f'{unread[0]}" = "1d", {DEFAULT} = "0h" }}.'
        )
    by_id = attributes.index.to_series().map(dict(named)).astype(float)
    seconds = by_id.fillna(values.map(by_value).astype(float)).fillna(named.get(DEFAULT, 0))
    return np.asarray(seconds, dtype=np.intp)


def check_latencies(named: Mapping[str, int], attributes: pd.DataFrame) -> None:
    """Refuse a key that names nothing, and more latencies than are worth running."""
    known = [DEFAULT, *_column(attributes).unique(), *attributes.index]
    if unknown := sorted(named.keys() - set(known)):
        raise InputError(
            f"[schedule] latency names {listing(unknown)}, which is neither a series of the load "
            f'nor a value of the meters\' column "{COLUMN}". {suggestion(unknown[0], known)}'
        )
    if (count := len(np.unique(declared_latencies(named, attributes)))) > MOST_LATENCIES:
        raise InputError(
            f"[schedule] latency differs in {count:,} ways between the meters, and the most is "
            f"{MOST_LATENCIES}. Round some of them up."
        )


def _column(attributes: pd.DataFrame) -> "pd.Series[str]":
    """Blank where a meter has no value."""
    for name in attributes.columns:
        if str(name).casefold() == COLUMN:
            return attributes[name].fillna("").astype(str).str.strip()
    return pd.Series("", attributes.index)


def _length(text: str) -> int | None:
    """None unless it is a length that ``[schedule] latency`` would take."""
    try:
        length = Duration.parse(text)
    except InputError:
        return None
    return None if length.months or length.seconds > 366 * DAY else length.seconds
