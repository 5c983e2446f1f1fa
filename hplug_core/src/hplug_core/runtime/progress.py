"""Progress bars on standard error, and the time that each part of a job takes."""

import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, TypeVar

import attrs

if TYPE_CHECKING:
    from rich.progress import Progress

T = TypeVar("T")


@attrs.frozen
class _Watch:
    """The bars of the job under way, if they are shown, and the seconds of its parts."""

    bars: "Progress | None" = None
    timings: dict[str, float] = attrs.field(factory=dict)


_watch: ContextVar[_Watch | None] = ContextVar("watch", default=None)


@contextmanager
def watching(show_bars: bool = False) -> Iterator[dict[str, float]]:
    """Gather the timings of a job. A job inside another keeps the outer one's bars."""
    bars = (_watch.get() or _Watch()).bars
    has_viewer = (sys.stderr and sys.stderr.isatty()) or "ipykernel" in sys.modules
    with ExitStack() as stack:
        if show_bars and has_viewer and bars is None:
            from rich.console import Console
            from rich.progress import Progress

            bars = stack.enter_context(Progress(console=Console(stderr=True), transient=True))
        watch = _Watch(bars)
        stack.callback(_watch.reset, _watch.set(watch))
        yield watch.timings


def track(items: Iterable[T], label: str, total: int) -> Iterator[T]:
    """Pass the items through, under a bar if bars are shown."""
    bars = (_watch.get() or _Watch()).bars
    if bars is None:
        yield from items
        return
    task = bars.add_task(label, total=total)
    try:
        yield from bars.track(items, total=total, task_id=task)
    finally:
        bars.remove_task(task)


@contextmanager
def timed(part: str) -> Iterator[None]:
    """Add the block's seconds to the job's timings."""
    start = time.perf_counter()
    yield
    timings = (_watch.get() or _Watch()).timings
    timings[part] = round(timings.get(part, 0) + time.perf_counter() - start, 3)
