"""The commands and options that plugins offer through ``hplug_commands`` and ``hplug_options``."""

import copy
import pkgutil
from collections.abc import Iterator
from importlib import metadata
from typing import Any

import attrs
import click
from click.core import ParameterSource

from hplug_core.cli.arguments import OPTIONS
from hplug_core.errors import PluginError, listing
from hplug_core.plugins import hooks
from hplug_core.plugins.extensions import call_hook, points_that_extend, reason
from hplug_core.runtime.notices import notify


@attrs.frozen
class OfferedCommand:
    """A plugin's command, which may not have been imported yet."""

    name: str
    distribution: str
    summary: str
    target: click.Command | str

    def load(self) -> click.Command:
        if isinstance(self.target, click.Command):
            return self.target
        culprit = f'The command "{self.name}" (from {self.distribution})'
        try:
            command = pkgutil.resolve_name(self.target)
        except (Exception, SystemExit) as error:
            raise PluginError(f"{culprit} cannot be loaded. {reason(error)}") from error
        if not isinstance(command, click.Command):
            raise PluginError(f'{culprit} names "{self.target}", which is no click command.')
        return command


def offered_commands(taken: set[str]) -> dict[str, OfferedCommand]:
    """Every plugin's commands by name. A broken plugin, or a clash of names, gets a notice."""
    claims: dict[str, dict[click.Command | str, OfferedCommand]] = {}
    for point in metadata.entry_points(group=hooks.PROJECT):
        distribution = point.dist.name if point.dist else point.name
        try:
            commands = list(_commands_of(point, distribution))
        except (Exception, SystemExit) as error:
            notify(f"The plugin {distribution} cannot offer its commands. {reason(error)}")
            continue
        for command in commands:
            # The root wheel and a part installed beside it offer the very same commands.
            claims.setdefault(command.name, {})[command.target] = command
    offered = {}
    for name, rivals in claims.items():
        owners = listing(command.distribution for command in rivals.values())
        if name in taken:
            notify(f'The command "{name}" of {owners} is left out, since hplug has one so named.')
        elif len(rivals) > 1:
            notify(f'The command "{name}" is left out, since {owners} offer it. Uninstall one.')
        else:
            (offered[name],) = rivals.values()
    return offered


def _commands_of(point: metadata.EntryPoint, distribution: str) -> Iterator[OfferedCommand]:
    for commands in call_hook(point, "hplug_commands"):
        for name, offer in dict(commands).items():
            match offer:
                case click.Command():
                    yield OfferedCommand(name, distribution, offer.get_short_help_str(200), offer)
                case (str(target), str(summary)):
                    yield OfferedCommand(name, distribution, summary, target)
                case _:
                    raise PluginError(
                        f'"{name}" must be a click command, or ("module:command", "summary").'
                    )


def with_offered_options(command: click.Command) -> click.Command:
    """A copy of one of hplug's commands, with the options that plugins add to it."""
    added: list[click.Parameter] = []
    for point in points_that_extend():
        try:
            for offers in call_hook(point, "hplug_options"):
                for option in offers.get(command.name, ()):
                    rival = _rival(option, [*command.params, *added])
                    if rival is None:
                        added.append(option)
                    elif rival is not option:
                        notify(f"The option {option.opts[0]} of {point.name} is taken already.")
        except (Exception, SystemExit) as error:
            notify(f"The plugin {point.name} cannot offer its options. {reason(error)}")

    def run(**values: Any) -> Any:
        context = click.get_current_context()
        offered = {option.name: values.pop(option.name) for option in added if option.name}
        context.meta[OPTIONS] = {
            name: value
            for name, value in offered.items()
            if context.get_parameter_source(name) != ParameterSource.DEFAULT
        }
        return context.invoke(command, **values)

    extended = copy.copy(command)
    extended.params, extended.callback = [*command.params, *added], run
    return extended


def _rival(option: click.Option, others: list[click.Parameter]) -> click.Parameter | None:
    for other in others:
        if other.name == option.name or set(other.opts) & set(option.opts):
            return other
    return None
