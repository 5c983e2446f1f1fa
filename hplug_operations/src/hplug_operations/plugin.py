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
SCENARIO = click.Option(
    ["--scenario"],
    multiple=True,
    metavar="CHANGE",
    help="What if: temperature=-3 shifts, price:=40 replaces, weather=FILE replaces it all.",
)
LIMITS = click.Option(["--limits"], metavar="FILE", help="Limits: unique_id, lower, upper.")
RISK = click.Option(["--risk"], type=float, help="The chance that is a warning; 0.2 if unset.")
COSTS = click.Option(["--costs"], help="For bids: over=1,under=3, or a file of those by time.")
BID_LEVEL = click.Option(["--bid-level"], metavar="LEVEL", help="Bid best here, not at the top.")
DECISIONS = [LIMITS, COSTS, BID_LEVEL]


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
    return {
        "fit": [NO_RECORD],
        "update": [*OUTPUT_OPTIONS, NO_RECORD, *DECISIONS],
        "forecast": [*OUTPUT_OPTIONS, NO_RECORD, SCENARIO, *DECISIONS],
        "backtest": [*DECISIONS, RISK],
        "status": [LIMITS, RISK],
        "report": [LIMITS, RISK],
    }


@hookimpl
def hplug_sources() -> Mapping[str, type]:
    from hplug_operations.sources.database import SCHEMES, SqlSource
    from hplug_operations.sources.open_meteo import OpenMeteo

    return {"open-meteo": OpenMeteo, **dict.fromkeys(SCHEMES, SqlSource)}
