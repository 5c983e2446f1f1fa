"""The hooks. Every command imports this module, so it imports little itself."""

from collections.abc import Mapping

from hplug_core import hookimpl


@hookimpl
def hplug_commands() -> Mapping[str, object]:
    return {
        "bench": ("hplug_bench.command:bench", "Rank rules on public data, and write the board."),
        "data": ("hplug_bench.datasets.command:data", "List public data sets, or build one."),
    }


@hookimpl
def hplug_tasks() -> Mapping[str, object]:
    from hplug_bench.board.catalog import TASKS

    return TASKS
