"""``hplug adjust``."""

from pathlib import Path

import click
from click import option

from hplug_core import InputError, say, say_table
from hplug_operations.adjustments import records


@click.command
@click.argument("state", type=click.Path(path_type=Path), help="The state file.")
@option("--node", metavar="ID", help="The node whose load changes.")
@option("--from", "start", metavar="TIME", help="The first step.")
@option("--to", "end", metavar="TIME", help="The end, which is exclusive.")
@option("--add", type=float, help="Add this to each step, in the load's unit.")
@option("--scale", type=float, help="Multiply by this; 0 switches the node off.")
@option("--reason", metavar="TEXT", help="Why. It is recorded.")
@option("--list", "lists", is_flag=True, help="List the adjustments.")
@option("--remove", type=int, metavar="NUMBER", help="Remove the one with this number.")
def adjust(
    state: Path,
    node: str | None,
    start: str | None,
    end: str | None,
    add: float | None,
    scale: float | None,
    reason: str | None,
    lists: bool,
    remove: int | None,
) -> None:
    """Enter a change that no model can know of, such as an outage."""
    is_new = any(value is not None for value in (node, start, end, add, scale))
    if is_new + lists + (remove is not None) > 1:
        raise InputError("Enter an adjustment, --list them, or --remove one: one at a time.")
    if lists:
        _list(state)
    elif remove is not None:
        say(f"Removed adjustment {remove}, {records.remove_adjustment(state, remove)}")
    elif node is None or start is None or end is None:
        raise InputError(
            "An adjustment needs --node, --from, --to, --add or --scale, and --reason."
        )
    else:
        new = records.adjust(state, node, start, end, add=add, scale=scale, reason=reason or "")
        say(f"Recorded adjustment {new.number}, {new}")


def _list(state: Path) -> None:
    rows = [
        [str(each.number), each.node, str(each.start), str(each.end), each.change, each.reason]
        for each in records.list_adjustments(state)
    ]
    if rows:
        say_table(["number", "node", "from", "to", "change", "reason"], rows, labels=6)
    else:
        say("There are no adjustments.")
