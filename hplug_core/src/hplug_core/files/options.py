"""The keys that settle how a file is read."""

import codecs
from typing import Literal

import attrs

from hplug_core.errors import InputError
from hplug_core.time.duration import Duration
from hplug_core.time.grid import check_timezone

_CHOICES = {
    "stamps": ("start", "end"),
    "resample": ("sum", "mean"),
    "layout": ("wide", "long", "daily"),
    "decimal": (".", ","),
    "off_grid": ("refuse", "skip"),
    "conflicts": ("refuse", "last"),
}


def _as_tuple(given: str | tuple[str, ...] | list[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(given)


@attrs.frozen(kw_only=True)
class ReadOptions:
    """What cannot be detected. Each is a key of ``[data]`` and a flag of ``hplug inspect``."""

    timezone: str | None = None
    """The zone of stamps that carry no offset, and of the results."""
    time: str | None = None
    """The column of time stamps, or of dates."""
    meter: str | None = None
    """The column of meter ids, or ``"@file"`` when each file is named after its one meter."""
    value: str | None = None
    """The column of readings."""
    where: tuple[str, ...] = attrs.field(default=(), converter=_as_tuple)
    """Keeps the rows that match ``"COLUMN=VALUE"``: any value given for a column, in every one."""
    drop: tuple[str, ...] = attrs.field(default=(), converter=_as_tuple)
    """Columns of the load to leave out."""
    rename: tuple[str, ...] = attrs.field(default=(), converter=_as_tuple)
    """Gives columns other names, as ``"COLUMN=NAME"``, in each file that has them."""
    cumulative: bool | None = None
    """Whether the readings are registers, whose differences are the load."""
    layout: Literal["wide", "long", "daily"] | None = None
    stamps: Literal["start", "end"] | None = None
    """The end of its interval that a stamp marks; the start, unless the file says otherwise."""
    date_format: str | None = None
    """The date, or the whole stamp, in the codes of ``strptime``."""
    step: str | None = None
    """A coarser step to resample to."""
    resample: Literal["sum", "mean"] | None = None
    off_grid: Literal["refuse", "skip"] = "refuse"
    """What to do with readings that lie between two steps."""
    conflicts: Literal["refuse", "last"] = "refuse"
    """What to do where the load's files disagree on a reading: "last" takes the later file's."""
    decimal: Literal[".", ","] | None = None
    missing: tuple[str, ...] = attrs.field(default=(), converter=_as_tuple)
    """More spellings of a missing value, such as ``"-999"``."""
    encoding: str | None = None
    """For text files that are not in Unicode."""
    separator: str | None = None
    sheet: str | None = None
    unit: str | None = None
    """The load's unit at the study's step, such as "MW", if no header states it."""

    def __attrs_post_init__(self) -> None:
        for key, choices in _CHOICES.items():
            if getattr(self, key) not in (None, *choices):
                allowed = " or ".join(f'"{choice}"' for choice in choices)
                raise InputError(f'{key} must be {allowed}, not "{getattr(self, key)}".')
        if self.timezone is not None:
            check_timezone(self.timezone)
        for condition in self.where:
            if not ("=" in condition and condition.partition("=")[0].strip()):
                raise InputError(f'where = "{condition}" must have the form "COLUMN=VALUE".')
        for renaming in self.rename:
            if not all(part.strip() for part in renaming.rpartition("=")):
                raise InputError(f'rename = "{renaming}" must have the form "COLUMN=NAME".')
        if not isinstance(self.cumulative, bool | None):
            raise InputError(f'cumulative must be true or false, not "{self.cumulative}".')
        if self.date_format is not None and "%" not in self.date_format:
            raise InputError(
                f'date_format = "{self.date_format}" must use codes such as "%d/%m/%Y".'
            )
        if self.separator not in (None, "tab", r"\t") and not _can_separate(self.separator or ""):
            raise InputError(f'separator = "{self.separator}" must be one mark, or "tab".')
        self._check_step()
        self._check_encoding()

    def _check_step(self) -> None:
        if self.step is None:
            if self.resample:
                raise InputError(f'resample = "{self.resample}" needs a step, such as step = "1h".')
        elif not Duration.parse(self.step).mean_seconds:
            raise InputError(f'step = "{self.step}" must be longer than zero.')

    def _check_encoding(self) -> None:
        try:
            if self.encoding is not None:
                codecs.lookup(self.encoding)
                "".encode(self.encoding)  # Refuses codecs that are not for text, such as "zip".
        except (LookupError, ValueError):
            raise InputError(
                f'encoding = "{self.encoding}" is not known. Write a name such as "cp1252".'
            ) from None


def _can_separate(mark: str) -> bool:
    return len(mark) == 1 and mark.isascii() and not mark.isalnum() and mark not in '"\r\n\0\x1a'
