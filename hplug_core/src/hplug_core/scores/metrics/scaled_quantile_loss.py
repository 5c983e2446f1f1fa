"""The scaled quantile loss, as the library fev defines it (github.com/autogluon/fev)."""

from typing import ClassVar

import attrs
import numpy as np

from hplug_core.protocols import Outcome
from hplug_core.scores.metrics.scaling import scaled_mean
from hplug_core.time.duration import is_duration


@attrs.frozen
class ScaledQuantileLoss:
    """Twice the mean pinball loss of the quantiles, on the scale of the MASE.

    With the median alone, it is the median's MASE.
    """

    needs_quantiles: ClassVar[bool] = True
    season: str | None = attrs.field(default=None, validator=is_duration)

    def score(self, outcome: Outcome) -> float:
        errors = outcome.y[:, :, None] - outcome.quantiles
        pinball = np.maximum(outcome.levels * errors, (outcome.levels - 1) * errors)
        return scaled_mean(2 * pinball.mean(axis=2), outcome, self.season)
