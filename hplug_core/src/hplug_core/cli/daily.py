"""``hplug fit``, ``update`` and ``forecast``."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import hplug_core
from hplug_core.cli.arguments import (
    Country,
    Meters,
    Scheduler,
    Settings,
    StudyFile,
    Timezone,
    Workers,
    overrides_of,
    read_study,
    refuse_flags,
)
from hplug_core.cli.terminal import say
from hplug_core.errors import InputError, counted

if TYPE_CHECKING:
    from hplug_core.jobs.daily.issue import Issue

USUAL_PATHS = 200
StateFile = Annotated[Path, Argument(help="The state file.", metavar="STATE", show_default=False)]
Weather = Annotated[str | None, Option(help="The weather of those steps.", metavar="FILE")]
Forecasts = Annotated[
    str | None, Option(help="Base forecasts of those steps, made elsewhere.", metavar="FILE")
]
WeatherForecasts = Annotated[
    str | None, Option(help="Runs of weather forecasts, with a column issued.", metavar="FILE")
]
Covariates = Annotated[str | None, Option(help="The covariates of those steps.", metavar="FILE")]
Daily = Annotated[Path | None, Option(help="Also write each day's sum and peak.", metavar="FILE")]
Paths = Annotated[
    Path | None, Option(help="Also write the study's joint sample paths.", metavar="FILE")
]
Issued = Annotated[
    str | None,
    Option(help="The issue; by default the one that the last reading serves.", metavar="TIME"),
]
TrustWeather = Annotated[bool, Option("--trust-weather", help="Do not screen this weather.")]
ReadAs = Annotated[
    list[str] | None,
    Option("--set", help="How to read these files, as in data.stamps=end.", metavar="KEY=VALUE"),
]


def fit(
    study: StudyFile,
    state: Annotated[Path, Option(help="The state file to write.", metavar="FILE")],
    until: Annotated[
        str | None, Option(help="The last local day to learn; all by default.", metavar="DATE")
    ] = None,
    settings: Settings = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Train a study, learn online, and save the state."""
    from hplug_core.state.file import check_state_path

    parsed = read_study(study, settings)
    check_state_path(state)
    forecaster = hplug_core.Forecaster.fit(
        parsed, until=until, workers=workers, scheduler=scheduler, progress=True
    )
    forecaster.save(state)
    say(f"Saved {state}. The last observation is at {forecaster.last_observation}.")


def update(
    state: StateFile,
    load: Annotated[str, Option(help="The new readings: a file or a glob.", metavar="FILE")],
    weather: Weather = None,
    forecasts: Forecasts = None,
    weather_forecasts: WeatherForecasts = None,
    covariates: Covariates = None,
    meters: Annotated[
        str | None,
        Option(help="A new table of all meters, to add and retire some.", metavar="FILE"),
    ] = None,
    keep_first: Annotated[
        bool, Option("--keep-first", help="Ignore late and revised readings.")
    ] = False,
    trust_weather: TrustWeather = False,
    out: Annotated[
        Path | None, Option(help="Then forecast, into this .csv or .parquet file.", metavar="FILE")
    ] = None,
    daily: Daily = None,
    paths: Paths = None,
    issued: Issued = None,
    settings: ReadAs = None,
    wait: Annotated[float, Option(min=0, help="Seconds to wait for another update.")] = 60,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Learn from new readings, and apply late and revised ones.

    With --out, the state is saved and then forecast from. Covariates and base forecasts must then
    reach over the horizon, and so must the weather if there are no --weather-forecasts.
    """
    from hplug_core.study.kinds import check_kind

    check_kind(state, "state")
    check_kind(load, "table")
    if out is None and (daily or paths or issued):
        raise InputError("--daily, --paths and --issued go with --out, which makes the forecast.")
    files = [state, load, weather, forecasts, weather_forecasts, covariates, meters]
    _check_targets([out, daily, paths], files)
    with (
        ThreadPoolExecutor(1) as pool,
        hplug_core.Forecaster.editing(state, wait=wait) as forecaster,
    ):
        done = forecaster.update(
            load,
            weather,
            forecasts,
            weather_forecasts=weather_forecasts,
            covariates=covariates,
            meters=meters,
            keep_first=keep_first,
            trust_weather=trust_weather,
            read_as=_read_as(settings),
            workers=workers,
            scheduler=scheduler,
            progress=True,
        )
        if out:  # Meanwhile the state is saved, which mostly waits for the disk.
            issue = pool.submit(
                forecaster.issue,
                None if weather_forecasts else weather,
                forecasts,
                issued=issued,
                covariates=covariates,
                trust_weather=trust_weather,
                read_as=_read_as(settings),
                workers=workers,
            )
    last = forecaster.last_observation
    say(f"Learned {counted(done.steps, 'step')}. The last observation is at {last}.")
    if out is None:
        return
    try:
        _write_issue(issue.result(), out, daily, paths)
    except InputError as error:
        raise InputError(
            f"{error} The readings are saved, so `hplug forecast` is enough."
        ) from None


def forecast(
    state: Annotated[
        Path, Argument(help="A state file, or a load file.", metavar="FILE", show_default=False)
    ],
    out: Annotated[Path, Option(help="The .csv or .parquet file to write.", metavar="FILE")],
    weather: Weather = None,
    forecasts: Forecasts = None,
    daily: Daily = None,
    paths: Paths = None,
    issued: Issued = None,
    weather_forecasts: WeatherForecasts = None,
    covariates: Covariates = None,
    trust_weather: TrustWeather = False,
    meters: Meters = None,
    timezone: Timezone = None,
    country: Country = None,
    settings: Annotated[
        list[str] | None,
        Option(
            "--set", help="A key of the study; with a state, only of [data].", metavar="KEY=VALUE"
        ),
    ] = None,
    workers: Workers = None,
) -> None:
    """Forecast every node, from a state or straight from a load file.

    A state gives one issue, or one delay past its last reading. A load file is learned whole, and
    forecast to the end of the next day; its weather must then cover the past too.
    """
    from hplug_core.study.kinds import kind_of

    files: dict[str, Any] = {"weather": weather, "forecasts": forecasts, "covariates": covariates}
    files["weather_forecasts"] = weather_forecasts
    place: dict[str, Any] = {"meters": meters, "timezone": timezone, "country": country}
    _check_targets([out, daily, paths], [state, meters, *files.values()])
    if kind_of(state) == "table":
        from hplug_core.jobs.daily.once import issue_once, issuing_at
        from hplug_core.runtime.notices import collect_notices

        if trust_weather:
            raise InputError(
                "--trust-weather goes with a state. With a load file, --set cleaning.screen=false."
            )
        with collect_notices():
            overrides = issuing_at(issued) | ({"intervals.paths": USUAL_PATHS} if paths else {})
            overrides |= overrides_of(settings)
            draft = hplug_core.draft_study(str(state), overrides=overrides, **files | place)
            issue = issue_once(draft, issued, None, workers, progress=True)
    else:
        forecaster = hplug_core.Forecaster.load(state)
        refuse_flags(state, "A state keeps what it was fitted with.", **place)
        issue = forecaster.issue(
            **files,
            issued=issued,
            trust_weather=trust_weather,
            read_as=_read_as(settings),
            workers=workers,
        )
    _write_issue(issue, out, daily, paths)


def _check_targets(given: list[Path | None], inputs: list[Any]) -> None:
    from hplug_core.io.writing import check_table_path

    targets = [target for target in given if target]
    for target in targets:
        check_table_path(target, inputs)
    if len({target.resolve() for target in targets}) < len(targets):
        raise InputError("--out, --daily and --paths each need a file of their own.")


def _write_issue(issue: "Issue", out: Path, daily: Path | None, paths: Path | None) -> None:
    from hplug_core.io.writing import write_table

    table, days = issue.forecasts, issue.daily if daily else None
    if paths:
        issue.write_paths(paths)
    if daily and days is not None:
        write_table(days, daily)
    write_table(table, out)
    nodes, times = counted(table["unique_id"].nunique(), "node"), table["ds"]
    when = f", as issued at {table['issued'].iloc[0]}" if "issued" in table else ""
    names = ", ".join(str(target) for target in (out, daily, paths) if target)
    say(f"Wrote {names}: {nodes}, from {times.min()} to {times.max()}{when}.")


def _read_as(settings: list[str] | None) -> dict[str, object]:
    return {key.removeprefix("data."): value for key, value in overrides_of(settings).items()}
