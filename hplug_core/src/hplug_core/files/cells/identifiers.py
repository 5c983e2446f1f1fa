"""Ids and labels, which stay text whatever they look like."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hplug_core.errors import InputError
from hplug_core.files.job import Job, quoted
from hplug_core.protocols import Indices

_INVISIBLE = {0: None, 0xFEFF: None, 0x200B: None, 0xA0: " ", 0x202F: " "}
_LONG = 10_000
"""From this many ids on, `Roll` remembers them from batch to batch."""
_COLOUR = re.compile(r"\x1b\[[\d;]*m")


def clean(text: str) -> str:
    """Remove the differences that nobody can see, so that labels match across files."""
    return unicodedata.normalize("NFC", _COLOUR.sub("", text).translate(_INVISIBLE)).strip()


def note_lookalikes(labels: Iterable[str], job: Job) -> None:
    """Labels that differ only in case, spacing or a final stop stay apart, but may be slips."""
    labels = list(labels)
    joined = "".join(labels)
    if re.fullmatch(r"[!-\-/-~]*", joined) and joined in (joined.upper(), joined.lower()):
        return  # As with most ids, there is no case, space or stop to differ in.
    seen: dict[str, str] = {}
    for label in labels:
        key = " ".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".")
        if (twin := seen.setdefault(key, label)) != label:
            job.note("labels", f"kept {quoted(twin)} and {quoted(label)} apart. Are they the same?")


def distinct(array: pa.Array) -> tuple[Indices, pa.Array]:
    """Each row's position among the values that occur, and those values, a null included."""
    if pa.types.is_dictionary(array.type):
        if not array.null_count:
            codes, used = compact(array.indices.to_numpy(), len(array.dictionary))
            return codes, array.dictionary.take(used)
        array = array.dictionary_decode()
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
    texts = _as_text(values)
    # Cleaning ids one by one is slow, and each batch of a long file can name every meter again.
    if pc.match_substring_regex(texts, "[^ -~]|^ | $").true_count:
        texts = pa.array(map(clean, texts.tolist()), pa.large_string())
    labels = texts.unique().sort()
    ranks = pc.index_in(texts, labels).to_numpy().astype(np.intp)
    return ranks[codes], list(labels.to_numpy(zero_copy_only=False))


class Roll:
    """Reads the ids of batch after batch. If the file is sorted by time, each names them all again.

    Sorting and cleaning them every time would make the cost of a row grow with the meters.
    """

    def __init__(self) -> None:
        self._labels: list[str] = []

    def read(self, array: pa.Array) -> tuple[Indices, list[str]]:
        """As `read_labels`, but the labels can include some of earlier batches."""
        if len(self._labels) >= _LONG and is_text_type(array.type):
            positions = pc.index_in(array, pa.array(self._labels, array.type))
            if not positions.null_count:
                return np.asarray(positions, dtype=np.intp), self._labels
        codes, self._labels = read_labels(array)
        return codes, self._labels


def label_list(array: pa.Array) -> list[str]:
    codes, labels = read_labels(array)
    return [labels[code] for code in codes.tolist()]


def _as_text(values: pa.Array) -> pa.Array:
    if pa.types.is_floating(values.type):
        # A column of whole numbers turns into floats as soon as one cell is blank.
        numbers = values.to_numpy(zero_copy_only=False)
        texts = ["" if np.isnan(x) else np.format_float_positional(x, trim="-") for x in numbers]
    elif getattr(values.type, "tz", None):  # On Windows, Arrow may have no database of zones.
        utc = _as_text(values.cast(pa.timestamp(values.type.unit)))
        texts = [f"{text}Z" if text else "" for text in utc.tolist()]
    elif pa.types.is_boolean(values.type) or pa.types.is_duration(values.type):
        texts = ["" if value is None else str(value) for value in values.tolist()]
    else:
        return values.cast(pa.large_string()).fill_null("")
    return pa.array(texts, pa.large_string())
