"""``hplug backtest`` and ``hplug demo``."""

from pathlib import Path
from typing import Any

from click import IntRange, argument, command, get_current_context, option

import hplug_core
from hplug_core.cli import arguments as shared
from hplug_core.cli.arguments import FILE, FOLDER, Settings, overrides_of, refuse_flags
from hplug_core.cli.terminal import say


@command
@argument("study", help="A study file, or a load file.", **FILE)
@shared.OUT
@shared.METERS
@shared.PAST_WEATHER
@shared.TIMEZONE
@shared.COUNTRY
@shared.SET
@option("--report/--no-report", default=True, help="Write report.html.")
@option("--cache", help="Keep base forecasts here for later runs.", **FOLDER)
@shared.WORKERS
@shared.SCHEDULER
@option("--each-meter", is_flag=True, help="Forecast every meter too, into the folder OUT/meters.")
def backtest(
    study: Path,
    out: Path,
    settings: Settings,
    report: bool,
    cache: Path | None,
    workers: int | None,
    scheduler: str | None,
    each_meter: bool,
    **data: Any,
) -> None:
    """Train a study's models, run them online, and score them.

    A load file stands for the study that `hplug init` would write.
    """
    from hplug_core.backtest.output import check_output
    from hplug_core.cli.summary import show_summary
    from hplug_core.runtime.workers import open_workers
    from hplug_core.study.kinds import kind_of

    subject: hplug_core.Draft | hplug_core.Study
    if kind_of(study) == "table":
        subject = hplug_core.draft_study(str(study), overrides=overrides_of(settings), **data)
        check_output(subject.study, out)
    else:
        subject = hplug_core.Study.from_file(study, overrides_of(settings))
        refuse_flags(study, "Set the key in its [data] table.", **data)
        check_output(subject, out)
    result = hplug_core.backtest(
        subject,
        workers=workers,
        scheduler=scheduler,
        cache=cache,
        progress=True,
        each_meter=out / "meters" if each_meter else None,
    )
    with open_workers(workers):
        result.write(out, report=report)
    show_summary(result, result.meter_accuracy)
    say(f"The results are in {out}.")


@command
@option("--out", default="demo", help="The folder to write to.", **FOLDER)
@option("--households", default=300, help="1545 is the paper's size.")
@option("--seed", type=IntRange(min=0), default=0, help="The simulation's seed.")
@shared.WORKERS
def demo(out: Path, households: int, seed: int, workers: int | None) -> None:
    """Simulate a population, write studies of it, and backtest the one with a schedule."""
    hplug_core.write_demo(out, households, seed)
    say(f"Wrote {households:,} simulated households to {out}. No real meter is in these data.\n")
    get_current_context().invoke(
        backtest, study=out / "scheduled.toml", out=out / "results", workers=workers
    )
