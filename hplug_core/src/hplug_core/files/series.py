"""Weather, its forecasts and covariates: times, perhaps stations, and any number of variables."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from hplug_core.errors import InputError, listing
from hplug_core.files import headings
from hplug_core.files.cells.identifiers import distinct, note_lookalikes, read_labels
from hplug_core.files.cells.numbers import NumberReader
from hplug_core.files.formats.sources import Source, SourceTables
from hplug_core.files.formats.table import Table
from hplug_core.files.job import Job, about
from hplug_core.files.options import ReadOptions
from hplug_core.files.records import ISSUED, TIME, Records
from hplug_core.files.rows import DatedRows, dates_of
from hplug_core.files.weather_names import AS_IS, Quantity, Recognized, recognize
from hplug_core.protocols import Indices

_COORDINATES = ("lat", "latitude", "lon", "long", "lng", "longitude")
_CLOCKS = "If the clocks go back then, set timezone."
_STATIONS = f'If they are different stations, add a column "station". {_CLOCKS}'
_CURES = {
    "weather": _STATIONS,
    "weather_forecasts": _STATIONS,
    "covariates": f"If these covariates differ by meter, add a column to say so. {_CLOCKS}",
}
_RUNS = "It has issue times: give an archive of forecasts as weather_forecasts, not as weather."


def read_weather(
    source: Source, options: ReadOptions, attributes: Collection[str], timezone: str | None
) -> pd.DataFrame:
    """One row per time and station, sorted, with its index in `timezone`.

    Text columns identify the station. One that is named like one of the meters' `attributes` takes
    that spelling. The other columns are floats with lower-case names. Weather that is recognized
    is there twice: as the file has it, and under its usual name, in its usual unit.
    """
    return _read(SourceTables(source, "weather", options, timezone), attributes)


def read_weather_forecasts(
    source: Source, options: ReadOptions, attributes: Collection[str], timezone: str | None
) -> pd.DataFrame:
    """Like `read_weather`, with a row per time, station and ``issued``, a column in `timezone`."""
    return _read(SourceTables(source, "weather_forecasts", options, timezone), attributes)


def read_covariates(
    source: Source, options: ReadOptions, attributes: Collection[str], timezone: str | None
) -> pd.DataFrame:
    """Like `read_weather`, for any other series. True and yes are 1; false and no are 0."""
    return _read(SourceTables(source, "covariates", options, timezone), attributes)


def _read(tables: SourceTables, attributes: Collection[str]) -> pd.DataFrame:
    job = tables.job
    dates = dates_of(tables)
    records = Records(job, keeps_issues=job.role == "weather_forecasts")
    cure = _CURES[job.role]
    assumed: dict[str, Quantity] = {}
    for table in tables:
        with about(table.name):
            rows = DatedRows(table, job, dates)
            numbers = NumberReader(table, job)
            if records.keeps_issues and not rows.time.issue:
                raise InputError(
                    f"none of the columns {listing(table.columns)} says when each forecast was "
                    'made. Add a column "issued", or give observed weather as weather.'
                )
            units = {i: numbers.allow_unit(i) for i in range(len(table.columns))}
            keys, values = _roles(table, rows, numbers, attributes, job)
            conversions = {}
            if job.role != "covariates":
                for name, (position, recognized) in _known_weather(
                    table, values, units, job
                ).items():
                    values[name] = position
                    conversions[name] = recognized.conversion or AS_IS
                    if not recognized.unit:
                        assumed[table.columns[position]] = recognized.quantity
            records.add(rows, numbers, keys, values, conversions)
            if job.role == "weather" and rows.time.issue:
                cure = _RUNS
                if len(distinct(table.sample(rows.time.issue.date[0]))[1]) > 1:
                    job.note("issues", f"read it as what was observed. {_RUNS}")
    with about(job.name):
        frame, stations = records.finish(cure)
    for column, quantity in assumed.items():
        frame[quantity.name] = _in_usual_unit(column, quantity, frame[quantity.name], job)
    for key in stations:
        note_lookalikes(frame[key].cat.categories, job)
    keys_and_issue = [*stations, ISSUED] if records.keeps_issues else stations
    frame = frame.sort_values([TIME, *keys_and_issue]).set_index(TIME).rename_axis("timestamp")
    frame = frame[[*keys_and_issue, *(name for name in frame if name not in keys_and_issue)]]
    return frame.astype(dict.fromkeys(stations, "str")).rename(columns={ISSUED: "issued"})


def _roles(
    table: Table, rows: DatedRows, numbers: NumberReader, attributes: Collection[str], job: Job
) -> tuple[dict[str, int], dict[str, int]]:
    """The columns that identify the station, and those of the variables, by their new names."""
    spelling = {headings.plain(attribute): attribute for attribute in attributes}
    issue = rows.time.issue.positions if rows.time.issue else ()
    taken = {*rows.time.positions, *rows.time.spare}
    free = {
        i: name
        for i, name in enumerate(table.columns)
        if not (i in taken or headings.means_nothing(name) or (issue and headings.means_lead(name)))
    }
    stations = [
        i
        for i, name in free.items()
        if headings.plain(name) in spelling
        or headings.means_place(name)
        or headings.means_meter(name)
    ]
    texts = [i for i in free if i not in stations and numbers.share(i) < 0.5]
    coordinates = [i for i, name in free.items() if headings.plain(name) in _COORDINATES]
    stations += _needed(table, rows, [*stations, *issue], [*texts, *coordinates])
    variables = [i for i in free if i not in (*stations, *texts, *coordinates)]
    if job.role != "covariates":  # NOAA's files repeat the names of columns of codes.
        variables = [i for i in variables if table.label(i) == free[i] or recognize(free[i])]
    if unused := rows.unused([*stations, *variables, *(() if job.role == "weather" else issue)]):
        kind = "a label of meters" if job.role == "covariates" else "a station"
        job.note("columns", f"left out {listing(unused, 12)}: neither {kind} nor a variable.")
    if not variables:
        what = job.role.replace("_", " ")
        raise InputError(f"none of the columns {listing(table.columns)} holds {what} as numbers.")
    keys = {spelling.get(headings.plain(free[i]), free[i].lower()): i for i in stations}
    values = {free[i].lower(): i for i in variables}
    if len(keys | values) < len(stations) + len(variables):
        raise InputError(
            f"two of the columns {listing(free.values(), 12)} have the same name. "
            'Give one another, as in rename = ["NAME#2=other"].'
        )
    return keys, values


def _known_weather(
    table: Table, values: dict[str, int], units: dict[int, str], job: Job
) -> dict[str, tuple[int, Recognized]]:
    """The columns to offer under a usual name as well.

    One that has that name already keeps its values, unless its cells carry a unit, from `units`.
    """
    known: dict[str, tuple[int, Recognized]] = {}
    for position in values.values():
        column = table.columns[position]
        recognized = recognize(column)
        if recognized and not recognized.unit and units[position]:
            recognized = recognize(f"{column} ({units[position]})")
        if not recognized or (name := recognized.quantity.name) in known:
            continue
        if name in values and not (values[name] == position and units[position]):
            continue
        unit = recognized.quantity.unit
        topic = f"the {name}"
        if recognized.conversion is None:
            job.note(
                topic,
                f'did not take "{column}" for {name}: "{recognized.unit}" is no unit that '
                f'converts to {unit}. To use it as it is, set rename = ["{column}={name}"].',
            )
            continue
        known[name] = position, recognized
        if recognized.unit:
            wording = (
                "in" if recognized.conversion == AS_IS else f"converted from {recognized.unit} to"
            )
            job.note(topic, f'read "{column}" as {name}, {wording} {unit}.')
    return known


def _in_usual_unit(column: str, quantity: Quantity, values: pd.Series, job: Job) -> pd.Series:
    """With no unit stated, only kelvins are converted: any day's values give them away."""
    name = quantity.name
    low, high = quantity.usual
    largest = values.max()
    if name == "temperature" and 2 * values.between(180, 340).sum() > values.count():
        job.note(f"the {name}", f'read "{column}" as {name}, in kelvins by its values, to give °C.')
        return values - 273.15
    text = f'read "{column}" as {name}, assumed to be in {quantity.unit}.'
    if largest and (largest < low or largest > high):
        text += (
            f" It goes up to {largest:.4g}, which is unusual. To convert it, state its unit: "
            f'rename = ["{column}={name} ({quantity.other_unit})"], for instance.'
        )
    job.note(f"the {name}", text)
    return values


def _needed(table: Table, rows: DatedRows, known: list[int], candidates: list[int]) -> list[int]:
    """The candidates without which many rows would share a time and a station."""
    if not candidates:
        return []
    everything = rows.whole([*known, *candidates])
    codes = {
        i: read_labels(array)[0]
        for i, array in zip([*known, *candidates], everything.arrays, strict=True)
    }

    def split(ids: Indices, position: int) -> Indices:
        return np.asarray(pd.factorize(ids * len(ids) + codes[position])[0])

    ids = everything.at
    chosen = []
    for position in known:
        ids = split(ids, position)
    while len(ids):
        # Of columns that do equally well, the one with the fewest labels is not a description.
        best = max(candidates, key=lambda i: (split(ids, i).max(), -codes[i].max()))
        if split(ids, best).max() + 1 < 1.4 * (ids.max() + 1):
            break
        ids = split(ids, best)
        chosen.append(best)
    return chosen
