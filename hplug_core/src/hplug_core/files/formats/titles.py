"""What the lines above a header say about the clock of the stamps below it."""

import re
from collections.abc import Iterator, Sequence
from itertools import takewhile

from hplug_core.errors import InputError
from hplug_core.files.cells.zones import offset_seconds
from hplug_core.files.headings import plain
from hplug_core.files.job import Job

_UTC = r"(?:UTC|GMT)(?: ?[-+] ?\d\d?(?::?\d\d)?)?"
_SENTENCE = re.compile(
    rf"(?:time ?zone|time ?stamps?|times?)(?: are| is)?(?: given)?(?: in)?[ :=(]+({_UTC})\)?\.?$",
    re.IGNORECASE,
)
_PLACE = re.compile(r"\b(?:Africa|America|Asia|Atlantic|Australia|Europe|Indian|Pacific)/[\w/-]+")


def declared_offset(lines: Sequence[Sequence[str]], job: Job) -> int | None:
    """Open-Meteo keeps one offset all through a file, whatever zone it names beside it."""
    seconds = _values(lines, "utc offset seconds")
    offsets = {int(cell) for cell in seconds if re.fullmatch(r"-?\d{1,5}", cell)}
    if not offsets:
        zones = [*_values(lines, "timezone"), *_values(lines, "time zone")]
        zones += [match[1] for line in lines for cell in line if (match := _SENTENCE.search(cell))]
        zones = [zone.replace(" ", "") for zone in zones if re.fullmatch(_UTC, zone, re.IGNORECASE)]
        offsets = {offset_seconds(zone, None) or 0 for zone in zones}
    if len(offsets) > 1:
        raise InputError("its title lines give several offsets from UTC. Export it all in UTC.")
    place = _PLACE.search(" ".join(cell for line in lines for cell in line))
    if place and not offsets and job.timezone not in (None, place[0]):
        job.note(
            "time zones",
            f"its title lines name {place[0]}, but stamps with no offset are read as "
            f"{job.timezone}. If those clocks differ, export it in UTC.",
        )
    return next((offset for offset in offsets if abs(offset) <= 18 * 3600), None)


def _values(lines: Sequence[Sequence[str]], key: str) -> Iterator[str]:
    """The cells below a key in a table of details, or the one beside it in a list of them."""
    for row, line in enumerate(lines):
        for column in (i for i, cell in enumerate(line[:20]) if plain(cell) == key):
            if sum(1 for cell in line if cell.strip()) > 2:
                below = takewhile(any, lines[row + 1 :])
                yield from (cells[column].strip() for cells in below if len(cells) > column)
            else:
                yield from (cell.strip() for cell in line[column + 1 : column + 2])
