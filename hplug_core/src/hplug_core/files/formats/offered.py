"""The tables that plugins offer, through the hooks ``hplug_readers`` and ``hplug_sources``."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import attrs
import numpy as np
import pandas as pd
import pyarrow as pa

from hplug_core.errors import InputError, PluginError, counted, listing
from hplug_core.files.formats.frames import from_frame
from hplug_core.files.formats.streams import File
from hplug_core.files.formats.table import MemoryTable
from hplug_core.files.job import Job
from hplug_core.frames import as_arrow, is_frame
from hplug_core.plugins.component import Component, Entry
from hplug_core.plugins.discovery import is_weather_source
from hplug_core.plugins.registry import Registry
from hplug_core.protocols import Reader
from hplug_core.urls import shown, without_secrets

START_BYTES = 8192
"""How much of a file a reader is shown."""

_chosen: ContextVar[Registry | None] = ContextVar("registry", default=None)
_installed = cache(Registry)


@contextmanager
def readers_of(registry: Registry | None) -> Iterator[None]:
    """Inside the block, use this registry's readers and sources, and not the installed ones."""
    token = _chosen.set(registry or _chosen.get())
    try:
        yield
    finally:
        _chosen.reset(token)


def current_registry() -> Registry:
    return _chosen.get() or _installed()


def read_offered(file: File, job: Job) -> "OfferedTable | None":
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
    return OfferedTable(file.name, frame, reader.entry, job)


@attrs.frozen(eq=False, repr=False)
class Fetched:
    """What a plugin's source gave for a URL."""

    name: str
    frame: Any
    origin: Entry


def fetch_offered(url: str) -> Fetched | None:
    """The URL's table, if a source has its scheme, or the part of that before a plus sign."""
    registry = current_registry()
    offered = {
        entry.name
        for entry in registry.entries
        if entry.kind == "source" and not is_weather_source(entry.factory)
    }
    scheme = url.partition("://")[0].lower()
    scheme = scheme if scheme in offered else scheme.partition("+")[0]
    if scheme not in offered:
        return None
    source = registry.build("source", scheme)
    try:
        with source.blamed() as instance:
            frame = instance.fetch(url)
            if is_frame(frame) and not isinstance(frame, pd.DataFrame):
                frame = as_arrow(frame)  # A stream can be read only once.
    except (InputError, PluginError) as error:
        fault = InputError if isinstance(error, InputError) else PluginError
        raise fault(without_secrets(str(error), url)) from None
    return Fetched(shown(url), frame, source.entry)


class OfferedTable(MemoryTable):
    """A plugin's table, with what its ``attrs`` say of its clock and its columns."""

    def __init__(self, name: str, frame: Any, origin: Entry, job: Job) -> None:
        said = getattr(frame, "attrs", {})
        offset = said.get("utc_offset")
        if not is_frame(frame) or not isinstance(offset, int | np.integer | None):
            raise PluginError(
                f"The {origin} must return a DataFrame, with any utc_offset in whole seconds."
            )
        table = from_frame(name, frame)
        arrays = table.whole(range(len(table.columns)))
        super().__init__(name, table.columns, arrays, format=origin.name)
        self.offset = None if offset is None else int(offset)
        zones = {getattr(array.type, "tz", None) for array in arrays}
        if "UTC" in zones and job.role == "load" and not job.options.timezone:
            job.note("time zones", "its times are in UTC. For local days and hours, set timezone.")
        self.units = dict(said.get("units", {}))
        self._register: str | None = said.get("register")
        reads_register = job.options.cumulative and self._register in self.columns
        self._value: str | None = self._register if reads_register else said.get("value")
        self._ids = [self.require(column, "ids") for column in said.get("ids", ())]
        self._job = job

    def id_pairs(self) -> set[tuple[str, str]]:
        """Each meter's short id and its long one, if the format has both."""
        if not self._ids:
            return set()
        pairs = pa.table(self.whole(self._ids), ["short", "long"]).to_pandas().drop_duplicates()
        return set(zip(pairs["short"], pairs["long"], strict=True))

    def choose_ids(self, short_ids_clash: Callable[[], bool]) -> None:
        """Leave one column of ids at most."""
        if not self._ids:
            return
        short, long = self._ids
        if given := self._job.options.meter:
            self.dropped |= {short, long} - set(self.find_all(given))
            return
        if not short_ids_clash():
            self.dropped |= {long}
            return
        self._job.note(
            "ids",
            f'different meters share an id, so all go by their "{self.columns[long]}". Set meter = '
            f'"{self.columns[long]}" to name them so in every later file too, or meter = '
            f'"{self.columns[short]}" if they are the same meter.',
        )
        self._arrays[short] = self._arrays[long]
        self.dropped |= {long}

    def choose_load(self) -> str | None:
        """Leave only the channel that is the load. If there is none, say so."""
        if self._value is None or self._job.options.value:
            return None
        load = self.find_all(self._value)
        if self.dropped.intersection(load):
            return None
        others = [i for i in self.kept() if pa.types.is_floating(self.type_of(i)) and i not in load]
        names = [self.columns[i] for i in others]
        if not load and self._register in names:
            return "only registers. To read them, set cumulative = true."
        if not load:
            return f"no imported electricity, only {listing(names)}. To read that, set value to it."
        self.dropped |= set(others)
        if others:
            self._job.note(
                "columns", f"left out {counted(len(names), 'column')}: {listing(names)}."
            )
        return None


def _readers() -> Iterator[Component[Reader]]:
    registry = current_registry()
    for entry in registry.entries:
        if entry.kind == "reader":
            yield registry.build("reader", entry.factory)


def _recognizes(reader: Component[Reader], start: bytes) -> bool:
    with reader.blamed() as instance:
        return bool(instance.recognizes(start))
