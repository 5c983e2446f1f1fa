"""The options that are added to the core's commands. Every command imports this light module."""

import copy
from collections.abc import Mapping
from typing import Any

import click


class _Option(click.Option):
    """Refused without any of the options that it `needs`, since it would then change nothing."""

    needs: tuple[str, ...] = ()

    def with_one_of(self, *names: str) -> "_Option":
        option = copy.copy(self)
        option.needs = names
        return option

    def handle_parse_result(
        self, ctx: click.Context, opts: Mapping[str, Any], args: list[str]
    ) -> tuple[Any, list[str]]:
        if self.name in opts and self.needs and not any(name in opts for name in self.needs):
            raise click.UsageError(f"{self.opts[0]} goes with --{self.needs[0]}.", ctx)
        return super().handle_parse_result(ctx, opts, args)


NO_RECORD = _Option(
    ["--no-record", "record"],
    flag_value=False,
    default=True,
    show_default=False,
    help="Leave the ledger alone.",
)
SCENARIO = _Option(
    ["--scenario"],
    multiple=True,
    metavar="CHANGE",
    help="What if: temperature=-3 shifts, price:=40 replaces, weather=FILE replaces it all.",
)
LIMITS = _Option(["--limits"], metavar="FILE", help="Limits: unique_id, lower, upper.")
RISK = _Option(["--risk"], type=float, help="The chance that is a warning; 0.2 if unset.")
COSTS = _Option(["--costs"], help="For bids: over=1,under=3, or a file of those by time.")
BID_LEVEL = _Option(["--bid-level"], metavar="LEVEL", help="Bid best here, not at the top.")
WIDE = _Option(["--wide"], is_flag=True, help="Write a column for each node, with plain labels.")
STEP = _Option(["--step"], metavar="LENGTH", help="Write at this step, as 15min or 1d.")
PLOT = _Option(["--plot"], metavar="FILE", help="Draw the forecast, as .png, .svg or .pdf.")

_OF_ISSUES = [
    *(option.with_one_of("out") for option in (WIDE, STEP)),
    PLOT,
    NO_RECORD,
    *(option.with_one_of("out", "plot") for option in (LIMITS, COSTS, BID_LEVEL)),
]
OPTIONS = {
    "fit": [NO_RECORD],
    "update": _OF_ISSUES,
    "forecast": [*_OF_ISSUES, SCENARIO],
    "backtest": [LIMITS, COSTS, BID_LEVEL, RISK],
    "status": [option.with_one_of("check") for option in (LIMITS, RISK)],
    "report": [LIMITS, RISK],
}
