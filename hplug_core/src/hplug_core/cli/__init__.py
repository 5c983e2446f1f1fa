"""The ``hplug`` command. Each subcommand is a thin shell over a public function.

Nothing heavy is imported until a command runs, so that ``hplug --help`` is instant.
"""

import io
import os
import signal
import sys
from typing import TYPE_CHECKING, Any

import click

from hplug_core.cli import daily, inspect, monitoring, plugins, studies
from hplug_core.cli.terminal import NoticeHandler, guarded_output, plain
from hplug_core.errors import HplugError
from hplug_core.runtime.notices import collect_notices, logger
from hplug_core.urls import is_url, shown, without_secrets

if TYPE_CHECKING:
    from hplug_core.cli.offered import OfferedCommand

_ARGUMENTS = "hplug.arguments"
_COMMANDS = (
    studies.demo,
    studies.init,
    studies.backtest,
    studies.compare,
    inspect.inspect,
    daily.fit,
    daily.update,
    daily.forecast,
    monitoring.status,
    monitoring.report,
    plugins.plugins,
    plugins.new_plugin,
    plugins.check_plugin,
)


class _Commands(click.Group):
    """The subcommands of ``hplug``."""

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """In the order in which a newcomer needs them. Click would sort and shorten them."""
        rows = [
            (name, command.get_short_help_str(sys.maxsize))
            for name, command in self.commands.items()
        ]
        rows += [(name, command.summary) for name, command in sorted(self._offered().items())]
        with formatter.section("Commands"):
            formatter.write_dl(rows)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return [*super().list_commands(ctx), *self._offered()]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in self.commands:
            from hplug_core.cli.offered import with_offered_options

            return with_offered_options(self.commands[cmd_name])
        offered = self._offered().get(cmd_name)
        return offered.load() if offered else None

    def _offered(self) -> "dict[str, OfferedCommand]":
        """The plugins' commands, which hplug's own do not wait for."""
        from hplug_core.cli.offered import offered_commands

        return offered_commands(taken=set(self.commands))

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta[_ARGUMENTS] = list(args)
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except click.UsageError as error:
            message = _without_secrets_of(ctx.meta[_ARGUMENTS], error.format_message())
            if message == error.format_message():
                raise
            raise click.UsageError(message, error.ctx) from None
        except KeyboardInterrupt:
            ctx.exit(128 + signal.SIGINT)  # As a shell reports it. Click would give 1.


def _without_secrets_of(arguments: list[str], message: str) -> str:
    """Click quotes the arguments that it refuses, and one of them may be a URL."""
    for url in filter(is_url, arguments):
        for spelling in (url, repr(url)[1:-1]):
            message = message.replace(spelling, shown(url))
        message = without_secrets(message, url)
    return message


def _version(context: click.Context) -> str:
    """That of whichever distribution holds the core."""
    from importlib.metadata import entry_points

    core = next(iter(entry_points(group="hplug", name="hplug_core")))
    return f"{core.dist.name} {core.dist.version}" if core.dist else "unknown"


@click.group(cls=_Commands, commands=_COMMANDS, context_settings={"show_default": True})
@click.custom_version_option(_version, help="Show the version.")
def app() -> None:
    """Online hierarchical forecasting of electricity load."""


def main(arguments: list[str] | None = None) -> None:
    """Run a command, and turn hplug's own errors into one message and an exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A scheduler's locale may be ASCII.
    handler = NoticeHandler()
    logger.addHandler(handler)
    try:
        # A command may be several jobs, as `update --out` is, and gives each notice once.
        with guarded_output(), collect_notices():
            app(arguments, prog_name="hplug")
    except HplugError as error:
        if os.environ.get("HPLUG_TRACEBACK"):
            raise
        print(f"Error: {plain(error)}", file=sys.stderr)
        sys.exit(error.exit_code)
    finally:
        logger.removeHandler(handler)
