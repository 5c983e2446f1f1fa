"""Where the heavy tasks run: this machine's threads, or a Dask cluster."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Protocol

import attrs
from threadpoolctl import threadpool_limits

from hplug_core.errors import InputError
from hplug_core.runtime.threads import Result, Task, limit_threads, on_one_thread, thread_count


class Workers(Protocol):
    def map(
        self, function: Callable[[Task], Result], tasks: Iterable[Task], *, threaded: bool = False
    ) -> Iterator[Result]:
        """Give the results in order. A `threaded` function spreads itself over the cores."""


@attrs.frozen
class LocalWorkers:
    """Threads, since NumPy, scikit-learn, LightGBM and the replays all release the GIL."""

    def map(
        self, function: Callable[[Task], Result], tasks: Iterable[Task], *, threaded: bool = False
    ) -> Iterator[Result]:
        if threaded:
            return map(function, tasks)
        if thread_count() == 1:
            return (on_one_thread(function, task) for task in tasks)
        import joblib

        pool = joblib.Parallel(
            thread_count(), prefer="threads", return_as="generator", batch_size=1
        )
        results: Iterator[Result] = pool(joblib.delayed(on_one_thread)(function, t) for t in tasks)
        return results


def hold_blas() -> AbstractContextManager[object]:
    """Hold BLAS to one thread from now on, or in a `with` for the block: its sums, and so the
    results, would depend on the number."""
    if os.environ.get("OPENBLAS_NUM_THREADS") != "1":
        import scipy.linalg  # noqa: F401  # Loads SciPy's BLAS, so that the limit reaches it.
    limit: AbstractContextManager[object] = threadpool_limits(1)
    return limit


@contextmanager
def open_workers(count: int | None = None, scheduler: Any = None) -> Iterator[Workers]:
    """Use `count` threads here, and the cluster of `scheduler` (an address or client) if given."""
    if count is not None and count < 1:
        raise InputError(f"workers must be at least 1, not {count}.")
    with limit_threads(count), hold_blas():
        if scheduler is None:
            yield LocalWorkers()
        else:
            from hplug_core.runtime.cluster import open_cluster

            with open_cluster(scheduler) as cluster:
                yield cluster
