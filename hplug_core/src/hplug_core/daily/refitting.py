"""Fitting a running forecaster anew, on a history that is already read."""

from collections.abc import Collection

import attrs
import numpy as np
import pandas as pd

from hplug_core.conditions.intake import HEADERS
from hplug_core.daily.fitting import fit_loaded
from hplug_core.daily.inputs import Inputs, MeterLoad, inputs_of, tables_of
from hplug_core.errors import InputError, counted, listing
from hplug_core.files import Readings, read_holidays, read_load, read_matrix, read_meters
from hplug_core.files.active_days import active_steps
from hplug_core.files.formats.offered import readers_of
from hplug_core.files.load.aligned import Aligned
from hplug_core.files.load.partitioned import PartitionedStore
from hplug_core.files.load.store import Collector
from hplug_core.meters.roster import NEVER
from hplug_core.plugins.registry import Registry
from hplug_core.protocols import Indices
from hplug_core.runtime.notices import notify
from hplug_core.state.file import Saved
from hplug_core.study.loading import about, load_study
from hplug_core.study.sources import Sources, attributes_in, read_conditions
from hplug_core.study.study import Study
from hplug_core.time.grid import Grid

_MATRICES = ("summing", "constraints")


def read_files(saved: Saved, study: Study, keys: Collection[str]) -> Inputs:
    """The study's files under these keys, on the state's clock."""
    _check_clock(saved, study)
    data, grid = study.data, saved.engine.timeline.grid
    options = attrs.evolve(data.options, timezone=grid.timezone)
    others = {key: read_matrix(getattr(study.hierarchy, key)) for key in _MATRICES if key in keys}
    attributes = list(saved.enrolment.attributes)
    if "meters" in keys:
        others["meters"] = read_meters(data.meters, options)
        attributes += list(others["meters"].columns)
    if "holidays" in keys:
        others["holidays"] = read_holidays(data.holidays, options)
    load = None
    if "load" in keys:
        readings = read_load(data.load_source, options)
        Aligned.of(readings, (), grid)  # Refuses another step or phase.
        load = MeterLoad.of(readings)
    tables = read_conditions(data, keys, attributes, grid.timezone)
    return inputs_of(tables, load=load, **others)


def refit_study(saved: Saved, study: Study, history: Inputs, registry: Registry | None) -> Saved:
    """The new state reads its next files as the study says, and ends where the old one does."""
    _check_clock(saved, study)
    if history.load is None:
        raise InputError("A refit needs the readings.")
    matrices = {
        key: getattr(history, key) for key in _MATRICES if getattr(history, key) is not None
    }
    given = {f"hierarchy.{key}": matrix.reset_index() for key, matrix in matrices.items()}
    with readers_of(registry):
        sources = _sources(saved, study, history, history.load).with_service(study.data)
    loaded = load_study(study.with_overrides(given), registry, sources)
    end = saved.engine.timeline.grid.times(saved.engine.received, saved.engine.received + 1)
    with about(study):
        new = fit_loaded(loaded, int(loaded.timeline.grid.locate(end)[0][0]))
    options = attrs.evolve(new.feed.options, unit=study.data.unit or saved.feed.options.unit)
    feed = attrs.evolve(
        saved.feed, options=options, dropped=new.feed.dropped, service=new.feed.service
    )
    return attrs.evolve(new, feed=feed)


def _check_clock(saved: Saved, study: Study) -> None:
    old, new = saved.feed.options, study.data.options
    new = attrs.evolve(new, timezone=new.timezone or old.timezone)
    for key in ("timezone", "step", "resample", "cumulative"):
        if getattr(old, key) != getattr(new, key):
            raise InputError(
                f"[data] {key} cannot change in a refit, since the history is kept at the state's "
                "own steps. Run `hplug fit` on the original files."
            )


def _sources(saved: Saved, study: Study, history: Inputs, load: MeterLoad) -> Sources:
    data, table = study.data, history.meters
    rows = np.arange(len(load.meters))
    if table is not None:
        is_listed = pd.Index(load.meters).isin(table.index)
        if unlisted := [load.meters[row] for row in rows[~is_listed]]:
            notify(
                f"Left out {counted(len(unlisted), 'meter')} that the table of meters does not "
                f"list: {listing(unlisted)}. --set data.meters=FILE gives a new table."
            )
        rows = rows[is_listed]
    readings = _readings(saved, load, rows)
    attributes = attributes_in(table, "The table of meters", data, readings)
    given = active_steps(attributes, data.active, readings.grid, data.options)
    tables = tables_of(history)
    for frame in (tables.weather, tables.weather_forecasts, tables.covariates):
        if frame is not None:  # They may have been saved as JSON, which has no tuples.
            headers = frame.attrs.get(HEADERS, {})
            frame.attrs[HEADERS] = {name: tuple(header) for name, header in headers.items()}
    dates = _dates(saved, readings, attributes.index, given)
    return Sources(readings, attributes, tables, history.holidays, data.known_ahead, dates)


def _readings(saved: Saved, load: MeterLoad, rows: Indices) -> Readings:
    old = saved.engine.timeline.grid
    empty = Readings(
        meters=tuple(load.meters[row] for row in rows),
        grid=Grid.starting(load.times[0], old.step, old.timezone),
        steps=len(load.times),
        native_step=saved.feed.native_step,
        counts={},
        details={},
        store=PartitionedStore.of(Collector().finish()),
        positions=np.empty(0, np.intp),
    )
    return empty.filled_by(lambda some: load.read(rows[some]), len(load.times))


def _dates(saved: Saved, readings: Readings, meters: "pd.Index[str]", given: Indices) -> Indices:
    """A meter keeps the dates at which it joined and left. A new one joins at its first reading."""
    old = saved.engine.meters
    offset = Aligned.of(readings, (), saved.engine.timeline.grid).offset
    known = np.where(np.abs(old.roster.dates) == NEVER, old.roster.dates, old.roster.dates - offset)
    places = pd.Index(old.ids).get_indexer(meters)
    dates = np.where(places[:, None] >= 0, known[places], [-NEVER, NEVER])
    is_new = (places < 0) & ~meters.isin(saved.feed.dropped)
    rows = pd.Index(readings.meters).get_indexer(meters)
    for place in np.flatnonzero(is_new & (rows >= 0)):
        first = np.isnan(readings.read(rows[[place]], 0, readings.steps)[0]).argmin()
        dates[place, 0] = first or -NEVER
    return np.where(np.abs(given) == NEVER, dates, given)
