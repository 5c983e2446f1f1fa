"""Things the user must be told although the work goes on: gaps filled, rows merged, and so on."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

import attrs

from hplug_core.urls import without_secrets

logger = logging.getLogger("hplug")


@attrs.frozen
class _Audience:
    """Who hears a notice: the list of each job under way, and perhaps the log."""

    lists: tuple[list[str], ...] = ()
    logs: bool = True


_audience = ContextVar("audience", default=_Audience())  # noqa: B039  # It is frozen.


def notify(message: str) -> None:
    """Log a warning, once per job, and add it to the notices of every job under way."""
    message = without_secrets(message)
    audience = _audience.get()
    if audience.logs and not any(message in notices for notices in audience.lists):
        logger.warning("%s", message)
    recall([message])


def recall(messages: Sequence[str]) -> None:
    """Add what has been logged before to the notices of every job under way."""
    for notices in _audience.get().lists:
        notices.extend([message for message in messages if message not in notices])


def collect_notices() -> AbstractContextManager[list[str]]:
    """Gather what is notified inside the block."""
    return _listening_beside(_audience.get())


def muted() -> AbstractContextManager[list[str]]:
    """Tell nobody of the block's notices, as when work is done a second time, but gather them."""
    return _listening_beside(_Audience(logs=False))


@contextmanager
def _listening_beside(others: _Audience) -> Iterator[list[str]]:
    notices: list[str] = []
    token = _audience.set(_Audience((*others.lists, notices), others.logs))
    try:
        yield notices
    finally:
        _audience.reset(token)
