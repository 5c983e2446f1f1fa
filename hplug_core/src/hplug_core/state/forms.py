"""The words in which `schema` describes the saved form. Each writes a value, and reads it back."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from scipy import sparse

from hplug_core.errors import listing
from hplug_core.runtime.paged import Paged

Sizes = dict[str, int]
Size = int | str | None
"""A number, any number, or a name. Within a record, a name stands for one number throughout."""


class FormError(ValueError):
    """Saved data do not have their form. The message starts with the place."""


@contextmanager
def within(place: object) -> Iterator[None]:
    try:
        yield
    except FormError as error:
        raise FormError(f"/{place}{error}") from None
    except (ArithmeticError, LookupError, TypeError, ValueError) as error:
        raise FormError(f"/{place}: {error}") from None


class Form(ABC):
    """How one kind of value is saved, and checked when it is read."""

    def write(self, value: Any) -> Any:
        return value

    @abstractmethod
    def read(self, data: Any, sizes: Sizes) -> Any:
        """Check the data, and build the value."""


@attrs.frozen
class Value(Form):
    """Of one of these types. What a plugin has learned is a dict, which is not looked into."""

    types: tuple[type, ...]
    least: int | None = None

    def write(self, value: Any) -> Any:
        return value.item() if isinstance(value, np.generic) else value

    def read(self, data: Any, sizes: Sizes) -> Any:
        if type(data) not in self.types:
            wanted = " or ".join(kind.__name__ for kind in self.types)
            raise TypeError(f"{type(data).__name__} stands where {wanted} should")
        if self.least is not None and not data >= self.least:
            raise ValueError(f"{data} is below {self.least}")
        return data


@attrs.frozen(init=False)
class Numbers(Form):
    """An array of one of NumPy's kinds. With `below`, of positions among that many things."""

    kind: str
    shape: tuple[Size, ...]
    below: str | int | None

    def __init__(self, kind: str, *shape: Size, below: str | int | None = None) -> None:
        self.__attrs_init__(kind, shape, below)

    def read(self, data: Any, sizes: Sizes) -> Any:
        if not isinstance(data, np.ndarray) or data.dtype.kind != self.kind:
            raise TypeError(f"this is not an array of the kind {self.kind}")
        _check_shape(data.shape, self.shape, sizes)
        if self.below is not None and data.size:
            stop = sizes[self.below] if isinstance(self.below, str) else self.below
            if data.min() < 0 or data.max() >= stop:
                raise ValueError(f"a position lies outside the {stop} {self.below}")
        return data


@attrs.frozen
class Pages(Form):
    """A matrix that is saved, and read, a few rows at a time."""

    kind: str
    rows: Size
    columns: Size

    def read(self, data: Any, sizes: Sizes) -> Any:
        if not isinstance(data, Paged) or data.dtype.kind != self.kind:
            raise TypeError(f"this is not a paged array of the kind {self.kind}")
        _check_shape(data.shape, (self.rows, self.columns), sizes)
        return data


@attrs.frozen
class Sparse(Form):
    """A sparse matrix."""

    shape: tuple[Size, Size]

    def read(self, data: Any, sizes: Sizes) -> Any:
        if not isinstance(data, sparse.csr_array):
            raise TypeError("this is not a sparse matrix")
        _check_shape(data.shape, self.shape, sizes)
        return data


@attrs.frozen
class Maybe(Form):
    """A value of this form, or None."""

    form: Form

    def write(self, value: Any) -> Any:
        return None if value is None else self.form.write(value)

    def read(self, data: Any, sizes: Sizes) -> Any:
        return None if data is None else self.form.read(data, sizes)


@attrs.frozen
class Many(Form):
    """A list of values of one form, which is read as a `kind`."""

    form: Form
    count: Size = None
    kind: type = tuple

    def write(self, value: Any) -> Any:
        return [self.form.write(item) for item in value]

    def read(self, data: Any, sizes: Sizes) -> Any:
        if not isinstance(data, list):
            raise TypeError("this is not a list")
        _check_shape((len(data),), (self.count,), sizes)
        form = self.form
        if isinstance(form, Value) and form.least is None and set(map(type, data)) <= {*form.types}:
            return self.kind(data)  # There may be a million ids, too many to check one by one.
        items = []
        for position, item in enumerate(data):
            with within(position):
                items.append(form.read(item, sizes))
        return self.kind(items)


@attrs.frozen
class Keyed(Form):
    """A table of values of one form, under keys of one type."""

    form: Form
    key: type = str

    def write(self, value: Any) -> Any:
        return {self.key(key): self.form.write(item) for key, item in value.items()}

    def read(self, data: Any, sizes: Sizes) -> Any:
        if not isinstance(data, dict) or any(type(key) is not self.key for key in data):
            raise TypeError(f"this is not a table by {self.key.__name__}")
        items = {}
        for key, item in data.items():
            with within(key):
                items[key] = self.form.read(item, sizes)
        return items


@attrs.frozen
class SavedAs:
    """In a `Record`, an attribute that is saved under another key, as after it was renamed."""

    key: str
    form: Form


@attrs.frozen
class Inline:
    """In a `Record`, an attribute whose own keys are saved beside the record's."""

    record: "Record"


@attrs.frozen(init=False)
class Record(Form):
    """An object, saved as a table with a key for each of these attributes and no others.

    `sizes` are worked out from the table.
    """

    cls: type
    attributes: Mapping[str, SavedAs | Inline]
    sizes: Mapping[str, Callable[[Any], int]]

    def __init__(
        self,
        cls: type,
        sizes: Mapping[str, Callable[[Any], int]] | None = None,
        /,
        **attributes: Form | SavedAs | Inline,
    ) -> None:
        placed = {
            name: SavedAs(name, form) if isinstance(form, Form) else form
            for name, form in attributes.items()
        }
        self.__attrs_init__(cls, placed, sizes or {})

    @cached_property
    def forms(self) -> dict[str, Form]:
        """By the key of the saved table."""
        forms: dict[str, Form] = {}
        for place in self.attributes.values():
            forms |= place.record.forms if isinstance(place, Inline) else {place.key: place.form}
        return forms

    def write(self, value: Any) -> Any:
        table: dict[str, Any] = {}
        for name, place in self.attributes.items():
            if isinstance(place, Inline):
                table |= place.record.write(getattr(value, name))
            else:
                table[place.key] = place.form.write(getattr(value, name))
        return table

    def read(self, data: Any, sizes: Sizes) -> Any:
        if not isinstance(data, dict):
            raise TypeError("this is not a table")
        if unknown := data.keys() - self.forms.keys():
            raise ValueError(f"it has the unknown keys {listing(sorted(map(str, unknown)))}")
        if missing := self.forms.keys() - data.keys():
            raise ValueError(f"it lacks the keys {listing(sorted(missing))}")
        return self._build(data, sizes | {name: size(data) for name, size in self.sizes.items()})

    def _build(self, table: dict[str, Any], sizes: Sizes) -> Any:
        values = {}
        for name, place in self.attributes.items():
            if isinstance(place, Inline):
                values[name] = place.record._build(table, sizes)
            else:
                with within(place.key):
                    values[name] = place.form.read(table[place.key], sizes)
        return self.cls(**values)


@attrs.frozen
class Either(Form):
    """One of some records, saved under its name."""

    records: Mapping[str, Record]

    def write(self, value: Any) -> Any:
        return {
            name: form.write(value)
            for name, form in self.records.items()
            if type(value) is form.cls
        }

    def read(self, data: Any, sizes: Sizes) -> Any:
        if not isinstance(data, dict) or len(data) != 1 or data.keys() - self.records.keys():
            raise ValueError(f"this is not one of {listing(self.records)}")
        ((name, table),) = data.items()
        with within(name):
            return self.records[name].read(table, sizes)


def _check_shape(shape: tuple[int, ...], wanted: tuple[Size, ...], sizes: Sizes) -> None:
    """A name that has no size yet takes this shape's."""
    expected = []
    for actual, size in zip(shape, wanted, strict=False):
        if isinstance(size, str):
            size = sizes.setdefault(size, actual)
        expected.append(actual if size is None else size)
    if len(shape) != len(wanted) or list(shape) != expected:
        names = ", ".join("any" if size is None else str(size) for size in wanted)
        raise ValueError(f"it has the shape {shape}, where ({names}) should be {tuple(expected)}")
