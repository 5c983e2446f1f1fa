"""CSV and its relatives, streamed in blocks of text."""

import re
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from itertools import islice
from typing import TextIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hplug_core.errors import InputError
from hplug_core.files.cells.dates import has_date
from hplug_core.files.formats.encoding import find_encoding, open_text
from hplug_core.files.formats.header import HEAD_ROWS, familiarity, find_header
from hplug_core.files.formats.splitting import SplitText, has_open_quote, split_text, tidy
from hplug_core.files.formats.streams import File
from hplug_core.files.formats.table import Table
from hplug_core.files.headings import means_meter
from hplug_core.files.job import Job, quoted
from hplug_core.files.writing import FORMULA, unguard
from hplug_core.time.masks import unrolled

MOST_LINE = 2**25
"""The longest line, in characters."""

_BLOCK = 2**24
_SEPARATORS = "\t;|,"
_DECLARATION = re.compile(r'"?sep=(.)"?[\s,;]*', re.IGNORECASE)
_FENCE = re.compile(r"^```\w*$", re.MULTILINE)
_PROSE = re.compile(r"#|.*: |\S+ \S+ \S")


class DelimitedTable(Table):
    """A text file with a separator between its cells. Only its first block stays in memory."""

    by_column = False
    separator: str

    def __init__(self, file: File, job: Job) -> None:
        self._file, self._job = file, job
        self._encoding = find_encoding(file, job)
        with open_text(file, self._encoding) as stream:
            lines = [_without_wrapping(line) for line in _head(stream)]
        if lines and lines[0].lstrip()[:1] in ("<", "{"):
            raise InputError("this looks like HTML, XML or JSON. Export it as CSV.")
        given = job.options.separator
        if lines and (declared := _DECLARATION.fullmatch(lines[0])):
            given = declared[1]
            lines[0] = "\n"
        self.separator, rows = _split_head(lines, given)
        top, columns, self.offset = find_header(rows, job)
        # A cell in quotation marks can span several lines.
        self._lines_above = top + sum("".join(cells).count("\n") for cells in rows[:top])
        while not columns[-1].strip() and not _is_used(rows[top:], len(columns) - 1):
            columns = columns[:-1]
        details = {"encoding": self._encoding, "separator": self.separator.replace("\t", "tab")}
        super().__init__(file.name, map(unguard, columns), format="text", **details)
        with closing(self._blocks()) as blocks:
            self._first = self._parse(next(blocks, ""))

    def batches(self, positions: Sequence[int]) -> Iterator[list[pa.Array]]:
        yield [self._first[position] for position in positions]
        for arrays in map(self._parse, islice(self._blocks(), 1, None)):
            yield [arrays[position] for position in positions]

    def sample(self, position: int) -> pa.Array:
        return self._first[position]

    def _blocks(self) -> Generator[str, None, None]:
        """Whole rows of text. Each column costs time in each block, so wide files get big ones."""
        size = min(max(_BLOCK, 1000 * len(self.columns)), 4 * _BLOCK)
        with open_text(self._file, self._encoding) as stream:
            lines = _lines(stream)
            for _ in range(self._lines_above):
                next(lines, None)
            while text := stream.read(size):
                parts = [text]
                quotes = text.count('"') if '"' in text else 0
                for line in islice(lines, HEAD_ROWS):
                    parts.append(line)
                    quotes += line.count('"')
                    if quotes % 2 == 0:
                        break
                yield _without_wrapping("".join(parts))

    def _parse(self, text: str) -> list[pa.Array]:
        """A block's columns. The cells that a short row lacks are blank."""
        split = split_text(text, self.separator)
        if split.ends_in_quotes or has_open_quote(text, self.separator):
            line = next((line for line in text.split("\n") if line.count('"') % 2), text)
            raise InputError(f"a quotation mark is not closed near {quoted(line)}.")
        self._note_short_rows(split)
        split = self._with_remarks_whole(split)
        is_row = split.widths > 0
        columns = np.arange(len(self.columns), dtype=np.int32)[:, None]
        positions = split.starts[is_row].astype(np.int32) + columns  # (columns, rows)
        is_absent = columns >= split.widths[is_row]
        cells = split.cells.take(pa.array(positions.ravel(), mask=is_absent.ravel())).fill_null("")
        if "'" in text and re.search(f"'{FORMULA}", text):
            cells = pc.replace_substring_regex(cells, f"^'({FORMULA})", r"\1")
        height = positions.shape[1]
        return [cells.slice(i * height, height) for i in range(len(columns))]

    def _note_short_rows(self, split: SplitText) -> None:
        is_short = (split.widths > 0) & (split.widths < len(self.columns))
        for number in np.flatnonzero(is_short).tolist():
            cells = split.row(number)
            if any(map(has_date, cells)) and not cells[0].endswith(":"):
                line = quoted(self.separator.join(cells))
                self._job.note("short rows", f"the row {line} stops early; the rest is blank.")

    def _with_remarks_whole(self, split: SplitText) -> SplitText:
        """A row with text past the last column is refused, or if it is prose, becomes one cell."""
        width = len(self.columns)
        long_rows = np.flatnonzero(split.widths > width)
        owners, offsets = unrolled(split.widths[long_rows] - width)
        surplus = split.cells.take(split.starts[long_rows][owners] + width + offsets)
        is_filled = np.asarray(pc.not_equal(pc.utf8_trim_whitespace(surplus), ""))
        numbers = np.unique(long_rows[owners[is_filled]])
        if not len(numbers):
            return split
        remarks = []
        for cells in map(split.row, numbers):
            line = self.separator.join(cells)
            if not _PROSE.match(cells[0].lstrip()) or has_date(cells[0]):
                raise InputError(
                    f"the row {quoted(line)} has {len(cells):,} cells, and the header {width:,}. "
                    "Put quotes around cells that hold the separator, or set separator."
                )
            remarks.append(line)
        starts, widths = split.starts.copy(), split.widths.copy()
        starts[numbers] = len(split.cells) + np.arange(len(remarks))
        widths[numbers] = 1
        return SplitText(pa.concat_arrays([split.cells, pa.array(remarks)]), starts, widths)


def _lines(stream: TextIO) -> Iterator[str]:
    while line := stream.readline(MOST_LINE):
        if len(line) == MOST_LINE:
            raise InputError(f"a line has over {MOST_LINE:,} characters. Is it the right file?")
        yield line


def _head(stream: TextIO) -> Iterator[str]:
    """Lines that are very long are no titles, so a few of them are enough."""
    long_lines = 0
    for line in islice(_lines(stream), HEAD_ROWS):
        yield line
        if len(line) > 50_000:
            long_lines += 1
        if long_lines == 8:
            return


def _without_wrapping(text: str) -> str:
    """Drop padding, end marks and a code fence."""
    text = tidy(text)
    return _FENCE.sub("", text) if "`" in text else text


def _is_used(rows: list[list[str]], position: int) -> bool:
    return any(cells[position].strip() for cells in rows if len(cells) > position)


def _split_head(lines: list[str], given: str | None) -> tuple[str, list[list[str]]]:
    """The mark that splits the most rows alike, and those rows.

    A study's other files may not use the `given` mark.
    """
    text = "".join(lines)
    given = "\t" if given in ("tab", r"\t") else given
    if given and given.isascii() and given != '"' and given in text:
        return given, split_text(text, given).rows()
    splits = {mark: split_text(text, mark).rows() for mark in _SEPARATORS if mark in text}
    merits = {mark: _merit(rows, lines) for mark, rows in splits.items()}
    best = max(merits, key=merits.__getitem__, default=",")
    is_list_of_ids = lines and means_meter(lines[0]) and not set(lines[0]) & set(_SEPARATORS)
    if is_list_of_ids or not any(alike for _, alike in merits.values()):
        return ",", split_text(text, ",").rows()
    return best, splits[best]


def _merit(rows: list[list[str]], lines: list[str]) -> tuple[bool, int]:
    """Whether a split shows a familiar header, and how many rows it gives the commonest width."""
    rows = [cells for cells in rows if len(cells) > 1]
    if len(rows) < 2 and sum(1 for line in lines if line.strip()) > 3:
        return False, 0  # A single column, with the mark in a title or in one label.
    return any(map(familiarity, rows)), max(Counter(map(len, rows)).values(), default=0)
