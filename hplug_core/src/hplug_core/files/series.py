"""Weather, its forecasts and covariates: times, perhaps stations, and any number of variables."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from hplug_core.conditions.intake import HEADERS
from hplug_core.conditions.weather_runs import MEMBER, PROVIDER
from hplug_core.errors import InputError, listing
from hplug_core.files import headings
from hplug_core.files.cells.clock import Stamps
from hplug_core.files.cells.identifiers import distinct, note_lookalikes, read_labels
from hplug_core.files.cells.numbers import NumberReader
from hplug_core.files.formats.sources import Source, SourceTables
from hplug_core.files.formats.table import Table
from hplug_core.files.job import Job, about
from hplug_core.files.options import ReadOptions
from hplug_core.files.records import ISSUED, TIME, Records
from hplug_core.files.rows import DatedRows, dates_of
from hplug_core.files.weather_names import recognize
from hplug_core.files.weather_units import UsualWeather
from hplug_core.protocols import Indices

_COORDINATES = ("lat", "latitude", "lon", "long", "lng", "longitude")
_PROVIDER = re.compile(
    r"((weather|forecast|data|ensemble) )?(provider|vendor|supplier|source|model|member|ensemble)"
    r"( (id|name|no|number))?|number|reali[sz]ation"
)
_MEMBER = re.compile(r"member|ensemble|number$|reali[sz]ation")
_CLOCKS = "If the clocks go back then, set timezone."
_STATIONS = f'If they are different stations, add a column "station". {_CLOCKS}'
_CURES = {
    "weather": _STATIONS,
    "weather_forecasts": _STATIONS,
    "covariates": f"If these covariates differ by meter, add a column to say so. {_CLOCKS}",
}
_RUNS = "It has issue times: give an archive of forecasts as weather_forecasts, not as weather."


def read_weather(
    source: Source,
    options: ReadOptions,
    attributes: Collection[str],
    timezone: str | None,
    *,
    moves_radiation: bool = True,
) -> pd.DataFrame:
    """One row per time and station, sorted, with its index in `timezone`.

    Text columns identify the station. One that is named like one of the meters' `attributes` takes
    that spelling. The other columns are floats with lower-case names. Weather that is recognized
    is there twice: as the file has it, and under its usual name, in its usual unit. There,
    radiation is stamped by its interval's start, unless `moves_radiation` is false.
    """
    return _read(SourceTables(source, "weather", options, timezone), attributes, moves_radiation)


def read_weather_forecasts(
    source: Source,
    options: ReadOptions,
    attributes: Collection[str],
    timezone: str | None,
    *,
    moves_radiation: bool = True,
) -> pd.DataFrame:
    """Like `read_weather`, with a row per time, station and ``issued``, a column in `timezone`.

    Where the file names them, there is a row for each `PROVIDER` and `MEMBER` too.
    """
    return _read(
        SourceTables(source, "weather_forecasts", options, timezone), attributes, moves_radiation
    )


def read_covariates(
    source: Source, options: ReadOptions, attributes: Collection[str], timezone: str | None
) -> pd.DataFrame:
    """Like `read_weather`, for any other series. True and yes are 1; false and no are 0."""
    return _read(
        SourceTables(source, "covariates", options, timezone), attributes, moves_radiation=False
    )


def _read(tables: SourceTables, attributes: Collection[str], moves_radiation: bool) -> pd.DataFrame:
    job = tables.job
    dates = dates_of(tables)
    records = Records(job, keeps_issues=job.role == "weather_forecasts")
    cure = _CURES[job.role]
    usual = UsualWeather(job, moves_radiation)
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
            part = records.add(rows, numbers, keys, values)
            if job.role != "covariates" and part is not None:
                stamps = rows.sample()[1]
                columns = {table.columns[position]: units[position] for position in values.values()}
                usual.add(part, columns, list(keys), stamps.ends)
                _note_clock(table.columns[rows.time.date[0]], stamps, job)
            if job.role == "weather" and rows.time.issue:
                cure = _RUNS
                if len(distinct(table.sample(rows.time.issue.date[0]))[1]) > 1:
                    job.note("issues", f"read it as what was observed. {_RUNS}")
    with about(job.name):
        frame, stations = records.finish(cure)
    frame = usual.by_starts(frame, stations)
    for key in stations:
        note_lookalikes(frame[key].cat.categories, job)
    keys_and_issue = [*stations, ISSUED] if records.keeps_issues else stations
    frame = frame.sort_values([TIME, *keys_and_issue]).set_index(TIME).rename_axis("timestamp")
    frame = frame[[*keys_and_issue, *(name for name in frame if name not in keys_and_issue)]]
    frame = frame.astype(dict.fromkeys(stations, "str")).rename(columns={ISSUED: "issued"})
    frame.attrs[HEADERS] = usual.headers
    return frame


def _note_clock(column: str, stamps: Stamps, job: Job) -> None:
    """Most weather services give UTC, and many do not say so."""
    has_hours = (stamps.ticks > stamps.ticks.astype("M8[D]")).any()
    if has_hours and job.load_zone not in (None, "UTC") and not stamps.aware.any():
        job.note(
            "time zones",
            f"its times name no zone, and are assumed to be those of {job.timezone}. If they are "
            f'in UTC, set rename = ["{column}={column} (UTC)"].',
        )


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
    providers = [
        i
        for i, name in free.items()
        if job.role != "covariates"
        and _PROVIDER.fullmatch(headings.plain(name))
        and headings.plain(name) not in spelling
    ]
    free = {i: name for i, name in free.items() if i not in providers}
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
    versions = _versions(table, rows, stations, providers, job)
    variables = [i for i in free if i not in (*stations, *texts, *coordinates)]
    if job.role != "covariates":  # NOAA's files repeat the names of columns of codes.
        variables = [i for i in variables if table.label(i) == free[i] or recognize(free[i])]
    used = [*stations, *versions.values(), *variables, *(() if job.role == "weather" else issue)]
    if unused := rows.unused(used):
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
    return keys | versions, values


def _versions(
    table: Table, rows: DatedRows, stations: list[int], candidates: list[int], job: Job
) -> dict[str, int]:
    """The columns that name a forecast's provider and its member.

    Those two names always count. Another, such as "model", counts if it tells rows apart.
    """
    names = {i: headings.plain(table.columns[i]) for i in candidates}
    is_runs = job.role == "weather_forecasts"
    chosen = [i for i in candidates if is_runs and names[i] in ("provider", "member")]
    chosen += _needed(table, rows, [*stations, *chosen], [i for i in names if i not in chosen])
    if chosen and not is_runs:
        raise InputError(
            f'the column "{table.columns[chosen[0]]}" gives several providers or members for the '
            "same times, which only weather_forecasts may have. Give it as that, or keep the rows "
            'of one. If they are places, call that column "station".'
        )
    versions: dict[str, int] = {}
    for i in chosen:
        is_member = _MEMBER.search(names[i]) and not re.search("provider|model", names[i])
        role = MEMBER if is_member else PROVIDER
        if role in versions:
            raise InputError(
                f'both "{table.columns[versions[role]]}" and "{table.columns[i]}" tell forecasts '
                'apart. Join them into one column, or call one "provider" and the other "member".'
            )
        versions[role] = i
    return versions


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
