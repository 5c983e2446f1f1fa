"""What was delivered to a state: keeping each delivery's news, and putting them together again."""

from collections.abc import Collection, Sequence
from pathlib import Path

import attrs
import pandas as pd

from hplug_core import InputError, Inputs
from hplug_operations.ledger import frames, readings
from hplug_operations.ledger.events import UPDATE, Event
from hplug_operations.ledger.folder import LedgerFolder
from hplug_operations.ledger.frames import SERIES, WHOLE

Spans = dict[str, list[str]]
"""The tables of a delivery, each with its first and last time if it has times."""


@attrs.frozen
class KeptHistory:
    """The deliveries that a state has learned from, oldest first."""

    folder: LedgerFolder
    events: Sequence[Event]
    oldest: pd.Timestamp | None = None
    """What is older than this may have been deleted, and does not count."""

    def files(self, name: str, times: pd.DatetimeIndex | None = None) -> list[tuple[Event, Path]]:
        """The files of one table, or only those that reach into these times."""
        found = []
        for event in self.events:
            if (span := event.details.get("delivered", {}).get(name)) is None:
                continue
            if span and self.oldest is not None and pd.Timestamp(span[1]) < self.oldest:
                continue
            if span and times is not None:
                first, last = map(pd.Timestamp, span)
                if times.empty or first > times.max() or last < times.min():
                    continue
            if (path := self.folder.tables(event.key) / f"{name}.parquet").exists():
                found.append((event, path))
            elif not (path.parent / f"{name}.expired").exists():
                raise InputError(f"The ledger has lost {path}. Restore it from a backup.")
        return found

    def table(
        self, name: str, times: pd.DatetimeIndex | None = None, added: pd.DataFrame | None = None
    ) -> pd.DataFrame | None:
        """A table other than the load as it now stands, or would with `added` over it."""
        parts = [(event.kind, pd.read_parquet(path)) for event, path in self.files(name, times)]
        parts += [] if added is None or added.empty else [("added", added)]
        if not parts or name in WHOLE:
            return parts[-1][1] if parts else None
        if name == "meters":
            return pd.concat([frame for _, frame in parts]).groupby(level=0).last().fillna("")
        # A fit says what tells the rows apart and which units they have, and an update follows it.
        fitted = [frame for kind, frame in parts if kind != UPDATE] or [parts[-1][1]]
        keys = frames.keys_of(fitted[-1])
        table = frames.overlaid([frame for _, frame in parts if set(keys) <= set(frame)], keys)
        headers: dict[str, object] = {}
        for frame in (*(frame for _, frame in parts), *fitted):
            headers |= frame.attrs.get("headers", {})
        if self.oldest is not None:
            table = table[frames.times_of(table) >= self.oldest]
        table.attrs = {"headers": headers}
        return table

    def news(self, inputs: Inputs, overruling: Collection[str]) -> Inputs:
        """What these inputs add. The tables named in `overruling` may also change kept values."""
        news = {}
        for name in SERIES:
            if (frame := getattr(inputs, name)) is None:
                continue
            if (kept := self.table(name, frames.times_of(frame))) is not None:
                news[name] = frames.news_in(frame, kept, overrules=name in overruling)
        load = inputs.load
        if load is not None:
            files = [path for _, path in self.files("load", load.times)]
            load = readings.new_readings(load, files, overrules="load" in overruling)
        return attrs.evolve(inputs, load=load, **news)


def learnable(inputs: Inputs, first: pd.Timestamp | None, end: pd.Timestamp) -> Inputs:
    """Without what is older than `first`, or was only expected when the readings ended at `end`."""
    tables = {}
    for name in SERIES:
        if (frame := getattr(inputs, name)) is None:
            continue
        times = frames.times_of(frame)
        is_kept = times == times if first is None else times >= first
        if name == "forecasts" and not {"issued", "cutoff"} & set(frame):
            is_kept &= times < end
        elif name in ("weather", "covariates") and (times >= end).any():
            # The last steps may be interpolated towards the next value.
            is_kept &= times <= times[times >= end].min()
        tables[name] = frame[is_kept]
    load = inputs.load and readings.between(inputs.load, first, end)
    return attrs.evolve(inputs, load=load, **tables)


def write_delivery(inputs: Inputs, folder: Path) -> Spans:
    spans: Spans = {}
    if inputs.load and (span := readings.write_readings(inputs.load, folder / "load.parquet")):
        spans["load"] = [time.isoformat() for time in span]
    for name in ("meters", *SERIES, *WHOLE):
        if (frame := getattr(inputs, name)) is not None and len(frame):
            frames.write_frame(folder, name, frame)
            spans[name] = []
            if name in SERIES:
                times = frames.times_of(frame)
                spans[name] = [times.min().isoformat(), times.max().isoformat()]
    return spans


def expire(folder: LedgerFolder, events: Sequence[Event], oldest: pd.Timestamp) -> None:
    """Delete the delivered files that hold nothing from `oldest` on."""
    for event in events:
        for name, span in event.details.get("delivered", {}).items():
            if not span or pd.Timestamp(span[1]).value >= oldest.value:
                continue
            if (path := folder.tables(event.key) / f"{name}.parquet").exists():
                path.with_suffix(".expired").touch()
                path.unlink()
