"""A new model from the history that the ledger has kept."""

import glob
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hplug_core import (
    Forecaster,
    InputError,
    Inputs,
    MeterLoad,
    Registry,
    Study,
    collect_notices,
    counted,
    notify,
)
from hplug_operations.ledger import readings
from hplug_operations.ledger.deliveries import KeptHistory, learnable
from hplug_operations.ledger.events import FIT, FOUND, Event, fingerprint, learned_from
from hplug_operations.ledger.frames import SERIES, WHOLE
from hplug_operations.ledger.keeper import Keeper
from hplug_operations.ledger.settings import LedgerSettings

TABLES = ("meters", *SERIES, *WHOLE)


def refit(
    state: str | os.PathLike[str],
    study: Study | str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    registry: Registry | None = None,
    wait: float = 60.0,
    workers: int | None = None,
    scheduler: Any = None,
    progress: bool = False,
) -> Forecaster:
    """Fit a state anew on all that it has been given, and save it as the next version of its model.

    `study` replaces the one that it was fitted with, and `overrides` change keys of either. The
    study's files add what the history lacks. A file named in `overrides` also corrects it.
    """
    path, overrides = Path(state), dict(overrides or {})
    with Forecaster.editing(path, registry=registry, wait=wait) as forecaster, collect_notices():
        keeper = Keeper.of(path)
        line = learned_from(keeper.changes(), fingerprint(path), forecaster.origin)
        if keeper.folder.entries():
            raise InputError(
                f"{keeper.folder.path} holds events that cannot be entered in its database, so the "
                "history is not whole. Check that you may write to both."
            )
        new = _study(path, line, study, overrides)
        named = {key.partition(".")[2] for key in overrides} & {"load", *TABLES}
        keys = {key for key in ("load", *TABLES) if _source(new, key) is not None}
        keys &= named | (set() if study is None else _still_there(new, keys))

        end = forecaster.end
        oldest = LedgerSettings(**new.extensions.get("ledger", {})).oldest(end)
        history = KeptHistory(keeper.folder, line, oldest)
        given = learnable(forecaster.read(new, keys), oldest, end)
        _tell_of_conflicts(history, None if "load" in named else given.load)
        added = history.news(given, overruling=named)
        tables = {
            name: history.table(name, added=getattr(added, name))
            for name in TABLES
            if _source(new, name) is not None
        }
        load = _whole_load(forecaster, history, added.load)
        _check_whole(path, forecaster, load, line)
        forecaster.refit(
            _within(new, load.times[0]),
            Inputs(load=load, **tables),
            added,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    return forecaster


def _study(
    path: Path,
    line: list[Event],
    given: Study | str | os.PathLike[str] | None,
    keys: dict[str, Any],
) -> Study:
    if isinstance(given, Study):
        return given.with_overrides(keys)
    if given is not None:
        return Study.from_file(given, keys)
    kept = [event.details["study"] for event in line if "study" in event.details]
    if not kept:
        raise InputError(
            f"{path} has no kept history: it was fitted by an earlier release or with --no-record, "
            f"or was copied without {path.name}.ledger. Once, run `hplug refit {path} --study "
            "STUDY`, with a study whose files hold the past readings and weather. The ledger then "
            "keeps those, and all that follows."
        )
    return Study(**kept[-1]).with_overrides(keys)


def _source(study: Study, key: str) -> Any:
    return getattr(study.hierarchy if key in ("summing", "constraints") else study.data, key)


def _still_there(study: Study, keys: Collection[str]) -> set[str]:
    """A study may be used again long after its files were deleted."""
    gone = set()
    for key in keys:
        source = _source(study, key)
        is_file = isinstance(source, str | Path) and Path(source) in study.paths
        if is_file and not (Path(source).exists() or glob.glob(str(source))):  # noqa: PTH207
            gone.add(key)
            notify(f"{source} is not there, so only the kept history has the {key}.")
    return set(keys) - gone


def _tell_of_conflicts(history: KeptHistory, load: MeterLoad | None) -> None:
    if load is None or not (files := [path for _, path in history.files("load", load.times)]):
        return
    kept = readings.kept_readings(files, load.meters, load.times)
    count = sum(
        np.count_nonzero(np.abs(load.read(rows) - kept.read(rows)) > 0)
        for rows in readings.blocks_of(load)
    )
    if count:
        notify(
            f"The study's load differs from the kept history in {counted(count, 'reading')}, where "
            "the history counts, since it has the corrections. `--set data.load=FILE` overrules it."
        )


def _whole_load(forecaster: Forecaster, history: KeptHistory, added: MeterLoad | None) -> MeterLoad:
    """Up to the state's last step."""
    files = history.files("load")
    paths = [path for _, path in files]
    starts = [pd.Timestamp(event.details["delivered"]["load"][0]) for event, _ in files]
    meters = readings.meters_in(paths)
    if added is not None and len(added.times):
        starts.append(added.times[0])
        meters |= set(added.meters)
    if not starts:
        raise InputError("There are no readings to fit: name their file with --set data.load=FILE.")
    first = min(starts) if history.oldest is None else max(min(starts), history.oldest)
    times = forecaster.steps_between(first, forecaster.end)
    kept = readings.kept_readings(paths, tuple(sorted(meters)), times)
    return kept if added is None else readings.laid_over(kept, added)


def _check_whole(path: Path, forecaster: Forecaster, load: MeterLoad, line: list[Event]) -> None:
    """Where the state has learned off the record, the history must have been made good."""
    is_current = bool(line) and line[-1].state == fingerprint(path)
    if is_current and line[0].kind == FIT and all(event.kind != FOUND for event in line):
        return
    has_reading = np.zeros(len(load.times), bool)
    for rows in readings.blocks_of(load):
        has_reading |= ~np.isnan(load.read(rows)).all(axis=0)
    lacking = load.times[~has_reading]
    recent = forecaster.recent_load().dropna(how="all").index
    if len(lost := lacking.intersection(pd.DatetimeIndex(recent))):
        first = load.times[has_reading & (load.times < lost[0])].max()
        raise InputError(
            f"The kept history has no readings between {first} and {lost[-1]}, although {path} has "
            "learned some there, off the record. Give them with --set data.load=FILE, and their "
            "weather with --set data.weather=FILE."
        )
    if len(lacking):
        notify(
            f"The kept history has no reading for {counted(len(lacking), 'step')}, from "
            f"{lacking[0]} to {lacking[-1]}. If they were sent off the record, give them with "
            "--set data.load=FILE."
        )


def _within(study: Study, first: pd.Timestamp) -> Study:
    """The study, with periods that are chosen anew if its own begin before the history."""
    train = study.periods.train
    if train is None or train[0] >= first.date():
        return study
    notify(f"[periods] train starts on {train[0]}, before the kept history, and is chosen anew.")
    return study.with_overrides({"periods.train": None, "periods.evaluate": None})
