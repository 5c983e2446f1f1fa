"""Passing one table's readings to the collector, with its local times turned into instants."""

from collections import Counter
from collections.abc import Callable, Sequence

import attrs
import numpy as np
import pandas as pd

from hplug_core.errors import InputError
from hplug_core.files.cells.clock import Instants, Stamps, place, show, tell_apart
from hplug_core.files.cells.identifiers import compact
from hplug_core.files.cells.numbers import Floats
from hplug_core.files.cells.zones import standard_time_cure
from hplug_core.files.job import Job, quoted
from hplug_core.files.load.store import Collector
from hplug_core.protocols import Indices


@attrs.define
class Receiver:
    """Places readings in time and collects them, for all of a source's tables."""

    job: Job
    collector: Collector = attrs.field(factory=Collector)
    counts: Counter[str] = attrs.field(factory=Counter)
    zones: set[str | None] = attrs.field(factory=set)
    """The zones that the stamps point to."""
    claims: set[bool | None] = attrs.field(factory=set)
    """What the stamps say about marking the ends of intervals."""
    _held: list[pd.DataFrame] = attrs.field(factory=list)
    """Readings of repeated hours. Their twins may be in the next batch."""

    @property
    def ends(self) -> bool:
        """Whether the stamps mark the ends of intervals. Intervals written out always start."""
        if False in self.claims:
            return False
        given = self.job.options.stamps
        return given == "end" if given else True in self.claims

    def place(self, stamps: Stamps) -> Instants:
        self.zones.add(stamps.zone)
        self.claims.add(stamps.ends)
        return place(stamps, self.job.options.timezone, ends=self.ends)

    def add_block(
        self,
        meters: Sequence[str],
        stamps: Stamps,
        instants: Instants,
        values: Floats,
        reload: Callable[[Indices], Floats] | None = None,
    ) -> None:
        """Add `values`, (meters, stamps), for meters that are sorted and distinct."""
        odd = instants.repeated | instants.skipped | pd.Index(instants.early).duplicated()
        if not odd.any():
            self.collector.add_block(meters, instants.early, values, reload)
            return
        again = None if reload is None else lambda rows: reload(rows)[:, ~odd]
        self.collector.add_block(meters, instants.early[~odd], values[:, ~odd], again)
        meter_at, at = np.nonzero(np.broadcast_to(odd, values.shape))
        self.add_cells(meters, meter_at, stamps, instants, at, values[:, odd].ravel())

    def add_cells(
        self,
        meters: Sequence[str],
        meter_at: Indices,
        stamps: Stamps,
        instants: Instants,
        at: Indices,
        values: Floats,
    ) -> None:
        """Add one reading per row, given by its positions among `meters` and the stamps."""
        repeated, skipped = instants.repeated, instants.skipped
        if repeated.any() or skipped.any():
            lost = skipped[at] & ~np.isnan(values)
            self._check_skipped(
                [meters[i] for i in meter_at[lost]], stamps.take(at[lost]), values[lost]
            )
            held = repeated[at]
            columns = {name: ticks[at[held]] for name, ticks in attrs.asdict(instants).items()}
            ids = np.array(meters, dtype=object)[meter_at[held]]
            self._held.append(pd.DataFrame({"meter": ids, "value": values[held], **columns}))
            plain = ~(repeated | skipped)[at]
            meter_at, at, values = meter_at[plain], at[plain], values[plain]
        at, used = compact(at, len(instants.early))
        self.collector.add_cells(meters, meter_at, instants.early[used], at, values)

    def flush(self, direction: int) -> None:
        """Place the table's repeated hours, given the direction in which its time runs."""
        frames, self._held = [frame for frame in self._held if len(frame)], []
        if not frames:
            return
        held = pd.concat(frames)
        if direction < 0:
            held = held.iloc[::-1]
        meter_at, meters = pd.factorize(held["meter"], sort=True)
        instants = Instants(*(held[name].to_numpy() for name in ("early", "late", "alone")))
        values = held["value"].to_numpy()
        ticks = tell_apart(meter_at, instants, values)
        self.collector.add_cells(list(meters), meter_at, ticks, np.arange(len(ticks)), values)
        self.counts["repeated_hour_readings"] += int(np.count_nonzero(~np.isnan(values)))
        # With end stamps, the first and last stamps of the two hours rightly occur once each.
        given = pd.MultiIndex.from_arrays([meter_at, ticks])
        twins = np.where(ticks == instants.early, instants.late, instants.early)
        has_twin = pd.MultiIndex.from_arrays([meter_at, twins]).isin(given)
        if has_twin.any():
            text = "where the clocks go back, the order of the rows told the two hours apart."
            self.job.note("clock changes", text)
        if not has_twin.all():
            text = "an hour that the clocks repeat is given once, and was read as the first."
            if zone := self.job.options.timezone:
                text += f" {standard_time_cure(zone, ticks[0])}"
            self.job.note("clock changes", text)

    def _check_skipped(self, meters: list[str], stamps: Stamps, values: Floats) -> None:
        """Exports fill the skipped hour with zeros. Anything else means a wrong zone."""
        if not len(values):
            return
        worst = int(np.abs(values).argmax())
        time, zone = show(stamps.ticks[worst]), self.job.options.timezone or stamps.zone
        if values[worst] and self.job.options.off_grid != "skip":
            raise InputError(
                f"meter {quoted(meters[worst])} has a reading at {time}, a time that the clocks "
                f"skip in {zone}. {standard_time_cure(zone or 'UTC', stamps.ticks[worst])} If it "
                'is in UTC, set timezone = "UTC". To drop such readings, set off_grid = "skip".'
            )
        self.counts["skipped_hour_readings"] += len(values)
        self.job.note(
            "clock changes", f"dropped readings at times that the clocks skip, as {time}."
        )
