"""``hplug data``."""

import shlex
from pathlib import Path

import click
from rich.console import Console

from hplug_bench.datasets.building import DATA_SETS, build_data, credit_text
from hplug_core import InputError

FOLDER = click.Path(path_type=Path)


@click.command
@click.argument("name", required=False, help="The set to build. Without one, they are listed.")
@click.option("--out", type=FOLDER, metavar="DIR", help="The folder to write to; NAME by default.")
@click.option(
    "--mirror",
    type=FOLDER,
    metavar="DIR",
    help="Files called by their SHA-256, tried before any download. Also HPLUG_MIRROR.",
)
@click.option("--force", is_flag=True, help="Replace files in that folder that differ.")
def data(name: str | None, out: Path | None, mirror: Path | None, force: bool) -> None:
    """List the public data sets, or build one from its publisher's files."""
    if name is None:
        if out is not None:
            raise InputError("--out needs the name of a data set. `hplug data` lists them.")
        for data_set in DATA_SETS.values():
            click.echo(credit_text(data_set))
        click.echo("To build one: hplug data NAME --out DIR")
        return
    with Console(stderr=True).status("Getting the publisher's files"):
        folder = build_data(name, out or name, mirror=mirror, force=force)
    click.echo(credit_text(DATA_SETS[name]))
    study = shlex.quote(str(folder / "study.toml"))
    click.echo(f"Wrote {folder}. Next: hplug backtest {study} --out results")
