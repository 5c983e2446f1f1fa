"""``hplug status`` and ``hplug report``."""

import sys
from pathlib import Path
from typing import Any

from click import command, option

import hplug_core
from hplug_core.cli import arguments as shared
from hplug_core.cli.arguments import FILE, offered_options
from hplug_core.cli.terminal import percent, plain, say, say_json, say_table
from hplug_core.errors import InputError, listing

NOW = option("--now", metavar="TIME", help="Judge the feed's age at this time, not the clock's.")
ALARM = 5
_MOST_SILENT = 20


@command
@shared.STATE
@shared.JSON
@option("--check", is_flag=True, help="Exit with 5 if the feed is stale or errors have jumped.")
@NOW
@option(
    "--max-age", metavar="LENGTH", help="How old the last reading may be; by the schedule if unset."
)
@option("--jump", type=float, help="How many times the usual error is a jump; 2.5 if unset.")
def status(state: Path, as_json: bool, check: bool, **limits: Any) -> None:
    """Show the last observation, recent errors, coverage and silent meters."""
    import attrs

    limits = {name: value for name, value in limits.items() if value is not None}
    if limits and not check:
        raise InputError(f"--{next(iter(limits)).replace('_', '-')} goes with --check.")
    forecaster = hplug_core.Forecaster.load(state, **offered_options())
    current = forecaster.status()
    alarms = forecaster.check(**limits) if check else []
    if as_json:
        coverage = {f"{level:g}": share for level, share in current.coverage.items()}
        facts = attrs.asdict(current, filter=lambda field, _: field.name != "sections")
        facts["coverage"] = coverage
        for section in current.sections:
            facts |= section.facts
        say_json(facts | {"alarms": alarms} if check else facts)
    else:
        _show(state, current)
    for alarm in alarms:
        print(plain(alarm), file=sys.stderr)
    if alarms:
        sys.exit(ALARM)


@command
@shared.STATE
@option("--out", default="live.html", help="The page to write.", **FILE)
@shared.WEATHER
@shared.WEATHER_FORECASTS
@shared.COVARIATES
@shared.FORECASTS
@NOW
def report(state: Path, out: Path, now: str | None, **files: Any) -> None:
    """Write a page of a running forecaster: its latest forecast, errors, drift and feed.

    The files are those that `hplug forecast` would need.
    """
    hplug_core.Forecaster.load(state, **offered_options()).report(out, now=now, **files)
    say(f"Wrote {out}.")


def _show(state: Path, now: "hplug_core.Status") -> None:
    rows: list[list[str]] = [
        [
            level,
            f"{scores['nodes']:,}",
            f"{percent(scores['relative_error'])} {scores['measure']}",
            percent(scores["backtest"]["relative_error"]),
            percent(scores["naive_error"]),
            percent(scores["relative_bias"], "+"),
            *(percent(scores[f"coverage-{interval:g}"]) for interval in now.coverage),
        ]
        for level, scores in now.levels.items()
        if scores["observations"]
    ]
    if rows:
        headings = ["level", "nodes", "error", "usually", "repeating the past", "bias"]
        say_table([*headings, *(f"in {level:g}%" for level in now.coverage)], rows, "Recently")
        say(f"{now.basis}\n")
    rows = [["last observation", str(now.last_observation)]]
    if now.schedule:
        rows += [["issues", now.schedule], ["next issue", str(now.next_issue)]]
    rows += [["recent steps scored", f"{now.recent_steps:,}"]]
    rows += [
        [f"within the {level:g}% interval", f"{share:.1%}"] for level, share in now.coverage.items()
    ]
    rows += [["silent meters", f"{len(now.silent_meters):,}"]]
    named = {
        "retired for silence": now.retired_meters,
        "recently suspect": list(now.suspect_meters),
    }
    rows += [[title, listing(meters)] for title, meters in named.items() if meters]
    rows += [[f"plugin {name}", version] for name, version in now.plugins.items()]
    say_table([str(state), ""], rows, labels=2)
    for headings, times in (
        (["meter", "silent since"], now.silent_meters),
        (["node", "not learned from or scored since"], now.unobserved_nodes),
    ):
        if longest := sorted(times.items(), key=lambda item: item[1]):
            say_table(headings, longest[:_MOST_SILENT], labels=2)
        if len(longest) > _MOST_SILENT:
            say("--json lists them all.")
    for reason in now.stale:
        say(reason)
    for section in now.sections:
        for line in section.lines:
            say(line)
