"""Running tasks on Dask distributed, and leaving their results there."""

import sys
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import cache, partial
from typing import Any, Generic, TypeVar
from weakref import WeakSet

import attrs
import numpy as np
from threadpoolctl import threadpool_limits

from hplug_core.errors import HplugError, InputError
from hplug_core.runtime.notices import muted, notify

CONNECT_SECONDS = 10
WAIT_SECONDS = 30
Value = TypeVar("Value", covariant=True)
Task = TypeVar("Task")
Result = TypeVar("Result")


@attrs.frozen(eq=False)
class Held(Generic[Value]):
    """A task's result, which stays on the workers. Dask spills it, and redoes it if it is lost."""

    future: Any


@attrs.frozen(eq=False)
class _Done:
    value: Any
    notices: list[str]

    def told(self) -> Any:
        for notice in self.notices:
            notify(notice)
        return self.value

    def __sizeof__(self) -> int:
        """Dask goes by this to place the next task, and to spill."""
        return _size(self.value)


@attrs.frozen(eq=False)
class Cluster:
    """No task changes its inputs, so any worker can redo it."""

    client: Any
    _held: WeakSet[Held[Any]] = attrs.field(factory=WeakSet)

    def map(self, function: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
        return self.fetch(self.hold(function, task) for task in tasks)

    def hold(
        self, function: Callable[..., Result], task: Any, *held: Held[Any], on: str | None = None
    ) -> Held[Result]:
        """Start ``function(task, *the held values)``, on the worker at `on` while that lives."""
        place = {"workers": on, "allow_other_workers": True} if on else {}
        return self._submit(partial(_run, function, task), held, **place)

    def ask(
        self,
        function: Callable[[Task, Any], Result],
        tasks: Sequence[tuple[Task, Held[Any]]],
        together: int | None = None,
    ) -> Iterator[Result]:
        """For brief tasks, which cost less than Dask's handling of them: each worker's go as one.

        The results come in order, and the client holds `together` of them at a time, or all.
        """
        size = together or len(tasks) or 1
        for first in range(0, len(tasks), size):
            own, inputs = zip(*tasks[first : first + size], strict=True)
            groups: dict[str | None, list[int]] = {}
            for number, home in enumerate(self.homes(inputs)):
                groups.setdefault(home, []).append(number)
            sent = [
                self._submit(
                    partial(_run_each, function, [own[n] for n in group]),
                    [inputs[n] for n in group],
                    priority=1,
                )
                for group in groups.values()
            ]
            answers = dict[int, _Done | HplugError]()
            for group, held in zip(groups.values(), sent, strict=True):
                answers.update(zip(group, self._result(held), strict=True))
            for number in range(len(own)):
                if isinstance(answer := answers.pop(number), HplugError):
                    raise answer
                yield answer.told()

    def homes(self, results: Sequence[Held[Any]]) -> list[str | None]:
        """Wait for these, and give the address of a worker that holds each, unless it is lost."""
        from distributed import wait

        futures = [held.future for held in results]
        while any(future.status == "pending" for future in futures):
            try:
                with suppress(CancelledError), self.client.as_current():
                    wait(futures, WAIT_SECONDS)
            except TimeoutError:
                _await_a_worker(self.client)
        for held in results:
            if held.future.status in ("error", "cancelled"):
                self._result(held)
        found = self.client.who_has(futures)
        return [min(found.get(future.key, ()), default=None) for future in futures]

    def threads(self) -> dict[str, int]:
        """Of each worker, by its address."""
        while not (found := self.client.nthreads()):
            _await_a_worker(self.client)
        return dict(found)

    def release(self) -> None:
        """Free the workers of all that they hold or still have to do."""
        for held in list(self._held):
            held.future.release()

    def put(self, value: Result) -> Held[Result]:
        """Send once what many tasks need."""
        return self.hold(_same, value)

    def pick(self, held: Held[tuple[Any, ...]], position: int) -> Held[Any]:
        return self.hold(pick, position, held)

    def fetch(self, results: Iterable[Held[Result]]) -> Iterator[Result]:
        """Bring them here one at a time, in order, and pass on what their tasks notified."""
        # A few tasks per thread keep the workers busy without piling inputs on the scheduler.
        ahead = 4 * sum(self.threads().values())
        waiting: deque[Held[Result]] = deque()
        for held in results:
            waiting.append(held)
            if len(waiting) >= ahead:
                yield self._result(waiting.popleft())
        while waiting:
            yield self._result(waiting.popleft())

    def all_find(self, function: Callable[[], object], expected: object) -> bool:
        """Whether every worker gets this, as when they all see the same file."""
        answers = self.client.run(function, on_error="ignore").values()
        return bool(answers) and all(answer == expected for answer in answers)

    def _submit(self, call: partial[Any], inputs: Iterable[Held[Any]], **how: Any) -> Held[Any]:
        """Bound in a partial, the task is opaque: Dask would search its lists and dicts."""
        futures, key = (held.future for held in inputs), _key(call.args[0])
        # With no timeout, tasks that are sent at one go still run in their order.
        held: Held[Any] = Held(self.client.submit(call, *futures, key=key, fifo_timeout=0, **how))
        self._held.add(held)
        return held

    def _result(self, held: Held[Result]) -> Result:
        from distributed import KilledWorker
        from distributed.client import FutureCancelledError

        while True:
            try:
                result: Result = held.future.result(timeout=WAIT_SECONDS).told()
                return result
            except TimeoutError:
                if held.future.status == "error":
                    raise
                _await_a_worker(self.client)
            except (KilledWorker, FutureCancelledError) as error:
                raise HplugError(f"The Dask cluster could not finish a task: {error}") from None


def _key(function: Callable[..., Any]) -> str:
    return f"{function.__name__.lstrip('_')}-{uuid.uuid4().hex}"


def _run(function: Callable[..., Any], task: Any, *inputs: _Done) -> _Done:
    from hplug_core.runtime.workers import Workers, using

    _limit_blas(len(sys.modules))
    with using(Workers()), muted() as notices:
        value = function(task, *(done.value for done in inputs))
    earlier = [notice for done in inputs for notice in done.notices]
    return _Done(value, list(dict.fromkeys([*earlier, *notices])))


def _run_each(function: Callable[..., Any], tasks: list[Any], *inputs: _Done) -> _Done:
    """A fault is kept with its task, so that the one reported does not depend on the workers."""
    answers: list[_Done | HplugError] = []
    for task, done in zip(tasks, inputs, strict=True):
        try:
            answers.append(_run(function, task, done))
        except HplugError as error:
            answers.append(error)
    return _Done(answers, [])


@cache
def _limit_blas(modules: int) -> None:
    """The limit is the process's, and is left in place. A new module may bring a new library."""
    import scipy.linalg  # noqa: F401  # Loads SciPy's own BLAS, so that the limit reaches it.

    threadpool_limits(1)


def _same(value: Result) -> Result:
    return value


def pick(position: int, values: tuple[Any, ...]) -> Any:
    return values[position]


def _size(value: Any) -> int:
    """Roughly the bytes of the arrays in it."""
    if isinstance(value, np.ndarray):
        return value.nbytes
    if isinstance(value, partial):
        return _size(value.args)
    if isinstance(value, dict):
        return _size(list(value.values()))
    if isinstance(value, list | tuple):
        return 64 * len(value) if value and isinstance(value[0], str) else sum(map(_size, value))
    if attrs.has(type(value)):
        return _size(attrs.astuple(value, recurse=False))
    return sys.getsizeof(value)


def _await_a_worker(client: Any) -> None:
    try:
        client.wait_for_workers(1, timeout=WAIT_SECONDS)
    except TimeoutError:
        address = client.scheduler.address
        raise InputError(
            f"The Dask scheduler has no workers. Start one with `dask worker {address}`."
        ) from None


@contextmanager
def open_cluster(scheduler: Any) -> Iterator[Cluster]:
    """Connect to an address, or borrow a client and leave it open."""
    if not isinstance(scheduler, str):
        _await_a_worker(scheduler)
        cluster = Cluster(scheduler)
        try:
            yield cluster
        finally:
            cluster.release()
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            'A scheduler needs Dask. Run `pip install ".[dask]"` in a checkout of hplug.'
        ) from None
    try:
        client = Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f'No Dask scheduler answers at "{scheduler}": {error}') from None
    with client, open_cluster(client) as cluster:
        yield cluster
