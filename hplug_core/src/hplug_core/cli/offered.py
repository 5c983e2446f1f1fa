"""The commands that plugins offer through the hook ``hplug_commands``."""

import pkgutil
from collections.abc import Iterator
from importlib import metadata, util
from typing import Any

import attrs
import click
import pluggy

from hplug_core.errors import PluginError, listing
from hplug_core.plugins import hooks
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
            raise PluginError(f"{culprit} cannot be loaded. {_reason(error)}") from error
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
            notify(f"The plugin {distribution} cannot offer its commands. {_reason(error)}")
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
    if not point.attr and not _names_the_hook(point.module):
        return
    manager = pluggy.PluginManager(hooks.PROJECT)
    manager.add_hookspecs(hooks)
    manager.register(point.load())
    for commands in manager.hook.hplug_commands():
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


def _names_the_hook(module: str) -> bool:
    """Asked without running the module, since one with models takes seconds to import."""
    spec: Any = util.find_spec(module)
    code = spec.loader.get_code(module) if spec else None
    return code is not None and "hplug_commands" in code.co_names


def _reason(error: BaseException) -> str:
    return str(error) if isinstance(error, PluginError) else f"{type(error).__name__}: {error}"
