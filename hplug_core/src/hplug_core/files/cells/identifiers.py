"""Ids and labels, which stay text whatever they look like."""

import re
import unicodedata
from bisect import bisect_left
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hplug_core.errors import InputError
from hplug_core.files.job import Job, quoted
from hplug_core.protocols import Indices

_INVISIBLE = {0: None, 0xFEFF: None, 0x200B: None, 0xA0: " ", 0x202F: " "}
_LONG = 10_000
"""From this many ids on, they are worth more than the plain way."""
_COLOUR = re.compile(r"\x1b\[[\d;]*m")


def clean(text: str) -> str:
    """Remove the differences that nobody can see, so that labels match across files."""
    if text.isascii() and text.isprintable():
        return text.strip()
    return unicodedata.normalize("NFC", _COLOUR.sub("", text).translate(_INVISIBLE)).strip()


def note_lookalikes(labels: Iterable[str], job: Job) -> None:
    """Labels that differ only in case, spacing or a final stop stay apart, but may be slips."""
    labels, seen = list(labels), dict[str, str]()
    if re.fullmatch(r"[!-\-/-~]*", joined := "".join(labels)) and joined in (
        joined.upper(),
        joined.lower(),
    ):
        return  # As with most ids, there is no case, space or stop to differ in.
    for label in labels:
        key = " ".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".")
        if (twin := seen.setdefault(key, label)) != label:
            job.note("labels", f"kept {quoted(twin)} and {quoted(label)} apart. Are they the same?")


def distinct(array: pa.Array) -> tuple[Indices, pa.Array]:
    """Each row's position among the values that occur, and those values, a null included."""
    if pa.types.is_dictionary(array.type):
        codes, values = array.indices, array.dictionary
        if codes.null_count:
            codes = codes.cast(pa.int32()).fill_null(len(values))
            values = pa.concat_arrays([values, pa.nulls(1, values.type)])
        codes, used = compact(codes.to_numpy(), len(values))
        return codes, values.take(used)
    if pa.types.is_null(array.type) or pa.types.is_float16(array.type):
        array = array.cast(pa.float32())
    encoded = pc.dictionary_encode(array, null_encoding="encode")
    return encoded.indices.to_numpy().astype(np.intp), encoded.dictionary


def is_text_type(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def compact(codes: Indices, size: int) -> tuple[Indices, Indices]:
    """Renumber codes below `size` so that none is unused; also return the old numbers."""
    used = np.zeros(size, dtype=bool)
    codes = codes.astype(np.intp, copy=False)
    used[codes] = True
    if used.all():
        return codes, np.arange(size)
    return (np.cumsum(used) - 1)[codes], np.flatnonzero(used)


def read_labels(array: pa.Array) -> tuple[Indices, list[str]]:
    """Each row's position among the distinct labels, and those labels, sorted. Blank is ""."""
    if pa.types.is_nested(array.type):
        raise InputError(f"a column holds {array.type}, where labels or numbers should be.")
    codes, values = distinct(array)
    if len(values) >= _LONG and is_text_type(values.type) and not values.null_count:
        order = pc.sort_indices(values).to_numpy()
        ranks = np.empty(len(order), dtype=np.intp)
        ranks[order] = np.arange(len(order))
        codes, texts = ranks[codes], _as_text(values.take(order))
        if _are_clean(texts):
            return codes, texts
    else:
        texts = _as_text(values)
    if not _are_clean(texts):
        texts = [clean(text) for text in texts]
    labels = sorted(dict.fromkeys(texts))
    if labels == texts:
        return codes, labels
    rank = {label: i for i, label in enumerate(labels)}
    return np.array([rank[text] for text in texts], dtype=np.intp)[codes], labels


class Roll:
    """Reads the ids of batch after batch. If the file is sorted by time, each names them all again.

    Sorting and cleaning them every time would make the cost of a row grow with the meters.
    """

    def __init__(self) -> None:
        self._labels: list[str] = []
        self._known: pa.Array = pa.array([], pa.string())
        self._cycle, self._codes = self._known, np.zeros(0, dtype=np.intp)

    def read(self, array: pa.Array) -> tuple[Indices, list[str]]:
        """As `read_labels`, but the labels can include some of earlier batches."""
        if len(array) < _LONG or array.null_count or not is_text_type(array.type):
            return read_labels(array)
        period = pc.index(array, array[0], start=1).as_py()
        if period < 0 or not array[period:].equals(array[:-period]):
            self._cycle = self._cycle[:0]
            return self._look_up(array), self._labels
        # Comparing with a cycle is far quicker than hashing ids that outgrow the processor's cache.
        turn, cycle = array[:period], self._cycle
        shift = pc.index(cycle, turn[0]).as_py() if len(cycle) else -1
        if shift < 0 or not turn.equals(pa.concat_arrays([cycle[shift:], cycle[:shift]])):
            self._cycle, shift = pa.concat_arrays([turn]), 0  # A copy lets the batch go.
            self._codes = self._look_up(turn)
        return np.resize(np.roll(self._codes, -shift), len(array)), self._labels

    def _look_up(self, array: pa.Array) -> Indices:
        earlier = array[:0]
        if len(self._known) >= _LONG:
            found = self._find(array)
            if not found.null_count:
                return np.asarray(found, dtype=np.intp)
            earlier = self._known if 2 * found.null_count < len(array) else earlier
        codes, self._labels = read_labels(pa.concat_arrays([earlier, array]))
        self._known = pa.array(self._labels, array.type)
        return codes[len(earlier) :]

    def _find(self, array: pa.Array) -> pa.Array:
        """Arrow hashes the known ids anew at each call, which only many rows for each can repay.

        Otherwise rows that come in the order of their ids are first sought among those they span.
        """
        parts, count = [], len(self._labels)
        if 5 * count < len(array):
            return pc.index_in(array, self._known)
        for first in range(0, len(array), _LONG):
            rows = array[first : first + _LONG]
            low, high = (bisect_left(self._labels, rows[end].as_py()) for end in (0, -1))
            span = (high - low) % count + 1  # The rows may pass the last id, and start again.
            near = pa.array(np.arange(low, low + span * (span < 4 * _LONG), dtype=np.int32) % count)
            parts.append(near.take(pc.index_in(rows, self._known.take(near))))
        found = pa.concat_arrays(parts)
        if not found.null_count:
            return found
        others = found.is_null()
        return pc.replace_with_mask(found, others, pc.index_in(array.filter(others), self._known))


def label_list(array: pa.Array) -> list[str]:
    codes, labels = read_labels(array)
    return [labels[code] for code in codes.tolist()]


def _are_clean(texts: list[str]) -> bool:
    """Checks them all at once, since each batch of a long file can name every meter again."""
    joined = "|".join(["", *texts, ""])
    return joined.isascii() and joined.isprintable() and " |" not in joined and "| " not in joined


def _as_text(values: pa.Array) -> list[str]:
    if pa.types.is_floating(values.type):
        # A column of whole numbers turns into floats as soon as one cell is blank.
        numbers = values.to_numpy(zero_copy_only=False)
        return ["" if np.isnan(x) else np.format_float_positional(x, trim="-") for x in numbers]
    if getattr(values.type, "tz", None):  # On Windows, Arrow may have no database of zones.
        utc = _as_text(values.cast(pa.timestamp(values.type.unit)))
        return [text and f"{text}Z" for text in utc]
    if pa.types.is_boolean(values.type) or pa.types.is_duration(values.type):
        return ["" if value is None else str(value) for value in values.tolist()]
    return list(values.cast(pa.large_string()).fill_null("").to_numpy(zero_copy_only=False))
