"""``hplug explain``."""

from pathlib import Path
from typing import Any

import click
from click import option

from hplug_core import InputError, counted, say, write_table
from hplug_operations.decisions import explaining


@click.command
@click.argument("state", type=click.Path(path_type=Path), help="The state file.")
@option("--out", required=True, metavar="FILE", help="The table to write.")
@option("--node", metavar="ID", help="Only this node.")
@option("--against", type=click.Choice(["previous"]), help="Explain the change since that issue.")
@option("--weather", metavar="FILE", help="The weather of the forecast steps.")
@option("--weather-forecasts", metavar="FILE", help="Runs of weather forecasts.")
@option("--covariates", metavar="FILE", help="The covariates of those steps.")
@option("--forecasts", metavar="FILE", help="Base forecasts of those steps, made elsewhere.")
@option("--issued", metavar="TIME", help="The issue; by default the latest.")
@option("--trust-weather", is_flag=True, help="Do not screen this weather.")
def explain(state: Path, out: str, **options: Any) -> None:
    """Split each forecast into parts that sum to it: why is it so high, or why has it changed?"""
    files = [options[name] for name in ("weather", "weather_forecasts", "covariates", "forecasts")]
    if Path(out).resolve() in [Path(file).resolve() for file in (state, *files) if file]:
        raise InputError(f"{out} is also an input. Write the table to another file.")
    table = explaining.explain(state, **options)
    write_table(table, out, "explanation")
    if out != "-":
        nodes, parts = table["unique_id"].nunique(), table["part"].nunique()
        say(f"Explained {counted(nodes, 'node')} in {parts} parts.")
