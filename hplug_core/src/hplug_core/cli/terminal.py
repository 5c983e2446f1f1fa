"""Printing. Users' labels are always plain text here: never markup, never control codes."""

import errno
import json
import logging
import math
import os
import sys
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from hplug_core.errors import WriteError
from hplug_core.report import wording


def plain(value: object) -> str:
    """Show control characters, other than a line break, as their escapes."""
    return "".join(
        ascii(char)[1:-1] if unicodedata.category(char) in ("Cc", "Cf") and char != "\n" else char
        for char in str(value)
    )


@contextmanager
def guarded_output() -> Iterator[None]:
    """Turn a standard output that is full into a message. Every other write has its own."""
    try:
        try:
            yield
        finally:
            sys.stdout.flush()
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EFBIG, errno.EPIPE) or error.filename:
            raise
        # Python flushes once more as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise WriteError(f"The standard output cannot be written: {error.strerror}.") from None


def say(text: object = "") -> None:
    """Print a line of a command's result."""
    print(plain(text))


def say_json(content: Any) -> None:
    print(json.dumps(content, indent=2, default=str))


def number(value: float | None, pattern: str = ",.4g") -> str:
    if value is None or math.isnan(value):
        return "-"
    is_large = pattern == ",.4g" and 1e4 <= abs(value) < 1e9
    return format(value, ",.0f" if is_large else pattern)


def percent(share: float | None, sign: str = "") -> str:
    return number(share, f"{sign}z.1%")


def gain(share: float) -> str:
    return "-" if math.isnan(share) else wording.gain(share)


def say_table(
    headings: Sequence[str], rows: Iterable[Sequence[object]], title: str = "", labels: int = 1
) -> None:
    """The first `labels` columns are text, and the rest are figures."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for position, heading in enumerate(headings):
        side: Any = "left" if position < labels else "right"
        table.add_column(Text(plain(heading)), justify=side, overflow="fold")
    for row in rows:
        table.add_row(*(Text(plain(cell)) for cell in row))
    if title:
        say(title)
    Console(width=None if sys.stdout.isatty() else 200).print(table)
    say()


class NoticeHandler(logging.Handler):
    """Looks up standard error each time, since a progress bar redirects it."""

    def emit(self, record: logging.LogRecord) -> None:
        print(f"Note: {plain(record.getMessage())}", file=sys.stderr)
