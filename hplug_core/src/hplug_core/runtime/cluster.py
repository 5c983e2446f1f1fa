"""Running tasks on Dask distributed, and leaving their results there."""

import operator
import sys
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache, partial
from typing import Any, Generic, TypeVar
from weakref import WeakSet

import attrs
import numpy as np

from hplug_core.errors import HplugError, InputError
from hplug_core.runtime.allocator import reuse_memory
from hplug_core.runtime.notices import notify, withheld
from hplug_core.runtime.threads import Result, Task, limit_threads

CONNECT_SECONDS = 10
WAIT_SECONDS = 30
Value = TypeVar("Value", covariant=True)
_open: ContextVar["ClusterWorkers | None"] = ContextVar("cluster", default=None)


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
class ClusterWorkers:
    """No task changes its inputs, so any worker can redo it."""

    client: Any
    _held: WeakSet[Held[Any]] = attrs.field(factory=WeakSet)

    def map(
        self, function: Callable[[Task], Result], tasks: Iterable[Task], *, threaded: bool = False
    ) -> Iterator[Result]:
        return self.fetch(self.hold(function, task) for task in tasks)

    def hold(
        self, function: Callable[..., Result], task: Any, *held: Held[Any], on: str | None = None
    ) -> Held[Result]:
        """Start ``function(task, *the held values)``, on the worker at `on` if that is given."""
        # Bound in a partial, the task is opaque: Dask would search its lists and dicts.
        call, futures = partial(_run, function, task), (part.future for part in held)
        return self._keep(self.client.submit(call, *futures, key=_key(function), workers=on))

    def ask(
        self, function: Callable[[Task, Any], Result], tasks: Sequence[tuple[Task, Held[Any]]]
    ) -> list[Result]:
        """For brief tasks with small results, which are sent together and fetched together."""
        from distributed import wait

        calls = [partial(_run, function, task) for task, _ in tasks]
        inputs, keys = [held.future for _, held in tasks], [_key(function) for _ in tasks]
        futures = self.client.map(operator.call, calls, inputs, key=keys)
        results = [self._keep(future) for future in futures]
        with suppress(TimeoutError, CancelledError), self.client.as_current():
            wait(futures, WAIT_SECONDS)
        if any(future.status != "finished" for future in futures):
            return list(self.fetch(results))
        return [done.told() for done in self.client.gather(futures)]

    def release(self) -> None:
        """Free the workers of all that they hold or still have to do."""
        for held in list(self._held):
            held.future.release()

    def put(self, value: Result) -> Held[Result]:
        """Send once what many tasks need."""
        return self.hold(_same, value)

    def pick(self, held: Held[tuple[Any, ...]], position: int) -> Held[Any]:
        return self.hold(_pick, position, held)

    def fetch(self, results: Iterable[Held[Result]]) -> Iterator[Result]:
        """Bring them here one at a time, in order, and pass on what their tasks notified."""
        # A few tasks per thread keep the workers busy without piling inputs on the scheduler.
        ahead = 4 * max(sum(self.client.nthreads().values()), 1)
        waiting: deque[Held[Result]] = deque()
        for held in results:
            waiting.append(held)
            if len(waiting) >= ahead:
                yield self._result(waiting.popleft())
        while waiting:
            yield self._result(waiting.popleft())

    def poll(self, held: Held[Result], seconds: float) -> list[Result]:
        """The result, or nothing if it does not come in time."""
        from distributed import KilledWorker
        from distributed.client import FutureCancelledError

        try:
            done = held.future.result(timeout=seconds)
        except TimeoutError:
            if held.future.status == "error":
                raise
            return []
        except (KilledWorker, FutureCancelledError) as error:
            raise HplugError(f"The Dask cluster could not finish a task: {error}") from None
        return [done.told()]

    def threads(self) -> dict[str, int]:
        """Of each worker, by its address."""
        if not (found := self.client.nthreads()):
            _await_a_worker(self.client)
        return dict(found or self.client.nthreads())

    def all_find(self, function: Callable[[], object], expected: object) -> bool:
        """Whether every worker gets this, as when they all see the same file."""
        answers = self.client.run(function, on_error="ignore").values()
        return bool(answers) and all(answer == expected for answer in answers)

    def _keep(self, future: Any) -> Held[Any]:
        held: Held[Any] = Held(future)
        self._held.add(held)
        return held

    def _result(self, held: Held[Result]) -> Result:
        while not (results := self.poll(held, WAIT_SECONDS)):
            _await_a_worker(self.client)
        return results[0]


def _key(function: Callable[..., Any]) -> str:
    return f"{function.__name__.lstrip('_')}-{uuid.uuid4().hex}"


def _run(function: Callable[..., Any], task: Any, *inputs: _Done) -> _Done:
    _limit_blas(len(sys.modules))
    reuse_memory()  # Dask starts its workers with a setting that turns this off.
    with limit_threads(1), withheld() as notices:
        value = function(task, *(done.value for done in inputs))
    earlier = [notice for done in inputs for notice in done.notices]
    return _Done(value, list(dict.fromkeys([*earlier, *notices])))


@cache
def _limit_blas(modules: int) -> None:
    """The limit is the process's, and is left in place. A new module may bring a new library."""
    import scipy.linalg  # noqa: F401  # As on the client: load BLAS, then limit it.
    from threadpoolctl import threadpool_limits

    threadpool_limits(1)


def _same(value: Result) -> Result:
    return value


def _pick(position: int, values: tuple[Any, ...]) -> Any:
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


def current_cluster() -> ClusterWorkers | None:
    """That of the job under way, if it has one."""
    return _open.get()


@contextmanager
def open_cluster(scheduler: Any) -> Iterator[ClusterWorkers]:
    """Connect to an address, or borrow a client and leave it open."""
    if not isinstance(scheduler, str):
        _await_a_worker(scheduler)
        token = _open.set(cluster := ClusterWorkers(scheduler))
        try:
            yield cluster
        finally:
            _open.reset(token)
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
