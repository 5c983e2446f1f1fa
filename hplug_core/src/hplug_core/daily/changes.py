"""Telling extensions what an update has changed."""

import attrs
import numpy as np

from hplug_core.conditions.stations import WEATHER
from hplug_core.conditions.weather_runs import as_observed
from hplug_core.daily.inputs import Change, Inputs
from hplug_core.daily.updating import Arrival, Update
from hplug_core.engine.engine import Engine
from hplug_core.state.file import Saved


def update_change(
    before: Saved, after: Saved, arrival: Arrival, update: Update, inputs: Inputs
) -> Change:
    """With no weather, the `inputs` are given the forecasts that stood in for it."""
    grid, runs = after.engine.timeline.grid, inputs.weather_forecasts
    start, end = grid.time(before.engine.received), grid.time(after.engine.received)
    if inputs.weather is None and runs is not None:
        stand_in = as_observed(runs, after.intake.stations[WEATHER].keys)
        stand_in.attrs = runs.attrs
        inputs = attrs.evolve(inputs, weather=stand_in[stand_in.index >= start])
    counts = ("steps", "repeated", "revised", "corrected", "unknown_meters", "absent_meters")
    flags = ("keep_first", "trust", "accept_gap", "trust_weather")
    return Change(
        kind="update",
        inputs=inputs,
        start=start,
        end=end,
        revised_from=grid.time(_first_revised(before.engine, after.engine)),
        notices=update.notices,
        flagged=update.flagged,
        details={name: getattr(update, name) for name in counts}
        | {name: getattr(arrival, name) for name in flags},
    )


def _first_revised(before: Engine, after: Engine) -> int:
    old = before.scores.load[after.position - before.position :]
    new = after.scores.load[: len(old)]
    differs = ((old != new) & ~(np.isnan(old) & np.isnan(new))).any(axis=1)
    return before.position - len(old) + int(np.r_[differs, True].argmax())
