"""The mean absolute scaled error (Hyndman and Koehler, 2006)."""

import attrs
import numpy as np

from hplug_core.protocols import Outcome
from hplug_core.scores.metrics.scaling import scaled_mean
from hplug_core.time.duration import is_duration


@attrs.frozen
class MeanAbsoluteScaledError:
    """The absolute error, over the past error of repeating the load of a `season` before."""

    season: str | None = attrs.field(default=None, validator=is_duration)

    def score(self, outcome: Outcome) -> float:
        return scaled_mean(np.abs(outcome.y - outcome.forecast), outcome, self.season)
