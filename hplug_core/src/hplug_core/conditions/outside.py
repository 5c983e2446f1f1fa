"""Base forecasts made elsewhere, aligned by label."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hplug_core.conditions.runs import Runs
from hplug_core.errors import InputError, listing, suggestion
from hplug_core.hierarchy import Hierarchy
from hplug_core.protocols import Array, Indices
from hplug_core.runtime.notices import notify
from hplug_core.time.grid import Grid, seconds_of

KEYS = ("unique_id", "ds")
ISSUED, CUTOFF = "issued", "cutoff"


def model_names(frame: pd.DataFrame) -> tuple[str, ...]:
    return tuple(sorted(str(name) for name in frame if name not in (*KEYS, ISSUED, CUTOFF)))


def is_dated(frame: pd.DataFrame) -> bool:
    """Whether the table says when its forecasts were made."""
    return ISSUED in frame or CUTOFF in frame


def align_forecasts(
    frame: pd.DataFrame, models: Sequence[str], hierarchy: Hierarchy, grid: Grid, steps: range
) -> Array:
    """Lay a long table out as (steps, nodes, models), NaN where it has no forecast."""
    positions, nodes = _places(frame, models, hierarchy, grid)
    wanted = np.flatnonzero((positions >= steps.start) & (positions < steps.stop))
    rows = positions[wanted] - steps.start
    result = np.full((len(steps), hierarchy.size, len(models)), np.nan)
    for column, name in enumerate(models):
        result[rows, nodes[wanted], column] = frame[name].to_numpy()[wanted]
    return result


def made_at(frame: pd.DataFrame, grid: Grid, latency: int) -> Indices:
    """When each forecast of a dated table could first be had, in seconds.

    One with a cutoff could not be made until that step's reading had arrived, `latency` late.
    """
    if ISSUED in frame:
        return seconds_of(pd.DatetimeIndex(frame[ISSUED]))
    return grid.seconds_at(grid.locate(pd.DatetimeIndex(frame[CUTOFF]))[0] + 1) + latency


def as_runs(
    frame: pd.DataFrame,
    models: Sequence[str],
    hierarchy: Hierarchy,
    grid: Grid,
    issued: int | None,
    latency: int,
) -> dict[str, Runs]:
    """Each model's forecasts with their issue times; `issued` is that of a table with none."""
    positions, nodes = _places(frame, models, hierarchy, grid)
    if is_dated(frame):
        times = made_at(frame, grid, latency)
    elif issued is not None:
        times = np.full(len(frame), issued)
    else:
        raise InputError(
            'The base forecasts have no column "issued" or "cutoff", which those of the training '
            "period had. Add it, so that each issue learns from the forecast that it had."
        )
    cells = positions * hierarchy.size + nodes
    return {
        name: Runs.of(hierarchy.size, cells, times, frame[name].to_numpy(np.float64))
        for name in models
    }


def _places(
    frame: pd.DataFrame, models: Sequence[str], hierarchy: Hierarchy, grid: Grid
) -> tuple[Indices, Indices]:
    """Each row's step and node."""
    if absent := [name for name in models if name not in frame]:
        raise InputError(f"The base forecasts lack the models {listing(absent)}.")
    if extra := sorted(set(model_names(frame)) - set(models)):
        notify(f"Ignored base forecasts of models not seen in training: {listing(extra)}.")
    id_codes, ids = pd.factorize(frame["unique_id"])
    node_of = _node_positions([str(name) for name in ids], hierarchy)
    time_codes, times = pd.factorize(frame["ds"])
    return steps_of(pd.DatetimeIndex(times), grid)[time_codes], node_of[id_codes]


def steps_of(times: pd.DatetimeIndex, grid: Grid) -> Indices:
    """The step that starts at each time. A time within a step is refused."""
    positions, exact = grid.locate(times)
    if grid.step.months:  # pandas stamps months by their last day too.
        exact |= times.is_month_end
    if not exact.all():
        raise InputError(
            f"The base forecast at {times[~exact][0]} does not start one of the load's steps, "
            f"which last {grid.step} from {grid.time(0)}."
        )
    return positions


def _node_positions(names: list[str], hierarchy: Hierarchy) -> np.ndarray:
    """Find nodes by id, or by a label that only one node has: "North" for "region=North"."""
    position = {name: node for node, name in enumerate(hierarchy.ids)}
    for part in (slice(None), slice(-1, None)):  # "North/Leeds", and then "Leeds".
        labels = pd.Series(["/".join(label[part]) for label in hierarchy.labels])
        unique = labels.drop_duplicates(keep=False)
        position = dict(zip(unique, unique.index, strict=True)) | position
    if unknown := [name for name in names if name not in position]:
        raise InputError(
            f"The base forecasts name {listing(unknown)}, not in the hierarchy. "
            f"{suggestion(unknown[0], hierarchy.ids)}"
        )
    nodes = np.array([position[name] for name in names], dtype=np.intp)
    if (twice := np.bincount(nodes, minlength=1) > 1).any():
        raise InputError(f'The base forecasts name "{hierarchy.ids[twice.argmax()]}" in two ways.')
    return nodes
