"""A mixture in one archive, which holds no pickle and names no code to import."""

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
from hplug_core.runtime.archive import DamagedError, read_archive, write_archive
from hplug_core.runtime.atomic import check_file, replacing

FORMAT = "hplug mixture 2"
JSON_NAME = "mixture.json"
"""Unlike a state's, so that neither is taken for the other."""
_FAULTS = (DamagedError, zipfile.BadZipFile, EOFError, LookupError, OSError, TypeError, ValueError)


def save(path: Path, contest: Contest, y: pd.Series, tables: Mapping[str, pd.DataFrame]) -> None:
    """The `tables` have a row per step and a column per expert."""
    check_file(path)
    try:
        content = {
            "format": FORMAT,
            "index": pd.DataFrame(index=y.index).to_parquet(index=True),
            "columns": tables["experts"].columns.tolist(),
            "y": y.to_numpy(),
            "tables": {name: table.to_numpy() for name, table in tables.items()},
            "delay": contest.delay,
            "grid": [
                [_described(rule) for rule in contest.grid.rules],
                contest.grid.units,
                contest.grid.grows,
            ],
            "tracks": [
                [_described(track.rule), track.since, track.state, track.forecasts]
                for track in contest.tracks
            ],
        }
        with replacing(path) as draft, draft.open("wb") as file:
            write_archive(content, file, JSON_NAME)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The mixture cannot be saved: {error}. Use text, numbers or times as labels, and "
            "plain data in the rule."
        ) from None


def load(
    path: Path, rule: type | None, functions: Mapping[str, Any]
) -> tuple[Contest, pd.Series, dict[str, pd.DataFrame]]:
    try:
        with zipfile.ZipFile(path) as archive:
            is_format_1 = "summary.npy" in archive.namelist()
        content = _read_format_1(path) if is_format_1 else read_archive(path, JSON_NAME)
        return _rebuild(content, rule, functions)
    except HplugError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"{path} cannot be opened: {error.strerror}. Check the path.") from None
    except _FAULTS as error:
        raise InputError(
            f"{path} was not written by Mixture.save, or is damaged. Restore it, or mix again."
        ) from error


def _rebuild(
    content: Mapping[str, Any], cls: type | None, functions: Mapping[str, Any]
) -> tuple[Contest, pd.Series, dict[str, pd.DataFrame]]:
    if content["format"] not in (FORMAT, "hplug mixture 1"):
        raise ValueError(content["format"])
    registry = Registry()
    index = pd.read_parquet(io.BytesIO(content["index"])).index
    columns = pd.Index(content["columns"])

    def build(name: str, parameters: dict[str, Any], needed: list[str]) -> Rule:
        if ":" in name and cls is None:
            raise InputError(f"The rule {name} is not a plugin's. Pass its class as rule=.")
        if unmatched := sorted(set(needed) ^ set(functions)):
            raise InputError(
                f"A file cannot hold functions, and this mixture had {listing(needed) or 'none'}. "
                f"Pass just those again as keywords, which {listing(unmatched)} does not match."
            )
        use = cls if ":" in name else name
        return registry.build("aggregator", {**parameters, **functions, "use": use})

    tracks = []
    for described, since, state, forecasts in content["tracks"]:
        rule = build(*described)
        if rule.capabilities.check_state:
            rule.capabilities.check_state(state, 1, len(columns))
        tracks.append(Track(rule, since, state, forecasts))
    rules, units, grows = content["grid"]
    grid = SettingGrid([build(*described) for described in rules], units, grows)
    tables = {
        name: pd.DataFrame(content["tables"][name], index, columns)
        for name in ("experts", "awake", "weights")
    }
    return Contest(grid, content["delay"], tracks), pd.Series(content["y"], index, name="y"), tables


def _read_format_1(path: Path) -> dict[str, Any]:
    """It was a NumPy archive, with a summary in JSON, which has lists in place of tuples."""
    with np.load(path, allow_pickle=False) as arrays:
        summary = json.loads(arrays["summary"].tobytes())
        return {
            **summary,
            "index": arrays["index"].tobytes(),
            "columns": [
                tuple(label) if isinstance(label, list) else label for label in summary["columns"]
            ],
            "y": arrays["y"],
            "tables": {name: arrays[name] for name in ("experts", "awake", "weights")},
            "tracks": [
                [
                    described,
                    since,
                    {key: arrays[f"state {number} {key}"] for key in keys},
                    arrays[f"forecasts {number}"],
                ]
                for number, (described, since, keys) in enumerate(summary["tracks"])
            ],
        }


def _described(rule: Rule) -> list[Any]:
    """Its name, its plain parameters, and the names of those that are functions."""
    plain = {key: value for key, value in rule.parameters.items() if not callable(value)}
    return [rule.entry.name, plain, [key for key in rule.parameters if key not in plain]]
