"""Sharing work with copies of this process, where threads would wait for Python's lock."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

from hplug_core.runtime.notices import muted, notify, withheld
from hplug_core.runtime.threads import limit_threads, thread_count

if TYPE_CHECKING:
    from multiprocessing.connection import Connection

Tasks = Sequence[Callable[[], Any]]
Done = Iterator[tuple[int, Any]]
may_fork = ContextVar("may_fork", default=False)
"""Set by the commands alone: in someone else's program, a thread may be holding a lock."""
_chores: ContextVar[Tasks] = ContextVar("chores", default=())
_TICKETS = 256


def can_fork() -> bool:
    return may_fork.get() and sys.platform == "linux" and thread_count() > 1


@contextmanager
def meanwhile(chore: Callable[[], object]) -> Iterator[None]:
    """If copies are made in the block, load code for later while they keep the other cores busy."""
    token = _chores.set([*_chores.get(), chore])
    try:
        yield
    finally:
        _chores.reset(token)


def share_out(tasks: Tasks, processes: int) -> Done:
    """The number and result of each task, in any order. A task must change nothing.

    The first is done here. So is any that a copy fails to bring back, so its errors are raised.
    """
    left = set(range(len(tasks)))
    if can_fork() and (copies := min(processes, len(tasks)) - 1) > 0:
        for number, result in _with_copies(tasks, copies):
            left.remove(number)
            yield number, result
    for number in sorted(left):
        yield number, _alone(tasks[number])


def _with_copies(tasks: Tasks, copies: int) -> Done:
    import multiprocessing

    with ExitStack() as ending:
        # A pipe gives each byte to one reader, with no lock for a killed process to keep.
        tickets, inlet = os.pipe()
        ending.callback(os.close, tickets)
        os.write(inlet, bytes(range(_TICKETS)))
        os.close(inlet)
        lines: list[Connection] = []
        with suppress(OSError):  # The machine may refuse another process.
            for _ in range(copies):
                line, outlet = map(ending.enter_context, multiprocessing.Pipe(duplex=False))
                copy = multiprocessing.get_context("fork").Process(
                    target=_help, args=(tasks, tickets, [*lines, line], outlet), daemon=True
                )
                copy.start()
                ending.callback(copy.join)
                ending.callback(copy.kill)
                outlet.close()
                lines.append(line)
        for chore in _chores.get():
            with suppress(Exception), muted():  # It fails again when the code is needed.
                chore()
        yield 0, _alone(tasks[0])
        for number in _claimed(tickets, len(tasks)):
            yield number, _alone(tasks[number])
            yield from _received(lines, timeout=0)
        yield from _received(lines, timeout=None)


def _received(lines: list["Connection"], timeout: float | None) -> Done:
    from multiprocessing.connection import wait

    while lines and (ready := wait(lines, timeout)):
        for line in [line for line in lines if line in ready]:
            try:
                number, result, notices = line.recv()
            except (EOFError, OSError):
                lines.remove(line)
                continue
            for notice in notices:
                notify(notice)
            yield number, result


def _help(tasks: Tasks, tickets: int, lines: list["Connection"], outlet: "Connection") -> None:
    for line in lines:
        line.close()  # Or, if the original is killed, sending would wait for ever.
    sys.stdout, sys.stderr = sys.__stdout__, sys.__stderr__  # A progress bar's have a lock.
    original = os.getppid()
    # The original reads only between its own tasks, so a thread does the waiting.
    with suppress(Exception, KeyboardInterrupt), ThreadPoolExecutor(1) as sender:
        for number in _claimed(tickets, len(tasks)):
            if os.getppid() != original:
                return
            with withheld() as notices:
                sender.submit(outlet.send, (number, _alone(tasks[number]), notices))


def _claimed(tickets: int, count: int) -> Iterator[int]:
    while ticket := os.read(tickets, 1):
        yield from range(1 + ticket[0], count, _TICKETS)


def _alone(task: Callable[[], Any]) -> Any:
    with limit_threads(1):
        return task()
