"""Hits and misses of peak days: the table of a binary event (Jolliffe and Stephenson, 2003)."""

import attrs
import numpy as np
import pandas as pd
from attrs.validators import gt, lt

from hplug_core.protocols import Outcome


@attrs.frozen
class PeakHits:
    """Counts the peak days that were foreseen, those that were missed, and the false alarms.

    A node has a peak day when its load passes this `quantile` of its daily maxima in training.
    """

    quantile: float = attrs.field(default=0.9, validator=[gt(0), lt(1)])

    def score(self, outcome: Outcome) -> dict[str, float]:
        training_maxima = pd.DataFrame(outcome.training).groupby(outcome.training_days).max()
        threshold = training_maxima.quantile(self.quantile)
        # A forecast of a step that nobody observed is neither right nor wrong.
        forecast = np.where(np.isnan(outcome.y), np.nan, outcome.forecast)
        came = pd.DataFrame(outcome.y).groupby(outcome.day_numbers).max() > threshold
        foreseen = pd.DataFrame(forecast).groupby(outcome.day_numbers).max() > threshold
        return {
            "hits": int(np.count_nonzero(came & foreseen)),
            "misses": int(np.count_nonzero(came & ~foreseen)),
            "false_alarms": int(np.count_nonzero(~came & foreseen)),
        }
