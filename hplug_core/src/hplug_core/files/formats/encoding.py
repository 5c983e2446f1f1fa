"""Turning bytes into text."""

import codecs
import io
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TextIO

import charset_normalizer

from hplug_core.errors import InputError
from hplug_core.files.formats.streams import File
from hplug_core.files.job import Job, about, quoted
from hplug_core.files.options import ReadOptions

MOST_TEXT = 2**24
"""The longest study file, in characters."""

_BLOCK = 2**22
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_FOREIGN_WORD = re.compile(rb"[A-Za-z]{0,20}[\x80-\xff][A-Za-z\x80-\xff]{0,200}")
# Western text has lone accents among ASCII letters. Other scripts come as runs of high bytes.
_NOT_WESTERN = re.compile(
    rb"[\x81-\x90\x9d]|[\x80-\xff]{3}|(?<![A-Za-z])[\x80-\xff]{2}(?![A-Za-z])|[\xc2\xc3][\x80-\xbf]"
)


def read_text(path: str | Path) -> str:
    """A small text file in any common encoding, with its line ends turned into ``"\\n"``."""
    with about(str(path)):
        check_file(Path(path))
        file = File(Path(path))
        job = Job(str(path), "study", ReadOptions())
        with open_text(file, find_encoding(file, job)) as stream:
            text = stream.read(MOST_TEXT + 1)
        if len(text) > MOST_TEXT:
            raise InputError(f"it has over {MOST_TEXT:,} characters. Is it the right file?")
    return text


def check_file(path: Path) -> None:
    if path.is_dir():
        raise InputError("this is a folder. Name a file, or several with a pattern such as *.csv.")
    if not path.exists():
        raise InputError("there is no such file.")
    if not path.is_file():
        raise InputError("this is a pipe or a device. Save its content to a file first.")


@contextmanager
def open_text(file: File, encoding: str) -> Iterator[TextIO]:
    with file.open() as stream:
        try:
            yield io.TextIOWrapper(stream, encoding)
        except UnicodeError:
            raise InputError(
                f"part of it is not text in the encoding {encoding}. Save it as UTF-8."
            ) from None


def find_encoding(file: File, job: Job) -> str:
    """Unicode shows itself, so the option, which a study's files share, is only for the rest."""
    start = file.start(4096)
    candidates = _candidates(start)
    encoding = "utf-8"
    with file.open() as stream:
        while encoding == "utf-8" and (block := _read_block(stream)):
            # A table is no prose, so no text is ruled out for looking like noise.
            match = charset_normalizer.from_bytes(
                block, cp_isolation=candidates, threshold=math.inf, preemptive_behaviour=False
            ).best()
            if match is None:
                _check_is_text(start, "cp1252")
                return job.options.encoding or _assume_western(block, job)
            encoding = codecs.lookup(match.encoding).name
    _check_is_text(start, encoding)
    return "utf-8-sig" if start.startswith(codecs.BOM_UTF8) else encoding


def _candidates(start: bytes) -> list[str]:
    """The forms of Unicode to try. "utf_16" and "utf_32" count only after a byte order mark.

    Nearly any bytes can be read as unmarked UTF-16 in either order, and the library picks the wrong
    one for some tables. So an order is offered only if the zeros lie where it puts them.
    """
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return ["utf_16", "utf_32", "utf_16_be" if even > odd else "utf_16_le"]
    return ["utf_16", "utf_32", "utf_8"]


def _read_block(stream: IO[bytes]) -> bytes:
    """Some megabytes that end between two characters, in any form of Unicode."""
    parts = [stream.read(_BLOCK)]
    while not parts[-1][-2:].isascii() and len(parts) < 100_000:
        parts.append(stream.read(4))
    return b"".join(parts)


def _check_is_text(start: bytes, encoding: str) -> None:
    text = start.decode(encoding, "replace").rstrip("\0")
    if len(_CONTROL.findall(text)) > max(len(text) / 20, 2):
        raise InputError("this is not text, Parquet or Excel. Export it as one of those.")


def _assume_western(block: bytes, job: Job) -> str:
    """A few labels cannot tell code pages apart, so Windows-1252 is the only one ever assumed."""
    word = _FOREIGN_WORD.search(block)
    sample = quoted(word[0].decode("cp1252", "replace") if word else "")
    cure = "Save it as UTF-8"
    if job.role not in ("study", "matrix"):
        cure += ', or set encoding to its code page, such as "cp1250", "cp1251" or "gbk"'
    if _NOT_WESTERN.search(block):
        raise InputError(f"the text near {sample} is in an encoding other than UTF-8. {cure}.")
    job.note("encodings", f"read as Windows-1252, which gives {sample}. Is that wrong? {cure}.")
    return "cp1252"
