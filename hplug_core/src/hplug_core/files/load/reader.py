"""Reading a load source from start to finish."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import partial
from itertools import chain

import attrs

from hplug_core.errors import InputError, listing, suggestion
from hplug_core.files.cells.identifiers import note_lookalikes
from hplug_core.files.formats.sources import Source, SourceTables
from hplug_core.files.job import AmbiguityError, Job, about
from hplug_core.files.load.audit import (
    count_duplicates,
    count_off_grid,
    finer_step,
    longer_steps,
    report_longer_steps,
)
from hplug_core.files.load.intake import Receiver
from hplug_core.files.load.logged import on_steps
from hplug_core.files.load.partitioned import PartitionedStore
from hplug_core.files.load.readings import Readings
from hplug_core.files.load.registers import note_registers
from hplug_core.files.load.resampling import as_load
from hplug_core.files.load.scan import Scan
from hplug_core.files.load.spacing import are_uneven, find_spacing
from hplug_core.files.load.store import Store
from hplug_core.files.load.strangers import note_other_flows, note_strangers, note_totals
from hplug_core.files.load.units import settle_unit
from hplug_core.files.options import ReadOptions
from hplug_core.files.rows import common_zone, dates_of
from hplug_core.time.duration import Duration
from hplug_core.time.grid import Grid


@attrs.frozen
class Survey:
    """What scanning some tables showed, beside their readings."""

    tables: int
    zones: set[str | None]
    claims: set[bool | None]
    """What the stamps say about marking the ends of intervals."""
    ends: bool
    counts: Counter[str]
    details: dict[str, str]
    """Of the first table."""
    date_format: str | None
    guesses_meters: bool
    unmatched: set[str]
    """The names in the option `drop` that no table has."""
    columns: tuple[str, ...]
    """Some of the last table's, to suggest in place of an unmatched name."""
    why_empty: str
    units: set[str]

    @classmethod
    def join(cls, parts: Sequence["Survey"]) -> "Survey":
        formats = sorted({part.date_format for part in parts if part.date_format})
        if len({pattern.startswith("%d") for pattern in formats}) > 1:
            raise AmbiguityError(
                f"its files' dates read as {listing(formats)}. Set date_format.", "date_format"
            )
        claims = set().union(*(part.claims for part in parts))
        return cls(
            tables=len(parts),
            zones=set().union(*(part.zones for part in parts)),
            claims=claims,
            ends=False not in claims and any(part.ends for part in parts),
            counts=sum((part.counts for part in parts), Counter[str]()),
            details=parts[0].details,
            date_format=next(iter(formats), None),
            guesses_meters=any(part.guesses_meters for part in parts),
            unmatched=set.intersection(*(part.unmatched for part in parts)),
            columns=parts[-1].columns,
            why_empty="" if any(part.zones for part in parts) else parts[-1].why_empty,
            units=set().union(*(part.units for part in parts)),
        )


def read_load(
    source: Source, options: ReadOptions, *, step: Duration | None = None, strict: bool = True
) -> Readings:
    """Read and check meter readings in any layout.

    `step` is the files' own step if it is known, for those too short or sparse to show it.
    Unless `strict`, meters whose intervals differ in length get a notice and not a refusal.
    """
    native, job = read_native(source, options, step, strict=strict)
    with about(job.name):
        return as_load(native, job)


def read_native(
    source: Source, options: ReadOptions, step: Duration | None, *, strict: bool = True
) -> tuple[Readings, Job]:
    """The readings at the files' own step. Registers stand at the instants when they were read."""
    tables = SourceTables(source, "load", options)
    # Many files cannot all stay open, so what does not fit in memory is copied to disk.
    store, survey = scan_tables(tables, may_reload=len(tables) == 1)
    return settle(PartitionedStore.of(store), survey, tables.job, step, strict=strict), tables.job


def scan_tables(tables: SourceTables, *, may_reload: bool) -> tuple[Store, Survey]:
    """Collect the readings. With `may_reload`, what does not fit in memory stays in its file."""
    dates = dates_of(tables)
    receiver = Receiver(tables.job)
    details: dict[str, str] = {}
    guesses_meters = False
    units: set[str] = set()
    for table in tables:  # There is always one.
        with about(table.name):
            scan = Scan(table, dates, receiver)
            scan.run(may_reload=may_reload)
            receiver.collector.table += 1
            details = details or scan.describe()
            guesses_meters |= scan.guesses_meters
            units |= scan.units
            why_empty = "" if receiver.zones else scan.rows.explain_emptiness()
    return receiver.collector.finish(), Survey(
        tables=len(tables),
        zones=receiver.zones,
        claims=receiver.claims,
        ends=receiver.ends,
        counts=receiver.counts,
        details=details,
        date_format=dates.found_format,
        guesses_meters=guesses_meters,
        unmatched=tables.unmatched,
        columns=table.columns[:1000] if tables.unmatched else (),
        why_empty=why_empty,
        units=units,
    )


def settle(
    store: PartitionedStore, survey: Survey, job: Job, step: Duration | None, *, strict: bool = True
) -> Readings:
    """Find the grid, and make the checks that need every table."""
    options = job.options
    is_update = step is not None
    with about(job.name):
        if not (store.meters and len(store.times)):
            raise InputError(survey.why_empty or "it holds no readings.")
        if survey.unmatched and not is_update:  # A later file may well lack what was dropped.
            name = min(survey.unmatched)
            hint = suggestion(name, survey.columns)
            raise InputError(f'drop names the column "{name}", which is not there. {hint}')
        note_lookalikes(store.meters, job)
        zone = common_zone(survey.zones, job)
        _check_stamps(survey, job)
        ends = survey.ends and not options.cumulative
        duplicates = sum(store.check(partial(count_duplicates, zone=zone), job))
        may_be_log = (
            options.cumulative and options.resample != "mean" and options.off_grid != "skip"
        )
        if may_be_log and options.step and are_uneven(store.times):
            step = Duration.parse(options.step)
            store = on_steps(store, step, zone, job)
        space = partial(find_spacing, store.times, store.rows_per_time, zone, ends=ends, job=job)
        spacing = space(step)
        if (spacing.positions < 0).any():
            steps = store.check(partial(finer_step, spacing=spacing), job)
            if seconds := [finer.seconds for finer in steps if finer]:
                spacing = space(Duration(math.gcd(*seconds)))
        off_grid = sum(store.check(partial(count_off_grid, spacing=spacing), job))
        if not options.cumulative:
            found = chain.from_iterable(store.check(partial(longer_steps, spacing=spacing), job))
            # One meter that is replaced must not stop a running forecaster.
            report_longer_steps(list(found), spacing.grid, job, refuse=strict and not is_update)
        counts = {
            "duplicates_merged": duplicates,
            "off_grid_skipped": off_grid,
            "skipped_hour_readings": survey.counts["skipped_hour_readings"],
            "repeated_hour_readings": survey.counts["repeated_hour_readings"],
        }
        details = survey.details | {
            "files": str(survey.tables),
            "stamps": "end" if ends else "start",
        }
        details |= {"date_format": survey.date_format} if survey.date_format else {}
        if unit := settle_unit(survey.units, job):
            details["unit"] = unit
        grid = spacing.grid
        if options.cumulative and False in survey.claims:  # An interval's register closes it.
            grid = Grid.starting(grid.time(1), grid.step, zone)
        readings = Readings(
            store.meters, grid, spacing.steps, grid.step, counts, details, store, spacing.positions
        )
        if options.cumulative is None:
            note_registers(readings, job)
        if not (is_update or options.layout):
            _note_doubts(readings, survey, job)
        return readings


def _note_doubts(readings: Readings, survey: Survey, job: Job) -> None:
    """Name the meters that may not belong in the sum."""
    column = None if survey.guesses_meters else survey.details.get("meter")
    if column == "unique_id":  # Nixtla's tables hold totals on purpose.
        return
    if survey.guesses_meters or column:
        note_other_flows(readings.meters, column, job)
        note_totals(readings, column, job)
    if survey.guesses_meters and not job.options.cumulative:
        note_strangers(readings, job)


def _check_stamps(survey: Survey, job: Job) -> None:
    given, claims = job.options.stamps, survey.claims
    if False in claims and (given == "end" or True in claims) and len(claims) > 1:
        raise InputError(
            "some of its files stamp the starts of intervals, and others the ends. "
            "Convert them to one form."
        )
    if survey.ends and not (given or job.options.cumulative):
        job.note(
            "stamps",
            "read its stamps as the ends of intervals, as its header or a time of 24:00 suggests. "
            'Set stamps = "end" to confirm that, or "start".',
        )
