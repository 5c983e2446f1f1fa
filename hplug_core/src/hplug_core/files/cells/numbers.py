"""Numbers as people write them: decimal commas, grouped thousands, and words for "missing"."""

import contextlib
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from hplug_core.errors import InputError, counted, listing
from hplug_core.files.cells.identifiers import is_text_type
from hplug_core.files.formats.table import Table, is_number_type
from hplug_core.files.job import AmbiguityError, Job, quoted
from hplug_core.protocols import Mask

LARGEST = 1e100
"""The largest magnitude; its square must not overflow."""

Floats = NDArray[np.floating[Any]]

_MISSING = (
    *("", "-", "--", "---", "–", "—", ".", "?", "\\n", "na", "n/a", "n.a.", "n/e", "n/d", "nan"),
    *("-nan", "<na>", "nat", "null", "(null)", "none", "nil", "missing", "no data", "undefined"),
    *("#n/a", "#na", "#nv", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"),
)
_FLAGS = {"(?i)^(true|yes|y)$": "1", "(?i)^(false|no|n)$": "0"}
_WEATHER_MARKS = {
    r"^(-?[\d.]+)[sV*]+$": (r"\1", "without the flag for suspect, variable or extreme"),
    "^Ts?$": ("0", "as a trace, and so as 0"),
    r"^(M|\*+|VRB)$": ("", "as missing"),
}
"""The flags of NOAA's Local Climatological Data."""
_WITH_UNIT = (
    r"^(?P<sign>[-+]?)(?P<before>\p{Sc}?)[\s\p{Zs}]*(?P<number>[-+]?[\d.,' ]*\d)[\s\p{Zs}]*"
    r"(?P<after>\p{Sc}|%|[°º] ?[CF]?|[℃℉]|mph|km/h|m/s|kts?|hPa|mb|mm|in|k?[Ww]/m[²2]"
    r"|[kM]?Wh?|)$"
)
_SENTINELS = (-999, -9999, -99999, -999999)


def _pattern(decimal: str, group: str) -> str:
    whole = rf"\d+|[1-9]\d{{0,2}}([{group} '’]\d{{3}})+|[1-9]\d?(,\d\d)+,\d{{3}}"
    return rf"^[-+]?(({whole})([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?$"


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


class NumberReader:
    """Reads the numbers of one table, all with one decimal mark."""

    def __init__(self, table: Table, job: Job) -> None:
        self._table, self._job = table, job
        self.mark: str | None = None
        given = [word.strip().lower() for word in job.options.missing]
        self._words = pa.array([*_MISSING, *given], pa.large_string())
        self._shares: dict[int, float] = {}
        self._units: dict[int, str] = {}
        self._rows: pa.Array | None = None
        self._codes = []
        for word in given:
            with contextlib.suppress(ValueError):
                self._codes.append(float(word.replace(",", ".")))

    def share(self, position: int) -> float:
        """The part of a column's filled cells that are numbers: NaN if none is filled."""
        if position not in self._shares:
            self._shares[position] = self._share(position)
        return self._shares[position]

    def allow_unit(self, position: int) -> str:
        """Let a column's cells carry the unit that most of them do, as in "61 °F", and give it."""
        sample = self._sample(position)
        if is_text_type(sample.type) and not self._table.holds_labels(position):
            text = self._filled(sample)
            commonest = Counter(_split_units(text)[1].drop_null().to_pylist()).most_common(1)
            for unit, count in commonest:
                if unit and 2 * count > len(text):
                    self._units[position] = unit
                    self._shares[position] = count / len(text)
        return self._units.get(position, "")

    def survey(self, positions: Sequence[int], rows: Mask) -> None:
        """Judge columns by these rows of the sample, but at a glance where that is enough."""
        self._rows = pa.array(rows)
        self._shares |= dict.fromkeys(self._table.plain_numbers.intersection(positions), 1.0)

    def _sample(self, position: int) -> pa.Array:
        sample = self._table.sample(position)
        return sample if self._rows is None else sample.filter(self._rows)

    def _share(self, position: int) -> float:
        if self._table.holds_labels(position):
            return 0.0
        if is_number_type(self._table.type_of(position)):
            return 1.0
        sample = self._sample(position)
        if pa.types.is_nested(sample.type) or pa.types.is_temporal(sample.type):
            return 0.0
        for cells in (sample.slice(0, 1000), sample):
            text = self._filled(cells)
            if self._job.role.startswith("weather"):
                marked = pc.match_substring_regex(text, "|".join(_WEATHER_MARKS))
                has_digits = pc.match_substring_regex(text, r"\d").true_count
                text = pc.if_else(marked, "0", text) if has_digits else text
            if len(text):
                return _share_of_numbers(text.slice(0, 1000))
        return np.nan

    def read(self, arrays: Sequence[pa.Array], positions: Sequence[int]) -> Floats:
        """The cells of these columns: (columns, rows), in single precision if they all are."""
        single = all(pa.types.is_float32(array.type) for array in arrays)
        values = np.empty((len(arrays), len(arrays[0])), np.float32 if single else np.float64)
        written = []
        for i, array in enumerate(arrays):
            if pa.types.is_floating(array.type):
                values[i] = array.to_numpy(zero_copy_only=False)
            elif is_number_type(array.type) or pa.types.is_boolean(array.type):
                values[i] = array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
            else:
                written.append(i)
        if written and values.size:
            cells = [self._without_unit(arrays[i], positions[i]) for i in written]
            text = pa.concat_arrays(list(map(_as_string, cells)))
            columns = [positions[i] for i in written]
            values[written] = self._parse(self._text(text), columns).reshape(len(written), -1)
        for code in self._codes:
            with np.errstate(over="ignore"):
                values[values == code] = np.nan
        if values.size:
            self._check(values, positions)
        return values

    def _without_unit(self, cells: pa.Array, position: int) -> pa.Array:
        """A cell in another unit stays as it is, and so is refused."""
        if position not in self._units:
            return cells
        text = self._text(cells)
        numbers, units = _split_units(text)
        return pc.if_else(pc.equal(units, self._units[position]).fill_null(False), numbers, text)

    def _text(self, cells: pa.Array) -> pa.Array:
        text = pc.utf8_trim_whitespace(cells.cast(pa.large_string()))
        if self._job.role == "covariates":
            for pattern, digit in _FLAGS.items():
                text = pc.replace_substring_regex(text, pattern, digit)
        return text

    def _is_missing(self, text: pa.Array) -> pa.Array:
        return pc.is_in(pc.utf8_lower(text), self._words)

    def _filled(self, cells: pa.Array) -> pa.Array:
        text = self._text(cells)
        return text.filter(pc.invert(self._is_missing(text))).drop_null()

    def _parse(self, text: pa.Array, positions: list[int]) -> Floats:
        if self._job.role.startswith("weather"):
            text = self._without_marks(text)
        missing = self._is_missing(text)
        if words := sorted(set(text.filter(missing).unique().tolist()) - {""}):
            self._job.note("missing values", f"read {listing(words)} as missing.")
        text = pc.if_else(missing, None, text)
        self.mark = self.mark or self._find_mark(text)
        if self.mark != ",":
            with contextlib.suppress(pa.ArrowInvalid):
                return np.asarray(text.cast(pa.float64()))
        tidy = _normalized(text)
        mark = self.mark or "."
        wrong = pc.index(pc.match_substring_regex(tidy, _PATTERNS[mark]), False).as_py()
        if wrong >= 0:
            column = self._table.columns[positions[wrong * len(positions) // len(text)]]
            cell = quoted(text[wrong].as_py())
            like = f" like the others, which have a decimal {'comma' if mark == ',' else 'point'}"
            raise InputError(
                f"{cell} in the column {quoted(column)} is not a number{like if self.mark else ''}"
                f". Correct it, or set missing = [{cell}] if it means that there is no value."
            )
        tidy = pc.replace_substring_regex(tidy, rf"[^-+\deE{mark}]", "")
        try:
            return np.asarray(pc.replace_substring(tidy, ",", ".").cast(pa.float64()))
        except pa.ArrowInvalid:
            raise InputError("its numbers mix decimal points and decimal commas.") from None

    def _without_marks(self, text: pa.Array) -> pa.Array:
        given = self._is_missing(text)
        for pattern, (value, meaning) in _WEATHER_MARKS.items():
            marked = pc.and_not(pc.match_substring_regex(text, pattern), given)
            if len(cells := text.filter(marked)):
                count = counted(len(cells), "value")
                self._job.note("flags", f'read {count} such as "{cells[0].as_py()}" {meaning}.')
                text = pc.if_else(marked, pc.replace_substring_regex(text, pattern, value), text)
        return text

    def _find_mark(self, text: pa.Array) -> str | None:
        """Let the cells that fit only one convention vote. None until a cell has a mark."""
        for cells in (text.slice(0, 2000), text):
            marked = _normalized(cells.filter(pc.match_substring_regex(cells, "[.,]")))
            point, comma = (
                pc.match_substring_regex(marked, pattern) for pattern in _PATTERNS.values()
            )
            if lead := (pc.sum(point).as_py() or 0) - (pc.sum(comma).as_py() or 0):
                return "." if lead > 0 else ","
        either = marked.filter(pc.and_(point, comma))
        if not len(either):
            return "." if len(marked) else None
        return self._job.options.decimal or self._assume_mark(either[0].as_py())

    def _assume_mark(self, cell: str) -> str:
        """Semicolons are what spreadsheets write where the comma is taken for decimals."""
        separator = self._table.separator
        if "." in cell and separator != ";":
            return "."
        if separator == ",":
            self._job.note(
                "decimal marks",
                f'read the comma in "{cell}" as marking thousands. If not, set decimal = ",".',
            )
            return "."
        raise AmbiguityError(
            f'the mark in "{cell}" could set off decimals or thousands, and no cell settles it. '
            'Set decimal = "," or ".".',
            "decimal",
        )

    def _check(self, values: Floats, positions: Sequence[int]) -> None:
        low, high = float(np.fmin.reduce(values, None)), float(np.fmax.reduce(values, None))
        for extreme in (low, high):
            if abs(extreme) > LARGEST:
                column = self._table.columns[positions[np.nonzero(values == extreme)[0][0]]]
                raise InputError(
                    f"the column {quoted(column)} holds {extreme:g}, which is infinite or too "
                    f'large. Correct it, or set missing = ["{extreme:g}"].'
                )
        if low in _SENTINELS:
            self._job.note(
                "missing values",
                f'read {low:g} as a value. If it stands for none, set missing = ["{low:g}"].',
            )


def _as_string(cells: pa.Array) -> pa.Array:
    return cells if pa.types.is_string(cells.type) else cells.cast(pa.string())


def _split_units(text: pa.Array) -> tuple[pa.Array, pa.Array]:
    """Each cell's number and its unit, or null where it is not of that form."""
    fits = pc.match_substring_regex(text, _WITH_UNIT)
    number, unit = (
        pc.replace_substring_regex(text, _WITH_UNIT, pattern) for pattern in (r"\1\3", r"\2\4")
    )
    return pc.if_else(fits, number, None), pc.if_else(fits, unit, None)


def _share_of_numbers(text: pa.Array) -> float:
    # Arrow compiles a pattern at every call, which adds up over thousands of columns.
    with contextlib.suppress(pa.ArrowInvalid):
        if np.isfinite(text.cast(pa.float64())).all():
            return 1.0
    text = _normalized(text)
    fits = pc.or_(*(pc.match_substring_regex(text, pattern) for pattern in _PATTERNS.values()))
    return float(fits.true_count / len(text))


def _normalized(text: pa.Array) -> pa.Array:
    """Turn full-width digits, thin spaces, and the negatives "−1", "(1)" and "1-" into ASCII."""
    text = pc.replace_substring(pc.utf8_normalize(text, "NFKC"), "−", "-")
    return pc.replace_substring_regex(text, r"^\((.+)\)$|^(.+)-$", r"-\1\2")
