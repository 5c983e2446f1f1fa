"""``hplug fit``, ``update`` and ``forecast``."""

from pathlib import Path
from typing import Any

from click import FloatRange, argument, command, option

import hplug_core
from hplug_core.cli import arguments as shared
from hplug_core.cli.arguments import FILE, KEYS, Settings, overrides_of, refuse_flags
from hplug_core.cli.terminal import say
from hplug_core.errors import InputError, counted

USUAL_PATHS = 200
DAILY = option("--daily", help="Also write each day's sum and peak.", **FILE)
PATHS = option("--paths", help="Also write the study's joint sample paths.", **FILE)
ISSUED = option(
    "--issued", metavar="TIME", help="The issue; by default the one that the last reading serves."
)
TRUST_WEATHER = option("--trust-weather", is_flag=True, help="Do not screen this weather.")


@command
@shared.STUDY
@option("--state", required=True, help="The state file to write.", **FILE)
@option("--until", metavar="DATE", help="The last local day to learn; all by default.")
@shared.SET
@shared.WORKERS
@shared.SCHEDULER
def fit(
    study: Path,
    state: Path,
    until: str | None,
    settings: Settings,
    workers: int | None,
    scheduler: str | None,
) -> None:
    """Train a study, learn online, and save the state."""
    from hplug_core.state.file import check_state_path

    parsed = hplug_core.Study.from_file(study, overrides_of(settings))
    check_state_path(state)
    forecaster = hplug_core.Forecaster.fit(
        parsed, until=until, workers=workers, scheduler=scheduler, progress=True
    )
    forecaster.save(state)
    say(f"Saved {state}. The last observation is at {forecaster.last_observation}.")


@command
@shared.STATE
@option("--load", required=True, metavar="FILE", help="The new readings: a file or a glob.")
@shared.WEATHER
@shared.FORECASTS
@shared.WEATHER_FORECASTS
@shared.COVARIATES
@option("--meters", metavar="FILE", help="A new table of all meters, to add and retire some.")
@option("--keep-first", is_flag=True, help="Ignore late and revised readings.")
@option("--trust", multiple=True, metavar="METER", help="Believe this meter's change; * for all.")
@option("--accept-gap", is_flag=True, help="A jump in the dates is right.")
@TRUST_WEATHER
@option("--out", help="Then forecast, into this .csv or .parquet file.", **FILE)
@DAILY
@PATHS
@ISSUED
@option("--set", "settings", help="How to read these files, as in data.stamps=end.", **KEYS)
@option("--wait", type=FloatRange(min=0), default=60, help="Seconds to wait for another update.")
@shared.WORKERS
@shared.SCHEDULER
def update(
    state: Path,
    load: str,
    weather: str | None,
    forecasts: str | None,
    weather_forecasts: str | None,
    covariates: str | None,
    meters: str | None,
    keep_first: bool,
    trust: tuple[str, ...],
    accept_gap: bool,
    trust_weather: bool,
    out: Path | None,
    daily: Path | None,
    paths: Path | None,
    issued: str | None,
    settings: Settings,
    wait: float,
    workers: int | None,
    scheduler: str | None,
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
    with hplug_core.Forecaster.editing(state, wait=wait) as forecaster:
        done = forecaster.update(
            load,
            weather,
            forecasts,
            weather_forecasts=weather_forecasts,
            covariates=covariates,
            meters=meters,
            keep_first=keep_first,
            trust=trust,
            accept_gap=accept_gap,
            trust_weather=trust_weather,
            read_as=_read_as(settings),
            workers=workers,
            scheduler=scheduler,
            progress=True,
        )
    last = forecaster.last_observation
    say(f"Learned {counted(done.steps, 'step')}. The last observation is at {last}.")
    if out is None:
        return
    try:
        issue = forecaster.issue(
            None if weather_forecasts else weather,
            forecasts,
            issued=issued,
            covariates=covariates,
            trust_weather=trust_weather,
            read_as=_read_as(settings),
            workers=workers,
        )
        _write_issue(issue, out, daily, paths)
    except InputError as error:
        raise InputError(
            f"{error} The readings are saved, so `hplug forecast` is enough."
        ) from None


@command
@argument("state", help="A state file, or a load file.", **shared.FILE_OR_URL)
@option("--out", required=True, help="The .csv or .parquet file to write.", **FILE)
@shared.WEATHER
@shared.FORECASTS
@DAILY
@PATHS
@ISSUED
@shared.WEATHER_FORECASTS
@shared.COVARIATES
@TRUST_WEATHER
@shared.METERS
@shared.TIMEZONE
@shared.COUNTRY
@option("--set", "settings", help="A key of the study; with a state, only of [data].", **KEYS)
@shared.WORKERS
def forecast(
    state: Path,
    out: Path,
    daily: Path | None,
    paths: Path | None,
    issued: str | None,
    trust_weather: bool,
    settings: Settings,
    workers: int | None,
    **files: Any,
) -> None:
    """Forecast every node, from a state or straight from a load file.

    A state gives one issue, or one delay past its last reading. A load file is learned whole, and
    forecast to the end of the next day; its weather must then cover the past too.
    """
    from hplug_core.study.kinds import kind_of

    place = {name: files.pop(name) for name in ("meters", "timezone", "country")}
    _check_targets([out, daily, paths], [state, place["meters"], *files.values()])
    if kind_of(state) == "table":
        from hplug_core.daily.once import issue_once, issuing_at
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
    from hplug_core.files.writing import check_table_path

    targets = [target for target in given if target]
    for target in targets:
        check_table_path(target, inputs)
    if len({target.resolve() for target in targets}) < len(targets):
        raise InputError("--out, --daily and --paths each need a file of their own.")


def _write_issue(
    issue: "hplug_core.Issue", out: Path, daily: Path | None, paths: Path | None
) -> None:
    from hplug_core.files.writing import write_table

    table = issue.forecasts
    days = issue.daily if daily else None  # It may be refused, so it is made before any writing.
    if paths:
        issue.write_paths(paths)
    if daily and days is not None:
        write_table(days, daily)
    write_table(table, out)
    nodes = counted(table["unique_id"].nunique(), "node")
    when = f", as issued at {table['issued'].iloc[0]}" if "issued" in table else ""
    names = ", ".join(str(target) for target in (out, daily, paths) if target)
    say(f"Wrote {names}: {nodes}, from {table['ds'].min()} to {table['ds'].max()}{when}.")


def _read_as(settings: Settings) -> dict[str, object]:
    return {key.removeprefix("data."): value for key, value in overrides_of(settings).items()}
