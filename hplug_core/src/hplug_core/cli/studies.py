"""``hplug init``, ``backtest``, ``compare`` and ``demo``."""

from pathlib import Path
from typing import Any

from click import IntRange, argument, command, get_current_context, option

import hplug_core
from hplug_core.cli import arguments as shared
from hplug_core.cli.arguments import (
    FILE,
    FOLDER,
    Settings,
    offered_options,
    overrides_of,
    refuse_flags,
)
from hplug_core.cli.terminal import gain, number, say, say_table
from hplug_core.errors import InputError


@command
@argument("load", help="The readings: a file or a glob.")
@shared.METERS
@shared.PAST_WEATHER
@shared.AT
@shared.TIMEZONE
@shared.COUNTRY
@shared.SET
@option("--out", default="study.toml", help="The study to write.", **FILE)
@option("--force", is_flag=True, help="Replace that study if it exists.")
def init(load: str, settings: Settings, out: Path, force: bool, **data: Any) -> None:
    """Write a study from what the files show: periods, a schedule and groups."""
    from hplug_core.drafting.draft import check_study_path

    check_study_path(out, force)
    draft = hplug_core.draft_study(load, overrides=overrides_of(settings), **data)
    draft.write(out, force=force)
    say(f"Wrote {out}. Read it over, then run: hplug backtest {out} --out results")


@command
@argument("study", help="A study file, or a load file.", **shared.FILE_OR_URL)
@shared.OUT
@shared.METERS
@shared.PAST_WEATHER
@shared.AT
@shared.TIMEZONE
@shared.COUNTRY
@shared.SET
@option("--report/--no-report", default=True, help="Write report.html.")
@option("--cache", help="Keep base forecasts here for later runs.", **FOLDER)
@shared.WORKERS
@shared.SCHEDULER
@option("--each-meter", is_flag=True, help="Forecast every meter too, into the folder OUT/meters.")
@option("--experts", is_flag=True, help="Write each base forecast too, to experts.parquet.")
def backtest(
    study: Path,
    out: Path,
    settings: Settings,
    report: bool,
    cache: Path | None,
    workers: int | None,
    scheduler: str | None,
    each_meter: bool,
    experts: bool,
    **data: Any,
) -> None:
    """Train a study's models, run them online, and score them.

    A load file stands for the study that `hplug init` would write.
    """
    from hplug_core.backtesting.output import check_output
    from hplug_core.cli.summary import show_summary
    from hplug_core.runtime.workers import open_workers
    from hplug_core.study.kinds import kind_of

    subject: hplug_core.Draft | hplug_core.Study
    if kind_of(study) == "table":
        subject = hplug_core.draft_study(str(study), overrides=overrides_of(settings), **data)
        check_output(subject.study, out)
    else:
        subject = hplug_core.Study.from_file(study, overrides_of(settings, data.pop("at")))
        refuse_flags(study, "Set the key in its [data] table.", **data)
        check_output(subject, out)
    result = hplug_core.backtest(
        subject,
        workers=workers,
        scheduler=scheduler,
        cache=cache,
        progress=True,
        each_meter=out / "meters" if each_meter else None,
        experts=experts,
    )
    with open_workers(workers):
        sections = result.write(out, report=report, **offered_options())
    show_summary(result, result.meter_accuracy)
    for section in sections:
        for line in section.lines:
            say(line)
    say(f"The results are in {out}.")


@command
@argument("study", type=shared.PATH, help="The study file, or the champion's state.")
@argument("states", type=shared.PATH, nargs=-1, help="After a state, its challengers' states.")
@shared.OUT
@option(
    "--vary",
    multiple=True,
    metavar="KEY=VALUE,...",
    help="Try each value, as in aggregator.use=boa,ml-pol.",
)
@option("--variants", help="A TOML file with one table of keys per variant.", **FILE)
@shared.SET
@option("--report/--no-report", default=True, help="Write comparison.html.")
@option("--cache", help="Keep base forecasts here, not in the output's cache/.", **FOLDER)
@shared.WORKERS
@shared.SCHEDULER
def compare(
    study: Path,
    states: tuple[Path, ...],
    out: Path,
    vary: Settings,
    variants: Path | None,
    settings: Settings,
    report: bool,
    cache: Path | None,
    workers: int | None,
    scheduler: str | None,
) -> None:
    """Backtest many variants of a study, and put their scores in one table.

    Given states, score each challenger against the champion, on what they issued.
    """
    from hplug_core.comparing.variants import parse_vary
    from hplug_core.runtime.atomic import check_folder

    check_folder(out)
    if states:
        if vary or variants or settings:
            raise InputError("--vary, --variants and --set go with one study, and not with states.")
        _compare_states([study, *states], out)
        return
    comparison = hplug_core.compare(
        study,
        parse_vary(vary),
        variants=variants,
        overrides=overrides_of(settings),
        workers=workers,
        scheduler=scheduler,
        cache=cache or out / "cache",
        progress=True,
    )
    comparison.write(out, report=report)
    _show_differences(comparison)
    _show_table(comparison)
    say(f"The results are in {out}.")


def _compare_states(states: list[Path], out: Path) -> None:
    from hplug_core.plugins.extensions import build_extensions

    for extension in build_extensions(offered_options()):
        if (lines := extension.compare(states, out)) is not None:
            say("\n".join([*lines, f"The results are in {out}."]))
            return
    raise InputError(
        "Comparing states needs a record of what they issued: install hplug-operations."
    )


def _show_differences(comparison: "hplug_core.Comparison") -> None:
    differences = comparison.differences.set_index("variant")
    if differences.columns.empty:
        say("No key differs between the variants.\n")
        return
    rows = [
        [name, "\n".join(f"{key} = {value}" for key, value in values.items() if value)]
        for name, values in differences.iterrows()
    ]
    say_table(["variant", "keys"], rows, "All that differs, with the defaults written out", 2)


def _show_table(comparison: "hplug_core.Comparison") -> None:
    from hplug_core.forecasts.outputs import STRATEGIES
    from hplug_core.report.wording import probability

    rows = [
        [
            row["level"],
            row["variant"],
            f"{row['nodes']:,}",
            *(number(row[strategy]) for strategy in STRATEGIES),
            gain(row["gain"]),
            probability(row["p_value"]),
            gain(row["gain_on_first"]),
            probability(row["p_on_first"]),
        ]
        for row in comparison.table.to_dict("records")
    ]
    title = (
        "Mean squared error, summed over nodes. Then the final forecast against its own benchmark, "
        "and against the first variant's"
    )
    tests = ["against benchmark", "p", "against first", "p"]
    say_table(["level", "variant", "nodes", *STRATEGIES, *tests], rows, title, labels=2)
    if comparison.comparable_levels == ["total"]:
        say("The hierarchies differ, so only the total is comparable between variants.")
    elif len(comparison.comparable_levels) < comparison.table["level"].nunique():
        say("The variants are scored on different observations: see group in comparison.csv.")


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
