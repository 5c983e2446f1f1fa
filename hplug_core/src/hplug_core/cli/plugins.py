"""``hplug plugins``."""

import json
from typing import Any

from click import command

import hplug_core
from hplug_core.cli import arguments as shared
from hplug_core.cli.terminal import say_json, say_table
from hplug_core.runtime.notices import notify


@command
@shared.JSON
def plugins(as_json: bool) -> None:
    """List the installed components, with their origins, parameters and defaults."""
    registry = hplug_core.Registry()
    components = registry.describe()
    if as_json:
        # JSON has no infinity, so such a default is written as text, as other odd values are.
        plain = json.loads(json.dumps(components, default=str), parse_constant=str)
        say_json({"components": plain, "problems": registry.problems})
    else:
        rows = [
            [
                part["kind"],
                part["name"],
                f"{part['distribution']} {part['version']}",
                _parameters(part),
            ]
            for part in components
        ]
        say_table(["kind", "name", "origin", "parameters"], rows, labels=4)
    for problem in registry.problems:
        notify(problem)


def _parameters(component: dict[str, Any]) -> str:
    parts = [f"{key} (required)" for key in component["required"]]
    for key, default in component["parameters"].items():
        if grid := component["grid"].get(key):
            parts.append(f"{key} (calibrated, {grid[0]:g} to {grid[-1]:g})")
        elif default is None:
            parts.append(f"{key} (unset)")
        else:
            parts.append(f"{key}={json.dumps(default, default=str)}")
    return ", ".join(parts)
