"""``hplug backtest`` and ``hplug demo``."""

from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import hplug_core
from hplug_core.cli.arguments import (
    Country,
    Meters,
    OutFolder,
    PastWeather,
    Scheduler,
    Settings,
    Timezone,
    Workers,
    overrides_of,
    read_study,
    refuse_flags,
)
from hplug_core.cli.terminal import say


def backtest(
    study: Annotated[
        Path, Argument(help="A study file, or a load file.", metavar="FILE", show_default=False)
    ],
    out: OutFolder,
    meters: Meters = None,
    weather: PastWeather = None,
    timezone: Timezone = None,
    country: Country = None,
    settings: Settings = None,
    report: Annotated[bool, Option(help="Write report.html.")] = True,
    cache: Annotated[
        Path | None, Option(help="Keep base forecasts here for later runs.", metavar="DIR")
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    each_meter: Annotated[
        bool, Option("--each-meter", help="Forecast every meter too, into the folder OUT/meters.")
    ] = False,
) -> None:
    """Train a study's models, run them online, and score them.

    A load file stands for the study that `hplug init` would write.
    """
    from hplug_core.cli.summary import show_summary
    from hplug_core.jobs.backtest.output import check_output
    from hplug_core.runtime.forks import meanwhile
    from hplug_core.runtime.threads import limit_threads
    from hplug_core.study.kinds import kind_of

    data: dict[str, Any] = {"meters": meters, "weather": weather}
    data |= {"timezone": timezone, "country": country}
    draft = None
    if kind_of(study) == "table":
        draft = hplug_core.draft_study(str(study), overrides=overrides_of(settings), **data)
        parsed = draft.study
    else:
        parsed = read_study(study, settings)
        refuse_flags(study, "Set the key in its [data] table.", **data)
    check_output(parsed, out)
    with meanwhile(lambda: report and import_module("hplug_core.report.page")):
        result = hplug_core.backtest(
            draft or parsed,
            workers=workers,
            scheduler=scheduler,
            cache=cache,
            progress=True,
            each_meter=out / "meters" if each_meter else None,
        )
    with limit_threads(workers):
        result.write(out, report=report)
    show_summary(result, result.meter_accuracy)
    say(f"The results are in {out}.")


def demo(
    out: OutFolder = Path("demo"),
    households: Annotated[int, Option(help="1545 is the paper's size.")] = 300,
    seed: Annotated[int, Option(min=0, help="The simulation's seed.")] = 0,
    workers: Workers = None,
) -> None:
    """Simulate a population, write studies of it, and backtest the one with a schedule."""
    hplug_core.write_demo(out, households, seed)
    say(f"Wrote {households:,} simulated households to {out}. No real meter is in these data.\n")
    backtest(out / "scheduled.toml", out / "results", workers=workers)
