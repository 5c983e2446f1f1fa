"""``hplug explain``."""

from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd
from click import option

from hplug_core import InputError, counted, say, say_table, write_table
from hplug_operations.decisions import explaining
from hplug_operations.tables import local_days

MOST_DAYS = 3


@click.command
@click.argument("state", type=click.Path(path_type=Path), help="The state file.")
@option("--out", required=True, metavar="FILE", help="The table to write.")
@option("--node", metavar="ID", help="Only this node.")
@option("--against", type=click.Choice(["previous"]), help="Explain what changed since that issue.")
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
        _say_peaks(table, is_change=bool(options["against"]))
        nodes, parts = table["unique_id"].nunique(), table["part"].nunique()
        say(f"Explained {counted(nodes, 'node')} in {parts} parts, at every step.")


def _say_peaks(table: pd.DataFrame, *, is_change: bool) -> None:
    """The first node's parts at each day's peak, or at its largest change, side by side."""
    node = table["unique_id"].iloc[0]
    own = table[table["unique_id"] == node]
    parts = own.pivot(index="ds", columns="part", values="value")[own["part"].unique()]
    sums = parts.sum(axis=1)
    sizes = sums.abs() if is_change else sums
    peaks = pd.DatetimeIndex(sizes.groupby(local_days(pd.DatetimeIndex(sums.index))).idxmax())
    peaks = peaks[:MOST_DAYS]
    totals = sums.rename("change" if is_change else "forecast")
    shown = pd.concat([parts, totals], axis=1).loc[peaks]
    decimals = max(3 - int(np.log10(shown.abs().to_numpy().max() or 1)), 0)
    rows = [
        [part, *(f"{value:z,.{decimals}f}" for value in values)] for part, values in shown.items()
    ]
    title = f'"{node}" at each day\'s {"largest change" if is_change else "peak"}'
    say_table(["part", *peaks.strftime("%Y-%m-%d %H:%M")], rows, title)
