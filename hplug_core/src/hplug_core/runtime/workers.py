"""The one way to run in parallel: on this machine's threads, or on a Dask cluster."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, TypeVar

import attrs
from threadpoolctl import threadpool_limits

from hplug_core.errors import InputError
from hplug_core.runtime.cluster import TASKS_AHEAD, Cluster, on_a_worker, open_cluster

Task = TypeVar("Task")
Result = TypeVar("Result")

_VALUES_PER_PART = 500_000
_current: ContextVar["Workers | None"] = ContextVar("workers", default=None)


@attrs.frozen
class Workers:
    """Runs tasks side by side. No result depends on how many workers there are, or where.

    Threads are enough on one machine, since NumPy, scikit-learn, LightGBM and the rules' kernels
    all release Python's lock.
    """

    threads: int = 1
    cluster: Cluster | None = None

    @property
    def local(self) -> "Workers":
        """The same without the cluster, for tasks that are brief or share this process's memory."""
        return Workers(self.threads)

    @property
    def are_local(self) -> bool:
        return self.cluster is None

    def all_find(self, function: Callable[[], object], expected: object) -> bool:
        """Whether every worker gets from the function what this process got, as from a file."""
        return self.cluster is None or self.cluster.all_find(function, expected)

    def map(self, function: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
        """Give the results in order. Each task is held to one thread."""
        if self.cluster:
            return self.cluster.map(function, tasks)
        if self.threads == 1:
            return (_on_one_thread(function, task) for task in tasks)
        return self._on_threads(function, tasks)

    def _on_threads(
        self, function: Callable[[Task], Result], tasks: Iterable[Task]
    ) -> Iterator[Result]:
        pool = ThreadPoolExecutor(self.threads)
        started: deque[Future[Any]] = deque()
        try:
            for task in tasks:
                # With a copy of this thread's context, the task's notices reach the job.
                started.append(pool.submit(copy_context().run, _on_one_thread, function, task))
                if len(started) > TASKS_AHEAD * self.threads:
                    yield started.popleft().result()
            while started:
                yield started.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


def current_workers() -> Workers:
    """Those of the job under way, or else all of this machine's cores. A task gets one."""
    return _current.get() or Workers(1 if on_a_worker.get() else _count_cores())


def thread_count() -> int:
    """The threads that the calling code may start: the job's ``workers``, or every core."""
    return current_workers().threads


@contextmanager
def using(workers: Workers) -> Iterator[Workers]:
    """Make these the current workers inside the block."""
    token = _current.set(workers)
    try:
        yield workers
    finally:
        _current.reset(token)


@contextmanager
def open_workers(threads: int | None = None, scheduler: Any = None) -> Iterator[Workers]:
    """Start a job on this many threads, and on the cluster of `scheduler` (an address or client).

    BLAS is held to one thread, since its sums, and so the results, would depend on the number.
    """
    import scipy.linalg  # noqa: F401  # Loads SciPy's own BLAS, so that the limit reaches it.

    if threads is not None and threads < 1:
        raise InputError(f"workers must be at least 1, not {threads}.")
    connection = nullcontext() if scheduler is None else open_cluster(scheduler)
    with (
        threadpool_limits(1),
        connection as cluster,
        using(Workers(threads or _count_cores(), cluster)) as workers,
    ):
        yield workers


def _on_one_thread(function: Callable[[Task], Result], task: Task) -> Result:
    with using(Workers()):
        return function(task)


def by_rows(function: Callable[[slice], Result], shape: tuple[int, ...]) -> list[Result]:
    """Work through a matrix on this machine's threads, a slice of rows at a time."""
    size = _VALUES_PER_PART // max(shape[1], 1) + 1
    parts = [slice(first, first + size) for first in range(0, max(shape[0], 1), size)]
    workers = current_workers().local if len(parts) > 1 else Workers()
    return list(workers.map(function, parts))


@cache
def _count_cores() -> int:
    """joblib heeds a container's quota, which `os.cpu_count` does not."""
    import joblib

    return int(joblib.cpu_count())
