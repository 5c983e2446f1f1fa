"""Running calls on Dask distributed, and leaving their results there. No other file knows Dask."""

import asyncio
import logging
import sys
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache, partial
from typing import Any
from weakref import WeakSet

import attrs
import numpy as np
from threadpoolctl import threadpool_limits

from hplug_core.errors import HplugError, InputError
from hplug_core.runtime.calls import Call, Held, compute, held_in
from hplug_core.runtime.notices import muted, notify

CONNECT_SECONDS = 10
WAIT_SECONDS = 30
"""How long a result is awaited before the scheduler is asked whether it still has workers."""
TASKS_AHEAD = 4
"""For each thread. A task may be large, so only a few are made before their turn."""

on_a_worker = ContextVar("on_a_worker", default=False)
"""Whether the running code is a task of a cluster's."""


@attrs.frozen(eq=False)
class _Finished:
    """A task's value, with what it and the tasks before it notified."""

    value: Any
    notices: list[str]

    def __sizeof__(self) -> int:
        """Dask goes by this to place the next task, and to spill."""
        return _size(self.value)


class Cluster:
    """A connection to a Dask scheduler. No task changes its inputs, so any worker can redo it."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._held: WeakSet[Held] = WeakSet()

    def map(self, function: Callable[[Any], Any], tasks: Iterable[Any]) -> Iterator[Any]:
        return self.fetch(Call(function, task) for task in tasks)

    def start(self, part: Any) -> Held:
        """Have a worker compute a call, or take a plain value, and hold the result."""
        inputs = held_in(part)
        # Bound in a partial, the call is opaque: Dask would search its lists and dicts.
        task = partial(_run, part, [held.key for held in inputs])
        futures = [held.future for held in inputs]
        key = f"{_name(part)}-{uuid.uuid4().hex}"
        with self._connected():
            # With no timeout, tasks that are sent at one go still run in their order.
            result = Held(key, self._client.submit(task, *futures, key=key, fifo_timeout=0))
        self._held.add(result)
        return result

    def fetch(self, parts: Iterable[Any]) -> Iterator[Any]:
        """Compute these, and bring them here one at a time, in order."""
        with self._connected():
            ahead = TASKS_AHEAD * sum(self._client.nthreads().values())
        started: deque[Held] = deque()
        for part in parts:
            started.append(self.start(part))
            if len(started) > ahead:
                yield self._value(started.popleft())
        while started:
            yield self._value(started.popleft())

    def all_find(self, function: Callable[[], object], expected: object) -> bool:
        """Whether every worker gets this. One on which the function fails does not."""
        with self._connected():
            answers = self._client.run(function, on_error="return").values()
        return bool(answers) and all(answer == expected for answer in answers)

    def await_a_worker(self) -> None:
        with self._connected():
            try:
                self._client.wait_for_workers(1, timeout=WAIT_SECONDS)
            except TimeoutError:
                address = self._client.scheduler.address
                raise InputError(
                    f"The Dask scheduler has no workers. Start one with `dask worker {address}`."
                ) from None

    def release(self) -> None:
        """Free the workers of all that they hold or still have to do."""
        for held in list(self._held):
            held.future.release()

    def _value(self, held: Held) -> Any:
        """Wait for a task, and pass on what it notified, or raised."""
        from distributed import KilledWorker

        outcome = self._outcome(held.future)
        if isinstance(outcome, KilledWorker | CancelledError):
            raise HplugError(f"The Dask cluster could not finish a task: {outcome}")
        if isinstance(outcome, Exception):
            raise outcome
        for notice in outcome.notices:
            notify(notice)
        return outcome.value

    def _outcome(self, future: Any) -> _Finished | Exception:
        """A task's own fault is returned, so that it is not taken for one of the connection."""
        while True:
            with self._connected():
                try:
                    finished: _Finished = future.result(timeout=WAIT_SECONDS)
                    return finished
                except Exception as error:
                    if future.status in ("error", "cancelled") and self._is_running:
                        return error
                    if not isinstance(error, TimeoutError):
                        raise
            self.await_a_worker()

    @property
    def _is_running(self) -> bool:
        return bool(self._client.status == "running")

    @contextmanager
    def _connected(self) -> Iterator[None]:
        """Encloses every use of the client, which has many ways to fail without its scheduler."""
        lost = HplugError(
            "The connection to the Dask scheduler was lost. Check that it and its workers are "
            "running, and run the job again."
        )
        if not self._is_running:
            raise lost
        try:
            yield
        except Exception as error:
            if isinstance(error, OSError) or not self._is_running:
                raise lost from error
            raise


@contextmanager
def open_cluster(scheduler: Any) -> Iterator[Cluster]:
    """Connect to an address, or borrow a client and leave it open."""
    with ExitStack() as stack:
        is_address = isinstance(scheduler, str)
        cluster = Cluster(stack.enter_context(_connect(scheduler)) if is_address else scheduler)
        stack.callback(cluster.release)
        cluster.await_a_worker()
        yield cluster


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            'A scheduler needs Dask. Run `pip install ".[dask]"` in a checkout of hplug.'
        ) from None
    for name in ("distributed.client", "distributed.batched"):
        logging.getLogger(name).addFilter(_is_worth_logging)
    try:
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f'No Dask scheduler answers at "{address}": {error}') from None


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """Dask logs a lost connection with tracebacks, which would bury the error that tells of it."""
    from distributed.comm.core import CommClosedError

    error = record.exc_info[1] if record.exc_info else None
    return not isinstance(error, asyncio.CancelledError | CommClosedError)


def _name(part: Any) -> str:
    """Dask learns how long tasks take by their names, and shows those on its dashboard."""
    if not isinstance(part, Call):
        return "value"
    function = part.function.func if isinstance(part.function, partial) else part.function
    return function.__name__.lstrip("_")


def _run(part: Any, keys: list[str], *inputs: _Finished) -> _Finished:
    """What a worker runs."""
    _limit_blas(len(sys.modules))
    on_a_worker.set(True)
    with muted() as notices:
        value = compute(part, {key: done.value for key, done in zip(keys, inputs, strict=True)})
    earlier = [notice for done in inputs for notice in done.notices]
    return _Finished(value, list(dict.fromkeys([*earlier, *notices])))


@cache
def _limit_blas(modules: int) -> None:
    """The limit is the process's, and is left in place. A new module may bring a new library."""
    import scipy.linalg  # noqa: F401  # Loads SciPy's own BLAS, so that the limit reaches it.

    threadpool_limits(1)


def _size(value: Any) -> int:
    """Roughly the bytes of the arrays in it."""
    if isinstance(value, np.ndarray):
        return value.nbytes
    if isinstance(value, partial):
        return _size(value.args)
    if isinstance(value, dict):
        return _size(list(value.values()))
    if isinstance(value, list | tuple):
        return sum(map(_size, value))
    if attrs.has(type(value)):
        return _size(attrs.astuple(value, recurse=False))
    return sys.getsizeof(value)
