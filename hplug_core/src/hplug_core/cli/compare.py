"""``hplug compare``."""

from pathlib import Path

from click import command, option

import hplug_core
from hplug_core.cli import arguments as shared
from hplug_core.cli.arguments import FILE, FOLDER, Settings, overrides_of
from hplug_core.cli.terminal import number, say, say_table


@command
@shared.STUDY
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
    out: Path,
    vary: Settings,
    variants: Path | None,
    settings: Settings,
    report: bool,
    cache: Path | None,
    workers: int | None,
    scheduler: str | None,
) -> None:
    """Backtest many variants of a study, and put their scores in one table."""
    from hplug_core.compare.variants import parse_vary
    from hplug_core.runtime.atomic import check_folder

    check_folder(out)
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
    _show_table(comparison)
    say(f"The results are in {out}.")


def _show_table(comparison: "hplug_core.Comparison") -> None:
    from hplug_core.forecasts.outputs import STRATEGIES
    from hplug_core.report.wording import probability

    rows = [
        [
            row["level"],
            row["variant"],
            f"{row['nodes']:,}",
            *(number(row[strategy]) for strategy in STRATEGIES),
            number(row["gain"], "+.1%"),
            probability(row["p_value"]),
        ]
        for row in comparison.table.to_dict("records")
    ]
    title = "Mean squared error, summed over nodes, and the final forecast's gain on the benchmark"
    say_table(["level", "variant", "nodes", *STRATEGIES, "gain", "p"], rows, title, labels=2)
    if comparison.comparable_levels == ["total"]:
        say("The hierarchies differ, so only the total is comparable between variants.")
    elif len(comparison.comparable_levels) < comparison.table["level"].nunique():
        say("The variants are scored on different observations: see group in comparison.csv.")
