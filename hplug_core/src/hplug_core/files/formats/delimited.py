"""CSV and its relatives, streamed in blocks of text."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from functools import cache, partial
from itertools import chain, islice
from typing import TextIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from hplug_core.errors import InputError
from hplug_core.files.cells.dates import has_date
from hplug_core.files.formats.encoding import find_encoding, open_text
from hplug_core.files.formats.header import HEAD_ROWS, familiarity, find_header
from hplug_core.files.formats.streams import File
from hplug_core.files.formats.table import Table
from hplug_core.files.headings import means_meter
from hplug_core.files.job import Job, quoted
from hplug_core.files.writing import FORMULA, unguard

MOST_LINE = 2**25
"""The longest line, in characters."""

_BLOCK = 2**24
_SEPARATORS = "\t;|,"
_DECLARATION = re.compile(r'"?sep=(.)"?[\s,;]*', re.IGNORECASE)
_FENCE = re.compile(r"^```\w*$", re.MULTILINE)
_PROSE = re.compile(r"#|.*: |\S+ \S+ \S")
_Rows = list[tuple[int, list[str]]]
"""Each row's cells, with the number of the line on which it ends."""


class DelimitedTable(Table):
    by_column = False
    separator: str

    def __init__(self, file: File, job: Job) -> None:
        self._file, self._job = file, job
        self._encoding = find_encoding(file, job)
        with open_text(file, self._encoding) as stream:
            lines = list(map(_tidy, _head(stream)))
        if lines and lines[0].lstrip()[:1] in ("<", "{"):
            raise InputError("this looks like HTML, XML or JSON. Export it as CSV.")
        if declared := lines and _DECLARATION.fullmatch(lines[0]):
            lines[0] = "\n"
        split = cache(partial(_split, lines))
        given = declared[1] if declared else job.options.separator
        self.separator = _find_separator(lines, split, given)
        rows = split(self.separator)
        top, columns, self.offset = find_header([cells for _, cells in rows], job)
        self._lines_above, header = rows[top - 1][0] if top else 0, max(top - 1, 0)
        # Rows can end with a separator that the header lacks.
        widths = Counter(len(cells) for _, cells in rows[header:] if cells)
        self._width = max(widths.most_common(1)[0][0], len(columns))
        while not columns[-1].strip() and not _is_used(rows[header:], len(columns) - 1):
            columns = columns[:-1]
        details = {"encoding": self._encoding, "separator": self.separator.replace("\t", "tab")}
        super().__init__(file.name, map(unguard, columns), format="text", **details)
        with closing(self._blocks()) as blocks:
            self._first = self._parse(next(blocks, ""))
            self._has_more = next(blocks, None) is not None

    def batches(self, positions: Sequence[int]) -> Iterator[list[pa.Array]]:
        yield [self._first[position] for position in positions]
        if self._has_more:
            for arrays in map(self._parse, islice(self._blocks(), 1, None)):
                yield [arrays[position] for position in positions]

    def sample(self, position: int) -> pa.Array:
        return self._first[position]

    def _blocks(self) -> Generator[str, None, None]:
        """Whole rows of text. Each column costs time in each block, so wide files get big ones."""
        size = min(max(_BLOCK, 1000 * self._width), 4 * _BLOCK)
        with open_text(self._file, self._encoding) as stream:
            lines = _lines(stream)
            for _ in range(self._lines_above):
                next(lines)
            while text := stream.read(size):
                parts, quotes = [text], text.count('"')
                for line in islice(lines, HEAD_ROWS):
                    parts.append(line)
                    if (quotes := quotes + line.count('"')) % 2 == 0:
                        break
                yield _tidy("".join(parts))

    def _parse(self, text: str) -> list[pa.Array]:
        arrays = self._split_cells(text)
        if "'" in text and re.search(f"'{FORMULA}", text):
            return [pc.replace_substring_regex(a, f"^'({FORMULA})", r"\1") for a in arrays]
        return arrays

    def _split_cells(self, text: str) -> list[pa.Array]:
        """Arrow is fast but strict, and spends on each column what Python does on 200 cells."""
        is_flat = self._width > 1000 and text.count("\n") < 200
        is_strict = '"' not in text or (
            text.count('"') % 2 == 0 and f'{self.separator} "' not in text
        )
        if is_strict and not is_flat:
            try:
                arrays = self._parse_regular(text)
            except pa.ArrowInvalid:
                pass
            else:
                beyond = arrays[len(self.columns) :]
                if not any(cell.strip() for array in beyond for cell in array.unique().tolist()):
                    return arrays
        return self._parse_ragged(text)

    def _parse_regular(self, text: str) -> list[pa.Array]:
        names, data = list(map(str, range(self._width))), text.encode()
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(column_names=names, block_size=len(data) + 1),
            pyarrow.csv.ParseOptions(delimiter=self.separator, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
        return [column.combine_chunks() for column in table.columns]

    def _parse_ragged(self, text: str) -> list[pa.Array]:
        reader = csv.reader(
            io.StringIO(text),
            delimiter=self.separator,
            skipinitialspace=True,
            strict=text.count('"') % 2 == 1,
        )
        width, rows = len(self.columns), map(self._fit, filter(None, reader))
        parts = [pa.array([], pa.string())]
        try:
            while cells := list(chain.from_iterable(islice(rows, 100_000 // width + 1))):
                parts.append(pa.array(cells, pa.string()))
        except csv.Error:
            line = next((line for line in text.split("\n") if line.count('"') % 2), text)
            raise InputError(f"a quotation mark is not closed near {quoted(line)}.") from None
        by_row = pa.concat_arrays(parts)
        by_column = by_row.take(np.arange(len(by_row)).reshape(-1, width).T.ravel())
        height = len(by_row) // width
        return [by_column.slice(i * height, height) for i in range(width)]

    def _fit(self, cells: list[str]) -> list[str]:
        width = len(self.columns)
        if len(cells) == width:
            return cells
        line = self.separator.join(cells)
        if any(map(str.strip, cells[width:])):
            if not _PROSE.match(cells[0]) or has_date(cells[0]):
                raise InputError(
                    f"the row {quoted(line)} has {len(cells):,} cells, and the header {width:,}. "
                    "Put quotes around cells that hold the separator, or set separator."
                )
            cells = [line]
        elif len(cells) < width and any(map(has_date, cells)) and not cells[0].endswith(":"):
            self._job.note("short rows", f"the row {quoted(line)} stops early; the rest is blank.")
        return cells[:width] + [""] * (width - len(cells))


def _lines(stream: TextIO) -> Iterator[str]:
    while line := stream.readline(MOST_LINE):
        if len(line) == MOST_LINE:
            raise InputError(f"a line has over {MOST_LINE:,} characters. Is it the right file?")
        yield line


def _head(stream: TextIO) -> Iterator[str]:
    """Lines that are very long are no titles, so a few of them are enough."""
    long = 0
    for line in islice(_lines(stream), HEAD_ROWS):
        yield line
        if (long := long + (len(line) > 50_000)) == 8:
            return


def _tidy(text: str) -> str:
    """Drop a code fence, and the padding and end marks of old exporters."""
    text = text.replace("\0", "").replace("\x1a", "")
    return _FENCE.sub("", text) if "```" in text else text


def _split(lines: list[str], separator: str) -> _Rows:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        return [(reader.line_num, cells) for cells in reader]
    except csv.Error:
        return [
            (number, line.rstrip("\n").split(separator)) for number, line in enumerate(lines, 1)
        ]


def _is_used(rows: _Rows, position: int) -> bool:
    return any(cells[position].strip() for _, cells in rows if len(cells) > position)


def _find_separator(lines: list[str], split: Callable[[str], _Rows], given: str | None) -> str:
    """The mark that splits the most rows alike. A study's other files may not use the given one."""
    given = "\t" if given in ("tab", r"\t") else given
    if given and given.isascii() and given != '"' and any(given in line for line in lines):
        return given

    if lines and means_meter(lines[0]) and not set(lines[0]) & set(_SEPARATORS):
        return ","  # A bare list of ids.

    @cache
    def merit(separator: str) -> tuple[bool, int]:
        if not any(separator in line for line in lines):
            return False, 0
        rows = [cells for _, cells in split(separator) if len(cells) > 1]
        widths = Counter(map(len, rows))
        if len(rows) < 2 and sum(1 for line in lines if line.strip()) > 3:
            return False, 0  # A single column, with the mark in a title or in one label.
        return any(map(familiarity, rows)), max(widths.values(), default=0)

    best = max(_SEPARATORS, key=merit)
    return best if merit(best)[1] else ","
