"""Values kept partition by partition, here or on a cluster's workers, and mapping over them.

Code that works through the meters is written against `Partitions`, and so runs both ways.
"""

import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import repeat
from operator import getitem
from typing import Any, Generic, TypeVar

import attrs
import numpy as np

from hplug_core.runtime.calls import Call, compute
from hplug_core.runtime.cluster import Cluster
from hplug_core.runtime.spool import MOST_IN_MEMORY, Spool, Spooled
from hplug_core.runtime.workers import Result, current_workers

Value = TypeVar("Value", covariant=True)
NewValue = TypeVar("NewValue")


@attrs.frozen(eq=False)
class Partitions(Generic[Value]):
    """One value for each partition.

    The methods take a function and `columns`, as the built-in `map` does: the function is given a
    partition's value, and then the next item of each column. A column may be the `parts` of other
    partitions in the same place. The function must not change what it is given, since a cluster
    calls it again when a worker dies.
    """

    parts: Sequence[Any]
    """Each is the value itself, or a `Call` or `Held` that stands for it."""
    _cluster: Cluster | None = None

    @classmethod
    def on_workers(cls, parts: Sequence[Any]) -> "Partitions[Any]":
        """Partitions whose work goes to the job's cluster, if it has one."""
        return cls(parts, current_workers().cluster)

    def with_parts(self, parts: Sequence[Any]) -> "Partitions[Any]":
        """Other partitions in the same place, such as some of these, or calls on several."""
        return Partitions(parts, self._cluster)

    def values(self) -> Iterator[Value]:
        """Bring the values here, one at a time."""
        return self._fetch(self.parts)

    def map(self, function: Callable[..., Result], *columns: Iterable[Any]) -> Iterator[Result]:
        """Call the function where each value is, and bring the results here, one at a time."""
        return self._fetch(self._calls(function, columns))

    def view(
        self, function: Callable[..., NewValue], *columns: Iterable[Any]
    ) -> "Partitions[NewValue]":
        """The function's results, which take no room: they are computed whenever they are used."""
        return self.with_parts(list(self._calls(function, columns)))

    def kept(self) -> "Partitions[Value]":
        """The same values, computed once and kept."""
        spool = Spool(MOST_IN_MEMORY)
        return self.with_parts([self._keep(part, spool) for part in self.parts])

    def map_and_keep(
        self, function: Callable[..., tuple[NewValue, Result]], *columns: Iterable[Any]
    ) -> tuple["Partitions[NewValue]", Iterator[Result]]:
        """For a function that gives a pair: keep the first where it is, and bring the second here.

        The new partitions are complete once all the results have been taken.
        """
        spool = Spool(MOST_IN_MEMORY)
        kept: list[Any] = []

        def results() -> Iterator[Call]:
            for call in self._calls(function, columns):
                pair = self._start(call)
                kept.append(self._keep(Call(getitem, pair, 0), spool))
                yield Call(getitem, pair, 1)

        return self.with_parts(kept), self._fetch(results())

    def shared(self, value: Any) -> Iterator[Any]:
        """A column that gives every partition one large value, which is sent only once."""
        return repeat(self._start(value))

    def _calls(
        self, function: Callable[..., Any], columns: Sequence[Iterable[Any]]
    ) -> Iterator[Call]:
        return (Call(function, *row) for row in zip(self.parts, *columns, strict=False))

    def _start(self, part: Any) -> Any:
        return self._cluster.start(part) if self._cluster else compute(part, {})

    def _fetch(self, parts: Iterable[Any]) -> Iterator[Any]:
        if self._cluster:
            return self._cluster.fetch(parts)
        return (compute(part, {}) for part in parts)

    def _keep(self, part: Any, spool: Spool) -> Any:
        """A cluster spills to disk by itself. Here, the spool does."""
        if self._cluster:
            return self._cluster.start(part)
        pickled = pickle.dumps(compute(part, {}), pickle.HIGHEST_PROTOCOL)
        return Call(_unpickle, spool.keep(np.frombuffer(pickled, np.uint8)))


def _unpickle(pickled: Spooled) -> Any:
    return pickle.loads(pickled[:].data)
