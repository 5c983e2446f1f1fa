"""``hplug fit``, ``update`` and ``forecast``."""

import sys
from pathlib import Path
from typing import Any

from click import FloatRange, UsageError, argument, command, get_current_context, option

import hplug_core
from hplug_core.cli import arguments as shared
from hplug_core.cli.arguments import (
    FILE,
    FILE_OR_URL,
    KEYS,
    Settings,
    offered_options,
    overrides_of,
    refuse_flags,
)
from hplug_core.cli.terminal import plain, say
from hplug_core.errors import InputError, counted

USUAL_PATHS = 200
TARGETS = "a .csv, .parquet or .xlsx file, a database's URL#TABLE, or - for the screen"
DAILY = option("--daily", help="Also write each day's sum and peak.", **FILE_OR_URL)
WEEKLY = option("--weekly", help="Also write each week's sum and peak.", **FILE_OR_URL)
MONTHLY = option("--monthly", help="Also write each month's sum and peak.", **FILE_OR_URL)
PATHS = option("--paths", help="Also write the study's joint sample paths.", **FILE_OR_URL)
ISSUED = option(
    "--issued", metavar="TIME", help="The issue; by default the one that the last reading serves."
)
TRUST_WEATHER = option("--trust-weather", is_flag=True, help="Do not screen this weather.")


@command
@shared.STUDY
@option("--state", required=True, help="The state file to write.", **FILE)
@option("--until", metavar="DATE", help="The last local day to learn; all by default.")
@shared.AT
@shared.SET
@shared.WORKERS
@shared.SCHEDULER
def fit(
    study: Path,
    state: Path,
    until: str | None,
    at: str | None,
    settings: Settings,
    workers: int | None,
    scheduler: str | None,
) -> None:
    """Train a study, learn online, and save the state."""
    from hplug_core.state.file import check_state_path

    parsed = hplug_core.Study.from_file(study, overrides_of(settings, at))
    check_state_path(state)
    forecaster = hplug_core.Forecaster.fit(
        parsed,
        until=until,
        workers=workers,
        scheduler=scheduler,
        progress=True,
        **offered_options(),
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
@option("--out", help=f"Then forecast, into {TARGETS}.", **FILE_OR_URL)
@DAILY
@WEEKLY
@MONTHLY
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
    weekly: Path | None,
    monthly: Path | None,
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
    is_issuing = out is not None or bool(_offered_outputs())
    if not is_issuing and (daily or weekly or monthly or paths or issued):
        raise InputError(
            "--daily, --weekly, --monthly, --paths and --issued go with --out, which makes the "
            "forecast."
        )
    files = [state, load, weather, forecasts, weather_forecasts, covariates, meters]
    targets = _checked_targets([out, daily, weekly, monthly, paths], files)
    with hplug_core.Forecaster.editing(state, wait=wait, **offered_options()) as forecaster:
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
    _tell(f"Learned {counted(done.steps, 'step')}. The last observation is at {last}.", targets)
    if not is_issuing:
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
            **targets,
        )
        _tell_written(issue, targets)
    except InputError as error:
        raise InputError(
            f"{error} The readings are saved, so `hplug forecast` is enough."
        ) from None


@command
@argument("state", help="A state file, or a load file.", **FILE_OR_URL)
@option("--out", help=f"Write the forecast to {TARGETS}.", **FILE_OR_URL)
@shared.WEATHER
@shared.FORECASTS
@DAILY
@WEEKLY
@MONTHLY
@PATHS
@ISSUED
@shared.WEATHER_FORECASTS
@shared.COVARIATES
@TRUST_WEATHER
@shared.METERS
@shared.AT
@shared.TIMEZONE
@shared.COUNTRY
@option("--set", "settings", help="A key of the study; with a state, only of [data].", **KEYS)
@shared.WORKERS
def forecast(
    state: Path,
    out: Path | None,
    daily: Path | None,
    weekly: Path | None,
    monthly: Path | None,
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

    if out is None and not _offered_outputs():
        raise UsageError("Missing option '--out'.", get_current_context())
    place = {name: files.pop(name) for name in ("meters", "at", "timezone", "country")}
    targets = _checked_targets(
        [out, daily, weekly, monthly, paths], [state, place["meters"], *files.values()]
    )
    if kind_of(state) == "table":
        from hplug_core.daily.once import issue_once, issuing_at

        if trust_weather:
            raise InputError(
                "--trust-weather goes with a state. With a load file, --set cleaning.screen=false."
            )
        overrides = issuing_at(issued) | ({"intervals.paths": USUAL_PATHS} if paths else {})
        overrides |= overrides_of(settings)
        draft = hplug_core.draft_study(str(state), overrides=overrides, **files | place)
        issue = issue_once(draft, issued, None, workers, True, **targets, **offered_options())
    else:
        forecaster = hplug_core.Forecaster.load(state, **offered_options())
        refuse_flags(state, "A state keeps what it was fitted with.", **place)
        issue = forecaster.issue(
            **files,
            issued=issued,
            trust_weather=trust_weather,
            read_as=_read_as(settings),
            workers=workers,
            **targets,
        )
    _tell_written(issue, targets)


def _offered_outputs() -> list[Path]:
    """The files that extensions were asked to write beside the tables, such as a plot."""
    from hplug_core.plugins.extensions import build_extensions

    extensions = build_extensions(offered_options())
    return [path for extension in extensions for path in extension.outputs]


def _checked_targets(places: list[Any], inputs: list[Any]) -> dict[str, Any]:
    """Refuse them before any work, and give them as the arguments of `Forecaster.issue`."""
    from hplug_core.daily.outputs import checked_targets
    from hplug_core.plugins.extensions import build_extensions

    extensions = build_extensions(offered_options())
    names = "out", "daily", "weekly", "monthly", "paths"
    return checked_targets(extensions, dict(zip(names, places, strict=True)), inputs)


def _tell_written(issue: "hplug_core.Issue", targets: dict[str, Any]) -> None:
    from hplug_core.urls import shown

    table = issue.forecasts
    nodes = counted(table["unique_id"].nunique(), "node")
    when = ""
    if "issued" in table:
        how = "recomputed for the issue of" if issue.is_recomputed else "as issued at"
        when = f", {'a scenario for the issue of' if issue.is_hypothetical else how} {issue.time}"
    names = ", ".join(
        "the standard output" if target == Path("-") else str(shown(target))
        for target in (*targets.values(), *_offered_outputs())
    )
    span = f"from {table['ds'].min()} to {table['ds'].max()}"
    _tell(f"Wrote {names}: {nodes}, {span}{when}.", targets)


def _tell(text: str, targets: dict[str, Any]) -> None:
    """A table that goes to the standard output has that to itself."""
    print(plain(text), file=sys.stderr if Path("-") in targets.values() else sys.stdout)


def _read_as(settings: Settings) -> dict[str, object]:
    return {key.removeprefix("data."): value for key, value in overrides_of(settings).items()}
