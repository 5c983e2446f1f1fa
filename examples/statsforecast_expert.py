"""A statsforecast model as one more expert beside the default recipe, on simulated households."""

import attrs
import numpy as np
from statsforecast.models import SeasonalExponentialSmoothingOptimized

from hplug_core import Array, History, Setting, Study, backtest, simulate


@attrs.frozen
class Smoothing:
    """Seasonal exponential smoothing of each node's latest load, with a season of one day."""

    context: int = 1344

    def variables(self, setting: Setting) -> list[str]:
        return []

    def forecast(self, history: History, horizon: int) -> Array:
        model = SeasonalExponentialSmoothingOptimized(round(86_400 / history.step_seconds))
        return np.array([model.forecast(load, horizon)["mean"] for load in history.load])


if __name__ == "__main__":
    people = simulate(households=3, days=70)
    study = Study(
        data={"load": people.load},
        periods={"train": ["2009-04-20", "2009-06-14"], "evaluate": ["2009-06-17", "2009-06-28"]},
        schedule={"issue": "09:00"},
        features=["default", Smoothing()],
    )
    print(backtest(study).scores.query("level == 'total' and days_ahead == 1"))
