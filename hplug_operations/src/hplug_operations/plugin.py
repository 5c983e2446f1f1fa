"""The hooks. Every command imports this module, so it imports little itself."""

from collections.abc import Mapping

import click

from hplug_core import hookimpl
from hplug_operations.outputs.options import OUTPUT_OPTIONS

NO_RECORD = click.Option(
    ["--no-record", "record"],
    flag_value=False,
    default=True,
    show_default=False,
    help="Leave the ledger alone.",
)


@hookimpl
def hplug_commands() -> Mapping[str, object]:
    ledger = "hplug_operations.ledger.commands"
    return {
        "history": (f"{ledger}:history", "Write the forecasts that were issued, or list events."),
        "refit": (f"{ledger}:refit", "Fit a new model from the history that the ledger has kept."),
        "rollback": (f"{ledger}:rollback", "Undo the last refit, fit or update."),
    }


@hookimpl
def hplug_extensions() -> Mapping[str, object]:
    return {
        "ledger": "hplug_operations.ledger.extension:Recorder",
        "outputs": "hplug_operations.outputs.extension:OutputForms",
    }


@hookimpl
def hplug_options() -> Mapping[str, object]:
    return {
        "fit": [NO_RECORD],
        "update": [*OUTPUT_OPTIONS, NO_RECORD],
        "forecast": [*OUTPUT_OPTIONS, NO_RECORD],
    }


@hookimpl
def hplug_sources() -> Mapping[str, type]:
    from hplug_operations.sources.database import SCHEMES, SqlSource
    from hplug_operations.sources.open_meteo import OpenMeteo

    return {"open-meteo": OpenMeteo, **dict.fromkeys(SCHEMES, SqlSource)}
