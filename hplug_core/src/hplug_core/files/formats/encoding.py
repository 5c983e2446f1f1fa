"""Turning bytes into text."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from hplug_core.errors import InputError
from hplug_core.files.formats.streams import File
from hplug_core.files.job import Job, about, quoted
from hplug_core.files.options import ReadOptions

MOST_TEXT = 2**24
"""The longest study file, in characters."""

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_BINARY = re.compile(rb"[\x01-\x08\x0e-\x19]")
_FOREIGN_WORD = re.compile(rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*")
# Western text has lone accents among ASCII letters. Other scripts come as runs of high bytes.
_NOT_WESTERN = re.compile(
    rb"[\x81-\x90\x9d]|[\x80-\xff]{3}|(?<![A-Za-z])[\x80-\xff]{2}(?![A-Za-z])|[\xc2\xc3][\x80-\xbf]"
)


def read_text(path: str | Path) -> str:
    """A small text file in any common encoding, with its line ends turned into ``"\\n"``."""
    with about(str(path)):
        check_file(Path(path))
        file, job = File(Path(path)), Job(str(path), "study", ReadOptions())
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
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    if len(_BINARY.findall(start)) + even + odd > max(len(start) / 20, 2):
        raise InputError("this is not text, Parquet or Excel. Export it as one of those.")
    block = _first_block_not_in_utf8(file)
    if block is None:
        return "utf-8"
    if job.options.encoding:
        return job.options.encoding
    word = _FOREIGN_WORD.findall(block[max(_first_high_byte(block) - 20, 0) :][:200])[:1] or [b""]
    sample = quoted(word[0].decode("cp1252", "replace"))
    cure = "Save it as UTF-8"
    if job.role not in ("study", "matrix"):
        cure += ', or set encoding to its code page, such as "cp1250", "cp1251" or "gbk"'
    if _NOT_WESTERN.search(block):
        raise InputError(f"the text near {sample} is in an encoding other than UTF-8. {cure}.")
    job.note("encodings", f"read as Windows-1252, which gives {sample}. Is that wrong? {cure}.")
    return "cp1252"


def _first_block_not_in_utf8(file: File) -> bytes | None:
    decoder = codecs.getincrementaldecoder("utf-8")()
    with file.open() as stream:
        try:
            while block := stream.read(2**22):
                decoder.decode(block)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError as error:
            return error.object
    return None


def _first_high_byte(block: bytes) -> int:
    return len(block) - len(block.lstrip(bytes(range(128))))
