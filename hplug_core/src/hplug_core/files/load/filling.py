"""The training load as segmenters see it: screened, and with its gaps filled."""

import attrs
import numpy as np

from hplug_core.files.load.aligned import Aligned
from hplug_core.meters.gaps import fill_training
from hplug_core.meters.screening import Screen
from hplug_core.protocols import Array, Indices


@attrs.frozen
class Filling:
    """How the training load is cleaned. Lengths are in steps."""

    training: int
    short_gap: int
    season: int
    screens: bool

    def load(self, source: Aligned, meters: Indices) -> Array:
        values = source.read(np.asarray(meters, dtype=np.intp), 0, self.training)
        if self.screens:
            screen = Screen.start(len(values), source.readings.grid.step)
            values[screen.judge(np.arange(len(values)), values, 0, hindsight=True) > 0] = np.nan
        fill_training(values, self.short_gap, self.season)
        return values
