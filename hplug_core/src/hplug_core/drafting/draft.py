"""A study chosen from what the files show, with the reason for each choice."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import resources
from pathlib import Path
from typing import Any

import attrs
import pandas as pd

from hplug_core.drafting.groups import active_columns, choose_groups
from hplug_core.drafting.writing import as_toml, without_secret_urls
from hplug_core.errors import InputError, counted
from hplug_core.files import ReadOptions, Source, read_meters
from hplug_core.files.services import names_service
from hplug_core.frames import as_pandas
from hplug_core.plugins.parameters import construct
from hplug_core.runtime.atomic import check_file, replacing
from hplug_core.runtime.notices import collect_notices, muted, notify
from hplug_core.study.kinds import check_kind, kind_of
from hplug_core.study.overrides import apply_override
from hplug_core.study.sources import Sources
from hplug_core.study.study import Study, is_holiday_file
from hplug_core.study.tables import FILE_KEYS
from hplug_core.time.calendar import find_place
from hplug_core.time.duration import DAY
from hplug_core.urls import is_url, with_database_at

_ORDER = ("data", "periods", "schedule", "segmentation", "hierarchy")
_DATED = ("weather", "weather_forecasts", "forecasts", "covariates", "holidays", "active")
_OPTION = re.compile(rf"\b({'|'.join(attrs.fields_dict(ReadOptions))})\b(?= =|, such| to the)")


@attrs.frozen(eq=False, repr=False)
class Draft:
    """A study that `draft_study` chose. `backtest` and `Forecaster.fit` take it as it is."""

    study: Study
    choices: dict[str, str]
    """A sentence on each table, or ``table.key``, that was chosen."""
    notices: list[str]
    _tables: dict[str, Any]
    _sources: Sources

    def __repr__(self) -> str:
        return "\n".join(self.choices.values())

    def write(self, path: str | os.PathLike[str] = "study.toml", *, force: bool = False) -> None:
        """Write the study, with its choices as comments. `force` replaces an earlier study."""
        path = Path(path)
        check_study_path(path, force)
        tables, notes = without_secret_urls(_relative_to(path.parent, self._tables))
        text = as_toml(tables, self.choices | notes)
        with replacing(path) as draft:
            draft.write_text(text, encoding="utf-8")
        for note in notes.values():
            notify(note)


def draft_study(load: Source, *, overrides: Mapping[str, Any] | None = None, **data: Any) -> Draft:
    """Read the files, and choose the periods, a schedule and groups. Each choice is notified.

    `data` has other keys of ``[data]``, such as `meters`, `weather`, `timezone` and `country`.
    `overrides` maps dotted keys to values, which take the place of what would be chosen.
    """
    given = {"load": load} | {key: value for key, value in data.items() if value is not None}
    tables = {"data": {key: as_pandas(value) for key, value in given.items()}}
    later = {key: value for key, value in (overrides or {}).items() if not key.startswith("data.")}
    for key, value in (overrides or {}).items():
        if key not in later:
            apply_override(tables, key, value)
    with collect_notices() as notices:
        sources, choices = _read(tables)
        _choose(tables, choices, sources, later)
        for sentence in choices.values():
            notify(sentence)
    ordered = {name: tables[name] for name in (*_ORDER, *tables) if name in tables}
    return Draft(_study_of(ordered), choices, notices, ordered, sources)


def check_study_path(path: Path, force: bool) -> None:
    check_file(path)
    if path.exists() and not force:
        raise InputError(f"{path} exists. Name another file with --out, or add --force.")
    if kind_of(path) not in (None, "study"):
        raise InputError(f"{path} is not a study's name. Choose one that ends in .toml.")


def _study_of(tables: Mapping[str, Any]) -> Study:
    return construct(Study, tables, "the study")


def _read(tables: dict[str, Any]) -> tuple[Sources, dict[str, str]]:
    """Read the files, and add to ``[data]`` what they show."""
    data = tables["data"]
    study = _study_of(tables)
    choices = {}
    for path in study.paths:
        check_kind(path, "table")
    with _flags_explained():
        if study.data.meters is not None and study.data.active is None:
            with muted():
                active = active_columns(read_meters(study.data.meters, study.data.options))
            if active:
                data["active"] = active
                choices["data.active"] = (
                    f'A meter counts as zero before its day in "{active[0]}" and after that in '
                    f'"{active[1]}".'
                )
        sources = Sources.read(_study_of(tables).data)
    readings = sources.readings
    grid, details = readings.grid, readings.details
    if sources.service:
        data["weather"] = sources.service.name
    read_as = (
        f"Read {counted(len(readings.meters), 'meter')} from a {details['layout']} table, in steps "
        f"of {grid.step} from {grid.time(0)} to {grid.time(readings.steps - 1)}."
    )
    if grid.timezone:
        data["timezone"] = grid.timezone
    elif grid.step.mean_seconds < DAY:
        read_as += " With no timezone, the clock is taken never to change."
    if details["stamps"] == "end":
        data["stamps"] = "end"
    # The key would bind the other files too, which may write their dates another way.
    if "date_format" in details and not any(key in data for key in _DATED):
        data.setdefault("date_format", details["date_format"])
    if not (study.data.country or study.data.subdivision):
        if country := _country_of(grid.timezone):
            data["country"] = country
            choices["data.country"] = f"Public holidays are those of {country}, by the time zone."
        elif "holidays" not in data:
            read_as += " With no country, no day is a public holiday."
    if "weather" not in data and "weather_forecasts" not in data:
        read_as += " There is no weather: a temperature often cuts the errors."
    return sources, {"data": read_as} | choices


def _choose(
    tables: dict[str, Any], choices: dict[str, str], sources: Sources, overrides: Mapping[str, Any]
) -> None:
    """Add the schedule, the groups and the periods, but for what `overrides` settle."""
    touched = {key.split(".")[0] for key in overrides}
    step = sources.readings.grid.step
    if step.mean_seconds <= DAY and "periods.delay" not in overrides:
        tables["schedule"] = _schedule(sources)
        if "schedule.horizon" in overrides:
            del tables["schedule"]["days_ahead"]
    elif "periods.delay" not in overrides:
        tables["periods"] = {"delay": str(step)}
    if not touched & {"segmentation", "hierarchy"}:
        weather = sources.tables.weather
        attributes = sources.attributes.drop(columns=list(_study_of(tables).data.active or ()))
        groups, words = choose_groups(attributes, [] if weather is None else list(weather.columns))
        tables |= groups
        choices["segmentation"] = words
    for key, value in overrides.items():
        apply_override(tables, key, value)

    study = _study_of(tables)
    if study.schedule:
        why = "" if "schedule" in touched else " That is the time of day at which the load ends."
        choices["schedule"] = f"Forecasts are issued {study.schedule.resolved}.{why}"
    if study.periods.train is None:
        periods = sources.periods(study)
        chosen = {"train": periods.train, "evaluate": periods.evaluate}
        tables["periods"] = chosen | tables.get("periods", {})
        choices["periods"] = periods.in_words()


def _schedule(sources: Sources) -> dict[str, Any]:
    """Issue when the readings end, so that the next issue has them all and waits for no more."""
    end = sources.end
    weather = sources.tables.weather
    # From midnight, "the next day" may well mean the day that then begins: the weather tells.
    is_one_day = (
        weather is not None
        and sources.tables.weather_forecasts is None
        and end.hour == end.minute == 0
        and end + pd.Timedelta(hours=20) <= weather.index.max() < end + pd.Timedelta(hours=44)
    )
    return {"issue": f"{end:%H:%M}", "days_ahead": 0 if is_one_day else 1}


def _country_of(zone: str | None) -> str | None:
    table = resources.files("tzdata").joinpath("zoneinfo", "zone.tab").read_text("utf-8")
    for row in (line.split("\t") for line in table.splitlines()):
        if row[2:3] == [zone]:
            with suppress(InputError):
                return find_place(row[0], None)[0]
    return None


@contextmanager
def _flags_explained() -> Iterator[None]:
    """The readers' cures name keys of a study file, and there is none yet."""
    try:
        yield
    except InputError as error:
        if not (option := _OPTION.search(str(error))):
            raise
        flag = "--timezone ZONE" if option[1] == "timezone" else f"--set data.{option[1]}=VALUE"
        raise InputError(f"{error} On the command line, that is {flag}.") from None


def _relative_to(folder: Path, tables: Mapping[str, Any]) -> dict[str, Any]:
    """A study's paths start from its own folder."""

    def moved(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return list(map(moved, value))
        if isinstance(value, Mapping):
            return {key: moved(item) if key == "url" else item for key, item in value.items()}
        if is_url(value):
            return with_database_at(value, moved)
        if not isinstance(value, str | os.PathLike) or names_service(value):
            return value
        path = Path(os.path.expanduser(value))  # noqa: PTH111 (Path's raises on a bad user)
        whole = path.parent.resolve() / path.name
        if path.is_absolute() and not whole.is_relative_to(folder.resolve()):
            return path.as_posix()
        with suppress(ValueError):  # On Windows, no relative path leads to another drive.
            near = Path(os.path.relpath(whole, folder.resolve())).as_posix()
            if not near.startswith("~"):
                return near
        return whole.as_posix()

    result = dict(tables)
    for name in FILE_KEYS.keys() & tables.keys():
        result[name] = {
            key: moved(value)
            if key in FILE_KEYS[name] or (key == "holidays" and is_holiday_file(value))
            else value
            for key, value in tables[name].items()
        }
    return result
