"""Doing without a page: when the ``report`` extra is absent, or when drawing fails."""

import os
from collections.abc import Callable
from importlib.util import find_spec
from typing import TypeVar

from hplug_core.errors import REPORT_CURE, InputError
from hplug_core.plugins.component import describe
from hplug_core.runtime.notices import notify

T = TypeVar("T")
PACKAGES = ("jinja2", "matplotlib")


def require(what: str) -> None:
    """For a page that is all that was asked for."""
    if absent := [name for name in PACKAGES if find_spec(name) is None]:
        raise InputError(f"{what} needs {' and '.join(absent)}. {REPORT_CURE}")


def attempt(work: Callable[[], T], what: str) -> T | None:
    """Do the work, or say why `what` is left out. The results matter more than their picture."""
    if absent := [name for name in PACKAGES if find_spec(name) is None]:
        notify(f"Skipped {what}, for want of {' and '.join(absent)}. {REPORT_CURE}")
        return None
    try:
        return work()
    except Exception as error:
        if os.environ.get("HPLUG_TRACEBACK"):
            raise
        notify(f"Skipped {what}, which could not be made: {describe(error)}")
        return None
