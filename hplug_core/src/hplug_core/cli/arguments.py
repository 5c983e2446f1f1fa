"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Any

import click
from click import argument, option

from hplug_core.errors import InputError
from hplug_core.urls import is_url

PATH = click.Path(path_type=Path)
FILE: dict[str, Any] = {"type": PATH, "metavar": "FILE"}
FOLDER: dict[str, Any] = {"type": PATH, "metavar": "DIR"}
FILE_OR_URL: dict[str, Any] = {
    "type": lambda given: given if is_url(given) else Path(given),
    "metavar": "FILE",
}
"""A Path would drop one of a URL's slashes."""
KEYS: dict[str, Any] = {"multiple": True, "metavar": "KEY=VALUE"}
Settings = tuple[str, ...]
OPTIONS = "hplug.options"

STUDY = argument("study", type=PATH, help="The study file.")
STATE = argument("state", type=PATH, help="The state file.")
OUT = option("--out", required=True, help="The folder to write to.", **FOLDER)
SET = option("--set", "settings", help="Change a key, as in aggregator.use=boa.", **KEYS)
JSON = option("--json", "as_json", is_flag=True, help="Print JSON.")
WORKERS = option("--workers", type=int, help="The most cores to use; all by default.")
SCHEDULER = option(
    "--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address."
)

METERS = option("--meters", metavar="FILE", help="With a load file: the meters' attributes.")
PAST_WEATHER = option("--weather", metavar="FILE", help="With a load file: its weather.")
TIMEZONE = option(
    "--timezone", metavar="ZONE", help="With a load file: its zone, as Europe/London."
)
COUNTRY = option(
    "--country", metavar="CODE", help="With a load file: whose public holidays, as GB."
)

AT = option("--at", metavar="LAT,LON", help="Fetch the weather of this place, from Open-Meteo.")

WEATHER = option("--weather", metavar="FILE", help="The weather of those steps.")
FORECASTS = option(
    "--forecasts", metavar="FILE", help="Base forecasts of those steps, made elsewhere."
)
WEATHER_FORECASTS = option(
    "--weather-forecasts", metavar="FILE", help="Runs of weather forecasts, with a column issued."
)
COVARIATES = option("--covariates", metavar="FILE", help="The covariates of those steps.")


def offered_options() -> dict[str, Any]:
    """The values that the user gave to the options which plugins have added to this command."""
    return dict(click.get_current_context().meta.get(OPTIONS, {}))


def overrides_of(settings: Settings, at: str | None = None) -> dict[str, Any]:
    from hplug_core.study.overrides import parse_overrides

    return ({} if at is None else {"data.at": at}) | parse_overrides(settings)


def refuse_flags(path: Path, cure: str, **flags: object) -> None:
    """Refuse flags that describe a load file, since `path` is a study or a state."""
    if given := [name for name, value in flags.items() if value is not None]:
        raise InputError(f"--{given[0]} goes with a load file, and {path} is not one. {cure}")
