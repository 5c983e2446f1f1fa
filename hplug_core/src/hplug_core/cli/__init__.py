"""The ``hplug`` command. Each subcommand is a thin shell over a public function.

Nothing heavy is imported until a command runs, so that ``hplug --help`` is instant.
"""

import atexit
import gc
import io
import logging
import os
import sys
from collections.abc import Callable, Iterable
from typing import Annotated

import typer

from hplug_core.cli import authoring, compare, daily, init, inspect, monitoring, plugins, studies
from hplug_core.cli.terminal import NoticeHandler, complain, guarded_output
from hplug_core.errors import HplugError
from hplug_core.runtime.allocator import reuse_memory
from hplug_core.runtime.forks import may_fork
from hplug_core.runtime.notices import logger

_COMMANDS = (
    studies.demo,
    init.init,
    studies.backtest,
    compare.compare,
    inspect.inspect,
    daily.fit,
    daily.update,
    daily.forecast,
    monitoring.status,
    monitoring.report,
    plugins.plugins,
    authoring.new_plugin,
    authoring.check_plugin,
)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import entry_points

        (core, *_) = entry_points(group="hplug", name="hplug_core")
        typer.echo(f"{core.dist.name} {core.dist.version}" if core.dist else "unknown")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Online hierarchical forecasting of electricity load."""


def _app(commands: Iterable[Callable[..., None]]) -> typer.Typer:
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_options)
    for command in commands:
        app.command()(command)
    return app


app = _app(_COMMANDS)


def main(arguments: list[str] | None = None) -> None:
    """Run a command, and turn hplug's own errors into one message and an exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A scheduler's locale may be ASCII.
    if arguments is None:
        # Most of a daily command is imports, which make millions of objects and no garbage.
        gc.set_threshold(1_000_000)
        atexit.register(gc.freeze)
        os.environ["OPENBLAS_NUM_THREADS"] = "1"  # As every job holds it, but without loading it.
        reuse_memory(2**27)  # Enough for a year of a block of meters.
        may_fork.set(True)
    handler: logging.Handler = NoticeHandler()
    logger.addHandler(handler)
    # Typer builds a parser for every option of every command that it is given.
    first = (sys.argv[1:] if arguments is None else arguments)[:1]
    named = [command for command in _COMMANDS if [command.__name__] == first]
    try:
        with guarded_output():
            (_app(named) if named else app)(arguments, prog_name="hplug")
    except HplugError as error:
        if os.environ.get("HPLUG_TRACEBACK"):
            raise
        complain(str(error))
        sys.exit(error.exit_code)
    finally:
        logger.removeHandler(handler)
