"""Arrays with a row for each meter, which stay on disk when they are large."""

from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from hplug_core.protocols import Array, Indices, Mask
from hplug_core.runtime.spool import MOST_IN_MEMORY, OnDisk, Spool

ROWS = 512
"""In a page. It is part of the saved form."""

Page = np.ndarray | OnDisk | Callable[[], bytes]
"""In memory, in a temporary file, or still in the archive that it was saved in."""


class Paged:
    """A matrix that is read and written by rows. A page is never changed, so copies share them."""

    def __init__(self, shape: tuple[int, int], dtype: DTypeLike, pages: list[Page]) -> None:
        self.shape = shape
        self.dtype = np.dtype(dtype)
        self._pages = pages
        self._spool = Spool(0)

    @classmethod
    def full(cls, shape: tuple[int, int], value: float | bool) -> Self:
        page = np.broadcast_to(value, (ROWS, shape[1]))
        return cls(shape, page.dtype, [page[: shape[0] - n] for n in range(0, shape[0], ROWS)])

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        pages: list[Page] = [values[n : n + ROWS].copy() for n in range(0, len(values), ROWS)]
        return cls((len(values), values.shape[1]), values.dtype, pages)

    @property
    def is_large(self) -> bool:
        return self.shape[0] * self.shape[1] * self.dtype.itemsize > MOST_IN_MEMORY

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Indices) -> np.ndarray:
        result = np.empty((len(rows), self.shape[1]), self.dtype)
        for number, on_page in _by_page(rows):
            result[on_page] = self._page(number)[rows[on_page] % ROWS]
        return result

    def __setitem__(self, rows: Indices, values: np.ndarray) -> None:
        for number, on_page in _by_page(rows):
            places = rows[on_page] % ROWS
            if np.array_equal(places, np.arange(self._rows_on(number))):
                page = np.asarray(values[on_page], self.dtype, order="C")
            else:
                page = self._page(number).copy()
                page[places] = values[on_page]
            self._pages[number] = self._spool.write(page) if self.is_large else page

    def __deepcopy__(self, memo: object) -> "Paged":
        return Paged(self.shape, self.dtype, list(self._pages))

    def __reduce__(self) -> tuple[Any, ...]:
        return Paged, (self.shape, self.dtype, [page for _, page in self.pages()])

    def pages(self) -> Iterator[tuple[Indices, np.ndarray]]:
        """Each with its rows, and not to be written to."""
        for number in range(len(self._pages)):
            page = self._page(number)
            yield number * ROWS + np.arange(len(page)), page

    def then(self, other: "Paged") -> "Paged":
        """These rows, and those below them."""
        result = Paged.full(
            (len(self) + len(other), self.shape[1]), np.zeros((), self.dtype).item()
        )
        for first, part in ((0, self), (len(self), other)):
            for rows, page in part.pages():
                result[first + rows] = page
        return result

    def means(self, groups: sparse.csr_array) -> Array:
        """The mean row of each group, in one pass. `groups` is (groups, rows), 1 for a member."""
        by_row, sums = groups.tocsc(), np.zeros((groups.shape[0], self.shape[1]))
        for rows, page in self.pages():
            sums += by_row[:, rows] @ page
        return np.asarray(sums / groups.sum(axis=1)[:, None])

    def _rows_on(self, number: int) -> int:
        return min(ROWS, len(self) - number * ROWS)

    def _page(self, number: int) -> np.ndarray:
        page = self._pages[number]
        if callable(page):
            return np.frombuffer(page(), self.dtype).reshape(self._rows_on(number), self.shape[1])
        return page[:]


def _by_page(rows: Indices) -> list[tuple[int, Mask]]:
    """Each page that holds some of these rows, and which."""
    numbers = rows // ROWS
    return [(number, numbers == number) for number in np.unique(numbers).tolist()]
