"""The training load as segmenters see it: screened, and with its gaps filled."""

import attrs
import numpy as np

from hplug_core.files.load.aligned import Aligned
from hplug_core.meters.gaps import fill_training
from hplug_core.meters.screening import Screen
from hplug_core.protocols import Array, Indices
from hplug_core.runtime.workers import by_rows


@attrs.define(eq=False)
class Repairs:
    """What cleaning changed in blocks of one `Readings`, for a segmenter that reads them again."""

    room: int = 4_000_000
    """How many more cells and meters may be listed."""
    blocks: dict[bytes, tuple[Indices, Array]] = attrs.field(factory=dict)


@attrs.frozen
class Filling:
    training: int
    short_gap: int
    season: int
    screens: bool
    repairs: Repairs | None = None

    def load(self, source: Aligned, meters: Indices) -> Array:
        meters, repairs = np.asarray(meters, dtype=np.intp), self.repairs
        values, key = source.read(meters, 0, self.training), source.rows[meters].tobytes()
        if repairs and key in repairs.blocks:
            values.put(*repairs.blocks[key])
            return values

        def clean(part: slice) -> Indices:
            own = values[part]
            if self.screens:
                screen = Screen.start(len(own), source.readings.grid.step)
                own[screen.judge(np.arange(len(own)), own, 0, hindsight=True) > 0] = np.nan
            gaps: Indices = np.flatnonzero(np.isnan(own)) + part.start * self.training
            fill_training(own, self.short_gap, self.season)
            return gaps

        cells = np.concatenate(by_rows(clean, values.shape))
        if repairs and (room := repairs.room - len(meters) - len(cells)) >= 0:
            repairs.blocks[key], repairs.room = (cells, values.take(cells)), room
        return values
