"""The built-in metrics, which a study names in ``[scores] metrics``."""

from hplug_core.scores.metrics.mase import MeanAbsoluteScaledError
from hplug_core.scores.metrics.peaks import PeakHits
from hplug_core.scores.metrics.scaled_quantile_loss import ScaledQuantileLoss

METRICS: dict[str, type] = {
    "mase": MeanAbsoluteScaledError,
    "sql": ScaledQuantileLoss,
    "peaks": PeakHits,
}
