"""Sharing pure Python work with a copy of this process, since threads would only take turns."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

from hplug_core.runtime.notices import notify, withheld
from hplug_core.runtime.threads import thread_count

if TYPE_CHECKING:
    from multiprocessing.connection import Connection

Tasks = Sequence[Callable[[], Any]]
may_fork = ContextVar("may_fork", default=False)
"""Set by the commands alone: in someone else's program, a thread may be holding a lock."""


def share_out(tasks: Tasks) -> list[Any]:
    """The results of up to 256 tasks, none of which changes anything. The first is done here.

    So is any that the copy fails to bring back, so its errors are raised here.
    """
    results: dict[int, Any] = {}
    if may_fork.get() and sys.platform == "linux" and thread_count() > 1:
        results = _in_two(tasks)
    return [results[n] if n in results else task() for n, task in enumerate(tasks)]


def _in_two(tasks: Tasks) -> dict[int, Any]:
    import multiprocessing

    # A pipe gives each byte to one reader, with no lock for a killed process to keep.
    tickets, inlet = os.pipe()
    os.write(inlet, bytes(range(1, len(tasks))))
    os.close(inlet)
    answers, outlet = multiprocessing.Pipe(duplex=False)
    copy = multiprocessing.get_context("fork").Process(
        target=_help, args=(tasks, tickets, answers, outlet)
    )
    try:
        with outlet, suppress(OSError):  # The machine may refuse another process.
            copy.start()
        results = {0: tasks[0](), **dict(_claimed(tasks, tickets))}
        with suppress(EOFError, OSError):
            theirs, notices = answers.recv()
            results |= theirs
            for notice in notices:
                notify(notice)
        return results
    finally:
        os.close(tickets)
        answers.close()
        if copy.pid:
            copy.kill()
            copy.join()


def _help(tasks: Tasks, tickets: int, answers: "Connection", outlet: "Connection") -> None:
    answers.close()  # Or, if the original is killed, sending would wait for ever.
    with suppress(Exception, KeyboardInterrupt), withheld() as notices:
        outlet.send((dict(_claimed(tasks, tickets)), notices))


def _claimed(tasks: Tasks, tickets: int) -> Iterator[tuple[int, Any]]:
    while ticket := os.read(tickets, 1):
        yield ticket[0], tasks[ticket[0]]()
