"""Splitting delimited text into rows of cells, however many each row has.

Arrow's reader of CSV wants rows of one length, and is slow for each further column. So it is given
one cell on each line, and a marker after each row: then it only has quotation marks to undo.
"""

import re

import attrs
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from hplug_core.protocols import Indices

# `tidy` drops both of these from the text, so that no cell can hold them. The marker must not be
# the padding, since Arrow 18 can miss a line break that follows a null byte.
_PADDING = "\0"
_ROW_END = "\x1a"
_LINE_BREAK = f"\n{_ROW_END}\n"
_QUOTED = '"(?:[^"]|"")*"'


@attrs.frozen(eq=False)
class SplitText:
    """Row ``i`` is the ``widths[i]`` cells from ``starts[i]`` on. A blank line has none."""

    cells: pa.Array
    starts: Indices
    widths: Indices
    ends_in_quotes: bool = False
    """Whether the last cell opens a quotation mark and never closes it."""

    def row(self, number: int) -> list[str]:
        return list(self.cells.slice(self.starts[number], self.widths[number]).tolist())

    def rows(self) -> list[list[str]]:
        return [self.row(number) for number in range(len(self.starts))]


def tidy(text: str) -> str:
    """Drop the padding and end marks of old exporters."""
    if _ROW_END in text or _PADDING in text:  # Looking is far quicker than replacing.
        return text.replace(_ROW_END, "").replace(_PADDING, "")
    return text


def split_text(text: str, separator: str) -> SplitText:
    """Split text that is `tidy`, and whose lines end with ``"\\n"``."""
    has_quotes = '"' in text
    if separator == " " or (has_quotes and re.search(' "', text)):
        # Spaces before a cell would hide its opening quotation mark.
        cell_start = f"(^|[{_escaped(separator)}\n]) *({_QUOTED})?"
        text = pc.replace_substring_regex(text, cell_start, r"\1\2").as_py()
    if not text.endswith("\n"):
        text += "\n"
    data = text.encode().replace(b"\n", _LINE_BREAK.encode()).replace(separator.encode(), b"\n")
    table = pyarrow.csv.read_csv(
        pa.BufferReader(data),
        pyarrow.csv.ReadOptions(column_names=["cell"], block_size=len(data) + 1, use_threads=False),
        pyarrow.csv.ParseOptions(
            delimiter=separator, newlines_in_values=True, ignore_empty_lines=False
        ),
        pyarrow.csv.ConvertOptions(column_types={"cell": pa.string()}, check_utf8=False),
    )
    cells = table["cell"].combine_chunks()
    is_end = np.array(pc.equal(cells, _ROW_END))
    ends_in_quotes = not is_end[-1]
    ends = np.flatnonzero(np.append(is_end, ends_in_quotes))
    starts = np.append(0, ends[:-1] + 1)
    widths = ends - starts
    single = np.flatnonzero(widths == 1)
    widths[single[np.asarray(pc.equal(cells.take(starts[single]), ""))]] = 0
    if has_quotes and len(cells) < data.count(b"\n"):
        # Separators and line breaks within quotation marks are put back.
        for old, new in ((_LINE_BREAK, _ROW_END), ("\n", separator), (_ROW_END, "\n")):
            cells = pc.replace_substring(cells, old, new)
    return SplitText(cells, starts, widths, ends_in_quotes)


def has_open_quote(text: str, separator: str) -> bool:
    """Whether a quotation mark lacks its pair, and is no mere part of a cell, as in ``5" pipe``."""
    if '"' not in text or text.count('"') % 2 == 0:
        return False
    mark = _escaped(separator)
    cell = f' *(?:{_QUOTED}|[^" {mark}\n][^{mark}\n]*)?'
    return not pc.match_substring_regex(text, f"^{cell}(?:[{mark}\n]{cell})*$").as_py()


def _escaped(separator: str) -> str:
    return rf"\x{ord(separator):02x}"
