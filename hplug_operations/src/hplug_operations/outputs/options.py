"""The command line's options for outputs. Every command imports this module, so it is light."""

from collections.abc import Mapping
from typing import Any

import click


class _OptionOfOut(click.Option):
    """Refused without --out, since it would change nothing."""

    def handle_parse_result(
        self, ctx: click.Context, opts: Mapping[str, Any], args: list[str]
    ) -> tuple[Any, list[str]]:
        if self.name in opts and "out" not in opts:
            raise click.UsageError(f"{self.opts[0]} goes with --out, which writes the table.", ctx)
        return super().handle_parse_result(ctx, opts, args)


OUTPUT_OPTIONS = (
    _OptionOfOut(["--wide"], is_flag=True, help="Write a column for each node, with plain labels."),
    _OptionOfOut(["--step"], metavar="LENGTH", help="Write at this step, as 15min or 1d."),
    click.Option(["--plot"], metavar="FILE", help="Draw the forecast, as .png, .svg or .pdf."),
)
