"""The one shape that every format is read into."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import pyarrow as pa

from hplug_core.errors import InputError, suggestion
from hplug_core.files.cells.identifiers import clean, is_text_type
from hplug_core.files.headings import plain

BATCH_CELLS = 8_000_000
SAMPLE_ROWS = 100_000
MANY_COLUMNS = 100
HEAD_CELLS = 20

_NUMBERS = re.compile(r"(-?\d+([.,]\d+)?([eE][-+]?\d\d?)?(\0|$))+", re.ASCII)


class Table(ABC):
    """Named columns, read in batches. Columns go by position, since names can repeat."""

    separator: str | None = None
    by_column = True
    """Whether reading a few columns costs less than reading them all."""
    is_melted = False
    """Whether its dates ran along its header."""
    dropped: frozenset[int] = frozenset()
    offset: int | None = None
    """The seconds by which its clock is ahead of UTC, if its format or its title lines say."""

    def __init__(self, name: str, columns: Iterable[object], **details: str) -> None:
        self.name = name
        self.stem = name
        self.columns = tuple(clean(str(column)) for column in columns)
        self.details = details
        self.units: dict[str, str] = {}
        """The unit of each column whose format settles it."""
        """How the file was read, for `hplug inspect`."""

    @abstractmethod
    def batches(self, positions: Sequence[int]) -> Iterator[list[pa.Array]]:
        """These columns, some rows at a time; at least one batch, even if it is empty."""

    @abstractmethod
    def sample(self, position: int) -> pa.Array:
        """The start of a column; the same rows for every column."""

    def type_of(self, position: int) -> pa.DataType:
        return self.sample(position).type

    @cached_property
    def plain_numbers(self) -> set[int]:
        """Of many columns, those of text that start with nothing but numbers and blanks.

        A close look at each of thousands would take far longer than reading them.
        """
        if len(self.columns) < MANY_COLUMNS:
            return set()
        return {
            i
            for i in range(len(self.columns))
            if is_text_type(self.type_of(i)) and not self.holds_labels(i)
            if _NUMBERS.fullmatch("\0".join(filter(None, self.sample(i)[:HEAD_CELLS].tolist())))
        }

    def whole(self, positions: Sequence[int]) -> list[pa.Array]:
        parts = zip(*self.batches(positions), strict=True)
        return [pa.chunked_array(part).combine_chunks() for part in parts]

    def holds_labels(self, position: int) -> bool:
        """Whether the column is known to hold labels, whatever they look like."""
        return False

    def kept(self) -> list[int]:
        return [i for i in range(len(self.columns)) if i not in self.dropped]

    def label(self, position: int) -> str:
        """The name that picks this column: "Usage#2" for the second that is called "Usage"."""
        name = self.columns[position]
        if self.columns.count(name) == 1:
            return name
        return f"{name}#{self.columns[: position + 1].count(name)}"

    def find_all(self, name: str) -> list[int]:
        """The columns of this name; failing that, those that differ in case or spacing."""
        name = clean(name)
        if name in self.columns:
            return [i for i, column in enumerate(self.columns) if column == name]
        if nth := re.fullmatch(r"(.*)#([1-9][0-9]{0,5})", name):
            return self.find_all(nth[1])[int(nth[2]) - 1 :][:1]
        # Messages call a column with no name by its place.
        unnamed = {f"column {i + 1}": i for i, column in enumerate(self.columns) if not column}
        if name in unnamed:
            return [unnamed[name]]
        wanted = plain(name).casefold()
        if not wanted:
            return []
        return [i for i, column in enumerate(self.columns) if plain(column).casefold() == wanted]

    def find(self, name: str) -> int | None:
        positions = [i for i in self.find_all(name) if i not in self.dropped]
        if len(positions) > 1:
            choices = " or ".join(f'"{self.label(i)}"' for i in positions[:5])
            raise InputError(
                f'{len(positions)} columns are called "{name}". Pick one as {choices}.'
            )
        return positions[0] if positions else None

    def require(self, name: str, key: str) -> int:
        if (position := self.find(name)) is None:
            hint = suggestion(name, self.columns[:1000])
            raise InputError(f'{key} names the column "{name}", which is not there. {hint}')
        return position


class MemoryTable(Table):
    """A table whose columns are all in memory."""

    def __init__(
        self, name: str, columns: Iterable[object], arrays: list[pa.Array], **details: str
    ) -> None:
        if not arrays:
            raise InputError("it has no columns.")
        super().__init__(name, columns, **details)
        self._arrays = arrays

    def batches(self, positions: Sequence[int]) -> Iterator[list[pa.Array]]:
        size = batch_rows(len(positions))
        for first in range(0, max(len(self._arrays[0]), 1), size):
            yield [self._arrays[position].slice(first, size) for position in positions]

    def sample(self, position: int) -> pa.Array:
        return self._arrays[position].slice(0, SAMPLE_ROWS)


def batch_rows(columns: int) -> int:
    return max(BATCH_CELLS // max(columns, 3), 1)


def is_number_type(kind: pa.DataType) -> bool:
    return bool(
        pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_decimal(kind)
    )
