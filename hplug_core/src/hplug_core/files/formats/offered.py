"""The formats that plugins offer through the hook ``hplug_readers``."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

import numpy as np

from hplug_core.errors import PluginError
from hplug_core.files.formats.frames import from_frame
from hplug_core.files.formats.streams import File
from hplug_core.files.formats.table import Table
from hplug_core.files.job import Job
from hplug_core.frames import is_frame
from hplug_core.plugins.component import Component
from hplug_core.plugins.registry import Registry
from hplug_core.protocols import Reader

START_BYTES = 8192
"""How much of a file a reader is shown."""

_chosen: ContextVar[Registry | None] = ContextVar("registry", default=None)
_installed = cache(Registry)


@contextmanager
def readers_of(registry: Registry | None) -> Iterator[None]:
    """Inside the block, offer files to this registry's readers, and not to the installed ones."""
    token = _chosen.set(registry or _chosen.get())
    try:
        yield
    finally:
        _chosen.reset(token)


def read_offered(file: File, job: Job) -> Table | None:
    """The file's table, if a reader recognizes it."""
    start = file.start(START_BYTES)
    willing = [reader for reader in _readers() if _recognizes(reader, start)]
    if len(willing) > 1:
        rivals = " and the ".join(str(reader.entry) for reader in willing)
        raise PluginError(f"{file.name}: the {rivals} both recognize it. Uninstall one.")
    if not willing:
        return None
    (reader,) = willing
    with file.open() as stream:
        while stream.read(2**22):  # So that a damaged archive is not blamed on the reader.
            pass
    with file.open() as stream, reader.blamed() as instance:
        frame = instance.read(stream)
    offset = getattr(frame, "attrs", {}).get("utc_offset")
    if not is_frame(frame) or not isinstance(offset, int | np.integer | None):
        raise PluginError(
            f"The {reader.entry} must return a DataFrame, with any utc_offset in whole seconds."
        )
    table = from_frame(file.name, frame)
    table.details["format"] = reader.entry.name
    table.offset = None if offset is None else int(offset)
    zones = {getattr(table.sample(i).type, "tz", None) for i in range(len(table.columns))}
    if "UTC" in zones and job.role == "load" and not job.options.timezone:
        job.note("time zones", "its times are in UTC. For local days and hours, set timezone.")
    return table


def _readers() -> Iterator[Component[Reader]]:
    registry = _chosen.get() or _installed()
    for entry in registry.entries:
        if entry.kind == "reader":
            yield registry.build("reader", entry.factory)


def _recognizes(reader: Component[Reader], start: bytes) -> bool:
    with reader.blamed() as instance:
        return bool(instance.recognizes(start))
