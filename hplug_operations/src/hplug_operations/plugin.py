"""The hooks. Every command imports this module, so it imports little itself."""

from collections.abc import Mapping

from hplug_core import hookimpl
from hplug_operations.options import OPTIONS


@hookimpl
def hplug_commands() -> Mapping[str, object]:
    ledger = "hplug_operations.ledger.commands"
    return {
        "explain": ("hplug_operations.decisions.command:explain", "Split a forecast into parts."),
        "adjust": ("hplug_operations.adjustments.command:adjust", "Enter an outage or the like."),
        "history": (f"{ledger}:history", "Write the forecasts that were issued, or list events."),
        "refit": (f"{ledger}:refit", "Fit a new model from the history that the ledger has kept."),
        "rollback": (f"{ledger}:rollback", "Undo the last refit, fit or update."),
    }


@hookimpl
def hplug_extensions() -> Mapping[str, object]:
    return {
        "adjustments": "hplug_operations.adjustments.extension:Adjusting",
        "scenario": "hplug_operations.decisions.scenarios:Scenario",
        "limits": "hplug_operations.decisions.extension:LimitChances",
        "bids": "hplug_operations.decisions.extension:Bidding",
        "tomorrow": "hplug_operations.tomorrow.extension:Tomorrow",
        "ledger": "hplug_operations.ledger.extension:Recorder",
        "outputs": "hplug_operations.outputs.extension:OutputForms",
    }


@hookimpl
def hplug_options() -> Mapping[str, object]:
    return OPTIONS


@hookimpl
def hplug_sources() -> Mapping[str, type]:
    from hplug_operations.sources.database import SCHEMES, SqlSource
    from hplug_operations.sources.open_meteo import OpenMeteo

    return {"open-meteo": OpenMeteo, **dict.fromkeys(SCHEMES, SqlSource)}
