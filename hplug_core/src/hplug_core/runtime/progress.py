"""Progress bars on standard error, and the time that each stage takes."""

import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from rich.progress import Progress

T = TypeVar("T")
_bars: ContextVar["Progress | None"] = ContextVar("bars", default=None)
_timings: ContextVar[dict[str, float] | None] = ContextVar("timings", default=None)


@contextmanager
def show_progress(enabled: bool) -> Iterator[None]:
    is_watched = (sys.stderr and sys.stderr.isatty()) or "ipykernel" in sys.modules
    if not (enabled and is_watched) or _bars.get():
        yield
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bars:
        token = _bars.set(bars)
        try:
            yield
        finally:
            _bars.reset(token)


def track(items: Iterable[T], label: str, total: int) -> Iterator[T]:
    """Pass the items through, under a bar if bars are shown."""
    if (bars := _bars.get()) is None:
        yield from items
        return
    task = bars.add_task(label, total=total)
    try:
        yield from bars.track(items, total=total, task_id=task)
    finally:
        bars.remove_task(task)


@contextmanager
def collect_timings() -> Iterator[dict[str, float]]:
    timings: dict[str, float] = {}
    token = _timings.set(timings)
    try:
        yield timings
    finally:
        _timings.reset(token)


@contextmanager
def timed(stage: str) -> Iterator[None]:
    """Add the block's seconds to the timings being collected."""
    start = time.perf_counter()
    yield
    if (timings := _timings.get()) is not None:
        timings[stage] = round(timings.get(stage, 0) + time.perf_counter() - start, 3)
