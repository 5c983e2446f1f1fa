"""What a state remembers of the past, as tables."""

import attrs
import pandas as pd

from hplug_core.conditions.stations import COVARIATES, WEATHER
from hplug_core.daily.inputs import MeterLoad, by_station
from hplug_core.state.file import Saved


@attrs.frozen(eq=False, kw_only=True)
class Remembered:
    """The past as it was learned, with its gaps filled. It ends with the last reading."""

    nodes: pd.DataFrame
    """The load that the models keep, at each node's present size: a row per step."""
    meters: MeterLoad
    """The last week, or the last year if steps are longer than a day."""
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
    return Remembered(
        nodes=pd.DataFrame(load, times, list(engine.hierarchy.ids)),
        meters=MeterLoad(meters.ids, week, lambda rows: meters.recent[rows]),
        weather=frames.get(WEATHER),
        covariates=frames.get(COVARIATES),
    )
