"""``hplug history``, ``refit`` and ``rollback``."""

from pathlib import Path

import click
from click import argument, command, option

import hplug_operations
from hplug_core import InputError, counted, parse_overrides, say, say_table

STATE = argument("state", type=click.Path(path_type=Path), help="The state file.")
WAIT = option(
    "--wait", type=click.FloatRange(min=0), default=60, help="Seconds to wait for an update."
)


@command
@STATE
@option("--issued", metavar="TIME", help="Only this issue.")
@option("--latest", is_flag=True, help="Only the last revision of each issue.")
@option("--out", metavar="FILE", help="The table to write. Without it, the events are listed.")
def history(state: Path, issued: str | None, latest: bool, out: str | None) -> None:
    """Write the forecasts that were issued, or list what happened to a state."""
    from hplug_core import write_table

    if out is None:
        if issued or latest:
            raise InputError("--issued and --latest go with --out, which writes the forecasts.")
        _list_events(state)
        return
    if Path(out).resolve() == state.resolve():
        raise InputError(f"{out} is the state. Write the table to another file.")
    table = hplug_operations.history(state, issued, latest=latest)
    write_table(table, out, "history")
    if out != "-":
        revisions = len(table[["issued", "revision"]].drop_duplicates())
        issues = counted(table["issued"].nunique(), "issue")
        say(f"Wrote {issues}, in {counted(revisions, 'revision')}.")


def _list_events(state: Path) -> None:
    if not (events := hplug_operations.Ledger(state).events()):
        raise InputError(f"Nothing is recorded for {state}: there is no {state.name}.ledger.")
    rows = [
        [event.number, f"{event.time:%Y-%m-%d %H:%M}", event.kind, event.model or "", _about(event)]
        for event in events
    ]
    say_table(["event", "time (UTC)", "kind", "model", "about"], rows, labels=5)


def _about(event: "hplug_operations.Event") -> str:
    details = event.details
    times = {key: details.get(key) for key in ("issued", "start", "end")}
    issued, start, end = (time and time.replace("T", " ") for time in times.values())
    if "node" in details:
        return f'"{details["node"]}" from {start} to {end}: {details["reason"]}'
    facts = {
        "issued": issued,
        "readings to": end,
        "corrected": details.get("corrected"),
        "undid": ", ".join(map(str, details.get("undone", ()))),
        "adjustment": details.get("number"),
    }
    return ", ".join(f"{name} {value}" for name, value in facts.items() if value)


@command
@STATE
@option("--study", metavar="FILE", help="A study in place of the one that it was fitted with.")
@option("--set", "settings", multiple=True, metavar="KEY=VALUE", help="Change a key of the study.")
@WAIT
@option("--workers", type=int, help="The most cores to use; all by default.")
@option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address.")
def refit(
    state: Path,
    study: str | None,
    settings: tuple[str, ...],
    wait: float,
    workers: int | None,
    scheduler: str | None,
) -> None:
    """Fit a new model from the history that the ledger has kept.

    The files of --study add what the history lacks. A file named with --set also corrects it.
    """
    forecaster = hplug_operations.refit(
        state,
        study,
        overrides=parse_overrides(settings),
        wait=wait,
        workers=workers,
        scheduler=scheduler,
        progress=True,
    )
    nodes = counted(forecaster.hierarchy.size, "node")
    say(f"Refitted {state}: {nodes}. The last observation is at {forecaster.last_observation}.")


@command
@STATE
@WAIT
def rollback(state: Path, wait: float) -> None:
    """Undo the last refit, fit or update."""
    from hplug_core import Forecaster

    undone = hplug_operations.rollback(state, wait=wait)
    last = Forecaster.load(state).last_observation
    say(
        f"Undid the {undone.kind} of {undone.time:%Y-%m-%d %H:%M} UTC. "
        f"The last observation is at {last}."
    )
