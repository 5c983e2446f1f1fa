"""Recognizing the daily layout, whose header has a column for each slot of the day."""

import re
from collections import defaultdict
from collections.abc import Sequence

import attrs
import numpy as np
from numpy.typing import NDArray

from hplug_core.files.cells.stamps import TIME_OF_DAY, seconds_of_day
from hplug_core.files.headings import means_remark
from hplug_core.files.time_columns import PERIODS_A_DAY
from hplug_core.time.duration import DAY

_NUMBERED = re.compile(r"(\D*?)[\s_.-]*(\d{1,3})(\D*)", re.ASCII)
_COMPACT_TIME = re.compile(r"\D*(\d\d)[h_.]?(\d\d)(?:00)?\D*", re.ASCII)
_SLOT_WORD = re.compile(r"h|he|hh|hr|hour( ?ending)?|period|slot|interval|int|sp|stunde|heure|hora")


@attrs.frozen(eq=False)
class Slots:
    """The columns of a daily table, and the time of day of each."""

    positions: tuple[int, ...]
    since_midnight: NDArray[np.timedelta64]
    ends: bool | None
    """Whether the header gives the ends of the slots, if it says so."""
    elapsed: bool = False
    """Whether they count elapsed time, so that the longest day of the year has more of them."""
    prefix: str | None = None
    """What precedes the numbers of numbered slots."""

    @property
    def is_certain(self) -> bool:
        """Meters can be numbered from 1 to 24 too, but are not called "hour 1" or "00:30"."""
        return self.prefix is None or bool(_SLOT_WORD.fullmatch(self.prefix))


def find_slots(columns: Sequence[str], positions: Sequence[int]) -> Slots | None:
    names = {i: columns[i].lower() for i in positions if not means_remark(columns[i])}
    return _by_clock(names) or _by_number(names)


def _by_clock(names: dict[int, str]) -> Slots | None:
    """Columns such as "0:30", "kwh 00:30" or "00:00-00:30"."""
    times, is_interval = {}, False
    for position, name in names.items():
        matches = list(TIME_OF_DAY.finditer(name))
        if matches and (seconds := seconds_of_day(matches[0])) is not None:
            times[position] = round(seconds)
            is_interval |= len(matches) > 1
    if len(times) < 2:
        return None
    positions, since = list(times), np.array(list(times.values()))
    if np.median(np.diff(since)) < 0:
        positions, since = positions[::-1], since[::-1].copy()
    # Midnight after the other slots closes the day.
    if since[-1] == 0 and not is_interval:
        since[-1] = DAY
    ends = None
    if is_interval:
        ends = False
    elif since.max() == DAY and since.min() > 0:
        ends = True
    return Slots(tuple(positions), since.astype("m8[s]"), ends)


def _by_number(names: dict[int, str]) -> Slots | None:
    """Columns such as "h1" to "h24", "hh_0" to "hh_47", "0030" to "2400", or "T0000" to "T2345"."""
    compact = {i: match for i, name in names.items() if (match := _COMPACT_TIME.fullmatch(name))}
    if len(compact) in PERIODS_A_DAY:
        slots = _by_clock({i: f"{match[1]}:{match[2]}" for i, match in compact.items()})
        length = np.timedelta64(DAY // len(compact), "s")
        if slots and (np.diff(slots.since_midnight) == length).all():
            return slots
    families: dict[tuple[str, str], list[tuple[int, int]]] = defaultdict(list)
    for position, name in names.items():
        if match := _NUMBERED.fullmatch(name):
            families[match[1], match[3]].append((int(match[2]), position))
    for (prefix, _), family in families.items():
        numbers, positions = zip(*sorted(family), strict=True)
        count, usual = len(numbers), PERIODS_A_DAY.get(len(numbers))
        if (
            usual
            and count >= usual
            and numbers in (tuple(range(count)), tuple(range(1, count + 1)))
        ):
            since = np.arange(count) * np.timedelta64(DAY // usual, "s")
            return Slots(positions, since, False, count > usual, prefix)
    return None
