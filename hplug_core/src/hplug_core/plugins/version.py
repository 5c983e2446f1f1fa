"""How a plugin states the least version of hplug that it needs."""

import re

import hplug_core
from hplug_core.errors import PluginError


class TooOldError(PluginError):
    """A plugin needs a later hplug."""


def require_version(least: str) -> None:
    """Stop a plugin's module from loading under an hplug older than `least`, such as ``"0.2"``.

    Call it before importing any name that the older versions lack.
    """
    if _release(hplug_core.__version__) < _release(least):
        raise TooOldError(
            f"It needs hplug {least} or later, and this is {hplug_core.__version__}. "
            "Upgrade hplug, or install an earlier version of the plugin."
        )


def _release(version: str) -> list[int]:
    """The three numbers of a version, so that "0.2" equals "0.2.0"."""
    if not isinstance(version, str) or not re.fullmatch(r"\d+(\.\d+){0,2}", version):
        raise ValueError(f'a version must be text such as "0.2" or "1.0.3", not {version!r}')
    return [*map(int, version.split(".")), 0, 0][:3]
