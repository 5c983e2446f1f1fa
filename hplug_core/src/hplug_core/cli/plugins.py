"""``hplug plugins``, ``new-plugin`` and ``check-plugin``."""

import json
import sys
from collections import Counter
from itertools import groupby
from pathlib import Path
from typing import Any

from click import argument, command, option

import hplug_core
from hplug_core.cli import arguments as shared
from hplug_core.cli.arguments import FILE, KEYS, Settings, overrides_of
from hplug_core.cli.terminal import say, say_json, say_table
from hplug_core.runtime.notices import notify

_KINDS = "aggregator, features, feature-map, reconciler, distribution, segmenter, metric or reader"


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


@command
@argument("name", help="The component's name, and its folder's.")
@option("--kind", default="aggregator", help=f"One of joint, sequence, {_KINDS}.")
def new_plugin(name: str, kind: Any) -> None:
    """Write a plugin package into ./NAME, with a working component and its tests."""
    module = hplug_core.new_plugin(name, kind=kind)
    say(f'Wrote the {kind} "{name}". Its code is in {module}. Next:\n')
    sample = f" --sample {name}/tests/sample.txt" if kind == "reader" else ""
    say(f"  pip install -e ./{name}\n  hplug check-plugin {name}{sample}")


@command
@argument("name", help="A component, module:Class, or a distribution.")
@option("--kind", help=f"If the name is ambiguous: {_KINDS}.")
@option("--set", "settings", help="Give a parameter, as in clusters=4.", **KEYS)
@option("--sample", help="For a reader: a file in its format.", **FILE)
def check_plugin(name: str, kind: Any, settings: Settings, sample: Path | None) -> None:
    """Check that a plugin keeps to its protocol. Exits with 1 if a check fails."""
    from hplug_core.testing.conformance import conformance_checks

    checks = conformance_checks(name, overrides_of(settings), kind=kind, sample=sample)
    counts: Counter[str] = Counter()
    for subject, its_checks in groupby(checks, key=lambda check: check.subject):
        say(subject)
        for result in (check.run() for check in its_checks):
            counts[result.status] += 1
            status = "FAILED" if result.status == "failed" else result.status
            say(f"  {status:8} {result.name}" + (f": {result.reason}" if result.reason else ""))
    say(f"\n{counts['passed']} passed, {counts['failed']} failed, {counts['skipped']} skipped.")
    if counts["failed"]:
        sys.exit(1)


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
