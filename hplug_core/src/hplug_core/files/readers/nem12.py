"""NEM12, from AEMO's Meter Data File Format Specification.

A file with no imported electricity is left out with a notice, or refused if no file has any. If a
site's 200 record lists an import channel that the file lacks, its load is missing on those days.
"""

import csv
import datetime as dt
import io
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import IO

import attrs
import numpy as np
import pandas as pd

from hplug_core.errors import InputError, counted, listing
from hplug_core.files.job import quoted
from hplug_core.protocols import Array
from hplug_core.runtime.notices import notify
from hplug_core.time.duration import HOUR
from hplug_core.time.masks import unrolled

_START = re.compile(
    rb'(\xef\xbb\xbf)?(sep=.)?\s*"?(100"?[,;\t] ?"?NEM1[23]\b|200"?[,;\t].*\s+"?300"?\W+\d{8}\b)'
)
_UNIT = re.compile(r"([km]?)(wh|varh|vah|w|var|va)")
_IN_KILO = {"": 1e-3, "k": 1.0, "m": 1e3}
_WESTERN_AUSTRALIA = re.compile(r"WAAA|80[0-2]")
_ROUNDED = re.compile(r"\d(\.\d+)?E\+\d+")
"""How a spreadsheet saves a long number, with its last digits lost."""
_DAY_MINUTES = 1440
_AHEAD = ">"
"""Our own flag, for an estimate of load that has not been metered yet."""


@attrs.frozen
class _Channel:
    """A 200 record."""

    site: str
    suffix: str
    siblings: tuple[str, ...]
    """The suffixes that the site has while this record applies."""
    scale: float
    is_import: bool
    intervals: int

    @classmethod
    def parse(cls, cells: list[str]) -> "_Channel":
        site, configuration, _, suffix, _, _, unit, minutes = cells[1:9]
        if not (site and suffix and int(minutes) > 0 and _DAY_MINUTES % int(minutes) == 0):
            raise ValueError
        if _ROUNDED.fullmatch(site):
            raise InputError(
                f"a spreadsheet has rounded an NMI to {site}, so sites cannot be told apart. "
                "Use the file as it was exported."
            )
        known = _UNIT.fullmatch(unit.lower())
        is_import = suffix.upper().startswith("E") and bool(known and known[2] == "wh")
        if suffix.upper().startswith("E") and not is_import:
            notify(
                f"NEM12: channel {suffix} of {quoted(site)} is in {quoted(unit)}, not in Wh, kWh "
                "or MWh, so it is no part of the load. Mend the unit in its 200 record."
            )
        siblings = tuple(re.findall("..", configuration.upper()))
        scale = _IN_KILO[known[1]] if known else 1.0
        return cls(site, suffix.upper(), siblings, scale, is_import, _DAY_MINUTES // int(minutes))


@attrs.frozen(eq=False)
class _Day:
    """A 300 record, with its 400 records."""

    channel: _Channel
    date: dt.date
    values: Array
    quality: np.ndarray
    """Each interval's flag: actual, estimated, substituted, final substitute or null."""
    updated: str

    @classmethod
    def parse(cls, cells: list[str], channel: _Channel) -> "_Day":
        count = channel.intervals
        flag, *rest = cells[2 + count :]
        if len(cells[1]) != 8 or not re.fullmatch(r"[AEFNSV](\d\d)?", flag):
            raise ValueError
        values = np.array([cell or "nan" for cell in cells[2 : 2 + count]], dtype=np.float64)
        date = dt.date.fromisoformat(cells[1])
        updated = rest[2] if len(rest) > 2 and not _ROUNDED.fullmatch(rest[2]) else ""
        return cls(channel, date, values * channel.scale, np.full(count, flag[0]), updated)

    @property
    def readings(self) -> Array:
        """Null data are written as zeros."""
        return np.where((self.quality == "N") | (self.quality == _AHEAD), np.nan, self.values)


@attrs.frozen
class Nem12:
    """Australia's interval meter data, with each site's import channels summed, in kWh."""

    def recognizes(self, start: bytes) -> bool:
        return bool(_START.match(start))

    def read(self, stream: IO[bytes]) -> pd.DataFrame:
        sites = _latest(list(_days(stream)))
        if not sites:
            raise InputError("it has no 300 records, which hold NEM12's readings.")
        _mark_forward_estimates(sites)
        frame = _table(sites)
        frame.attrs = {"value": "y", "units": {"y": "kWh"}}
        flags = Counter[str]()
        for days in sites.values():
            for day in days.values():
                flags.update(day.quality[day.quality != "A"].tolist())
        if guessed := flags["E"] + flags["S"] + flags["F"]:
            notify(f"NEM12: kept {counted(guessed, 'reading')} marked as estimates or substitutes.")
        if flags[_AHEAD]:
            notify(
                f"NEM12: left out {counted(flags[_AHEAD], 'forward estimate')}, not yet metered."
            )
        if flags["N"]:
            notify(f"NEM12: read {counted(flags['N'], 'reading')} marked as null as missing.")
        # The national market keeps Eastern Standard Time all year. The west is outside it.
        if not all(_WESTERN_AUSTRALIA.match(site) for site, _ in sites):
            frame.attrs["utc_offset"] = 10 * HOUR
        return frame


def _days(stream: IO[bytes]) -> Iterator[_Day]:
    text = io.TextIOWrapper(stream, "utf-8-sig", "replace", newline="")
    lines = csv.reader(_with_commas(text), skipinitialspace=True)
    channel = day = None
    is_open = False
    try:
        for cells in ([cell.strip() for cell in row] for row in lines if any(row)):
            if cells[0] == "100" and cells[1] != "NEM12":
                raise InputError(
                    f"it is {cells[1]}, which has no interval readings. Ask for NEM12 instead."
                )
            if cells[0] in ("100", "900"):
                channel = day = None
                is_open = cells[0] == "100"
            elif cells[0] == "200":
                channel = _Channel.parse(cells)
                day = None
            elif cells[0] == "300" and channel:
                day = _Day.parse(cells, channel)
                yield day
            elif (
                cells[0] == "400" and day and 0 < int(cells[1]) <= int(cells[2]) <= len(day.values)
            ):
                day.quality[int(cells[1]) - 1 : int(cells[2])] = cells[3][0]
            elif cells[0] != "500" and any(cells):
                raise ValueError
    except InputError:
        raise
    except (ValueError, IndexError, csv.Error):
        size = f" A day of this channel has {channel.intervals} readings." if channel else ""
        raise InputError(
            f"line {lines.line_num:,} is not a NEM12 record that can stand there.{size} "
            "Export the file again, and do not save it from a spreadsheet."
        ) from None
    if is_open:
        notify("NEM12: a file lacks its closing 900 record. Was it cut short?")


def _with_commas(lines: IO[str]) -> Iterator[str]:
    """Undo what a spreadsheet does in saving, where the comma marks decimals."""
    for line in lines:
        if other := re.match(r'"?\d00"?([;\t])|"?([;\t])', line):
            mark = other[1] or other[2]
            line = (line.replace(",", ".") if mark == ";" else line).replace(mark, ",")
        yield "" if line.startswith("sep=") else line


def _latest(days: list[_Day]) -> dict[tuple[str, dt.date], dict[str, _Day]]:
    """Each site's days by channel. Of a day's versions, the one last updated stands."""
    sites: dict[tuple[str, dt.date], dict[str, _Day]] = defaultdict(dict)
    replaced = 0
    for day in sorted(days, key=lambda day: day.updated, reverse=True):
        site, suffix = day.channel.site, day.channel.suffix
        kept = sites[site, day.date].setdefault(suffix, day)
        if kept is day:
            continue
        replaced += 1
        is_rival = kept.updated == day.updated
        if is_rival and not np.array_equal(kept.readings, day.readings, equal_nan=True):
            raise InputError(
                f"channel {suffix} of {quoted(site)} has different readings for {day.date} with "
                "the same update time. Remove the wrong 300 record."
            )
    if replaced:
        notify(f"NEM12: kept the latest version of {counted(replaced, 'repeated day')}.")
    return dict(sorted(sites.items()))


def _mark_forward_estimates(sites: dict[tuple[str, dt.date], dict[str, _Day]]) -> None:
    """Flag the estimates that were made ahead of their day, or that no reading follows."""
    metered: set[tuple[str, str]] = set()
    for (site, date), days in reversed(sites.items()):
        for suffix, day in days.items():
            is_ahead = day.quality == "E"
            readings = np.flatnonzero(~is_ahead & (day.quality != "N"))
            if not day.updated or day.updated[:8] >= f"{date:%Y%m%d}":
                is_ahead[: None if (site, suffix) in metered else readings.max(initial=0)] = False
            day.quality[is_ahead] = _AHEAD
            if len(readings):
                metered.add((site, suffix))


def _table(sites: dict[tuple[str, dt.date], dict[str, _Day]]) -> pd.DataFrame:
    """A row per site and interval, and a column per channel beside their sum ``y``."""
    channels = {day.channel for days in sites.values() for day in days.values()}
    imports = {(channel.site, channel.suffix) for channel in channels if channel.is_import}
    others = {(channel.site, channel.suffix) for channel in channels} - imports
    absent: set[str] = set()
    # Channels of one day can differ in the length of their intervals, and then get their own rows.
    blocks = [
        (site, date, count)
        for (site, date), days in sites.items()
        for count in sorted({day.channel.intervals for day in days.values()})
    ]
    counts = np.array([count for *_, count in blocks])
    names = sorted({channel.suffix for channel in channels})
    if imports:
        names.insert(0, "y")
    columns = {name: np.full(counts.sum(), np.nan) for name in names}
    is_ahead = np.zeros(counts.sum(), dtype=bool)
    for (site, date, count), stop in zip(blocks, counts.cumsum(), strict=True):
        rows = slice(stop - count, stop)
        alike = [day for day in sites[site, date].values() if day.channel.intervals == count]
        for day in alike:
            columns[day.channel.suffix][rows] = day.readings
        is_ahead[rows] = np.all([day.quality == _AHEAD for day in alike], axis=0)
        if parts := [day.channel for day in alike if day.channel.is_import]:
            due = {name for part in parts for name in (part.suffix, *part.siblings)}
            due = {name for name in due if name[0] == "E" and (site, name) not in others}
            absent |= {f"{site} {name}" for name in due - sites[site, date].keys()}
            if due <= columns.keys():
                columns["y"][rows] = sum(columns[name][rows] for name in sorted(due))
    if absent:
        notify(
            f"NEM12: the 200 records list the channels {listing(sorted(absent))}, which have no "
            "readings on some days, so the site's load is missing there. Ask for a file with all "
            "channels, or set value to read a single one."
        )
    if summed := sorted({suffix for _, suffix in imports}):
        notify(
            f'NEM12: "y" is the sum of each site\'s import channels, {listing(summed)}, in kWh, '
            "and is missing where one of them is. Set value to read a single channel."
        )
    lengths = np.repeat(_DAY_MINUTES // counts, counts).astype("m8[m]")
    starts = np.repeat(np.array([date for _, date, _ in blocks], "M8[s]"), counts)
    starts += lengths * unrolled(counts)[1]
    ids = pd.Categorical([site for site, *_ in blocks]).repeat(counts)
    frame = pd.DataFrame({"nmi": ids, "start": starts, "end": starts + lengths, **columns})
    return frame[~is_ahead].reset_index(drop=True) if is_ahead.any() else frame
