"""A mixture in one NumPy archive, which holds no pickle and names no code to import."""

import io
import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hplug_core.errors import HplugError, InputError, listing
from hplug_core.plugins.registry import Registry
from hplug_core.rules.contest import Contest
from hplug_core.rules.grids import SettingGrid
from hplug_core.rules.tracks import Rule, Track
from hplug_core.runtime.atomic import check_file, replacing

FORMAT = "hplug mixture 1"
TABLES = ("experts", "awake", "weights")
"""These have a row per step and a column per expert."""


def save(path: Path, contest: Contest, y: pd.Series, tables: Mapping[str, pd.DataFrame]) -> None:
    check_file(path)
    arrays = {"y": y.to_numpy(), **{key: tables[key].to_numpy() for key in TABLES}}
    for number, track in enumerate(contest.tracks):
        arrays[f"forecasts {number}"] = track.forecasts
        arrays |= {f"state {number} {key}": np.asarray(v) for key, v in track.state.items()}
    summary = {
        "format": FORMAT,
        "delay": contest.delay,
        "columns": tables["experts"].columns.tolist(),
        "name": y.name,
        "grid": [
            [_described(rule) for rule in contest.grid.rules],
            *(contest.grid.units, contest.grid.grows),
        ],
        "tracks": [[_described(t.rule), t.since, list(t.state)] for t in contest.tracks],
    }
    try:
        text = json.dumps(summary, default=_plain).encode()
        index = pd.DataFrame(index=y.index).to_parquet(index=True)
        if any(values.dtype.hasobject for values in arrays.values()):
            raise TypeError("the rule's state holds objects")
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The mixture cannot be saved: {error}. Use text, numbers or times as labels, and "
            "plain data in the rule."
        ) from None
    packed: dict[str, Any] = {"summary": np.frombuffer(text, np.uint8), **arrays}
    with replacing(path) as draft, draft.open("wb") as file:
        np.savez(file, index=np.frombuffer(index, np.uint8), **packed)


def load(
    path: Path, rule: type | None, functions: Mapping[str, Any]
) -> tuple[Contest, pd.Series, dict[str, pd.DataFrame]]:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            return _read(dict(archive), rule, functions)
    except HplugError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"{path} cannot be opened: {error.strerror}. Check the path.") from None
    except (zipfile.BadZipFile, EOFError, LookupError, OSError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} was not written by Mixture.save, or is damaged. Restore it, or mix again."
        ) from error


def _read(
    arrays: Mapping[str, Any], cls: type | None, functions: Mapping[str, Any]
) -> tuple[Contest, pd.Series, dict[str, pd.DataFrame]]:
    summary, registry = json.loads(arrays["summary"].tobytes()), Registry()
    if summary["format"] != FORMAT:
        raise ValueError(summary["format"])
    index = pd.read_parquet(io.BytesIO(arrays["index"].tobytes())).index
    columns = pd.Index([_label(label) for label in summary["columns"]])

    def build(name: str, parameters: dict[str, Any], needed: list[str]) -> Rule:
        if ":" in name and cls is None:
            raise InputError(f"The rule {name} is not a plugin's. Pass its class as rule=.")
        if odd := sorted(set(needed) ^ set(functions)):
            raise InputError(
                f"A file cannot hold functions, and this mixture had {listing(needed) or 'none'}. "
                f"Pass just those again as keywords, which {listing(odd)} does not match."
            )
        use = cls if ":" in name else name
        return registry.build("aggregator", {**parameters, **functions, "use": use})

    tracks = []
    for number, (described, since, keys) in enumerate(summary["tracks"]):
        rule, state = build(*described), {key: arrays[f"state {number} {key}"] for key in keys}
        if check := getattr(rule.instance, "check_state", None):
            check(state, 1, len(columns))
        tracks.append(Track(rule, since, state, arrays[f"forecasts {number}"]))
    rules, units, grows = summary["grid"]
    grid = SettingGrid([build(*described) for described in rules], units, grows)
    tables = {key: pd.DataFrame(arrays[key], index, columns) for key in TABLES}
    y = pd.Series(arrays["y"], index, name=_label(summary["name"]))
    return Contest(grid, summary["delay"], tracks), y, tables


def _described(rule: Rule) -> list[Any]:
    """Its name, its plain parameters, and the names of those that are functions."""
    plain = {key: value for key, value in rule.parameters.items() if not callable(value)}
    return [rule.entry.name, plain, [key for key in rule.parameters if key not in plain]]


def _plain(value: object) -> Any:
    if isinstance(value, np.ndarray | np.number):
        return value.tolist()
    raise TypeError(f"{value!r} is not plain data")


def _label(value: Any) -> Any:
    return tuple(value) if isinstance(value, list) else value
