"""The default quantile learner on made-up hourly errors, under a delay of whole days."""

import numpy as np

from hplug_core import Row, RowBlock, Training
from hplug_core.forecasts.levels import bound_shares
from hplug_core.methods.conformal import Conformal


def tracked(errors, training, intervals=(), quantiles=(), years=1.0, days=1):
    """The later rows' bounds and quantiles, in ascending order: (rows, levels, nodes).

    The first `training` rows start it, and count as this many `years`.
    """
    nodes, steps, delay = errors.shape[1], np.arange(training), 24 * days
    rows = RowBlock(
        filled=np.zeros((training, nodes, 1)),
        asleep=np.zeros((training, nodes, 1), dtype=bool),
        forecast=np.zeros((training, nodes)),
        variables={},
        slots=steps % 24,
        leads=np.full(training, float(delay)),
        steps_ahead=np.full(training, delay),
        cutoffs=steps - training - delay,
        past={"errors": np.zeros((round(years * 52 * 168), nodes))},
        look_back={},
    )
    lengths = {"day": 24, "window": 24, "season": 168, "short_lag": delay, "seasonal_lag": 168}
    period = Training(
        rows=rows,
        y=errors[:training],
        usable=np.ones(training, dtype=bool),
        step_seconds=3600,
        rows_per_day=24,
        scheduled=False,
        intervals=tuple(intervals),
        quantiles=tuple(quantiles),
        **lengths,
    )
    learner, levels = Conformal(), np.sort(np.r_[bound_shares(intervals), quantiles])
    state = learner.start(None, ["base"], period.scale(), levels)
    learner.prepare(state, period)
    later = [Row(experts=np.zeros((nodes, 1)), slot=t % 24) for t in range(training, len(errors))]
    predictions = []
    for number, row in enumerate(later):
        if number >= delay:
            learner.update(state, later[number - delay], errors[training + number - delay])
        predictions.append(learner.predict(state, row).T)
    return np.array(predictions)
