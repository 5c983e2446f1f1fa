"""What a state remembers of the past, as tables."""

import attrs
import numpy as np
import pandas as pd

from hplug_core.conditions.stations import COVARIATES, WEATHER
from hplug_core.daily.inputs import MeterLoad, by_station
from hplug_core.protocols import Array, Indices
from hplug_core.state.file import Saved


@attrs.frozen(eq=False, kw_only=True)
class Remembered:
    """The past as it was learned, with its gaps filled. It ends with the last reading."""

    nodes: pd.DataFrame
    """The load that the models keep, at each node's present size: a row per step."""
    meters: MeterLoad
    """The last week, or the last year if steps are over a day. Zero for one that has left."""
    weather: pd.DataFrame | None
    """Over the same steps as `nodes`, laid out as in `Inputs`."""
    covariates: pd.DataFrame | None


def remembered_by(saved: Saved) -> Remembered:
    engine = saved.engine
    meters, generators, grid = engine.meters, engine.generators, engine.timeline.grid
    count = min(len(generators.load), engine.position)
    times = grid.times(engine.position - count, engine.position)
    # Of a column that is kept only smoothed, the least smoothed comes last.
    kept = sorted(generators.conditions.series, key=lambda series: -series.half_life)
    series = {each.column: each.past[-count:] for each in kept}
    frames = {role: by_station(each, series, times) for role, each in saved.intake.stations.items()}
    load = generators.load[-count:] * meters.roster.size[:-1]
    week = grid.times(engine.position - meters.season, engine.position)

    def read(rows: Indices) -> Array:
        is_active = meters.roster.active(rows, range(engine.position - 1, engine.position))[:, 0]
        is_retired = pd.Index(meters.ids)[rows].isin(meters.retired_at(engine.position))
        return np.where((is_active & ~is_retired)[:, None], meters.recent[rows], 0)

    return Remembered(
        nodes=pd.DataFrame(load, times, list(engine.hierarchy.ids)),
        meters=MeterLoad(meters.ids, week, read),
        weather=frames.get(WEATHER),
        covariates=frames.get(COVARIATES),
    )
